//! A value with its times: what the `ArcSwap` holds.

use std::sync::Arc;

use crate::clock::Clock;
use crate::policy::Times;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::Relaxed;
use crate::time::Time;

#[repr(C)] // What a hit reads comes first.
pub(crate) struct Entry<T> {
    /// Shared with the entries that renew or expire this one.
    pub value: Arc<T>,
    /// Until this time, a call has nothing to do but take the value. It starts as the refresh
    /// point and moves out while a refresh or a pause is on, so a stale read costs what a fresh
    /// one does. It is zero exactly when the slot does not hold this entry.
    calm_until: AtomicU64,
    pub times: Times,
    pub weight: u64,
    /// `None` for a local fetch by the system's clock, which keeps a cache's entries small.
    unusual: Option<Box<(Clock, Origin)>>,
}

/// What the shared layer compares a record with, to tell whether it is newer.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// The system's time when the fetch began.
    Local(Time),
    /// The store's time when the fetch began.
    Record(Time),
}

impl<T> Entry<T> {
    pub fn new(
        value: Arc<T>,
        times: Times,
        clock: &Clock,
        weight: u64,
        origin: Origin,
    ) -> Arc<Self> {
        let unusual = match (clock, origin) {
            (Clock::System, Origin::Local(_)) => None,
            _ => Some(Box::new((clock.clone(), origin))),
        };
        Arc::new(Self { value, calm_until: AtomicU64::new(0), times, weight, unusual })
    }

    /// The same value, expired at `now` if not before.
    pub fn expired(&self, now: Time) -> Arc<Self> {
        let expires = self.times.expires.min(now);
        let times = Times { due: expires, expires, ..self.times };
        Self::new(Arc::clone(&self.value), times, self.clock(), self.weight, self.origin())
    }

    pub fn clock(&self) -> &Clock {
        self.unusual.as_deref().map_or(&Clock::System, |(clock, _)| clock)
    }

    pub fn origin(&self) -> Origin {
        self.unusual.as_deref().map_or(Origin::Local(self.times.started), |&(_, origin)| origin)
    }

    pub fn has_value_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.value, &other.value)
    }

    /// Whether they differ by `expire` at most.
    pub fn has_fetch_of(&self, other: &Self) -> bool {
        self.has_value_of(other) && self.times.started == other.times.started
    }

    #[inline]
    pub fn calm_until(&self) -> Time {
        // Relaxed: it guards no data. The stores below are ordered by the swap in `Desk::hold`.
        Time(self.calm_until.load(Relaxed))
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.calm_until() != Time::ZERO
    }

    pub(super) fn hold_until(&self, time: Time) {
        // Relaxed: see `calm_until`.
        self.calm_until.store(time.0.max(1), Relaxed);
    }

    pub(super) fn let_go(&self) {
        // Relaxed: see `calm_until`.
        self.calm_until.store(0, Relaxed);
    }
}
