//! The typed calls that sleep until it is their turn to fetch.
//!
//! After a failure only one of them can fetch. To wake them all each time would take a number of
//! wake-ups that grows with the square of theirs, so only the oldest few are woken. Those may all
//! be futures that nobody polls any more. If no fetch has begun after a moment, the timer therefore
//! wakes the rest.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::{iter, mem};

use super::waiters::WaiterId;
use crate::sys::alarm::Alarm;
use crate::sys::clock::Clock;
use crate::sys::panics::ignore_panic;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::{Span, Time};

/// How many calls are woken for one turn.
const FEW: usize = 3;
/// How long they have to take it, in real time. A busy machine should seldom stall them for longer.
const PATIENCE: Span = Span::millis(100);

#[derive(Default)]
pub(super) struct Turns {
    queue: Arc<TurnQueue>,
    /// `None` until a turn has been offered to tasks alone, so that threads start no timer.
    alarm: Option<Alarm>,
}

/// It has a lock of its own, taken after the slot's, because the timer cannot reach the slot.
#[derive(Default)]
struct TurnQueue(Mutex<BTreeMap<WaiterId, Caller>>);

struct Caller {
    waker: Waker,
    is_task: bool,
}

impl Turns {
    /// Gives back the waker that this one replaces.
    pub fn insert(&self, id: WaiterId, waker: Waker, is_task: bool) -> Option<Waker> {
        lock(&self.queue.0).insert(id, Caller { waker, is_task }).map(|old| old.waker)
    }

    pub fn remove(&self, id: WaiterId) -> Option<Waker> {
        lock(&self.queue.0).remove(&id).map(|old| old.waker)
    }

    pub fn take_all(&self) -> impl Iterator<Item = Waker> + use<> {
        self.queue.take_all()
    }

    /// Adds the calls that may take the next turn to `wakers`.
    pub fn offer(&mut self, wakers: &mut Vec<Waker>) {
        let mut queue = lock(&self.queue.0);
        let mut are_all_tasks = true;
        for (_, caller) in iter::from_fn(|| queue.pop_first()).take(FEW) {
            are_all_tasks &= caller.is_task;
            wakers.push(caller.waker);
        }
        let needs_alarm = are_all_tasks && !queue.is_empty();
        drop(queue);
        if needs_alarm {
            let (time, waker) = (Clock::System.now() + PATIENCE, Arc::clone(&self.queue).into());
            if self.alarm.get_or_insert_default().set(&Clock::System, time, &waker).is_err() {
                wakers.extend(self.take_all());
            }
        }
    }

    /// A fetch has begun, so the others can sleep on.
    pub fn note_taken(&mut self) {
        // To cancel it would end the timer's thread, and start another for the next turn.
        if let Some(alarm) = &mut self.alarm {
            _ = alarm.set(&Clock::System, Time::NEVER, Waker::noop());
        }
    }
}

impl TurnQueue {
    fn take_all(&self) -> impl Iterator<Item = Waker> + use<> {
        mem::take(&mut *lock(&self.0)).into_values().map(|caller| caller.waker)
    }
}

impl Wake for TurnQueue {
    fn wake(self: Arc<Self>) {
        self.take_all().for_each(|waker| ignore_panic(|| waker.wake()));
    }
}
