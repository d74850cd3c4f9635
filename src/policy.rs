//! The rules that a slot applies to every value.

use std::panic::catch_unwind;
use std::time::Duration;

use crate::Backoff;
use crate::sys::random::random_fraction;
use crate::sys::time::{Span, Time};

const DEFAULT_PAUSE: Duration = Duration::from_secs(5);

/// When a value is refreshed, how long it may be served after it expires, and what follows a
/// failure.
///
/// ```text
/// fetched        refresh point     expiry             stale limit
///    |--- fresh ------|---- due ------|----- stale -------|--- unusable
///      all read it    one caller refreshes, all others     callers wait for
///                     read it and never wait               one shared fetch
/// ```
///
/// | builder | [`Policy::new`] | [`Policy::token`] |
/// | --- | --- | --- |
/// | [`stale_while_refreshing`](Self::stale_while_refreshing) | no limit | zero |
/// | [`stale_if_error`](Self::stale_if_error) | no limit | zero |
/// | [`ttl_from_start`](Self::ttl_from_start) | off | on |
/// | [`expire_early`](Self::expire_early) | zero | 10 s |
/// | [`refresh_early`](Self::refresh_early) | zero | 5 min |
/// | [`jitter`](Self::jitter) | zero | 1 min |
/// | [`backoff`](Self::backoff) | fixed, 5 s | none, then Fibonacci from 100 ms to 30 s |
/// | [`fail_fast`](Self::fail_fast) | off | on |
/// | [`min_interval`](Self::min_interval) | zero | 1 s |
/// | [`wait_timeout`](Self::wait_timeout) | none | 30 s |
/// | [`abandon_after`](Self::abandon_after) | never | never |
/// | [`log_failures`](Self::log_failures) | on | on |
/// | [`log_causes`](Self::log_causes) | off | off |
///
/// [`Duration::MAX`] means no limit.
///
/// ```
/// use freshslot::{Fetched, ManualClock, Policy, Slot};
/// use std::time::Duration;
///
/// const MINUTE: Duration = Duration::from_secs(60);
/// const POLICY: Policy = Policy::new().stale_while_refreshing(MINUTE).stale_if_error(MINUTE);
///
/// let clock = ManualClock::new();
/// let slot = Slot::new().with_policy(POLICY).with_clock(clock.clone());
/// slot.set(Fetched::new("rates", MINUTE));
///
/// clock.advance(MINUTE);
/// assert!(slot.get(|_| Err("down".into())).is_ok());
/// clock.advance(MINUTE);
/// assert!(slot.get(|_| Err("down".into())).is_err());
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Policy {
    pub(crate) stale_while_refreshing: Span,
    pub(crate) stale_if_error: Span,
    pub(crate) ttl_from_start: bool,
    expire_early: Span,
    refresh_early: Span,
    jitter: Span,
    backoff: Backoff,
    pub(crate) fail_fast: bool,
    pub(crate) min_interval: Span,
    pub(crate) wait_timeout: Span,
    pub(crate) abandon_after: Span,
    pub(crate) log_failures: bool,
    pub(crate) log_causes: bool,
}

/// What a fetch said of its value's life, placed on the slot's timeline.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lifetime {
    pub started: Time,
    /// When its TTL began to count, or else when the fetcher returned.
    pub arrived: Time,
    pub deadline: Time,
    /// The deadline is the issuer's, so a new fetch may well bring the same one.
    pub issued: bool,
}

impl Lifetime {
    /// Whether the value was given no time at all: a TTL of zero, or a date from before its fetch.
    pub fn is_empty(&self) -> bool {
        self.deadline <= if self.issued { self.started } else { self.arrived }
    }
}

/// What a policy makes of a [`Lifetime`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Times {
    pub started: Time,
    /// The refresh point. Until then the value is served, even where that is past `expires`.
    pub due: Time,
    pub expires: Time,
}

impl Policy {
    /// For a value where old is better than none, such as a config: refresh at expiry, and serve
    /// the old value for as long as that takes.
    pub const fn new() -> Self {
        Self {
            stale_while_refreshing: Span::MAX,
            stale_if_error: Span::MAX,
            ttl_from_start: false,
            expire_early: Span::ZERO,
            refresh_early: Span::ZERO,
            jitter: Span::ZERO,
            backoff: Backoff::fixed(DEFAULT_PAUSE),
            fail_fast: false,
            min_interval: Span::ZERO,
            wait_timeout: Span::MAX,
            abandon_after: Span::MAX,
            log_failures: true,
            log_causes: false,
        }
    }

    /// For a value that is worthless once expired, such as a token: refresh early, and serve
    /// no old value past expiry.
    ///
    /// The one exception is a reply whose [date](crate::Fetched::until) was already past when its
    /// fetch began. That points to a wrong clock, so the reply is served for a second.
    pub const fn token() -> Self {
        let backoff = Backoff::fibonacci(Duration::from_millis(100), Duration::from_secs(30));
        Self::new()
            .stale_while_refreshing(Duration::ZERO)
            .stale_if_error(Duration::ZERO)
            .ttl_from_start(true)
            .expire_early(Duration::from_secs(10))
            .refresh_early(Duration::from_secs(300))
            .jitter(Duration::from_secs(60))
            .backoff(backoff)
            .fail_fast(true)
            .min_interval(Duration::from_secs(1))
            .wait_timeout(Duration::from_secs(30))
    }

    /// How long past expiry the old value is served to the callers that are not refreshing it. This
    /// limit is in force until a refresh has failed.
    pub const fn stale_while_refreshing(mut self, limit: Duration) -> Self {
        self.stale_while_refreshing = Span::of(limit);
        self
    }

    /// How long past expiry the old value is served once a refresh has failed. This limit is in
    /// force from a failed refresh until a good one. It counts from the value's expiry, so further
    /// failures do not extend it.
    ///
    /// Until a refresh has failed, the limit is
    /// [`stale_while_refreshing`](Self::stale_while_refreshing). Set both if a value must never be
    /// served beyond some age.
    pub const fn stale_if_error(mut self, limit: Duration) -> Self {
        self.stale_if_error = Span::of(limit);
        self
    }

    /// Whether a TTL counts from the start of its fetch, and not from the fetcher's return.
    ///
    /// An issuer counts the TTL from some moment before it replies. If the reply is slow, or your
    /// process is stopped before it reads the reply, counting from the return would keep the token
    /// for too long.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// # let clock = ManualClock::new();
    /// let slot = Slot::new().with_policy(Policy::new().ttl_from_start(true)).with_clock(clock.clone());
    /// let token = slot.get(|_| {
    ///     clock.advance(Duration::from_secs(20));
    ///     Ok(Fetched::new("token", Duration::from_secs(60)))
    /// })?;
    /// assert_eq!(Snapshot::remaining(&token), Some(Duration::from_secs(40)));
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub const fn ttl_from_start(mut self, on: bool) -> Self {
        self.ttl_from_start = on;
        self
    }

    /// Brings expiry forward by `margin`, so that a token is still valid when it reaches the
    /// server. It takes away a tenth of the lifetime at most.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// # let clock = ManualClock::new();
    /// let policy = Policy::new().expire_early(Duration::from_secs(10));
    /// let slot = Slot::new().with_policy(policy).with_clock(clock);
    /// let token = slot.get(|_| Ok(Fetched::new("token", Duration::from_secs(3600))))?;
    /// assert_eq!(Snapshot::remaining(&token), Some(Duration::from_secs(3590)));
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub const fn expire_early(mut self, margin: Duration) -> Self {
        self.expire_early = Span::of(margin);
        self
    }

    /// Moves the refresh point to `margin` before expiry. If this plus [`jitter`](Self::jitter)
    /// exceeds half the lifetime, both are scaled down to fit.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// # let clock = ManualClock::new();
    /// let policy = Policy::new().refresh_early(Duration::from_secs(10));
    /// let slot = Slot::new().with_policy(policy).with_clock(clock.clone());
    /// slot.set(Fetched::new("old", Duration::from_secs(60)));
    /// clock.advance(Duration::from_secs(50));
    /// assert_eq!(*slot.get(|_| Ok(Fetched::forever("new")))?, "new");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub const fn refresh_early(mut self, margin: Duration) -> Self {
        self.refresh_early = Span::of(margin);
        self
    }

    /// Moves the refresh point earlier by a uniform draw from `0..up_to`, made once for each
    /// value, so that slots filled together do not refresh together.
    pub const fn jitter(mut self, up_to: Duration) -> Self {
        self.jitter = Span::of(up_to);
        self
    }

    /// How long to pause after a failure, before the next refresh. If the value is still usable,
    /// the pause ends no later than the moment at which it stops being usable.
    pub const fn backoff(mut self, backoff: Backoff) -> Self {
        self.backoff = backoff;
        self
    }

    /// What a call does during the pause after a failure, if the slot holds nothing usable. With
    /// this on, the call gets the last error at once. With it off, the call fetches.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// # let clock = ManualClock::new();
    /// let slot = Slot::<u8>::new().with_policy(Policy::new().fail_fast(true)).with_clock(clock);
    /// assert!(slot.get(|_| Err("down".into())).is_err());
    /// assert!(slot.get(|_| unreachable!("the pause is on")).is_err());
    /// ```
    pub const fn fail_fast(mut self, on: bool) -> Self {
        self.fail_fast = on;
        self
    }

    /// Keeps early refreshes, and those that a call's [`Access`](crate::Access) forces, at least
    /// `interval` apart. It never delays the policy's own refresh of an expired value.
    ///
    /// It also allows at most one
    /// [rejection](crate::Slot::reject) in any `interval`, which is timed separately. A
    /// [`reload`](crate::Slot::reload) is neither held back nor counted.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// let slot = Slot::new().with_policy(Policy::new().min_interval(Duration::from_secs(3600)));
    /// assert!(slot.reject(&slot.get(|_| Ok(Fetched::forever(1)))?));
    /// assert!(!slot.reject(&slot.get(|_| Ok(Fetched::forever(2)))?));
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub const fn min_interval(mut self, interval: Duration) -> Self {
        self.min_interval = Span::of(interval);
        self
    }

    /// The longest wait for another thread's fetch. It does not interrupt the caller's own
    /// fetcher, which needs a timeout of its own.
    ///
    /// A call that times out gets the stale value if [`stale_if_error`](Self::stale_if_error)
    /// allows that, and otherwise [`Error::Timeout`](crate::Error::Timeout).
    pub const fn wait_timeout(mut self, timeout: Duration) -> Self {
        self.wait_timeout = Span::of(timeout);
        self
    }

    /// Gives up a fetch of this `age`: it counts as failed, its result is dropped, and another
    /// may start. This is the only way for two fetchers of one slot to overlap.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// # let clock = ManualClock::new();
    /// let policy = Policy::new().abandon_after(Duration::from_secs(30));
    /// let slot = Slot::new().with_policy(policy).with_clock(clock.clone());
    /// let late = slot.get(|_| {
    ///     clock.advance(Duration::from_secs(30));
    ///     Ok(Fetched::forever(1))
    /// });
    /// assert!(matches!(late, Err(Error::Abandoned)));
    /// ```
    pub const fn abandon_after(mut self, age: Duration) -> Self {
        self.abandon_after = Span::of(age);
        self
    }

    /// Whether the slot logs its failures, its recoveries and its callers' timeouts. Turn it off in
    /// a library that reports them itself, through [`on_error`](crate::Slot::on_error). Hooks,
    /// [`status`](crate::Slot::status) and metrics are not affected.
    pub const fn log_failures(mut self, on: bool) -> Self {
        self.log_failures = on;
        self
    }

    /// Whether a logged failure also shows the error's chain of `source()`s, as in "could not
    /// download: the certificate has expired". A source whose text is in the line already is left
    /// out. It is off in both presets, because an inner error may quote a secret.
    ///
    /// The slot knows the error of a [`try_get_with`](crate::Slot::try_get_with) only by its
    /// `Display`, so that has no causes to show.
    pub const fn log_causes(mut self, on: bool) -> Self {
        self.log_causes = on;
        self
    }

    /// Fixes a new value's refresh point and expiry.
    pub(crate) fn schedule(&self, life: Lifetime) -> Times {
        let length = (life.deadline - life.arrived).0;
        let expires = life.deadline - self.expire_early.min(Span(length / 10));
        let mut due = expires - self.margin(length / 2);
        if life.issued {
            // An issuer that repeats a deadline which is near or past would be asked ever faster.
            let mut rest = life.arrived + self.min_interval;
            if !life.is_empty() {
                rest = rest.min(life.deadline);
            }
            if rest > expires {
                due = rest;
            }
        }
        Times { started: life.started, due, expires }
    }

    /// As [`schedule`](Self::schedule), for a value that asks for a refresh after `delay`.
    pub(crate) fn schedule_by(&self, life: Lifetime, delay: Span) -> Times {
        let mut times = self.schedule(life);
        // A refresh point that is past expiry is there to keep `min_interval`.
        if delay != Span::MAX && times.due <= times.expires {
            let began = if self.ttl_from_start { life.started } else { life.arrived };
            times.due = times.due.min(began + (delay - draw(self.jitter.0.min(delay.0 / 2))));
        }
        times
    }

    /// How long before expiry to refresh, given that at most `room` nanoseconds may be used.
    fn margin(&self, room: u64) -> Span {
        let (early, jitter) = (u128::from(self.refresh_early.0), u128::from(self.jitter.0));
        let (wanted, room) = (early + jitter, u128::from(room));
        let fit = |part| if wanted <= room { part } else { part * room / wanted } as u64;
        Span(fit(early) + draw(fit(jitter)).0)
    }

    pub(crate) fn pause(&self, failures: u32) -> Span {
        Span::of(catch_unwind(|| self.backoff.delay(failures)).unwrap_or(DEFAULT_PAUSE))
    }
}

/// A uniform draw from `0..limit` nanoseconds.
fn draw(limit: u64) -> Span {
    Span(if limit == 0 { 0 } else { (limit as f64 * random_fraction()) as u64 })
}

impl Default for Policy {
    fn default() -> Self {
        Self::new()
    }
}
