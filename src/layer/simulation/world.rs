//! Time, the hosts and the store, and what the ledger is told of each step that the store takes.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use super::ledger::{Excuse, Ledger, Token, TokenCodec};
use super::network::LateCopy;
use super::process::{LONGEST_BACKOFF, LONGEST_LIFE};
use super::scheduler::{ProcessId, Scheduler};
use super::store::{SimulatedKeys, StoreAnswer, StoreStep};
use crate::layer::keys::Key;
use crate::layer::store::{Invalidate, LeaseState, Marker, Read, Reply, Write};
use crate::layer::{Codec, StoreError, record};
use crate::sys::simulated::Simulator;
use crate::sys::time::{Span, Time};

pub(super) const LEASE: Span = Span::millis(1000);
/// How far the store's clock is ahead of the hosts'.
const STORE_AHEAD: Span = Span::millis(1_700_000_000_000);
const DAY: Span = Span::millis(24 * 3600 * 1000);
/// A call that has taken this long holds up a renewal.
pub(super) const SLOW_CALL: Span = Span::millis(100);

thread_local! {
    pub(super) static WORLD: RefCell<Option<Rc<World>>> = const { RefCell::new(None) };
}

pub(super) fn world() -> Rc<World> {
    WORLD.with_borrow(|world| world.clone().expect("a simulation is running"))
}

/// Is shown each step that the store had room for: the keys before, the answer, and the keys after.
pub(in crate::layer) type Observer =
    Rc<dyn Fn(&SimulatedKeys, &StoreStep, &StoreAnswer, &SimulatedKeys)>;

pub(super) struct World {
    pub scheduler: Rc<Scheduler>,
    /// The store behaves as `FileStore` does, and otherwise as Redis.
    pub is_on_files: bool,
    /// Each layer has a `grace` and a limit on renewals, both far longer than a run.
    pub has_bounds: bool,
    pub ledger: RefCell<Ledger>,
    pub keys: RefCell<SimulatedKeys>,
    /// By [`ProcessId`].
    pub hosts: RefCell<Vec<Host>>,
    /// The calls of the store that are under way, and when each began.
    pub calls: RefCell<Vec<(ProcessId, Time)>>,
    /// One call in this many has a fault. Zero is none.
    pub fault_rarity: RefCell<u64>,
    /// The copies that arrive during some later lease, or else days after the rest of the run.
    pub stragglers: RefCell<Vec<LateCopy>>,
    pub observer: Option<Observer>,
}

/// What the world knows of a process.
#[derive(Default)]
pub(super) struct Host {
    pub is_dead: bool,
    pub stopped_until: Time,
    /// It cannot reach the store before then.
    pub cut_off_until: Time,
    /// When a call of its last failed or was slow.
    pub troubled_at: Time,
    /// When it last lost its lease for a reason that the docs name, or to a `set`.
    pub lost_lease_at: Time,
    /// The last invalidation that it has been told of.
    pub seen_invalidation: Option<Time>,
    /// It is in a `set`, and whether that has changed the store yet.
    pub setting: Option<bool>,
}

impl World {
    pub fn now(&self) -> Time {
        self.scheduler.now()
    }

    pub fn host(&self, process: ProcessId) -> RefMut<'_, Host> {
        RefMut::map(self.hosts.borrow_mut(), |hosts| &mut hosts[process])
    }

    pub fn excuse(&self, excuse: Excuse) {
        self.scheduler.note(format_args!("EXCUSE: {excuse:?}"));
        self.ledger.borrow_mut().excuse(excuse);
    }

    /// Steps a host's wall clock, either way. On files that clock is the store's, and does not
    /// step.
    pub fn step_clock(&self, id: ProcessId) {
        let dice = &self.scheduler;
        let by = if dice.one_in(2) { DAY } else { dice.span(50..5000) };
        if self.is_on_files {
            return;
        }
        if dice.one_in(3) {
            dice.note(format_args!("the clock of {id} steps back by {:?}", by.duration()));
            dice.clocks_of(id).step_back(by);
        } else {
            dice.note(format_args!("the clock of {id} steps forward by {:?}", by.duration()));
            dice.step_forward(id, by);
        }
    }

    /// For the moments at which a step would do the most harm.
    pub fn perhaps_step_clock(&self, id: ProcessId) {
        if *self.fault_rarity.borrow() > 0 && self.scheduler.one_in(10) {
            self.step_clock(id);
        }
    }

    /// Runs all that comes due in the next `span`.
    pub fn run_for(&self, span: Span) {
        let (limit, caller) = (self.now() + span, self.scheduler.current.get());
        while let Some(event) = self.scheduler.next(limit, |id| self.host(id).stopped_until) {
            self.advance_to(event.time);
            self.scheduler.current.set(event.process);
            let is_dead = self.host(event.process).is_dead;
            if !is_dead && self.ledger.borrow().violation.is_none() {
                (event.run)();
            }
        }
        self.advance_to(limit);
        self.scheduler.current.set(caller);
    }

    fn advance_to(&self, time: Time) {
        let mut keys = self.keys.borrow_mut();
        let runs_out =
            keys.live(Key::Lease).map_or(Time::NEVER, |lease| lease.expires - STORE_AHEAD);
        self.scheduler.advance_to(time);
        keys.now = self.now() + STORE_AHEAD;
        let holder = keys.holder.take_if(|_| runs_out <= time);
        // Only trouble that lasted until the lease's end can have cost it. On files none can.
        let is_cut_off = |&holder: &ProcessId| {
            let (host, since) = (self.host(holder), runs_out - Span(LEASE.0 / 4));
            let is_slow =
                |&(id, began): &(ProcessId, Time)| id == holder && runs_out - began > SLOW_CALL;
            host.troubled_at.max(host.stopped_until) >= since
                || self.calls.borrow().iter().any(is_slow)
        };
        if let Some(holder) = holder.filter(|holder| !self.is_on_files && is_cut_off(holder)) {
            self.host(holder).lost_lease_at = self.now();
            let is_fetching = self.ledger.borrow().rotations().any(|it| it.process == holder);
            if self.ledger.borrow().is_rotating
                && (is_fetching || self.host(holder).setting.is_some())
            {
                self.excuse(Excuse::HolderCutOff);
            }
        } else if let Some(holder) = holder {
            self.ledger.borrow_mut().lease_ran_out(holder);
        }
    }

    /// Something has begun that could give a `set` in progress the old value for a rival.
    pub fn note_fetch_beginning(&self) {
        let is_during_set = self.hosts.borrow().iter().any(|host| host.setting.is_some());
        if is_during_set && !self.ledger.borrow().is_rotating {
            self.excuse(Excuse::FetchBeganDuringSet);
        }
    }

    /// Each step takes a millisecond, so no two have the same time. A step `is_late` if its call
    /// has returned, and then it is no logout or login that anybody asked for.
    pub fn carry_out(
        &self,
        process: ProcessId,
        step: &StoreStep,
        is_late: bool,
    ) -> Result<StoreAnswer, StoreError> {
        self.advance_to(self.now() + Span::millis(1));
        let mut keys = self.keys.borrow_mut();
        let (before, room, holder) =
            (self.observer.as_ref().map(|_| keys.clone()), keys.room, keys.holder);
        // A full Redis lets a script finish that begins with a removal.
        let removes_first = match step {
            StoreStep::Read(_) => false,
            StoreStep::Write(free, _) => free.is_some() && *free == keys.lease(),
            StoreStep::Renew(_) | StoreStep::Invalidate { .. } => true,
        };
        if removes_first && !self.is_on_files {
            keys.room = Default::default();
        }
        let result = match !self.is_on_files && keys.now >= step.deadline().at {
            true => Ok(StoreAnswer::Late(keys.now)),
            false => keys.take(step),
        };
        keys.room = room;
        self.scheduler.note(format_args!("{} -> {}", describe(step), describe_result(&result)));
        if let (Some(observer), Some(before), Ok(answer)) = (&self.observer, before, &result) {
            observer(&before, step, answer, &keys);
        }

        if let StoreStep::Write(free, write) = step {
            let was_awake = self.host(process).stopped_until == Time::ZERO;
            self.check_dates(write, free.is_some() && was_awake, keys.now);
        }
        let is_granted =
            matches!(&result, Ok(StoreAnswer::Reply(reply)) if reply.lease == LeaseState::Granted);
        match (step, &result) {
            (_, Ok(StoreAnswer::Late(_))) => {}
            (StoreStep::Read(request), _) if is_granted => {
                keys.holder = Some(process);
                keys.granted_at = if is_late { keys.granted_at } else { self.now() };
                if request.takes_over && !is_late {
                    holder.inspect(|&holder| self.host(holder).lost_lease_at = self.now());
                    self.host(process)
                        .setting
                        .iter_mut()
                        .for_each(|has_changed| *has_changed = true);
                }
                self.note_fetch_beginning();
                self.tempt_stragglers();
            }
            (StoreStep::Write(_, Write { record: Some(new), .. }), Ok(_)) => {
                let (fetched, token) = decode(&new.bytes).expect("the layer writes sound records");
                self.ledger.borrow_mut().written(fetched, token, self.now());
                self.host(process)
                    .setting
                    .iter_mut()
                    .for_each(|has_changed| *has_changed |= token.serial == 0);
            }
            // That has freed the lease which it took over, and its caller may be slow to hear.
            (StoreStep::Write(_, Write { record: Some(new), .. }), Err(_))
                if decode(&new.bytes).is_some_and(|(_, token)| token.serial == 0)
                    && self.host(process).setting == Some(true) =>
            {
                self.excuse(Excuse::SetFailedHalfway);
            }
            (StoreStep::Invalidate(Invalidate { only: Some(discard), .. }), Ok(_)) => {
                self.ledger.borrow_mut().discarded(discard.fetched);
            }
            (_, Ok(StoreAnswer::Marker(Marker(time)))) if !is_late => {
                self.ledger.borrow_mut().logged_out(*time)
            }
            _ => {}
        }
        let record = keys.live(Key::Record).and_then(|stored| decode(&stored.bytes));
        self.ledger.borrow_mut().check_record(record);
        result
    }

    /// Whatever its host's clock has done, a write must be dated by the store's, which shows `now`.
    /// A record may be dated early after a suspend, or if it was fetched with the store down.
    fn check_dates(&self, write: &Write, is_exact: bool, now: Time) {
        let header = write.record.as_ref().and_then(|new| Some(record::decode(&new.bytes)?.0));
        let rule = match (header, write.pause) {
            (_, Some((pause, _))) if pause.until > now + Span::millis(LONGEST_BACKOFF) => {
                "a pause outlasts its backoff"
            }
            (Some(it), _) if it.fetched > now || it.expires > now + Span::millis(LONGEST_LIFE) => {
                "a record is dated in the future"
            }
            (Some(it), _) if is_exact && it.arrived < it.fetched => {
                "a record arrived before its fetch began"
            }
            _ => return,
        };
        self.ledger.borrow_mut().violate(rule);
    }
}

fn decode(bytes: &[u8]) -> Option<(Time, Token)> {
    let (header, value) = record::decode(bytes)?;
    Some((header.fetched, TokenCodec.decode(value).ok()?))
}

pub(super) fn describe(step: &StoreStep) -> impl std::fmt::Display {
    Lazy(move || match step {
        StoreStep::Read(Read { takes_over: true, .. }) => "read, and take the lease over".into(),
        StoreStep::Read(Read { lease: Some(_), .. }) => "read, and ask for the lease".into(),
        StoreStep::Read(_) => "read".into(),
        StoreStep::Renew(_) => "renew".into(),
        StoreStep::Write(free, Write { record, pause, .. }) => {
            let token = record.as_ref().and_then(|record| decode(&record.bytes)).map(|it| it.1);
            format!("write {token:?}, pause: {}, free: {}", pause.is_some(), free.is_some())
        }
        StoreStep::Invalidate(Invalidate { only: Some(_), .. }) => "discard".into(),
        StoreStep::Invalidate(_) => "invalidate".into(),
    })
}

fn describe_result(result: &Result<StoreAnswer, StoreError>) -> impl std::fmt::Display {
    Lazy(move || match result {
        Ok(StoreAnswer::Reply(Reply { record, invalidated, lease, .. })) => {
            let token = decode(record).map(|(_, token)| token);
            format!("sent {token:?}, invalidated: {}, {lease:?}", invalidated.is_some())
        }
        other => format!("{other:?}"),
    })
}

/// Text that is made only if the steps are wanted.
struct Lazy<F>(F);

impl<F: Fn() -> String> std::fmt::Display for Lazy<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0())
    }
}
