//! What a fetcher is told, and what it can say back.

use std::fmt;
// Relaxed throughout, with no partner: each atomic here is a whole message and guards no data.
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use crate::access::Needs;
use crate::machine::{Origin, Settings};
use crate::time::{Span, Time};

/// One run of a fetcher.
///
/// ```
/// use freshslot::{Fetched, Slot};
/// use std::time::Duration;
///
/// let slot = Slot::new();
/// slot.set(Fetched::new(41, Duration::ZERO));
/// let next = slot.get(|attempt| {
///     assert_eq!((attempt.failures(), attempt.is_cancelled()), (0, false));
///     Ok(Fetched::forever(attempt.previous().map_or(0, |n| n + 1)))
/// })?;
/// assert_eq!(*next, 42);
/// # Ok::<(), freshslot::Error>(())
/// ```
pub struct Attempt<'a, T> {
    pub(crate) previous: Option<&'a T>,
    pub(crate) brief: &'a Brief<'a>,
}

/// All that a fetch knows when it starts, but for the previous value.
pub(crate) struct Brief<'a> {
    pub settings: &'a Settings,
    pub beacon: &'a Beacon,
    pub failures: u32,
    pub abandon_at: Time,
    pub terms: Terms,
    /// Where the previous value came from.
    pub origin: Option<Origin>,
    /// The system's time of the last `expire` or `invalidate`. No older fetch will do.
    pub floor: Time,
}

/// What the call that started a fetch asks of it.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    pub needs: Needs,
    /// When that call began.
    pub asked: Time,
    /// How long the fetch may wait for another process's.
    pub patience: Span,
}

/// The line between a running fetcher and its slot.
#[derive(Default)]
pub(crate) struct Beacon {
    cancelled: AtomicBool,
    /// The fetcher has been told that it is cancelled.
    heard: AtomicBool,
    quiet: AtomicU64,
}

impl Beacon {
    pub fn set_cancelled(&self, cancelled: bool) {
        self.cancelled.store(cancelled, Relaxed);
    }

    /// Whether an error is only the fetcher's answer to being cancelled.
    pub fn was_heeded(&self) -> bool {
        self.heard.load(Relaxed) && self.quiet() == Span::ZERO
    }

    pub fn quiet(&self) -> Span {
        Span(self.quiet.load(Relaxed))
    }
}

impl<'a, T> Attempt<'a, T> {
    /// The value being replaced, even if it has expired or was rejected. It may carry an ETag or
    /// a refresh token.
    #[must_use]
    pub fn previous(&self) -> Option<&'a T> {
        self.previous
    }

    /// How many fetches in a row have failed before this one.
    #[must_use]
    pub fn failures(&self) -> u32 {
        self.brief.failures
    }

    /// If this attempt fails, none starts for `pause`, whatever the policy. Meanwhile calls get
    /// the usable value or this attempt's error.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// # use std::time::Duration;
    /// let slot = Slot::new();
    /// let _ = slot.get(|attempt| {
    ///     attempt.retry_after(Duration::from_secs(3600));
    ///     Err("429 Too Many Requests".into())
    /// });
    /// assert!(slot.get(|_| Ok(Fetched::forever(1))).is_err());
    /// ```
    pub fn retry_after(&self, pause: Duration) {
        self.brief.beacon.quiet.fetch_max(Span::of(pause).0, Relaxed);
    }

    /// Whether nobody waits for the result any more, so that a long fetcher may as well stop.
    ///
    /// That is so after `set`, `shutdown` or [`abandon_after`](crate::Policy::abandon_after), and
    /// for a background cache's load whose waiters have all timed out. An error that the fetcher
    /// returns once it has seen `true` is not a further failure, unless it came with
    /// [`retry_after`](Self::retry_after).
    ///
    /// ```
    /// # use freshslot::*;
    /// let slot = Slot::new();
    /// let value = slot.get(|attempt| {
    ///     slot.set(Fetched::forever("pushed"));
    ///     assert!(attempt.is_cancelled());
    ///     Err("gave up".into())
    /// })?;
    /// assert_eq!(*value, "pushed");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[must_use]
    pub fn is_cancelled(&self) -> bool {
        let Brief { settings, beacon, abandon_at, .. } = self.brief;
        let cancelled = beacon.cancelled.load(Relaxed) || !settings.clock.is_before(*abandon_at);
        if cancelled {
            beacon.heard.store(true, Relaxed);
        }
        cancelled
    }
}

impl<T> fmt::Debug for Attempt<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempt")
            .field("has_previous", &self.previous.is_some())
            .field("failures", &self.failures())
            .finish_non_exhaustive()
    }
}
