//! The life of one fetch: reserved, started, and ended in exactly one way.

use std::any::type_name;
use std::mem;
use std::sync::Arc;

use super::desk::{Desk, Later};
use super::ledger::Pause;
use super::lineage::Lineage;
use super::{Entry, Host, Machine, Origin, Settings, Urgency};
use crate::attempt::{Beacon, Brief, Terms};
use crate::clock::Moment;
use crate::fetched::{Body, FetchResult};
use crate::time::{Span, Time};
use crate::util::report;
use crate::{Attempt, Error, Fetched};

/// How soon to ask the store again while another process fetches.
const RECHECK: Span = Span::millis(50);

/// A fetcher that is called at most once.
pub(crate) type Fetcher<'a, T> = &'a mut dyn FnMut(&Attempt<'_, T>) -> FetchResult<T>;

/// The one fetch that a machine may have.
pub(super) struct Flight {
    pub urgency: Urgency,
    pub lineage: Lineage,
    terms: Terms,
    /// It used up `min_interval`.
    early: bool,
    /// `None` until a thread starts the fetcher.
    pub run: Option<Run>,
    /// `set` has answered in its place.
    pub overtaken: bool,
    /// A waiter has timed out on it.
    pub timed_out: bool,
}

/// A started fetch, and what has happened to the slot since.
pub(super) struct Run {
    /// The version at which it started, which also names it.
    began: u64,
    abandon_at: Time,
    pub beacon: Arc<Beacon>,
    /// The version of the first `invalidate`.
    pub invalidated: Option<u64>,
    pub expired: bool,
    pub rejected: bool,
}

impl Flight {
    pub fn abandon_at(&self) -> Time {
        self.run.as_ref().map_or(Time::NEVER, |run| run.abandon_at)
    }
}

/// Why a fetch left neither a value nor an error for its caller.
#[derive(Clone, Copy)]
pub(super) enum Void {
    /// Another process is fetching.
    Deferred,
    /// It renewed a value that was rejected meanwhile.
    Disowned,
    /// It outlasted `abandon_after`.
    Abandoned,
}

/// What a fetcher's result comes to.
pub(super) enum Outcome<T> {
    New(Arc<Entry<T>>),
    Renewed(Arc<Entry<T>>),
    Failed(Error),
    Deferred,
}

/// Ends the flight if its fetcher unwinds.
struct Claim<'a, T> {
    machine: &'a Machine<T>,
    host: &'a dyn Host<T>,
    began: u64,
}

impl<T> Drop for Claim<'_, T> {
    fn drop(&mut self) {
        let mut desk = self.machine.desk(self.host);
        if let Some((flight, _)) = desk.take_flight(self.began) {
            desk.refund(&flight);
        }
        desk.commit();
    }
}

impl<T> Machine<T> {
    /// Runs the reserved fetch on this thread, if it is still in the queue of this `urgency`.
    pub fn work(&self, host: &dyn Host<T>, urgency: Urgency, fetcher: Fetcher<'_, T>) {
        let mut desk = self.desk(host);
        match &desk.ledger().flight {
            Some(flight) if flight.run.is_none() && flight.urgency == urgency => {
                desk.run(fetcher);
            }
            _ => desk.close(),
        }
    }
}

impl<T> Desk<'_, T> {
    /// Takes the right to fetch. There must be no flight.
    pub fn reserve(&mut self, terms: Terms, lineage: Lineage, urgency: Urgency, early: bool) {
        let interval = self.settings.policy.min_interval;
        if early && interval > Span::ZERO {
            self.pace.early = self.settings.clock.now() + interval;
        }
        self.ledger().flight = Some(Flight {
            urgency,
            lineage,
            terms,
            early,
            run: None,
            overtaken: false,
            timed_out: false,
        });
    }

    /// Starts the reserved flight, calls `fetcher` with the lock released, and lands the result.
    pub fn run(mut self, fetcher: Fetcher<'_, T>) -> Option<Void> {
        let (machine, host, settings) = (self.machine, self.host, self.settings);
        let began = self.version + 1;
        let closed = self.ledger().closed;
        let Some(mut flight) = (self.ledger().flight.take()).filter(|f| !f.overtaken && !closed)
        else {
            self.commit();
            return None;
        };

        let start = settings.clock.moment();
        let previous = self.previous();
        let beacon = Arc::<Beacon>::default();
        let brief = Brief {
            settings,
            beacon: &beacon,
            failures: self.pace.failures,
            abandon_at: start.time + settings.policy.abandon_after,
            terms: flight.terms,
            origin: previous.as_ref().map(|entry| entry.origin()),
            floor: match previous {
                Some(_) => self.ledger().floor,
                None => self.ledger().floor.max(host.floor()),
            },
        };
        let lineage = flight.lineage.clone();
        flight.run = Some(Run {
            began,
            abandon_at: brief.abandon_at,
            beacon: Arc::clone(&beacon),
            invalidated: None,
            expired: false,
            rejected: false,
        });
        self.ledger().flight = Some(flight);
        *self.fetches() += 1;
        self.commit();

        let claim = Claim { machine, host, began };
        let attempt =
            Attempt { previous: previous.as_ref().map(|entry| &*entry.value), brief: &brief };
        let real_start = settings.clock.real(start.time);
        let result = lineage.enter(|| fetcher(&attempt));
        let end = settings.clock.moment();
        let reused = matches!(&result, Ok(Fetched { record: Some(tag), .. }) if tag.reused);
        let outcome = match result {
            Ok(fetched) => {
                Outcome::of(fetched, previous.as_deref(), settings, [start, end], real_start)
            }
            Err(error) => Outcome::Failed(Error::fetch(error)),
        };
        mem::forget(claim);

        // `outcome` outlives the desk, so a result that is dropped is dropped with no lock held.
        let mut desk = machine.desk(host);
        desk.abandon_if_overdue(end.time);
        let void = match desk.take_flight(began) {
            Some((flight, run)) => desk.land(&flight, &run, &outcome, reused, end.time),
            None => Some(Void::Abandoned),
        };
        desk.commit();
        void
    }

    /// Removes the flight that started at version `began`, unless it was abandoned.
    fn take_flight(&mut self, began: u64) -> Option<(Flight, Run)> {
        let ours = |flight: &mut Flight| flight.run.as_ref().is_some_and(|run| run.began == began);
        let mut flight = self.ledger().flight.take_if(ours)?;
        flight.run.take().map(|run| (flight, run))
    }

    /// Gives back the `min_interval` of a fetch that came to nothing.
    fn refund(&mut self, flight: &Flight) {
        if flight.early {
            self.pace.early = Time::ZERO;
        }
    }

    fn land(
        &mut self,
        flight: &Flight,
        run: &Run,
        outcome: &Outcome<T>,
        reused: bool,
        now: Time,
    ) -> Option<Void> {
        let (entry, keep) = match outcome {
            _ if self.ledger().closed => return None,
            Outcome::Failed(_) if run.beacon.was_heeded() => return None,
            Outcome::Failed(error) => {
                self.fail(flight, run, error.clone(), now);
                return None;
            }
            _ if flight.overtaken => return None,
            Outcome::Deferred => {
                self.refund(flight);
                self.ledger().recheck_at = now + self.settings.clock.in_real_time(RECHECK);
                return Some(Void::Deferred);
            }
            Outcome::Renewed(_) if run.rejected => return Some(Void::Disowned),
            // A value that a cache evicted meanwhile has left for good.
            Outcome::Renewed(entry) => (entry, self.previous().is_some()),
            Outcome::New(entry) => (entry, true),
        };
        let entry = match run.expired {
            true => entry.expired(now),
            false => Arc::clone(entry),
        };
        if keep && run.invalidated.is_none() {
            self.store(&entry);
            if !run.expired {
                self.ledger().floor = Time::ZERO;
            }
        } else {
            self.clear_backoff();
        }
        let began = if reused { 0 } else { run.began };
        self.post(Ok(entry), began, run.invalidated.unwrap_or(u64::MAX));
        None
    }

    /// Fails a fetch that has outlasted `abandon_after`, as of the time when it did.
    pub fn abandon_if_overdue(&mut self, now: Time) -> bool {
        let overdue = |flight: &mut Flight| now >= flight.abandon_at();
        let Some(mut flight) = self.ledger().flight.take_if(overdue) else {
            return false;
        };
        if let Some(run) = flight.run.take() {
            self.fail(&flight, &run, Error::Abandoned, run.abandon_at);
        }
        true
    }

    fn fail(&mut self, flight: &Flight, run: &Run, error: Error, now: Time) {
        let policy = &self.settings.policy;
        let in_a_row = self.pace.failures.saturating_add(1);
        let usable_until = (self.held())
            .map(|held| held.times.usable_until(policy, true))
            .filter(|&until| now < until);

        // After `set` or `invalidate` the slot starts afresh, unless the origin asked for quiet.
        let quiet = run.beacon.quiet();
        if quiet > Span::ZERO || !flight.overtaken && run.invalidated.is_none() {
            let until = (now + policy.pause(in_a_row)).min(usable_until.unwrap_or(Time::NEVER));
            let old = self.ledger().pause.replace(Pause {
                error: error.clone(),
                until: until.max(now + quiet),
                quiet_until: now + quiet,
            });
            self.later(old.map(|pause| Later::DropError(pause.error)));
            self.pace.failing = true;
            self.pace.failures = in_a_row;
        }
        if !flight.overtaken {
            self.post(Err(error.clone()), run.began, run.invalidated.unwrap_or(u64::MAX));
        }
        self.ledger().failed_fetches += 1;
        let hidden = usable_until.is_some() || self.ledger().seats == 0;
        self.later([Later::Failed { error, in_a_row, hidden }]);
    }
}

impl<T> Outcome<T> {
    /// Dates and boxes what a fetch brought. It may log, so no lock is held.
    pub fn of(
        fetched: Fetched<T>,
        previous: Option<&Entry<T>>,
        Settings { clock, policy }: &Settings,
        [start, end]: [Moment; 2],
        real_start: Time,
    ) -> Self {
        let life = fetched.life.resolve(clock, start, end);
        if life.issued && life.deadline <= life.arrived {
            let (name, late) = (type_name::<T>(), (life.arrived - life.deadline).duration());
            report!(Warn, "a new {name} arrived {late:?} past its deadline: is the clock right?");
        }
        let origin =
            (fetched.record).map_or(Origin::Local(real_start), |tag| Origin::Record(tag.fetched));
        let entry = |value, weight| Entry::new(value, policy.schedule(life), clock, weight, origin);
        match (fetched.body, previous) {
            (Body::New(value), _) => Self::New(entry(Arc::new(value), fetched.weight)),
            (Body::Unchanged, Some(old)) => {
                Self::Renewed(entry(Arc::clone(&old.value), old.weight))
            }
            (Body::Unchanged, None) => {
                Self::Failed(Error::fetch("`Fetched::unchanged` has no previous value to renew"))
            }
            (Body::Deferred, _) => Self::Deferred,
        }
    }
}
