//! Whether a slot is fetching. The methods of [`Activity`] are its only transitions.

use std::mem;
use std::sync::Arc;

use super::waiters::WaiterId;
use crate::core::entry::Entry;
use crate::core::flight::Flight;
use crate::sys::time::Time;

pub(super) enum Activity<T> {
    /// No fetch is queued or running.
    Idle,
    /// A permit is on its way to the thread that will run the fetcher.
    Queued(Fetch),
    /// The fetcher has been called.
    Running(Running<T>),
}

/// Who runs the fetcher, if a call starts a fetch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Runner {
    Caller,
    /// Another thread. A fetch that the call waits for has this priority.
    Background(Priority),
}

/// A waiting call takes over a queued fetch of a lower priority. A fetch above the lowest is only
/// for its waiters, and is cancelled once they have all timed out.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority(pub u8);

impl Priority {
    /// Of a fetch that nobody waits for.
    pub const LOWEST: Self = Self(0);
}

impl Runner {
    pub fn priority(self) -> Priority {
        match self {
            Self::Caller => Priority::LOWEST,
            Self::Background(priority) => priority,
        }
    }
}

/// Why a fetch was started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    /// There is no unexpired value, or it is a reload or a layer's recheck.
    Needed,
    /// The policy refreshes before expiry.
    Early,
    /// A call's own rules asked for it.
    Forced,
}

impl Reason {
    pub fn uses_min_interval(self) -> bool {
        self != Self::Needed
    }
}

/// A fetch, queued or running.
pub(super) struct Fetch {
    pub flight: Arc<Flight>,
    pub runner: Runner,
    pub reason: Reason,
    /// A waiter has timed out on it.
    pub timed_out: bool,
}

pub(super) struct Running<T> {
    pub fetch: Fetch,
    pub started: Time,
    pub abandon_at: Time,
    /// The waiters before this one were there when it started, so its value is new to them.
    pub next_waiter: WaiterId,
    /// It is in the count of fetches. A layer's recheck is counted only when it ends, and only if
    /// it has failed or has brought a value from the origin.
    pub is_counted: bool,
    /// `keep_fresh` has logged that it is slow.
    pub has_warned: bool,
    pub meanwhile: Meanwhile<T>,
}

/// What has been done to the slot since a fetch started.
pub(super) struct Meanwhile<T> {
    pub set: bool,
    /// The last value that was set, if the fetcher's own caller needs it for an answer.
    pub set_value: Option<Arc<Entry<T>>>,
    pub expired: bool,
    pub rejected: bool,
    pub reset: bool,
    /// The waiters from this one on came after an `invalidate`, and must not get the result.
    pub invalidated: Option<WaiterId>,
}

impl<T> Meanwhile<T> {
    /// Whether the value that the fetcher was given has been replaced or thrown away.
    pub fn is_replaced(&self) -> bool {
        self.set || self.invalidated.is_some()
    }
}

impl<T> Activity<T> {
    /// To `Queued`: from `Idle`, or in place of a fetch of a lower priority.
    pub fn queue(&mut self, fetch: Fetch) {
        debug_assert!(!matches!(self, Self::Running(_)));
        *self = Self::Queued(fetch);
    }

    /// `Queued` to `Running`.
    pub fn start(&mut self, started: Time, abandon_at: Time, next_waiter: WaiterId) {
        let meanwhile = Meanwhile {
            set: false,
            set_value: None,
            expired: false,
            rejected: false,
            reset: false,
            invalidated: None,
        };
        *self = match mem::replace(self, Self::Idle) {
            Self::Queued(fetch) => {
                let is_counted = !fetch.flight.layer.is_recheck();
                Self::Running(Running {
                    fetch,
                    started,
                    abandon_at,
                    next_waiter,
                    is_counted,
                    has_warned: false,
                    meanwhile,
                })
            }
            other => other,
        };
    }

    /// `Queued` to `Idle`.
    pub fn unqueue(&mut self) -> Option<Fetch> {
        match mem::replace(self, Self::Idle) {
            Self::Queued(fetch) => return Some(fetch),
            other => *self = other,
        }
        None
    }

    /// `Running` to `Idle`, if `flight` is the one that runs.
    pub fn end(&mut self, flight: &Arc<Flight>) -> Option<Running<T>> {
        match mem::replace(self, Self::Idle) {
            Self::Running(ended) if Arc::ptr_eq(&ended.fetch.flight, flight) => {
                return Some(ended);
            }
            other => *self = other,
        }
        None
    }

    /// `Queued` or `Running` to `Idle`, in a forked child. The parent's values are not dropped
    /// here.
    pub fn forget_fetch(&mut self) {
        mem::forget(mem::replace(self, Self::Idle));
    }

    pub fn fetch(&self) -> Option<&Fetch> {
        match self {
            Self::Queued(fetch) | Self::Running(Running { fetch, .. }) => Some(fetch),
            Self::Idle => None,
        }
    }

    pub fn fetch_mut(&mut self) -> Option<&mut Fetch> {
        match self {
            Self::Queued(fetch) | Self::Running(Running { fetch, .. }) => Some(fetch),
            Self::Idle => None,
        }
    }

    pub fn running(&self) -> Option<&Running<T>> {
        if let Self::Running(running) = self { Some(running) } else { None }
    }

    pub fn running_mut(&mut self) -> Option<&mut Running<T>> {
        if let Self::Running(running) = self { Some(running) } else { None }
    }

    pub fn is_queued(&self, flight: &Arc<Flight>) -> bool {
        matches!(self, Self::Queued(fetch) if Arc::ptr_eq(&fetch.flight, flight))
    }

    pub fn is_running(&self, flight: &Arc<Flight>) -> bool {
        matches!(self, Self::Running(running) if Arc::ptr_eq(&running.fetch.flight, flight))
    }

    /// Where to note a change for the running fetch, if there is one.
    pub fn meanwhile(&mut self) -> Option<&mut Meanwhile<T>> {
        self.running_mut().map(|running| &mut running.meanwhile)
    }

    /// When the fetch is to be abandoned, if there is one.
    pub fn abandon_at(&self) -> Option<Time> {
        match self {
            Self::Idle => None,
            Self::Queued(_) => Some(Time::NEVER),
            Self::Running(running) => Some(running.abandon_at),
        }
    }
}
