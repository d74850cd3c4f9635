//! What a fetcher and its slot tell each other while it runs, and which fetch a call comes from.

use std::cell::RefCell;
use std::iter;
use std::mem::{self, ManuallyDrop};
// Relaxed throughout, with no partner: each atomic here is a whole message and guards no data.
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::layer_support::LayerSignals;
use crate::sys::sync::{Mutex, lock, thread_local};
use crate::sys::time::Span;

/// One fetch. Its address is its identity.
#[derive(Default)]
pub(crate) struct Flight {
    pub layer: LayerSignals,
    cancelled: AtomicBool,
    /// The fetcher has been told that it is cancelled.
    saw_cancel: AtomicBool,
    discards_previous: AtomicBool,
    retry_after: AtomicU64,
    /// The fetch whose fetcher is waiting for this one just now.
    parent: Mutex<Option<Arc<Flight>>>,
    /// [`enter_too`](Self::enter_too) makes a flight that is no fetch, and only stands for this
    /// one.
    stands_for: Option<Arc<Flight>>,
}

thread_local! {
    /// The fetch whose fetcher this thread is in. It has no destructor, so it can be used while
    /// its thread exits. `enter` empties it.
    static CURRENT: RefCell<ManuallyDrop<Option<Arc<Flight>>>> =
        const { RefCell::new(ManuallyDrop::new(None)) };
}

impl Flight {
    pub fn new(layer: LayerSignals) -> Arc<Self> {
        Arc::new(Self { layer, ..Self::default() })
    }

    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }

    pub fn set_cancelled(&self, cancelled: bool) {
        self.cancelled.store(cancelled, Relaxed);
    }

    pub fn set_saw_cancel(&self) {
        self.saw_cancel.store(true, Relaxed);
    }

    /// Whether the fetcher failed only because it was cancelled. Such an error says nothing about
    /// the origin.
    pub fn stopped_on_cancel(&self) -> bool {
        self.saw_cancel.load(Relaxed)
            && self.retry_after() == Span::ZERO
            && !self.discards_previous()
    }

    pub fn discards_previous(&self) -> bool {
        self.discards_previous.load(Relaxed)
    }

    pub fn set_discards_previous(&self) {
        self.discards_previous.store(true, Relaxed);
    }

    pub fn retry_after(&self) -> Span {
        Span(self.retry_after.load(Relaxed))
    }

    pub fn raise_retry_after(&self, pause: Span) {
        self.retry_after.fetch_max(pause.0, Relaxed);
    }

    /// Runs user code as part of this fetch. For a future, that is each poll.
    pub fn enter<R>(self: &Arc<Self>, code: impl FnOnce() -> R) -> R {
        struct Restore(Option<Arc<Flight>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                set_current(self.0.take());
            }
        }
        let _restore = Restore(set_current(Some(Arc::clone(self))));
        code()
    }

    /// Runs user code as part of both this fetch and the caller's, though neither waits for the
    /// other.
    pub fn enter_too<R>(self: &Arc<Self>, code: impl FnOnce() -> R) -> R {
        let (parent, stands_for) = (Mutex::new(current()), Some(Arc::clone(self)));
        Arc::new(Self { parent, stands_for, ..Self::default() }).enter(code)
    }

    /// Whether the calling code is part of this fetch, or of one that this fetch waits for. A
    /// thread id would not do: that other fetch may be on a background thread.
    pub fn encloses_caller(self: &Arc<Self>) -> bool {
        iter::successors(current(), |flight| lock(&flight.parent).clone())
            .any(|flight| Arc::ptr_eq(flight.stands_for.as_ref().unwrap_or(&flight), self))
    }

    /// If the calling code is part of a fetch, notes that it waits for this one.
    pub fn link_to_caller(self: &Arc<Self>) -> Option<Link> {
        let caller = current()?;
        *lock(&self.parent) = Some(caller);
        Some(Link(Arc::clone(self)))
    }
}

/// Marks one fetch as waiting for another, until it is dropped.
pub(crate) struct Link(Arc<Flight>);

impl Drop for Link {
    fn drop(&mut self) {
        *lock(&self.0.parent) = None;
    }
}

fn current() -> Option<Arc<Flight>> {
    CURRENT.with(|current| Option::clone(&current.borrow()))
}

fn set_current(flight: Option<Arc<Flight>>) -> Option<Arc<Flight>> {
    CURRENT.with(|current| mem::replace(&mut **current.borrow_mut(), flight))
}
