//! The right to fetch.

use std::ops::Deref;
use std::sync::Arc;
use std::thread;

use super::activity::{Fetch, Priority, Reason, Runner};
use super::failure::{Prepared, abandon, update_for_failure};
use super::finish::CallerResult;
use super::layer_support::Requirements;
use super::lock::{Locked, update};
use super::pause::Pause;
use super::{Outcome, Owner};
use crate::attempt::Context;
use crate::core::entry::Entry;
use crate::core::event::OutcomeLabel;
use crate::core::flight::{Flight, Link};
use crate::core::observe::FetchSpan;
use crate::fetched::FetchResult;
use crate::sys::clock::Moment;
use crate::sys::pool::Shutdown;
use crate::sys::time::{Span, Time};
use crate::{Attempt, Error};

/// The right to run one fetch: [`start`](Self::start) it if it is queued, [`call`](Self::call) the
/// fetcher, and [`finish`](Self::finish).
///
/// It can move to a thread or live in a future. If it is dropped unfinished, with that future or
/// by a panic on a caller's thread, the slot is idle again and the waiters wake, so one of them
/// takes over. A background thread catches its fetcher's panic, and finishes with an error.
pub(crate) struct Permit<T, P: Deref<Target: Owner<T> + Sized>> {
    owner: P,
    grant: Grant<T>,
    span: FetchSpan,
    /// There is nothing left for `drop` to do.
    finished: bool,
}

/// What a fetch is told when it begins, under the lock.
pub(super) struct Grant<T> {
    previous: Option<Arc<Entry<T>>>,
    context: Context,
    /// The priority that it has while it is queued.
    #[cfg_attr(not(feature = "keyed"), expect(dead_code, reason = "a slot has one priority"))]
    priority: Priority,
}

impl<T> Locked<'_, T> {
    /// Begins a fetch. The caller's own starts at once, and others are queued. If it takes the
    /// place of a queued fetch, that one's permit is void.
    ///
    /// That ends any pause, unless the fetch is only a layer's recheck.
    pub fn begin(
        &mut self,
        runner: Runner,
        reason: Reason,
        is_recheck: bool,
        requirements: Requirements,
        now: Moment,
    ) -> Grant<T> {
        if self.inner.activity.fetch().is_none() {
            self.use_min_interval(reason, now.time);
        }
        if !is_recheck || now.time >= self.inner.pause.backoff_until() {
            self.inner.pause = Pause::None;
        }
        let flight = Flight::new(self.layer_signals(requirements, is_recheck));
        let fetch = Fetch { flight: Arc::clone(&flight), runner, reason, timed_out: false };
        self.inner.activity.queue(fetch);
        if runner == Runner::Caller {
            return self.start(flight, now);
        }
        // A queued fetch keeps no value alive: it gets the previous one when it starts.
        self.effects.queued = Some(Arc::clone(&flight));
        Grant { previous: None, context: self.context(flight, now), priority: runner.priority() }
    }

    /// Starts a new `min_interval`, if a fetch for this `reason` counts towards it.
    pub fn use_min_interval(&mut self, reason: Reason, now: Time) {
        let interval = self.settings.policy.min_interval;
        if reason.uses_min_interval() && interval > Span::ZERO {
            self.inner.next_early = now + interval;
        }
    }

    fn start(&mut self, flight: Arc<Flight>, now: Moment) -> Grant<T> {
        if self.inner.rejected.is_some() {
            flight.layer.set_previous_rejected();
        }
        let context = self.context(flight, now);
        self.inner.activity.start(now.time, context.abandon_at, self.inner.waiters.next_id());
        self.inner.fetches += self.inner.activity.running().map_or(0, |it| it.is_counted.into());
        // Those who wait must learn when to abandon it. A call that waits for its turn need not: it
        // still has the alarm of an earlier fetch.
        self.effects.wake |= context.abandon_at != Time::NEVER;
        (self.effects.keeps_turns, self.effects.has_started) = (true, true);
        self.inner.waiters.note_turn_taken();
        Grant { previous: self.previous().cloned(), context, priority: Priority::LOWEST }
    }

    fn context(&self, flight: Arc<Flight>, start: Moment) -> Context {
        Context {
            flight,
            start,
            abandon_at: start.time + self.settings.policy.abandon_after,
            failures: self.inner.failures.consecutive,
            layer: self.layer_context(start.time),
        }
    }
}

impl<T> Grant<T> {
    pub fn link_to_caller(&self) -> Option<Link> {
        self.context.flight.link_to_caller()
    }
}

impl<T, P: Deref<Target: Owner<T> + Sized>> Permit<T, P> {
    /// Made under the lock, so that no panic can come between the grant and its guard.
    pub(super) fn new(owner: P, grant: Grant<T>) -> Self {
        Self { owner, grant, span: FetchSpan::default(), finished: false }
    }

    /// Opens the fetch's span. That calls the subscriber, so it comes after the unlock.
    pub(super) fn with_span(mut self) -> Self {
        let (name, failures) = (self.owner.settings().name::<T>(), self.grant.context.failures);
        self.span = FetchSpan::new(name, failures, self.flight());
        self
    }

    /// The same permit with another pointer to the same owner, such as one that a thread can keep.
    pub fn with_owner<Q: Deref<Target: Owner<T> + Sized>>(mut self, owner: Q) -> Permit<T, Q> {
        let context = self.grant.context.clone();
        let grant = Grant { previous: self.grant.previous.take(), context, ..self.grant };
        self.finished = true;
        Permit { owner, grant, span: std::mem::take(&mut self.span), finished: false }
    }

    /// Whether the fetch was only a layer's recheck.
    pub fn is_recheck(&self) -> bool {
        self.flight().layer.is_recheck()
    }

    pub fn owner(&self) -> &P {
        &self.owner
    }

    #[cfg(feature = "keyed")]
    pub fn priority(&self) -> Priority {
        self.grant.priority
    }

    /// Whether a queued fetch can still start, and has a waiter or a value to refresh.
    #[cfg(feature = "keyed")]
    pub fn is_wanted(&self) -> bool {
        update(&*self.owner, |locked| {
            locked.inner.activity.is_queued(self.flight())
                && (!locked.inner.waiters.is_empty() || locked.previous().is_some())
        })
    }

    /// Whether a queued fetch can still start.
    #[cfg(feature = "async")]
    pub fn is_queued(&self) -> bool {
        update(&*self.owner, |locked| locked.inner.activity.is_queued(self.flight()))
    }

    /// Starts a queued fetch, unless `set`, a shutdown or another permit has come first.
    pub fn start(mut self) -> Option<Self> {
        self.grant = update(&*self.owner, |locked| {
            let flight = Arc::clone(self.flight());
            let may_start =
                locked.shutdown == Shutdown::No && locked.inner.activity.is_queued(&flight);
            may_start.then(|| locked.start(flight, locked.settings.clock.moment()))
        })?;
        Some(self)
    }

    /// Calls the fetcher.
    pub fn call(&self, fetcher: impl FnOnce(&Attempt<'_, T>) -> FetchResult<T>) -> Finished<T> {
        self.outcome(self.enter(|| fetcher(&self.attempt())))
    }

    pub fn attempt(&self) -> Attempt<'_, T> {
        Attempt {
            previous: self.grant.previous.as_ref().map(|entry| &*entry.value),
            settings: self.owner.settings(),
            context: &self.grant.context,
            cancel: None,
        }
    }

    /// Runs the fetcher, or one poll of its future, as part of this fetch.
    pub fn enter<R>(&self, fetcher: impl FnOnce() -> R) -> R {
        let _link = self.grant.link_to_caller();
        self.flight().enter(|| self.span.in_scope(fetcher))
    }

    /// Dates and weighs what the fetcher has just returned.
    pub fn outcome(&self, result: FetchResult<T>) -> Finished<T> {
        let Grant { previous, context, .. } = &self.grant;
        let (owner, end) = (&*self.owner, self.owner.settings().clock.moment());
        let outcome = match result {
            Ok(fetched) => {
                let (previous, moments) = (previous.as_deref(), [context.start, end]);
                // A weigher or a logger that reads this slot must not wait for this fetch.
                self.flight().enter(|| {
                    Outcome::new(owner, fetched, previous, moments, context.layer.real_start)
                })
            }
            Err(error) => Outcome::Failed(Error::fetch(error)),
        };
        Finished { outcome, at: end.time }
    }

    /// Ends the fetch, and says what that leaves for the call that ran it.
    pub fn finish(mut self, Finished { outcome, at }: Finished<T>) -> CallerResult<T> {
        self.finished = true;
        let (owner, context) = (&*self.owner, &self.grant.context);
        let (flight, failures) = (&context.flight, context.failures);
        let (result, label) = if at >= context.abandon_at {
            abandon(owner, flight);
            (CallerResult::Nothing(Error::Abandoned), OutcomeLabel::Abandoned)
        } else if outcome.error().is_some() {
            update_for_failure(owner, flight, failures, |locked, prepared| {
                locked.finish(flight, &outcome, at, prepared)
            })
        } else {
            update(owner, |locked| locked.finish(flight, &outcome, at, &Prepared::NOTHING))
        };
        self.span.record(label);
        // Either may have the last of a value. A panic in its `Drop` after the return would leak.
        drop((outcome, self));
        result
    }

    fn flight(&self) -> &Arc<Flight> {
        &self.grant.context.flight
    }
}

/// A fetcher's outcome, and when it returned.
pub(crate) struct Finished<T> {
    pub outcome: Outcome<T>,
    pub at: Time,
}

impl<T, P: Deref<Target: Owner<T> + Sized>> Drop for Permit<T, P> {
    fn drop(&mut self) {
        if !self.finished {
            let panicked = thread::panicking();
            update(&*self.owner, |locked| locked.end_unfinished(self.flight(), panicked));
            self.span.record(OutcomeLabel::Dropped);
        }
    }
}
