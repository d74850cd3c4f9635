//! A slot's counters.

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
    /// A value is held, however old.
    pub present: bool,
    /// A fetch is running or queued.
    pub refreshing: bool,
    /// Fetches started.
    pub fetches: u64,
    /// Fetches that failed.
    pub failed_fetches: u64,
    /// Failures since the last good fetch, `set`, `expire` or `invalidate`.
    pub consecutive_failures: u32,
    /// The latest of those failures.
    pub last_error: Option<Error>,
    /// What is left of the pause after it.
    pub retry_in: Option<Duration>,
}
