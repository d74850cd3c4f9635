//! What a fetcher is told, and what it can say back.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::core::flight::Flight;
use crate::core::layer_support::LayerContext;
use crate::core::settings::Settings;
use crate::sys::clock::Moment;
use crate::sys::time::{Span, Time};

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
    pub(crate) settings: &'a Settings,
    pub(crate) context: &'a Context,
    /// Lets an outer fetcher cancel the one that it calls.
    pub(crate) cancel: Option<&'a AtomicBool>,
}

/// All that a fetch knows when it starts, but for the previous value.
#[derive(Clone)]
pub(crate) struct Context {
    pub flight: Arc<Flight>,
    pub start: Moment,
    pub abandon_at: Time,
    pub failures: u32,
    pub layer: LayerContext,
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
        self.context.failures
    }

    /// If this attempt fails, no read starts another for `pause`, whatever the policy says.
    /// Meanwhile calls get the usable value, or else this attempt's error.
    ///
    /// Your own orders overrule it: `set`, `expire`, `invalidate` and
    /// [`reload`](crate::Slot::reload) each end the pause.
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
        self.context.flight.raise_retry_after(Span::of(pause));
    }

    /// If this attempt fails, the held value goes too, as by
    /// [`invalidate`](crate::Slot::invalidate). It is for a 404 or a revoked grant, after which the
    /// old value is worse than none.
    ///
    /// The failure and its backoff count as usual, so set [`fail_fast`](crate::Policy::fail_fast)
    /// to keep callers from fetching during the pause. A value that is `set` meanwhile stays.
    ///
    /// Under a `Layer` with `rotating`, the record that the fetcher was given is also invalidated,
    /// for every process.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// # use std::time::Duration;
    /// let user = Slot::new();
    /// user.set(Fetched::new("deleted since", Duration::ZERO));
    /// let gone = user.get(|attempt| {
    ///     attempt.discard_previous();
    ///     Err("404 Not Found".into())
    /// });
    /// assert!(gone.is_err() && user.peek().is_none());
    /// ```
    pub fn discard_previous(&self) {
        self.context.flight.set_discards_previous();
    }

    /// Whether the slot no longer wants the result, so that a long fetcher may as well stop.
    ///
    /// That is so after `shutdown` or [`abandon_after`](crate::Policy::abandon_after), after the
    /// `set` of a value that can be served, and for a background cache's load whose waiters have
    /// all timed out.
    ///
    /// An error that the fetcher
    /// returns once it has seen `true` is not a further failure, unless it came with
    /// [`retry_after`](Self::retry_after) or [`discard_previous`](Self::discard_previous).
    ///
    /// Under a `Layer` that renews its lease, it is also so once the lease is lost.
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
        let Context { flight, abandon_at, .. } = self.context;
        let cancelled = flight.is_cancelled() || !self.settings.clock.is_before(*abandon_at);
        if cancelled {
            flight.set_saw_cancel();
        }
        // Relaxed, with no partner: the flag guards no data.
        cancelled || self.cancel.is_some_and(|cancel| cancel.load(Relaxed))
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
