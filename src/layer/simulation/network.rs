//! The way from a process to the store, on which a request can be slow, lost, repeated or late.
//!
//! There is one thread. While a call of the store is under way, the others' events run inside it.

use std::cell::Cell;
use std::rc::Rc;

use super::scheduler::ProcessId;
use super::store::{StoreAnswer, StoreStep};
use super::world::{SLOW_CALL, World, describe, world};
use crate::layer::keys::{Key, Lease};
use crate::layer::state::StoreState;
use crate::layer::store::{Invalidate, Marker, Protocol, Read, Reply, Write};
use crate::layer::{Store, StoreError};
use crate::sys::time::Time;

/// How many calls may be under way inside each other, and still let time pass.
const MAX_DEPTH: usize = 3;

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    SlowRequest,
    SlowReply,
    RequestLost,
    ReplyLost,
    /// The reply is lost, and the request is sent again.
    SentTwice,
    /// The call fails, and its request is still on its way.
    Delayed,
    /// The request is sent again and answered, and the first copy is still on its way.
    Overtaken,
}

impl Fault {
    const ON_FILES: &[Self] = &[Self::SlowRequest, Self::SlowReply, Self::RequestLost];
    const ON_REDIS: &[Self] = &[
        Self::SlowRequest,
        Self::SlowReply,
        Self::RequestLost,
        Self::ReplyLost,
        Self::SentTwice,
        Self::Delayed,
        Self::Overtaken,
    ];
}

/// A request that its sender has stopped waiting for.
pub(super) struct LateCopy {
    process: ProcessId,
    step: StoreStep,
    /// When the call that sent it returned, once it has.
    returned: Rc<Cell<Option<Time>>>,
    /// If it is a straggler, it arrives only after the rest of the run.
    waits_for_days: bool,
}

impl World {
    /// A call as its process sees it.
    fn call(&self, process: ProcessId, step: StoreStep) -> Result<StoreAnswer, StoreError> {
        let (dice, began) = (&self.scheduler, self.now());
        if self.host(process).is_dead {
            return Err(StoreError::new("the process has died"));
        }
        self.calls.borrow_mut().push((process, began));
        let (rarity, takes_time) =
            (*self.fault_rarity.borrow(), self.calls.borrow().len() <= MAX_DEPTH);
        let faults = if self.is_on_files { Fault::ON_FILES } else { Fault::ON_REDIS };
        let fault = (rarity > 0 && dice.one_in(rarity))
            .then(|| faults[dice.roll(0..faults.len() as u64) as usize])
            .filter(|fault| takes_time || !matches!(fault, Fault::Delayed | Fault::Overtaken));
        let travel = |is_slow| {
            if takes_time {
                self.run_for(dice.span(if is_slow { 100..1500 } else { 0..10 }));
            }
        };

        travel(fault == Some(Fault::SlowRequest));
        let (is_cut_off, returned) = (self.now() < self.host(process).cut_off_until, Rc::default());
        if matches!(fault, Some(Fault::Delayed | Fault::Overtaken)) {
            let (returned, waits_for_days) = (Rc::clone(&returned), dice.one_in(2));
            self.delay(LateCopy { process, step: step.clone(), returned, waits_for_days });
            // As `RedisStore` does.
            self.run_for(step.deadline().time_left());
        }
        let result = if is_cut_off || matches!(fault, Some(Fault::RequestLost | Fault::Delayed)) {
            dice.note(format_args!("the store is not reached: {}", describe(&step)));
            Err(StoreError::new("the request was lost"))
        } else {
            let mut result = self.carry_out(process, &step, false);
            if fault == Some(Fault::SentTwice) {
                travel(false);
                result = self.carry_out(process, &step, false);
            }
            travel(fault == Some(Fault::SlowReply));
            match fault {
                Some(Fault::ReplyLost) => Err(StoreError::new("the reply was lost")),
                _ => result,
            }
        };
        self.calls.borrow_mut().pop();
        returned.set(Some(self.now()));

        if result.is_err() || self.now() - began > SLOW_CALL {
            dice.note(format_args!("its call was slow or failed: {:?}", result.as_ref().err()));
            self.host(process).troubled_at = self.now();
        }
        self.note_result(process, &step, &result);
        match result? {
            StoreAnswer::Late(now) => Err(StoreError::late(now)),
            answer => Ok(answer),
        }
    }

    fn note_result(
        &self,
        process: ProcessId,
        step: &StoreStep,
        result: &Result<StoreAnswer, StoreError>,
    ) {
        match (result, step) {
            (
                Ok(
                    StoreAnswer::Reply(Reply { invalidated: Some(time), .. })
                    | StoreAnswer::Marker(Marker(time)),
                ),
                _,
            ) => {
                let seen = &mut self.host(process).seen_invalidation;
                *seen = Some(*time).max(*seen);
            }
            (Err(_), StoreStep::Write(free @ Some(_), write)) if self.is_on_files => {
                let mut keys = self.keys.borrow_mut();
                if !write.keeps_lease_on_failure && keys.lease() == *free {
                    keys.drop_lease();
                }
            }
            _ => {}
        }
    }

    /// Has `copy` arrive within moments, within seconds, or as a straggler.
    fn delay(&self, copy: LateCopy) {
        let dice = &self.scheduler;
        dice.note(format_args!("a copy is delayed: {}", describe(&copy.step)));
        if dice.one_in(2) {
            return self.stragglers.borrow_mut().push(copy);
        }
        let longest = [200, 1500, 6000][dice.roll(0..3) as usize];
        dice.after(dice.span(1..longest), 0, move || world().deliver(&copy));
    }

    /// A lease has just been granted, which is when a late copy could do the most harm.
    pub fn tempt_stragglers(&self) {
        let dice = &self.scheduler;
        for copy in self.stragglers.take() {
            if !copy.waits_for_days && dice.one_in(2) {
                dice.after(dice.span(1..30), 0, move || world().deliver(&copy));
            } else {
                self.stragglers.borrow_mut().push(copy);
            }
        }
    }

    /// Once its call has returned, a copy may only store a fetched value, discard a record, or
    /// renew or free the lease that its sender had then.
    /// The ledger judges what it does to the record.
    pub fn deliver(&self, LateCopy { process, step, returned, .. }: &LateCopy) {
        self.scheduler.note(format_args!("a copy from process {process} arrives"));
        let before = self.keys.borrow().clone();
        _ = self.carry_out(*process, step, returned.get().is_some());
        let (Some(returned), after) = (returned.get(), self.keys.borrow()) else { return };

        let is_discard = matches!(step, StoreStep::Invalidate(Invalidate { only: Some(_), .. }));
        let bytes = |key| [&before, &after].map(|keys| keys.bytes_at(key, after.now));
        let harm = match [Key::Lease, Key::Pause, Key::Invalidated].map(bytes) {
            [[old, Some(new)], ..] if old != Some(new) => "took the lease",
            [[Some(_), None], ..] if before.granted_at > returned => "freed a later lease",
            [_, [old, Some(new)], _] if old != Some(new) => "paused the fleet",
            [.., [old, new]] if old != new && !is_discard => "repeated a logout",
            _ => return,
        };
        self.ledger.borrow_mut().violate(format_args!("a late copy {harm}"));
    }
}

/// One process's way to the store.
#[derive(Debug)]
pub(super) struct StoreLink {
    pub process: ProcessId,
    pub state: StoreState,
}

impl StoreLink {
    fn is_done(&self, step: StoreStep) -> Result<bool, StoreError> {
        Ok(matches!(world().call(self.process, step)?, StoreAnswer::Done(true)))
    }
}

impl Store for StoreLink {}

impl Protocol for StoreLink {
    fn state(&self) -> &StoreState {
        &self.state
    }

    fn notices_deaths(&self) -> bool {
        world().is_on_files
    }

    fn uses_our_clock(&self) -> bool {
        world().is_on_files
    }

    fn read(&self, _: &[u8], request: &Read) -> Result<Reply, StoreError> {
        match world().call(self.process, StoreStep::Read(request.clone()))? {
            StoreAnswer::Reply(reply) => Ok(reply),
            other => unreachable!("a read gave {other:?}"),
        }
    }

    fn renew(&self, _: &[u8], lease: Lease) -> Result<bool, StoreError> {
        self.is_done(StoreStep::Renew(lease))
    }

    fn write(&self, _: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        self.is_done(StoreStep::Write(free, write.clone()))
    }

    fn invalidate(&self, _: &[u8], request: &Invalidate) -> Result<Marker, StoreError> {
        match world().call(self.process, StoreStep::Invalidate(request.clone()))? {
            StoreAnswer::Marker(marker) => Ok(marker),
            other => unreachable!("an invalidation gave {other:?}"),
        }
    }
}
