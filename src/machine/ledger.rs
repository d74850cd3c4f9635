//! The state under the lock.

use std::sync::Arc;

use super::flight::Flight;
use super::{Entry, Urgency};
use crate::Error;
use crate::sync::Condvar;
use crate::time::Time;

/// What the mutex holds. A value at rest needs no ledger, which keeps a cache's entries small.
pub(super) struct Books<T> {
    pub fetches: u64,
    pub ledger: Option<Box<Ledger<T>>>,
}

impl<T> Books<T> {
    pub const EMPTY: Self = Self { fetches: 0, ledger: None };
}

pub(super) struct Ledger<T> {
    pub flight: Option<Flight>,
    /// The calls that expect mail.
    pub seats: usize,
    /// What they sleep on, once one has to.
    pub changed: Option<Arc<Condvar>>,
    /// The latest value and the latest error, kept while anyone is seated. They are apart so that
    /// a slow waiter does not lose its value to a later failure.
    pub value_mail: Option<Mail<Arc<Entry<T>>>>,
    pub error_mail: Option<Mail<Error>>,
    /// The value that `reject` withdrew, kept for the next fetcher.
    pub rejected: Option<Arc<Entry<T>>>,
    pub failed_fetches: u64,
    pub pause: Option<Pause>,
    /// When to look again for the result of another process's fetch.
    pub recheck_at: Time,
    /// When the next rejection is allowed.
    pub reject_at: Time,
    /// The system's time of the last `expire` or `invalidate` that no value has followed.
    pub floor: Time,
    pub closed: bool,
}

/// The last failure, and the pause that it began.
pub(super) struct Pause {
    pub error: Error,
    pub until: Time,
    /// The part of it that the origin asked for, which binds even with `fail_fast` off.
    pub quiet_until: Time,
}

/// A result for the calls that were waiting. All three numbers are versions.
#[derive(Clone)]
pub(super) struct Mail<M> {
    pub content: M,
    pub posted: u64,
    /// When its fetch began.
    pub began: u64,
    /// Calls seated from here on came after an `invalidate`, and must not get it.
    pub cutoff: u64,
}

/// A waiting call's place in the order of versions.
#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub taken: u64,
    /// Mail up to this version is old, or has been read.
    pub read: u64,
}

impl Seat {
    pub fn collect<M: Clone>(&self, mail: &Option<Mail<M>>) -> Option<Mail<M>> {
        mail.as_ref().filter(|mail| mail.posted > self.read && self.taken < mail.cutoff).cloned()
    }
}

impl<T> Ledger<T> {
    /// Tells a running fetcher whether anyone still wants its result.
    pub fn update_beacon(&self) {
        if let Some(flight) = &self.flight
            && let Some(run) = &flight.run
        {
            let deserted = flight.timed_out && self.seats == 0 && flight.urgency >= Urgency::Load;
            (run.beacon).set_cancelled(self.closed || flight.overtaken || deserted);
        }
    }

    /// Whether a new ledger would say the same.
    pub fn is_blank(&self) -> bool {
        self.flight.is_none()
            && self.seats == 0
            && self.rejected.is_none()
            && self.failed_fetches == 0
            && self.recheck_at.max(self.reject_at).max(self.floor) == Time::ZERO
            && !self.closed
    }
}

impl<T> Default for Ledger<T> {
    fn default() -> Self {
        Self {
            flight: None,
            seats: 0,
            changed: None,
            value_mail: None,
            error_mail: None,
            rejected: None,
            failed_fetches: 0,
            pause: None,
            recheck_at: Time::ZERO,
            reject_at: Time::ZERO,
            floor: Time::ZERO,
            closed: false,
        }
    }
}
