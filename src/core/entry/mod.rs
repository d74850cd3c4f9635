//! A value with its times: what the `ArcSwap` holds, and all that a reader needs.

mod flag;
mod schedule;

use std::sync::Arc;

use self::flag::{Claim, FlagState, RefreshFlag};
pub(crate) use self::schedule::{Plan, Schedule};
use crate::Policy;
use crate::core::layer_support::LayerDetails;
use crate::core::settings::Settings;
use crate::policy::Times;
use crate::sys::clock::Clock;
use crate::sys::sync::atomic::AtomicU64;
use crate::sys::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::time::Time;

/// The `serve_until` of an entry that the slot does not hold.
const NOT_HELD: Time = Time::ZERO;
/// A `serve_until` that is long past, and so sends readers on to the flag.
const SEE_FLAG: Time = Time(1);

#[repr(C)] // What a hit reads comes first.
pub(crate) struct Entry<T> {
    /// Shared with the entries that renew or expire this one.
    pub value: Arc<T>,
    /// Until this time, a call has nothing to do but take the value. It starts as the refresh
    /// point and moves out during a pause, so a stale read costs what a fresh one does.
    serve_until: AtomicU64,
    flag: RefreshFlag,
    pub times: Times,
    /// `None` if all of it is as usual, which keeps an entry small.
    details: Option<Box<Details>>,
}

/// What most entries have no need to say.
pub(crate) struct Details {
    pub clock: Clock,
    /// What the owner says that the value weighs.
    pub weight: u64,
    pub source: Source,
}

/// Where a value came from.
pub(crate) enum Source {
    /// A fetcher, or `set`.
    Fetched(LayerDetails),
    /// The function of `with_fallback`.
    Fallback,
}

impl<T> Entry<T> {
    pub fn new(value: Arc<T>, times: Times, details: Details) -> Arc<Self> {
        let details = match details {
            Details { clock: Clock::System, weight: 1, source: Source::Fetched(layer) }
                if layer.is_unused() =>
            {
                None
            }
            unusual => Some(Box::new(unusual)),
        };
        let serve_until = AtomicU64::new(NOT_HELD.0);
        Arc::new(Self { value, serve_until, flag: RefreshFlag::new(), times, details })
    }

    /// The same value, expired at `now` if not before.
    pub fn expired(&self, now: Time) -> Arc<Self> {
        let expires = self.times.expires.min(now);
        let source = Source::Fetched(LayerDetails::new(self.revision(), self.recheck_at()));
        let details = Details { clock: self.clock().clone(), weight: self.weight(), source };
        Self::new(Arc::clone(&self.value), Times { due: expires, expires, ..self.times }, details)
    }

    pub fn clock(&self) -> &Clock {
        self.details.as_ref().map_or(&Clock::System, |details| &details.clock)
    }

    pub fn weight(&self) -> u64 {
        self.details.as_ref().map_or(1, |details| details.weight)
    }

    pub fn layer(&self) -> Option<&LayerDetails> {
        match &self.details.as_ref()?.source {
            Source::Fetched(layer) => Some(layer),
            Source::Fallback => None,
        }
    }

    pub fn is_fallback(&self) -> bool {
        self.details.as_ref().is_some_and(|details| matches!(details.source, Source::Fallback))
    }

    /// Whether they differ by a renewal or `expire` at most.
    pub fn has_value_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.value, &other.value)
    }

    /// Whether they differ by `expire` at most.
    pub fn has_fetch_of(&self, other: &Self) -> bool {
        self.has_value_of(other) && self.times.started == other.times.started
    }

    #[inline]
    fn serve_until(&self) -> Time {
        // Relaxed: it guards no data. The stores below say what orders them.
        Time(self.serve_until.load(Relaxed))
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.serve_until() != NOT_HELD
    }

    /// Whether a call has nothing to do but take the value, given that its own rules are met
    /// until `limit`.
    #[inline(always)]
    pub fn is_hit(&self, settings: &Settings, limit: Time) -> bool {
        self.is_hit_by_time(settings, limit) || self.is_hit_by_flag(settings, limit)
    }

    /// The usual hit: a cheap clock shows that the time is far off.
    #[inline(always)]
    pub fn is_hit_by_time(&self, settings: &Settings, limit: Time) -> bool {
        settings.clock.is_well_before(self.serve_until().min(limit))
    }

    /// The rest of a hit: the time is near, or a fetch is on, and might have been lost in a fork.
    #[cold]
    #[inline(never)]
    pub fn is_hit_by_flag(&self, Settings { clock, policy, .. }: &Settings, limit: Time) -> bool {
        let (flag, serve_until) = (self.flag.load(), self.serve_until());
        let until = flag.schedule(serve_until).serve_until(policy, &self.times).min(limit);
        // The clock comes before the fork, because reading it is what notices one.
        serve_until != NOT_HELD && clock.is_before(until) && !flag.is_from_parent_process()
    }

    /// The schedule as last published, and the state of the flag to [`claim`](Self::claim) by.
    pub fn schedule(&self) -> (Schedule, FlagState) {
        // Acquire: pairs with the Release in `publish`, so a claim fails if this is `SEE_FLAG`.
        let (flag, serve_until) = (self.flag.load(), Time(self.serve_until.load(Acquire)));
        let mut schedule = flag.schedule(serve_until);
        if serve_until == NOT_HELD {
            // It has just been replaced, so it needs no refresh.
            (schedule.refresh_at, schedule.force_at) = (Time::NEVER, Time::NEVER);
        } else if flag.is_from_parent_process() {
            (schedule.refresh_at, schedule.force_at) = (Time::ZERO, Time::ZERO);
        }
        (schedule, flag)
    }

    pub fn claim(&self, seen: FlagState) -> Option<Claim<'_>> {
        self.flag.claim(seen)
    }

    /// Tells readers the schedule. Needs the lock.
    ///
    /// The flag goes up before `serve_until` points to it, and comes down after `serve_until` has
    /// its new time. So a reader that sees half of a change wins no claim.
    pub fn publish(&self, schedule: &Schedule, policy: &Policy, generation: u32) {
        if schedule.fetching {
            self.flag.publish(schedule, generation);
            self.set_serve_until(SEE_FLAG);
        } else {
            self.set_serve_until(schedule.serve_until(policy, &self.times).max(SEE_FLAG));
            self.flag.publish(schedule, generation);
        }
    }

    fn set_serve_until(&self, time: Time) {
        if self.serve_until() != time {
            // Release: pairs with the Acquire in `schedule`.
            self.serve_until.store(time.0, Release);
        }
    }

    /// Tells each `Reader` that keeps this entry to load another. Needs the lock.
    pub fn withdraw(&self) {
        // Relaxed: the swap that follows releases it to every load of the slot. A thread that has
        // seen the next entry therefore never finds this one still held.
        self.serve_until.store(NOT_HELD.0, Relaxed);
    }
}
