//! The half of a request that runs under the lock.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::{Decision, Request, Seen, Step, unsatisfied};
use crate::core::activity::{Activity, Priority, Reason, Runner};
use crate::core::entry::Plan;
use crate::core::event::Event;
use crate::core::layer_support::Requirements;
use crate::core::lock::Locked;
use crate::core::permit::Grant;
use crate::core::waiters::{Manner, WaiterId};
use crate::core::{Owner, Permit};
use crate::sys::clock::Moment;
use crate::sys::pool::Shutdown;
use crate::sys::time::{Span, Time};
use crate::{Action, Error, Snapshot};

impl<'a, T, O: Owner<T>> Request<'a, T, O> {
    /// Plans again under the lock, and acts on it.
    pub(super) fn decide(
        &mut self,
        locked: &mut Locked<'_, T>,
        seen: &Seen<T>,
        waker: &mut dyn FnMut() -> Waker,
    ) -> Decision<'a, T, O> {
        locked.notice_fork();
        if let Some(delivery) = self.waiter.and_then(|id| locked.inner.waiters.take_delivery(id)) {
            return Decision::Delivered(delivery);
        }
        // A time from before the lock could be earlier than a failure that has come since, and the
        // call would then seem to be inside that failure's pause.
        let (schedule, now) = (locked.schedule(), locked.settings.clock.moment());
        let plan = match (locked.held(), seen.held.as_ref().map(Snapshot::entry)) {
            (None, _) => Plan::Unusable,
            (Some(held), Some(saw))
                if held.has_fetch_of(saw) && schedule.failing == seen.failing =>
            {
                self.plan(held, &schedule, now.time, || seen.decided)
            }
            (Some(_), _) => {
                // The value has changed since the call's rules judged it, so they must judge again.
                // A slow rule could lose that race every time, so the call becomes a waiter, and is
                // then handed the next value.
                if seen.plan == Plan::Refused {
                    self.join(locked);
                }
                return Decision::Retry;
            }
        };
        match (plan, locked.held()) {
            // A call that has waited leaves the next refresh to the next call.
            (Plan::Refresh, Some(held)) if !schedule.fetching && self.waiter.is_none() => {
                self.refreshing = Some(Snapshot::from_entry(Arc::clone(held)));
                let verdict = self.verdict(held, self.began, now.time);
                let forced = verdict.stricter(seen.decided) != Action::Use;
                let is_recheck = locked.is_only_recheck(now.time, forced);
                self.fetch(locked, plan, is_recheck, now)
            }
            (Plan::Serve | Plan::Refresh, Some(held)) => {
                Decision::Step(Step::Ready(Ok(Snapshot::from_entry(Arc::clone(held)))))
            }
            _ => self.fetch_or_wait(locked, plan, now, waker),
        }
    }

    /// With no value for this call: wait for the fetch, wait out the pause, fetch, or refuse.
    fn fetch_or_wait(
        &mut self,
        locked: &mut Locked<'_, T>,
        plan: Plan,
        moment: Moment,
        waker: &mut dyn FnMut() -> Waker,
    ) -> Decision<'a, T, O> {
        let refuse = |error| Decision::Step(Step::Ready(Err(error)));
        let gives_way = self.waiter.is_some_and(|id| locked.inner.waiters.take_gives_way(id));
        let (inner, refused, now) = (&*locked.inner, plan == Plan::Refused, moment.time);
        let last_error = inner.failures.last.as_ref();
        let gave_up = self.has_given_up(inner.failures.consecutive);

        // While `shutdown_timeout` waits for a running fetch, a call may wait for it too.
        match (locked.shutdown, &inner.activity) {
            (Shutdown::No, _) | (Shutdown::Draining, Activity::Running(_)) => {}
            _ => return refuse(Error::Shutdown),
        }
        if let Some(fetch) = inner.activity.fetch() {
            return match (last_error, &inner.activity) {
                // The fetch cannot end before this call does, so no wait could end either.
                _ if fetch.flight.encloses_caller() => refuse(Error::Reentrant),
                // A call that has given up does not wait for one more attempt.
                (Some(error), _) if gave_up => Decision::Failed(error.clone()),
                // The fetch is in a slower queue than this call's, so it moves to this call's.
                (_, Activity::Queued(_)) if fetch.runner.priority() < self.runner.priority() => {
                    let (reason, is_recheck) = (fetch.reason, fetch.flight.layer.is_recheck());
                    let requirements = self.requirements(Span::MAX);
                    let grant = locked.begin(self.runner, reason, is_recheck, requirements, moment);
                    self.wait_for(locked, grant)
                }
                // Any other call waits, and looks again when the fetch is to be abandoned.
                (_, activity) => {
                    self.wait(locked, now, activity.abandon_at().unwrap_or(Time::NEVER), waker)
                }
            };
        }

        let backs_off = refused || locked.settings.policy.fail_fast || self.waits_through_retries();
        let paused_until =
            if backs_off { inner.pause.backoff_until() } else { inner.pause.retry_after() };
        let allowed_at = if refused { paused_until.max(inner.next_early) } else { paused_until };
        match (last_error, locked.held()) {
            // A fetch has been dropped, and a newer waiter is better placed to take it over.
            _ if gives_way && self.manner.is_task => {
                Decision::Step(Step::Wait(Some(Duration::ZERO)))
            }
            // Nothing holds this call back, and nothing ever holds back a reload.
            _ if now >= allowed_at || self.limits.reload => self.fetch(locked, plan, false, moment),
            // The origin may not be asked, but a layer's store may have a value that ends the
            // pause.
            _ if !self.has_fetched && locked.is_recheck_of_pause_due(now) => {
                self.fetch(locked, plan, true, moment)
            }
            // With `give_up_after`, a call waits for the next attempt where others are refused.
            (Some(_), _) if self.waits_through_retries() && !gave_up => {
                self.wait(locked, now, allowed_at, waker)
            }
            // A pause is explained by its failure, so this comes before `min_interval`.
            (Some(error), _) if now < paused_until => Decision::Failed(error.clone()),
            // Only `min_interval` is left, and it holds back only a call that has refused a value.
            (_, Some(held)) => refuse(unsatisfied(held, now)),
            (_, None) => unreachable!("a pause has an error, and a refusal has a value"),
        }
    }

    fn fetch(
        &mut self,
        locked: &mut Locked<'_, T>,
        plan: Plan,
        is_recheck: bool,
        moment: Moment,
    ) -> Decision<'a, T, O> {
        let now = moment.time;
        let reason = match locked.real_value() {
            _ if is_recheck || self.limits.reload => Reason::Needed,
            _ if plan == Plan::Refused => Reason::Forced,
            Some(held) if now < held.times.due => Reason::Forced,
            Some(held) if held.times.is_early(now) => Reason::Early,
            _ => Reason::Needed,
        };
        let waits = plan != Plan::Refresh;
        let (runner, patience) = match self.runner {
            Runner::Caller if waits => (Runner::Caller, self.deadline() - now),
            Runner::Caller => (Runner::Caller, Span::ZERO),
            Runner::Background(_) if waits => (self.runner, Span::MAX),
            Runner::Background(_) => (Runner::Background(Priority::LOWEST), Span::MAX),
        };
        self.has_fetched = true;
        let grant = locked.begin(runner, reason, is_recheck, self.requirements(patience), moment);
        if runner == Runner::Caller {
            self.leave(locked);
        } else if waits {
            return self.wait_for(locked, grant);
        }
        Decision::Step(Step::Fetch(Permit::new(self.owner, grant)))
    }

    /// Gives out the permit of a background fetch that this call will wait for.
    fn wait_for(&mut self, locked: &mut Locked<'_, T>, grant: Grant<T>) -> Decision<'a, T, O> {
        self.join(locked);
        self.link = grant.link_to_caller();
        Decision::Step(Step::Fetch(Permit::new(self.owner, grant)))
    }

    /// Waits until something changes, the call times out, or `until`.
    fn wait(
        &mut self,
        locked: &mut Locked<'_, T>,
        now: Time,
        until: Time,
        waker: &mut dyn FnMut() -> Waker,
    ) -> Decision<'a, T, O> {
        if self.has_timed_out(now) {
            if let Some(fetch) = locked.inner.activity.fetch_mut() {
                fetch.timed_out = true;
            }
            let failures = &mut locked.inner.failures;
            let cause = failures.last.clone();
            let is_news = cause.is_some() && !std::mem::replace(&mut failures.timed_out, true);
            failures.logged |= is_news;
            locked.report(Event::TimedOut { cause, is_news });
            return Decision::Failed(Error::Timeout);
        }
        let id = self.join(locked);
        // A call that may give up must hear of every failure.
        let takes_turns = self.manner.takes_turns && self.limits.give_up_after.is_none();
        let manner = Manner { takes_turns, ..self.manner };
        locked.effects.old_waker = locked.inner.waiters.set_waker(id, waker(), manner);
        let until = until.min(self.deadline());
        let timeout = (until != Time::NEVER).then(|| locked.settings.clock.nap(until - now));
        Decision::Step(Step::Wait(timeout))
    }

    fn requirements(&self, patience: Span) -> Requirements {
        Requirements { limits: self.limits, began: self.began, patience }
    }

    fn deadline(&self) -> Time {
        self.began + self.limits.timeout.unwrap_or(self.owner.settings().policy.wait_timeout)
    }

    fn has_timed_out(&mut self, now: Time) -> bool {
        let (deadline, real_now) = (self.deadline(), self.owner.settings().clock.real(now));
        now >= deadline
            || real_now >= *self.real_deadline.get_or_insert(real_now + (deadline - now))
    }

    fn join(&mut self, locked: &mut Locked<'_, T>) -> WaiterId {
        *self.waiter.get_or_insert_with(|| {
            locked.report(Event::Waiting);
            locked.inner.waiters.join()
        })
    }

    pub(super) fn leave(&mut self, locked: &mut Locked<'_, T>) {
        if let Some(id) = self.waiter.take() {
            let (waker, delivery) = locked.inner.waiters.leave(id);
            locked.effects.old_waker = waker;
            locked.effects.old_deliveries.extend(delivery);
            // If it was offered a turn, that goes to the next.
            locked.effects.keeps_turns = true;
        }
    }
}
