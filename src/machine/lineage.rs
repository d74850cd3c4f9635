//! Tells when a call comes from inside the very fetch that it would wait for.
//!
//! A thread id would not do: a fetcher may wait for a background fetch, on another thread, that
//! reads the first slot in turn.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::sync::thread_local;

/// A fetch's place in a chain of fetches that each wait for the next.
#[derive(Clone, Copy)]
pub(super) struct Lineage {
    chain: u64,
    depth: u32,
}

thread_local! {
    // It has no destructor, so it can be used while its thread exits.
    static CURRENT: Cell<Lineage> = const { Cell::new(Lineage::OUTSIDE) };
}

impl Lineage {
    /// Not in any fetch.
    pub const OUTSIDE: Self = Self { chain: 0, depth: 0 };

    pub fn current() -> Self {
        CURRENT.with(Cell::get)
    }

    /// The place of a fetch that this one waits for.
    pub fn child(self) -> Self {
        static CHAINS: AtomicU64 = AtomicU64::new(1);
        let chain = match self.depth {
            // Relaxed, with no partner: the number only has to be unique.
            0 => CHAINS.fetch_add(1, Relaxed),
            _ => self.chain,
        };
        Self { chain, depth: self.depth + 1 }
    }

    pub fn is_within(self, fetch: Self) -> bool {
        self.chain == fetch.chain && self.depth >= fetch.depth
    }

    /// Runs `fetcher` in this place.
    pub fn enter<R>(self, fetcher: impl FnOnce() -> R) -> R {
        struct Restore(Lineage);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.with(|current| current.set(self.0));
            }
        }
        let _restore = Restore(CURRENT.with(|current| current.replace(self)));
        fetcher()
    }
}
