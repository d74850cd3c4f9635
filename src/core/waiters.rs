//! The calls that wait for a value: threads and tasks alike.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::task::Waker;

use super::turns::Turns;
use crate::Error;
use crate::core::entry::Entry;
use crate::sys::time::Time;

/// Ids grow, so they also tell who came before what.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WaiterId(u64);

/// What a fetch or `set` hands to a call.
pub(crate) enum Delivery<T> {
    Value {
        entry: Arc<Entry<T>>,
        /// Its fetch began after the call did. Times can tie, so they cannot say that.
        is_newer: bool,
        /// See [`NewValue::too_late_from`](super::outcome::NewValue::too_late_from).
        too_late_from: Time,
    },
    Error {
        error: Error,
        /// It comes from a fetcher that was called after the call began.
        is_newer: bool,
        consecutive_failures: u32,
    },
}

impl<T> Delivery<T> {
    /// A value that was stored after the call began.
    pub(super) fn newest(entry: Arc<Entry<T>>) -> Self {
        Self::Value { entry, is_newer: true, too_late_from: Time::NEVER }
    }
}

pub(super) struct Waiters<T> {
    by_id: BTreeMap<WaiterId, Waiter<T>>,
    next_id: WaiterId,
    /// The wakers of those that wait for their turn are here instead.
    turns: Option<Box<Turns>>,
}

/// How a call waits.
#[derive(Clone, Copy)]
pub(crate) struct Manner {
    /// It is a future, which can be dropped or left unpolled.
    pub is_task: bool,
    /// After another call's fetch has failed, it runs its own fetcher.
    pub takes_turns: bool,
}

struct Waiter<T> {
    /// `None` while the call is awake, or has been woken.
    waker: Option<Waker>,
    delivery: Option<Delivery<T>>,
    /// See [`Waiters::prefer_newest`].
    gives_way: bool,
    takes_turns: bool,
}

impl<T> Waiter<T> {
    const NEW: Self = Self { waker: None, delivery: None, gives_way: false, takes_turns: false };
}

impl<T> Waiters<T> {
    pub const fn new() -> Self {
        Self { by_id: BTreeMap::new(), next_id: WaiterId(0), turns: None }
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn next_id(&self) -> WaiterId {
        self.next_id
    }

    /// Adds a waiter, which from now on misses no result.
    pub fn join(&mut self) -> WaiterId {
        let id = self.next_id;
        self.next_id.0 += 1;
        self.by_id.insert(id, Waiter::NEW);
        id
    }

    /// Removes a waiter, and gives what must be dropped after the unlock.
    pub fn leave(&mut self, id: WaiterId) -> (Option<Waker>, Option<Delivery<T>>) {
        let left = self.by_id.remove(&id).unwrap_or(Waiter::NEW);
        let in_turn = self.turns.as_ref().and_then(|turns| turns.remove(id));
        if self.by_id.is_empty() {
            self.turns = None;
        }
        (left.waker.or(in_turn), left.delivery)
    }

    /// Gives back the waker that this one replaces.
    pub fn set_waker(&mut self, id: WaiterId, waker: Waker, manner: Manner) -> Option<Waker> {
        // A task that lives on in a forked child is no longer listed there.
        let waiter = self.by_id.entry(id).or_insert(Waiter::NEW);
        waiter.takes_turns = manner.takes_turns;
        if manner.takes_turns {
            return self.turns.get_or_insert_default().insert(id, waker, manner.is_task);
        }
        waiter.waker.replace(waker)
    }

    pub fn take_delivery(&mut self, id: WaiterId) -> Option<Delivery<T>> {
        self.by_id.get_mut(&id)?.delivery.take()
    }

    /// Hands a result to each waiter before `end`. A slow waiter keeps the latest, but never loses
    /// a value to an error. Whatever is not kept goes to `unused`. The calls that wait for their
    /// turn get the result only `with_turns`, since another call's error is of no use to them.
    pub fn deliver(
        &mut self,
        end: WaiterId,
        with_turns: bool,
        delivery: impl Fn(WaiterId) -> Delivery<T>,
        unused: &mut Vec<Delivery<T>>,
    ) {
        for (&id, waiter) in self.by_id.range_mut(..end) {
            if waiter.takes_turns && !with_turns {
                continue;
            }
            unused.extend(match (&waiter.delivery, delivery(id)) {
                (Some(Delivery::Value { .. }), error @ Delivery::Error { .. }) => Some(error),
                (_, latest) => waiter.delivery.replace(latest),
            });
        }
    }

    /// Oldest first. The calls that wait for their turn are among them only `with_turns`.
    pub fn take_wakers(&mut self, with_turns: bool) -> Vec<Waker> {
        let in_turn = self.turns.as_ref().filter(|_| with_turns).map(|turns| turns.take_all());
        let others = self.by_id.values_mut().filter_map(|waiter| waiter.waker.take());
        in_turn.into_iter().flatten().chain(others).collect()
    }

    pub fn offer_turn(&mut self, wakers: &mut Vec<Waker>) {
        if let Some(turns) = &mut self.turns {
            turns.offer(wakers);
        }
    }

    pub fn note_turn_taken(&mut self) {
        if let Some(turns) = &mut self.turns {
            turns.note_taken();
        }
    }

    /// Lets the newest waiter take over a fetch that was dropped. Its caller has probably timed
    /// out, and the oldest waiter would be the next to.
    ///
    /// The order of the wake-ups cannot decide that, since runtimes differ in which task they poll
    /// first. So each older task yields once before it fetches. If the newest is no longer polled,
    /// that is all the delay there is.
    pub fn prefer_newest(&mut self) {
        for (newer, waiter) in self.by_id.values_mut().rev().enumerate() {
            waiter.gives_way = newer > 0;
        }
    }

    /// Whether the waiter is to yield before it fetches. It is told so once.
    pub fn take_gives_way(&mut self, id: WaiterId) -> bool {
        self.by_id.get_mut(&id).is_some_and(|waiter| mem::take(&mut waiter.gives_way))
    }

    /// Empties the list in a forked child, without touching the parent's wakers.
    pub fn forget_all(&mut self) {
        mem::forget((mem::take(&mut self.by_id), self.turns.take()));
    }
}
