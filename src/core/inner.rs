//! What the lock guards.

use std::sync::{Arc, Weak};

use super::activity::Activity;
use super::entry::Entry;
use super::pause::Pause;
use super::waiters::Waiters;
use crate::Error;
use crate::sys::pool::Shutdown;
use crate::sys::time::Time;

/// All that is known of one value but its [`Entry`].
pub(crate) struct Inner<T> {
    pub(super) activity: Activity<T>,
    pub(super) pause: Pause,
    pub(super) waiters: Waiters<T>,
    /// What the `ArcSwap` holds, or `None` until the lock is first taken. It spares a change the
    /// load. A thread that has loaded an `ArcSwap` slows every write of one in the process, even
    /// after it has ended, and in an outage a thousand threads may hang in their fetchers at once.
    pub(super) published: Option<Weak<Entry<T>>>,
    /// The value that `reject` withdrew, kept for the next fetcher.
    pub(super) rejected: Option<Arc<Entry<T>>>,
    /// The unusable value that the fallback took the place of, kept for the next fetcher.
    pub(super) behind_fallback: Option<Arc<Entry<T>>>,
    /// The last value was invalidated or discarded, and none has followed it.
    pub(super) is_discarded: bool,
    pub(super) failures: Failures,
    pub(super) fetches: u64,
    /// How many new values have been stored.
    pub(super) stored: u64,
    /// When `min_interval` allows the next early or forced refresh, and the next rejection.
    pub(super) next_early: Time,
    pub(super) next_reject: Time,
    /// For a layer: the system's time of the last `expire` or `invalidate` that no value has
    /// followed.
    pub(super) invalidated_at: Time,
    /// The latest stage of a shutdown that the owner has reported.
    pub(super) shutdown: Shutdown,
    /// The [generation](crate::sys::process::generation) that the fetch and the waiters belong to.
    pub(super) generation: u32,
}

pub(super) struct Failures {
    pub total: u64,
    /// How many there have been since the last good fetch, `set`, `expire` or `invalidate`.
    pub consecutive: u32,
    /// The latest of those.
    pub last: Option<Error>,
    /// A timeout has reported `last`.
    pub timed_out: bool,
    /// There has been one since the last good fetch or `set`.
    pub failing: bool,
    /// One of those was logged.
    pub logged: bool,
}

impl Failures {
    pub const NONE: Self = Self {
        total: 0,
        consecutive: 0,
        last: None,
        timed_out: false,
        failing: false,
        logged: false,
    };
}

impl<T> Inner<T> {
    pub const fn new() -> Self {
        Self {
            activity: Activity::Idle,
            pause: Pause::None,
            waiters: Waiters::new(),
            published: None,
            rejected: None,
            behind_fallback: None,
            is_discarded: false,
            failures: Failures::NONE,
            fetches: 0,
            stored: 0,
            next_early: Time::ZERO,
            next_reject: Time::ZERO,
            invalidated_at: Time::ZERO,
            shutdown: Shutdown::No,
            generation: 0,
        }
    }
}
