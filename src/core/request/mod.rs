//! A read that was not a hit: the one place that decides to serve, fetch, wait or refuse.

mod decide;

use std::task::Waker;
use std::time::Duration;

use super::activity::Runner;
use super::failure::abandon_if_overdue;
use super::finish::CallerResult;
use super::lock::update;
use super::owner::held;
use super::settings::Settings;
use super::waiters::{Delivery, Manner, WaiterId};
use super::{Finished, Owner, Permit, fallback, peek};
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
    /// Sleep until the waker is woken or this much time has passed, and step again. With no time at
    /// all, a task only yields.
    Wait(Option<Duration>),
}

/// What the lock decided. All but `Step` leave something to do with user code.
enum Decision<'a, T, O: Owner<T>> {
    Step(Step<'a, T, O>),
    /// A fetch or `set` has given the call a result.
    Delivered(Delivery<T>),
    /// The call ends with this error, unless the slot has a value to give in its place.
    Failed(Error),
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
    manner: Manner,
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
    pub fn new(owner: &'a O, mut limits: Limits, runner: Runner) -> Self {
        if limits.reload {
            // To give up is to take the held value, or an earlier error.
            limits.give_up_after = None;
        }
        Self {
            owner,
            limits,
            runner,
            began: owner.settings().clock.now(),
            real_deadline: None,
            waiter: None,
            has_fetched: false,
            manner: Manner { is_task: false, takes_turns: false },
            refreshing: None,
            link: None,
        }
    }

    /// For a call that runs the fetcher itself.
    pub fn by_caller(owner: &'a O, limits: Limits, manner: Manner) -> Self {
        let mut request = Self::new(owner, limits, Runner::Caller);
        request.manner = manner;
        request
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
                Decision::Failed(error) => return Step::Ready(self.stand_in_or(error, 0, rule)),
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
            CallerResult::Result(delivery, held_at_end) => {
                // A hook may have stored a value since, and this thread must not go back.
                let later = match held_at_end {
                    Some(held_at_end) if held_at_end.is_held() => None,
                    Some(held_at_end) => {
                        held(self.owner).filter(|it| !it.has_fetch_of(&held_at_end))
                    }
                    None => held(self.owner),
                };
                // The fallback is not such a value. A reload takes none that is older than the
                // call.
                let later = later.filter(|it| match self.limits.reload {
                    true => self.is_from_after_call(it),
                    false => !it.is_fallback(),
                });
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
            None => self.stand_in_or(error, 0, rule),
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
            match self.verdict(held, self.began, now).stricter(decided()) {
                _ if self.limits.accept_fetched && self.is_from_after_call(held) => Action::Use,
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
            // It expired during its fetch, before this call began, so the call needs the next
            // fetch.
            Delivery::Value { entry, is_newer: false, too_late_from }
                if self.began >= too_late_from
                    && now >= entry.times.usable_until(policy, false) =>
            {
                None
            }
            // The call takes the value however short its life is, unless its own rules refuse it.
            Delivery::Value { entry, is_newer, .. } => {
                let is_for_this_call = is_newer || self.is_from_after_call(&entry);
                let value = Snapshot::from_entry(entry);
                // A value from after the call meets any `max_age`, even if the two times are equal.
                let began = if is_newer { Time::ZERO } else { self.began };
                if is_for_this_call && self.limits.accept_fetched
                    || self.accepts(&value, began, now, rule)
                {
                    return Some(Ok(value));
                }
                let error = unsatisfied(Snapshot::entry(&value), now);
                // The fetch that a reload has queued may have made way for another call's.
                let is_last_word =
                    self.has_fetched && (self.runner == Runner::Caller || !self.limits.reload);
                (is_newer || is_last_word).then_some(Err(error))
            }
            Delivery::Error { error, is_newer, consecutive_failures } => {
                let goes_on = match self.runner {
                    _ if self.limits.reload && !is_newer => true,
                    Runner::Caller if self.has_fetched => false,
                    Runner::Caller => {
                        matches!(error, Error::Abandoned)
                            || self.manner.takes_turns && !self.has_given_up(consecutive_failures)
                    }
                    Runner::Background(_) => {
                        self.waits_through_retries() && !self.has_given_up(consecutive_failures)
                    }
                };
                (!goes_on).then(|| self.stand_in_or(error, consecutive_failures, rule))
            }
        }
    }

    /// The held value if `stale_if_error` and the call's rules allow it, and else `error`.
    pub fn stale_or(&self, error: Error, rule: &dyn Judge<T>) -> Result<Snapshot<T>, Error> {
        self.usable_after_failure().filter(|it| self.accepts_now(it, rule)).ok_or(error)
    }

    /// As [`stale_or`](Self::stale_or), for an `error` that may be the last of some `failures`. The
    /// fallback then stands in, and a call that gives up drops its rules.
    fn stand_in_or(
        &self,
        error: Error,
        failures: u32,
        rule: &dyn Judge<T>,
    ) -> Result<Snapshot<T>, Error> {
        let has_failed = matches!(error, Error::Fetch(_) | Error::Abandoned);
        let usable = match self.usable_after_failure() {
            None if has_failed && !self.limits.reload => {
                fallback::make_late(self.owner).map(Snapshot::from_entry)
            }
            usable => usable,
        };
        let gave_up = failures > 0 && self.has_given_up(failures);
        usable.filter(|it| gave_up || self.accepts_now(it, rule)).ok_or(error)
    }

    fn usable_after_failure(&self) -> Option<Snapshot<T>> {
        let Settings { clock, policy, .. } = self.owner.settings();
        let held = self.owner.entry().and_then(peek)?;
        (clock.now() < Snapshot::entry(&held).times.usable_until(policy, true)).then_some(held)
    }

    fn accepts_now(&self, value: &Snapshot<T>, rule: &dyn Judge<T>) -> bool {
        self.accepts(value, self.began, self.owner.settings().clock.now(), rule)
    }

    /// Whether the value's fetch began after the call did. No fetch brought the fallback.
    fn is_from_after_call(&self, entry: &Entry<T>) -> bool {
        entry.times.started > self.began && !entry.is_fallback()
    }

    /// What the built-in rules make of a value, for a call that `began` at that time.
    fn verdict(&self, entry: &Entry<T>, began: Time, now: Time) -> Action {
        // However new the fallback is, a call that asks for a new fetch does not mean that.
        let began = if entry.is_fallback() { began.max(entry.times.started) } else { began };
        self.limits.verdict(&entry.times, began, now)
    }

    fn accepts(&self, value: &Snapshot<T>, began: Time, now: Time, rule: &dyn Judge<T>) -> bool {
        self.verdict(Snapshot::entry(value), began, now).stricter(rule.judge(value)) != Action::Wait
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
