//! What a fetcher returns.

use std::fmt;
use std::time::{Duration, SystemTime};

use crate::BoxError;
use crate::core::layer_support::{LayerAnswer, LayerNotes};
use crate::policy::Lifetime;
use crate::sys::clock::{Clock, Moment};
use crate::sys::time::Span;

pub(crate) type FetchResult<T> = Result<Fetched<T>, BoxError>;

pub(crate) const NOTHING_TO_RENEW: &str = "`Fetched::unchanged` has no previous value to renew";

/// A value and how long it is good for.
///
/// ```
/// use freshslot::{Fetched, Slot, Snapshot};
/// use std::time::{Duration, SystemTime};
///
/// let slot = Slot::new();
/// slot.set(Fetched::new(1, Duration::from_secs(60)));
/// slot.set(Fetched::until(2, SystemTime::now() + Duration::from_secs(60)));
/// slot.set(Fetched::forever(3));
/// assert_eq!(Snapshot::remaining(&slot.peek().unwrap()), None);
/// ```
#[must_use]
pub struct Fetched<T> {
    pub(crate) body: Body<T>,
    pub(crate) life: Life,
    /// [`Span::MAX`] leaves it to the policy.
    pub(crate) refresh_after: Span,
    pub(crate) layer: LayerNotes,
}

pub(crate) enum Body<T> {
    New(T),
    Unchanged,
    Layer(LayerAnswer<T>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Life {
    For(Span),
    Until(SystemTime),
    /// It has been placed on the slot's clock already.
    Known(Lifetime),
}

impl<T> Fetched<T> {
    /// A value whose lifetime is `ttl`. With [`Duration::ZERO`] it expires at once, and with
    /// [`Duration::MAX`] it never does.
    ///
    /// The time counts from the fetcher's return, unless the policy says
    /// [from its start](crate::Policy::ttl_from_start). Any time that the machine was suspended
    /// during the fetch is taken off.
    pub fn new(value: T, ttl: Duration) -> Self {
        Self::of(Body::New(value), Life::For(Span::of(ttl)))
    }

    /// A value that lasts until the issuer's `deadline`. If you have an `Instant`, give
    /// [`new`](Self::new) the time that is left:
    /// `deadline.saturating_duration_since(Instant::now())`.
    ///
    /// If a fetcher returns a deadline that was already past when the fetch began, the host's clock
    /// is probably wrong. The slot logs that, and serves the value as stale for
    /// [`min_interval`](crate::Policy::min_interval), since it would otherwise fetch at every call.
    /// For the same reason, a value that arrives with less than that interval left is served right
    /// up to its deadline. A past date that is given to [`set`](crate::Slot::set) is never extended
    /// in this way.
    ///
    /// A reply that has already expired replaces the held value like any other, even if that one is
    /// still good. To keep the held value, have the fetcher refuse the reply:
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// # use std::time::{SystemTime, UNIX_EPOCH};
    /// # let (slot, token, deadline) = (Slot::new(), "expired", UNIX_EPOCH);
    /// # let refused = slot.get(|_| {
    /// if deadline <= SystemTime::now() {
    ///     return Err("the issuer sent an expired token".into());
    /// }
    /// Ok(Fetched::until(token, deadline))
    /// # });
    /// # assert!(refused.is_err());
    /// ```
    pub fn until(value: T, deadline: SystemTime) -> Self {
        Self::of(Body::New(value), Life::Until(deadline))
    }

    /// A value that never expires. Reading it consults no clock.
    pub fn forever(value: T) -> Self {
        Self::new(value, Duration::MAX)
    }

    /// Renews the [previous](crate::Attempt::previous) value for `ttl`, as after an HTTP 304.
    /// With no previous value, the fetch fails.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot, Snapshot};
    /// # use std::time::Duration;
    /// let slot = Slot::new();
    /// slot.set(Fetched::new("keys", Duration::ZERO));
    /// let keys = slot.get(|_| Ok(Fetched::unchanged(Duration::from_secs(60))))?;
    /// assert_eq!((*keys, Snapshot::is_stale(&keys)), ("keys", false));
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn unchanged(ttl: Duration) -> Self {
        Self::of(Body::Unchanged, Life::For(Span::of(ttl)))
    }

    /// For an issuer that says when to come back: the refresh point is `delay` into the lifetime,
    /// if that is sooner than the policy's own.
    ///
    /// The policy's [`jitter`](crate::Policy::jitter) moves that point earlier, by half of `delay`
    /// at most, and its [`min_interval`](crate::Policy::min_interval) still applies. A `Layer` does
    /// not store the delay, so it applies only in the process that fetched the value.
    ///
    /// ```
    /// # use freshslot::{Fetched, ManualClock, Slot};
    /// # use std::time::Duration;
    /// let (clock, hour) = (ManualClock::new(), Duration::from_secs(3600));
    /// let slot = Slot::new().with_clock(clock.clone());
    /// slot.set(Fetched::new("old", 24 * hour).refresh_after(12 * hour));
    /// clock.advance(12 * hour);
    /// assert_eq!(*slot.get(|_| Ok(Fetched::forever("new")))?, "new");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn refresh_after(mut self, delay: Duration) -> Self {
        self.refresh_after = Span::of(delay);
        self
    }

    pub(crate) fn of(body: Body<T>, life: Life) -> Self {
        Self { body, life, refresh_after: Span::MAX, layer: LayerNotes::NONE }
    }
}

impl Life {
    /// Places the life of a value that arrives at `end`, from a fetch that began at `start`.
    pub fn resolve(
        self,
        clock: &Clock,
        ttl_from_start: bool,
        [start, end]: [Moment; 2],
    ) -> Lifetime {
        let (arrived, deadline, issued) = match self {
            Self::Known(lifetime) => return lifetime,
            Self::Until(wall) => (end.time, clock.locate(wall, end.time), true),
            Self::For(ttl) if ttl_from_start => (start.time, start.time + ttl, false),
            Self::For(ttl) => {
                let arrived = end.time - end.suspended_since(start);
                (arrived, arrived + ttl, false)
            }
        };
        Lifetime { started: start.time, arrived, deadline, issued }
    }
}

impl<T> fmt::Debug for Fetched<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fetched").field("life", &self.life).finish_non_exhaustive()
    }
}
