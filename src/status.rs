//! What a health page shows of a slot.

use std::time::Duration;

use crate::Error;

/// How a slot, or one key of a cache, is doing. Hits are not counted: that would be a shared write.
///
/// ```
/// let slot: freshslot::Slot<u32> = freshslot::Slot::new();
/// assert!(slot.get(|_| Err("down".into())).is_err());
///
/// let status = slot.status();
/// assert!(!status.present);
/// assert_eq!((status.fetches, status.consecutive_failures), (1, 1));
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// The name that the log uses: that of `with_name`, or else the name of the value's type.
    pub name: &'static str,
    /// A value is held, however old. It may be the fallback.
    pub present: bool,
    /// What is held came from [`with_fallback`](crate::Slot::with_fallback).
    pub is_fallback: bool,
    /// The held value's [age](crate::Snapshot::age), or `None` if nothing is held.
    pub age: Option<Duration>,
    /// The time until the held value expires, which is zero once it has. It is `None` if the value
    /// never expires, or if nothing is held.
    pub remaining: Option<Duration>,
    /// The time until the next refresh is both due and allowed, which is zero if that is now. It is
    /// `None` if that is never, and while [`refreshing`](Self::refreshing). Without `keep_fresh`,
    /// the refresh then still waits for a call.
    pub refresh_in: Option<Duration>,
    /// A fetch is running or queued.
    pub refreshing: bool,
    /// How long the running fetch has taken so far. It is `None` until a fetcher has been called.
    pub refreshing_for: Option<Duration>,
    /// How many fetches have started.
    pub fetches: u64,
    /// How many fetches have failed.
    pub failed_fetches: u64,
    /// How many have failed since the last good fetch, `set`, `expire` or `invalidate`.
    pub consecutive_failures: u32,
    /// The latest of those failures.
    pub last_error: Option<Error>,
    /// What is left of the pause after that failure.
    pub retry_in: Option<Duration>,
}
