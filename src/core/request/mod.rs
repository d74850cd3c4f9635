//! A read that was not a hit: the one place that decides to serve, fetch, wait or refuse.

mod decide;

use std::task::Waker;
use std::time::Duration;

use super::activity::Runner;
use super::landing::{CallerResult, abandon_if_overdue};
use super::lock::update;
use super::owner::held;
use super::waiters::{Delivery, WaiterId};
use super::{Finished, Owner, Permit, peek};
use crate::access::{Judge, Limits};
use crate::core::entry::{Entry, Plan, Schedule};
use crate::core::flight::Link;
use crate::sys::time::Time;
use crate::{Action, Error, Snapshot};

/// What a driver does next.
pub(crate) enum Step<'a, T, O: Owner<T>> {
    Ready(Result<Snapshot<T>, Error>),
    /// Run the fetcher and call [`Request::finish`], or send the permit to a thread and step again.
    Fetch(Permit<T, &'a O>),
    /// Sleep until the waker is woken or this much time has passed, and step again.
    Wait(Option<Duration>),
}

/// What the lock decided. All but `Step` leave something to do with user code.
enum Decision<'a, T, O: Owner<T>> {
    Step(Step<'a, T, O>),
    /// A fetch or `set` has given the call a result.
    Delivered(Delivery<T>),
    TimedOut,
    /// The value has changed since the call saw it.
    Retry,
}

/// One call's rules and progress.
pub(crate) struct Request<'a, T, O: Owner<T>> {
    owner: &'a O,
    limits: Limits,
    runner: Runner,
    began: Time,
    /// When it times out by the system's clock, which may not be the slot's.
    real_deadline: Option<Time>,
    /// From its first wait to its end it is among the waiters, so that it misses no result.
    waiter: Option<WaiterId>,
    has_fetched: bool,
    /// It runs its own fetcher after another has failed, and does not share that error.
    takes_turns: bool,
    /// The usable value that it started a refresh of.
    refreshing: Option<Snapshot<T>>,
    /// It comes from a fetcher, and waits for a background fetch that it started.
    link: Option<Link>,
}

/// What a call saw without the lock.
struct Seen<T> {
    held: Option<Snapshot<T>>,
    failing: bool,
    /// What its `decide` rules made of `held`, if that was usable.
    decided: Action,
    plan: Plan,
}

impl<'a, T, O: Owner<T>> Request<'a, T, O> {
    pub fn new(owner: &'a O, limits: Limits, runner: Runner) -> Self {
        Self {
            owner,
            limits,
            runner,
            began: owner.settings().clock.now(),
            real_deadline: None,
            waiter: None,
            has_fetched: false,
            takes_turns: false,
            refreshing: None,
            link: None,
        }
    }

    pub fn taking_turns(mut self, takes_turns: bool) -> Self {
        self.takes_turns = takes_turns;
        self
    }

    /// `waker` is called under the lock, at most once, and only if the answer is [`Step::Wait`].
    pub fn step(
        &mut self,
        rule: &dyn Judge<T>,
        waker: &mut dyn FnMut() -> Waker,
    ) -> Step<'a, T, O> {
        if let Some(held) = self.refreshing.take() {
            return Step::Ready(Ok(held));
        }
        let clock = &self.owner.settings().clock;
        let mut now = if self.waiter.is_none() { self.began } else { clock.now() };
        loop {
            let held = self.owner.entry().and_then(peek);
            let (schedule, flag) =
                held.as_ref().map(|held| Snapshot::entry(held).schedule()).unzip();
            let seen = self.see(held, schedule.unwrap_or_default(), rule, now);

            // With a usable value, only the reader that wins the flag goes on to the lock.
            let claim = match (&seen.held, flag, seen.plan) {
                (Some(held), Some(flag), Plan::Refresh) if self.waiter.is_none() => {
                    Snapshot::entry(held).claim(flag)
                }
                _ => None,
            };
            if claim.is_none() && matches!(seen.plan, Plan::Serve | Plan::Refresh) {
                // It is `None`, but its type borrows the value.
                drop(claim);
                return Step::Ready(Ok(seen.held.expect("only a held value is served")));
            }

            abandon_if_overdue(self.owner);
            let decision = update(self.owner, |locked| self.decide(locked, &seen, waker));
            drop(claim);
            // Here, because a panic in a destructor after the return would leak the permit.
            drop(seen);
            match decision {
                Decision::Step(Step::Fetch(permit)) => return Step::Fetch(permit.with_span()),
                Decision::Step(step) => return step,
                Decision::TimedOut => return Step::Ready(self.fall_back(Error::Timeout, 0, rule)),
                Decision::Delivered(delivery) => match self.receive(delivery, rule, clock.now()) {
                    Some(answer) => return Step::Ready(answer),
                    None => now = clock.now(),
                },
                Decision::Retry => now = clock.now(),
            }
        }
    }

    /// Ends the fetch that this call ran itself, and answers the call.
    pub fn finish(
        &mut self,
        permit: Permit<T, &'a O>,
        finished: Finished<T>,
        rule: &dyn Judge<T>,
    ) -> Result<Snapshot<T>, Error> {
        let (now, refreshing) = (finished.at, self.refreshing.take());
        let (stale, error) = match permit.finish(finished) {
            CallerResult::Result(delivery, landed_on) => {
                // A hook may have stored a value since, and this thread must not go back.
                let later = match landed_on {
                    Some(landed_on) if landed_on.is_held() => None,
                    Some(landed_on) => held(self.owner).filter(|it| !it.has_fetch_of(&landed_on)),
                    None => held(self.owner),
                };
                let delivery = later.map_or(delivery, Delivery::newest);
                // Here, because a panic in a destructor after the return would leak the answer.
                drop(refreshing);
                return self.receive(delivery, rule, now).expect("it has fetched, so it ends here");
            }
            CallerResult::Deferred => (refreshing, Error::Timeout),
            CallerResult::Nothing(error) => (None, error),
        };
        let held = self.owner.entry().and_then(peek);
        let schedule = held.as_ref().map(|held| Snapshot::entry(held).schedule().0);
        let now = self.owner.settings().clock.now();
        let seen = self.see(held, schedule.unwrap_or_default(), rule, now);
        match seen.held.filter(|_| matches!(seen.plan, Plan::Serve | Plan::Refresh)).or(stale) {
            Some(held) => Ok(held),
            None => self.fall_back(error, 0, rule),
        }
    }

    /// Plans without the lock. It runs the call's `decide` rules.
    fn see(
        &self,
        held: Option<Snapshot<T>>,
        schedule: Schedule,
        rule: &dyn Judge<T>,
        now: Time,
    ) -> Seen<T> {
        let mut decided = Action::Use;
        let plan = held.as_ref().map_or(Plan::Unusable, |held| {
            self.plan(Snapshot::entry(held), &schedule, now, || {
                decided = rule.judge(held);
                decided
            })
        });
        Seen { held, failing: schedule.failing, decided, plan }
    }

    fn plan(
        &self,
        held: &Entry<T>,
        schedule: &Schedule,
        now: Time,
        decided: impl FnOnce() -> Action,
    ) -> Plan {
        schedule.plan(&self.owner.settings().policy, &held.times, now, || {
            match self.limits.verdict(&held.times, self.began, now).stricter(decided()) {
                _ if self.limits.accept_fetched && held.times.started > self.began => Action::Use,
                Action::Wait if self.has_given_up(schedule.consecutive_failures) => Action::Refresh,
                action => action,
            }
        })
    }

    /// The answer, if a delivered result ends the call.
    fn receive(
        &self,
        delivery: Delivery<T>,
        rule: &dyn Judge<T>,
        now: Time,
    ) -> Option<Result<Snapshot<T>, Error>> {
        let policy = &self.owner.settings().policy;
        match delivery {
            // It died in flight, before this call began. The next fetch begins after it did.
            Delivery::Value { entry, is_newer: false, dies_at }
                if self.began >= dies_at && now >= entry.times.usable_until(policy, false) =>
            {
                None
            }
            // A value will do however short its life, unless the call's own rules refuse it.
            Delivery::Value { entry, is_newer, .. } => {
                let is_for_this_call = is_newer || entry.times.started > self.began;
                let value = Snapshot::from_entry(entry);
                // A newer value meets any `max_age`, as it would for a call from long ago.
                let began = if is_newer { Time::ZERO } else { self.began };
                if is_for_this_call && self.limits.accept_fetched
                    || self.accepts(&value, began, now, rule)
                {
                    return Some(Ok(value));
                }
                let error = unsatisfied(Snapshot::entry(&value), now);
                (is_newer || self.has_fetched).then_some(Err(error))
            }
            Delivery::Error { error, consecutive_failures } => {
                let goes_on = match self.runner {
                    Runner::Caller if self.has_fetched => false,
                    Runner::Caller => {
                        matches!(error, Error::Abandoned)
                            || self.takes_turns && !self.has_given_up(consecutive_failures)
                    }
                    Runner::Background(_) => {
                        self.waits_through_retries() && !self.has_given_up(consecutive_failures)
                    }
                };
                (!goes_on).then(|| self.fall_back(error, consecutive_failures, rule))
            }
        }
    }

    /// The held value if `stale_if_error` and the call's rules allow it, and else `error`.
    pub fn fall_back(
        &self,
        error: Error,
        failures: u32,
        rule: &dyn Judge<T>,
    ) -> Result<Snapshot<T>, Error> {
        let settings = self.owner.settings();
        let now = settings.clock.now();
        let gave_up = failures > 0 && self.has_given_up(failures);
        let allowed = |held: &Snapshot<T>| {
            now < Snapshot::entry(held).times.usable_until(&settings.policy, true)
                && (gave_up || self.accepts(held, self.began, now, rule))
        };
        self.owner.entry().and_then(peek).filter(allowed).ok_or(error)
    }

    fn accepts(&self, value: &Snapshot<T>, began: Time, now: Time, rule: &dyn Judge<T>) -> bool {
        let built_in = self.limits.verdict(&Snapshot::entry(value).times, began, now);
        built_in.stricter(rule.judge(value)) != Action::Wait
    }

    fn has_given_up(&self, failures: u32) -> bool {
        self.limits.give_up_after.is_some_and(|limit| failures >= limit)
    }

    fn waits_through_retries(&self) -> bool {
        self.runner != Runner::Caller && self.limits.give_up_after.is_some()
    }
}

impl<T, O: Owner<T>> Drop for Request<'_, T, O> {
    fn drop(&mut self) {
        if self.waiter.is_some() {
            update(self.owner, |locked| self.leave(locked));
        }
    }
}

fn unsatisfied<T>(entry: &Entry<T>, now: Time) -> Error {
    let expires = entry.times.expires;
    Error::Unsatisfied {
        age: (now - entry.times.started).duration(),
        remaining: (expires != Time::NEVER).then(|| (expires - now).duration()),
    }
}
