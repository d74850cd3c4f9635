//! A read that missed: the one loop that claims, fetches and waits.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::desk::Desk;
use super::flight::Void;
use super::ledger::{Mail, Seat};
use super::lineage::Lineage;
use super::plan::Step;
use super::signals::Stamp;
use super::{Entry, Fetcher, Host, Launcher, Machine, Settings, Urgency};
use crate::access::{Judge, Needs};
use crate::attempt::Terms;
use crate::fetched::FetchResult;
use crate::time::{Span, Time};
use crate::{Access, Action, Attempt, Error, Rule, Snapshot};

type Answer<T> = Result<Snapshot<T>, Error>;

/// Who runs the fetch, if this call starts one.
pub(crate) enum Runner<'a, T> {
    Caller(Fetcher<'a, T>),
    Background(&'a dyn Launcher),
}

impl<T> Machine<T> {
    /// Answers a call that runs `fetcher` itself, if it comes to that.
    #[cold]
    pub fn get_inline(
        &self,
        host: &dyn Host<T>,
        access: &Access<impl Rule<T>>,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> FetchResult<T>,
    ) -> Answer<T> {
        let mut fetcher = Some(fetcher);
        let mut once = |attempt: &Attempt<'_, T>| {
            (fetcher.take()).expect("a call that has fetched never starts again")(attempt)
        };
        self.get(host, &access.needs, &access.rule, Runner::Caller(&mut once))
    }

    #[cold]
    pub fn get<'a>(
        &'a self,
        host: &'a dyn Host<T>,
        needs: &'a Needs,
        rule: &'a dyn Judge<T>,
        runner: Runner<'a, T>,
    ) -> Answer<T> {
        let settings = host.settings();
        let mut call = Call {
            machine: self,
            host,
            settings,
            needs,
            rule,
            runner,
            asked: settings.clock.now(),
            real_deadline: None,
            seat: None,
            led: false,
            last_resort: None,
            refused: None,
        };
        let mut now = call.asked;
        loop {
            if let Break(answer) = call.turn(now) {
                return answer;
            }
            now = settings.clock.now();
        }
    }
}

struct Call<'a, T> {
    machine: &'a Machine<T>,
    host: &'a dyn Host<T>,
    settings: &'a Settings,
    needs: &'a Needs,
    rule: &'a dyn Judge<T>,
    runner: Runner<'a, T>,
    /// When the call began.
    asked: Time,
    /// When it times out by the system's clock, which may not be the slot's.
    real_deadline: Option<Time>,
    /// Taken before it first waits or fetches, and kept to the end, so that it misses no result.
    seat: Option<Seat>,
    /// It has started a fetch.
    led: bool,
    /// Its answer if its own fetcher left no result.
    last_resort: Option<Answer<T>>,
    /// A value that its rules need not be asked about again.
    refused: Option<Snapshot<T>>,
}

/// What a call saw without the lock.
struct Look<T> {
    stamp: Stamp,
    held: Option<Snapshot<T>>,
    now: Time,
    step: Step,
}

impl<'a, T> Call<'a, T> {
    fn turn(&mut self, now: Time) -> ControlFlow<Answer<T>> {
        let look = self.look(now);
        let serve = match look.step {
            Step::Serve => true,
            // A call that has waited or fetched leaves the next refresh to the next call.
            Step::Refresh => self.seat.is_some() || !self.machine.signals.claim(look.stamp),
            Step::Demand | Step::Wait => false,
        };
        if serve && let Some(held) = look.held {
            return Break(Ok(held));
        }

        let mut desk = self.machine.desk(self.host);
        if let Some(seat) = &mut self.seat {
            if let Some(mail) = seat.collect(&desk.ledger().value_mail) {
                seat.read = mail.posted;
                desk.close();
                return self.on_value(mail);
            }
            if let Some(mail) = seat.collect(&desk.ledger().error_mail) {
                seat.read = mail.posted;
                let failures = desk.pace.failures;
                desk.close();
                return self.on_error(mail.content, failures);
            }
        }
        if desk.version != look.stamp.version() {
            self.look_again(desk, look);
        } else if desk.abandon_if_overdue(look.now) {
            desk.commit();
        } else if look.step == Step::Refresh {
            return self.start(desk, look);
        } else {
            return self.go_without(desk, look);
        }
        Continue(())
    }

    fn look(&self, now: Time) -> Look<T> {
        let (stamp, pace) = self.machine.signals.read();
        let held = self.machine.peek();
        let step = held.as_ref().map_or(Step::Wait, |held| {
            let entry = Snapshot::entry(held);
            pace.step(&self.settings.policy, &entry.times, now, || {
                let refused = (self.refused.as_ref())
                    .is_some_and(|refused| Snapshot::entry(refused).has_fetch_of(entry));
                match if refused { Action::Wait } else { self.verdict(held, self.asked, now) } {
                    Action::Wait if self.has_given_up(pace.failures) => Action::Refresh,
                    action => action,
                }
            })
        });
        Look { stamp, held, now, step }
    }

    /// Drops a look that is out of date, and any claim that it won. A slow rule could make every
    /// look so. It is therefore not asked twice, and the next value comes by mail.
    fn look_again(&mut self, mut desk: Desk<'a, T>, look: Look<T>) {
        if look.step != Step::Demand {
            return desk.close();
        }
        self.sit(&mut desk);
        desk.close();
        self.refused = look.held;
    }

    /// With no value for this call: join the fetch, sit out the pause, start a fetch, or refuse.
    fn go_without(&mut self, mut desk: Desk<'a, T>, look: Look<T>) -> ControlFlow<Answer<T>> {
        if let Some(answer) = self.last_resort.take() {
            desk.close();
            return Break(answer.or_else(|error| self.fall_back(error, false)));
        }
        let (early, failures) = (desk.pace.early, desk.pace.failures);
        let gave_up = self.has_given_up(failures);
        let demand = look.step == Step::Demand;
        let ledger = desk.ledger();
        let pause = ledger.pause.as_ref();
        let last_error = pause.map(|pause| pause.error.clone());

        let refusal = if ledger.closed {
            Error::Shutdown
        } else if let Some(flight) = &ledger.flight {
            match last_error {
                _ if Lineage::current().is_within(&flight.lineage) => Error::Reentrant,
                Some(error) if gave_up => error,
                _ => return self.wait(desk, look, Time::NEVER),
            }
        } else {
            let binding = demand || self.settings.policy.fail_fast || self.counts_retries();
            let paused =
                pause.map_or(Time::ZERO, |p| if binding { p.until } else { p.quiet_until });
            let allowed = if demand { paused.max(early) } else { paused };
            match (last_error, &look.held) {
                (Some(_), _) if look.now < allowed && self.counts_retries() && !gave_up => {
                    return self.wait(desk, look, allowed);
                }
                (Some(error), _) if look.now < paused => error,
                (_, Some(held)) if look.now < allowed => Snapshot::unsatisfied(held),
                _ => return self.start(desk, look),
            }
        };
        desk.close();
        Break(Err(refusal))
    }

    fn start(&mut self, mut desk: Desk<'a, T>, look: Look<T>) -> ControlFlow<Answer<T>> {
        let waits = look.step != Step::Refresh;
        let early = look.step == Step::Demand
            || (look.held.as_ref()).is_some_and(|h| Snapshot::entry(h).times.is_early(look.now));
        let (patience, urgency, attends) = match self.runner {
            Runner::Caller(_) if waits => (self.deadline() - look.now, Urgency::Refresh, true),
            Runner::Caller(_) => (Span::ZERO, Urgency::Refresh, true),
            Runner::Background(to) if waits => (Span::MAX, to.urgency_of_wait(), true),
            Runner::Background(_) => (Span::MAX, Urgency::Refresh, false),
        };
        let terms = Terms { needs: *self.needs, asked: self.asked, patience };
        let mut parent = Lineage::OUTSIDE;
        if attends {
            self.sit(&mut desk);
            parent = Lineage::current();
        }
        desk.reserve(terms, parent.child(), urgency, early);
        self.led = true;

        let usable = look.held.filter(|_| !waits);
        match &mut self.runner {
            Runner::Background(launcher) => {
                desk.commit();
                launcher.launch(urgency);
                usable.map_or(Continue(()), |held| Break(Ok(held)))
            }
            Runner::Caller(fetcher) => {
                self.last_resort = Some(match desk.run(*fetcher) {
                    Some(Void::Deferred) => usable.ok_or(Error::Timeout),
                    Some(Void::Disowned) => Err(Error::fetch(
                        "`Fetched::unchanged` renewed a value that had just been rejected",
                    )),
                    Some(Void::Abandoned) => {
                        // Whatever was posted while it hung may be long dead.
                        self.seat = self.seat.map(|seat| Seat { read: u64::MAX, ..seat });
                        Err(Error::Abandoned)
                    }
                    // Mail answers first, unless the fetch was given up with nobody to tell.
                    None => Err(Error::Abandoned),
                });
                Continue(())
            }
        }
    }

    /// Sleeps until something changes, the call times out, or `alarm`.
    fn wait(
        &mut self,
        mut desk: Desk<'a, T>,
        look: Look<T>,
        alarm: Time,
    ) -> ControlFlow<Answer<T>> {
        // The slot holds this very entry, so its value is not dropped under the lock.
        drop(look.held);
        self.sit(&mut desk);
        let timed_out = self.has_timed_out(look.now);
        let mut alarm = alarm.min(self.deadline());

        if let Some(flight) = &mut desk.ledger().flight {
            alarm = alarm.min(flight.abandon_at());
            if let Runner::Background(launcher) = self.runner
                && let urgency = launcher.urgency_of_wait()
                && flight.run.is_none()
                && flight.urgency < urgency
            {
                (flight.urgency, flight.lineage) = (urgency, Lineage::current().child());
                desk.close();
                launcher.launch(urgency);
                return Continue(());
            }
            flight.timed_out |= timed_out;
        }
        if timed_out {
            desk.close();
            return Break(self.fall_back(Error::Timeout, false));
        }
        desk.sleep((alarm != Time::NEVER).then(|| self.settings.clock.nap(alarm - look.now)));
        Continue(())
    }

    /// A fetch or `set` gave a value while this call was seated. It will do, however short its
    /// life, unless the call's own rules refuse it.
    fn on_value(&self, mail: Mail<Arc<Entry<T>>>) -> ControlFlow<Answer<T>> {
        let newer = self.seat.is_some_and(|seat| mail.began > seat.taken);
        let value = Snapshot::from_entry(mail.content);
        // Times can tie, so the versions say whether the fetch began after the call.
        let asked = if newer { Time::ZERO } else { self.asked };
        if self.verdict(&value, asked, self.settings.clock.now()) != Action::Wait {
            Break(Ok(value))
        } else if newer || self.led {
            Break(Err(Snapshot::unsatisfied(&value)))
        } else {
            Continue(())
        }
    }

    /// A fetch failed while this call was seated.
    fn on_error(&self, error: Error, failures: u32) -> ControlFlow<Answer<T>> {
        let gave_up = self.has_given_up(failures);
        let goes_on = match self.runner {
            Runner::Caller(_) => matches!(error, Error::Abandoned) && !self.led,
            Runner::Background(_) => self.counts_retries() && !gave_up,
        };
        match goes_on {
            true => Continue(()),
            false => Break(self.fall_back(error, gave_up)),
        }
    }

    /// The held value if `stale_if_error` and the call's rules allow it, and else `error`.
    fn fall_back(&self, error: Error, gave_up: bool) -> Answer<T> {
        let now = self.settings.clock.now();
        let allowed = |held: &Snapshot<T>| {
            now < (Snapshot::entry(held).times).usable_until(&self.settings.policy, true)
                && (gave_up || self.verdict(held, self.asked, now) != Action::Wait)
        };
        self.machine.peek().filter(allowed).ok_or(error)
    }

    /// Runs user code: hold no lock.
    fn verdict(&self, held: &Snapshot<T>, asked: Time, now: Time) -> Action {
        let built_in = self.needs.verdict(&Snapshot::entry(held).times, asked, now);
        built_in.stricter(self.rule.judge(held))
    }

    fn has_given_up(&self, failures: u32) -> bool {
        self.needs.give_up_after.is_some_and(|n| failures >= n)
    }

    /// Whether this call waits through background retries, each after its backoff.
    fn counts_retries(&self) -> bool {
        matches!(self.runner, Runner::Background(_)) && self.needs.give_up_after.is_some()
    }

    fn deadline(&self) -> Time {
        self.asked + (self.needs.timeout).unwrap_or(self.settings.policy.wait_timeout)
    }

    fn has_timed_out(&mut self, now: Time) -> bool {
        let deadline = self.deadline();
        let real_now = self.settings.clock.real(now);
        now >= deadline
            || real_now >= *self.real_deadline.get_or_insert(real_now + (deadline - now))
    }

    fn sit(&mut self, desk: &mut Desk<'a, T>) {
        if self.seat.is_none() {
            desk.ledger().seats += 1;
            self.seat = Some(Seat { taken: desk.version, read: desk.version });
        }
    }
}

impl<T> Drop for Call<'_, T> {
    fn drop(&mut self) {
        if self.seat.is_some() {
            let mut desk = self.machine.desk(self.host);
            desk.ledger().seats -= 1;
            desk.close();
        }
    }
}
