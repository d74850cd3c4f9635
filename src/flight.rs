//! What a fetcher and its slot tell each other while it runs, and which fetch a call comes from.

use std::cell::RefCell;
use std::iter;
use std::mem::{self, ManuallyDrop};
// Relaxed throughout, with no partner: each atomic here is a whole message and guards no data.
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::access::Limits;
use crate::sync::thread_local;
use crate::time::{Span, Time};

/// One fetch. Its address is its identity.
#[derive(Default)]
pub(crate) struct Flight {
    #[cfg_attr(not(feature = "shared"), expect(dead_code, reason = "only a layer reads it"))]
    pub requirements: Requirements,
    cancelled: AtomicBool,
    /// The fetcher has been told that it is cancelled.
    saw_cancel: AtomicBool,
    discards_previous: AtomicBool,
    retry_after: AtomicU64,
    /// The value is not due, so the fetcher is only to check that it still stands.
    is_check: AtomicBool,
    /// Before this fetch or during it.
    previous_is_rejected: AtomicBool,
    /// The fetch whose fetcher is waiting for this one just now.
    parent: Mutex<Option<Arc<Flight>>>,
    /// Only in the stand-in of [`enter_too`](Self::enter_too).
    stands_for: Option<Arc<Flight>>,
}

/// What the call that started a fetch asks of it.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "shared"), expect(dead_code, reason = "only a layer reads it"))]
pub(crate) struct Requirements {
    pub limits: Limits,
    pub began: Time,
    /// How long the fetcher may wait for somebody else's fetch.
    pub patience: Span,
}

impl Default for Requirements {
    fn default() -> Self {
        Self { limits: Limits::NONE, began: Time::ZERO, patience: Span::MAX }
    }
}

thread_local! {
    /// The fetch whose fetcher this thread is in. It has no destructor, so it can be used while
    /// its thread exits. `enter` empties it.
    static CURRENT: RefCell<ManuallyDrop<Option<Arc<Flight>>>> =
        const { RefCell::new(ManuallyDrop::new(None)) };
}

impl Flight {
    pub fn new(requirements: Requirements) -> Arc<Self> {
        Arc::new(Self { requirements, ..Self::default() })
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

    /// Whether the fetcher's error is only its answer to being cancelled, and no news of the origin.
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

    pub fn is_check(&self) -> bool {
        self.is_check.load(Relaxed)
    }

    pub fn set_check(&self, is_check: bool) {
        self.is_check.store(is_check, Relaxed);
    }

    #[cfg(feature = "shared")]
    pub fn previous_is_rejected(&self) -> bool {
        self.previous_is_rejected.load(Relaxed)
    }

    pub fn set_previous_rejected(&self) {
        self.previous_is_rejected.store(true, Relaxed);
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

    /// Runs user code as part of both this fetch and the caller's, though neither waits for the other.
    pub fn enter_too<R>(self: &Arc<Self>, code: impl FnOnce() -> R) -> R {
        let (parent, stands_for) = (Mutex::new(current()), Some(Arc::clone(self)));
        Arc::new(Self { parent, stands_for, ..Self::default() }).enter(code)
    }

    /// Whether the calling code is part of this fetch, or of one that this fetch waits for. A
    /// thread id would not do: that other fetch may be on a background thread.
    pub fn encloses_caller(self: &Arc<Self>) -> bool {
        iter::successors(current(), |flight| flight.parent().clone())
            .any(|flight| Arc::ptr_eq(flight.stands_for.as_ref().unwrap_or(&flight), self))
    }

    /// If the calling code is part of a fetch, notes that it waits for this one.
    pub fn link_to_caller(self: &Arc<Self>) -> Option<Link> {
        let caller = current()?;
        *self.parent() = Some(caller);
        Some(Link(Arc::clone(self)))
    }

    fn parent(&self) -> MutexGuard<'_, Option<Arc<Self>>> {
        self.parent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Lasts for as long as one fetch really waits for another.
pub(crate) struct Link(Arc<Flight>);

impl Drop for Link {
    fn drop(&mut self) {
        *self.0.parent() = None;
    }
}

fn current() -> Option<Arc<Flight>> {
    CURRENT.with(|current| Option::clone(&current.borrow()))
}

fn set_current(flight: Option<Arc<Flight>>) -> Option<Arc<Flight>> {
    CURRENT.with(|current| mem::replace(&mut **current.borrow_mut(), flight))
}
