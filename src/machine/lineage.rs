//! Tells when a call comes from inside the very fetch that it would wait for.
//!
//! A thread id would not do: a fetcher may wait for a background fetch, on another thread, that
//! reads the first slot in turn.

use std::cell::RefCell;
use std::iter;
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use crate::sync::thread_local;

/// A fetch, linked to the one that started it and waits for it.
#[derive(Clone)]
pub(super) struct Lineage(Option<Arc<Lineage>>);

thread_local! {
    // It has no destructor, so it can be used while its thread exits. `enter` empties it.
    static CURRENT: RefCell<ManuallyDrop<Lineage>> =
        const { RefCell::new(ManuallyDrop::new(Lineage::OUTSIDE)) };
}

impl Lineage {
    /// Not in any fetch.
    pub const OUTSIDE: Self = Self(None);

    pub fn current() -> Self {
        CURRENT.with(|current| Self::clone(&current.borrow()))
    }

    /// A new fetch that this one waits for. Its address is its identity.
    pub fn child(self) -> Self {
        Self(Some(Arc::new(self)))
    }

    pub fn is_within(&self, fetch: &Self) -> bool {
        iter::successors(self.0.as_ref(), |link| link.0.as_ref())
            .any(|link| fetch.0.as_ref().is_some_and(|fetch| Arc::ptr_eq(link, fetch)))
    }

    /// Runs `fetcher` as this fetch.
    pub fn enter<R>(mut self, fetcher: impl FnOnce() -> R) -> R {
        struct Restore(Lineage);
        impl Drop for Restore {
            fn drop(&mut self) {
                self.0.swap_with_current();
            }
        }
        self.swap_with_current();
        let _restore = Restore(self);
        fetcher()
    }

    fn swap_with_current(&mut self) {
        CURRENT.with(|current| mem::swap(self, &mut current.borrow_mut()));
    }
}
