//! The state machine behind every public type. It only decides: it never waits, and starts no
//! thread. The drivers in [`crate::driver`] do that.
//!
//! # Invariants
//!
//! 1. **One fetch.** A slot has one [`State`](state::State), which has room for one fetch. Only the
//!    holder of that fetch's [`Permit`] calls a fetcher. Finishing the permit, dropping it and
//!    `abandon_after` are the only ways out of `Running`.
//! 2. **Readers need only the entry.** The `ArcSwap` holds an [`Entry`]: a value, its times, and a
//!    copy of the schedule. A reader with a usable value goes to the lock only if it wins the
//!    entry's flag.
//! 3. **The lock decides.** What a call saw without the lock is a hint, and is checked under it.
//! 4. **One commit.** Every change is made inside [`update`](lock::update), which publishes it to
//!    readers, unlocks, wakes the waiters and reports its events, in that order.
//! 5. **No user code under the lock**: no fetcher, rule, hook, backoff curve, waker or `Drop`.
//! 6. **No lost wake-up.** A call decides to wait and leaves its waker in one step under the lock.
//!    Every change that could alter that decision wakes every waiter.
//! 7. **Results are handed over.** A fetch gives its result to each waiter, so they get it even if
//!    it has expired or was not stored.
//! 8. **No change interrupts a fetch.** `set`, `expire`, `reject` and `invalidate` note on the running
//!    fetch that they happened, and its landing obeys the notes.
//!
//! # Reading order
//!
//! A read is a [`hit`], or else a [`Request`], which gives a [`Permit`] to the call that fetches.
//! The fetcher's result becomes an [`Outcome`]. [`landing`] is what each outcome does, and
//! [`control`] has the changes from outside.
//!
//! Three parties know of one fetch. The slot has a [`Fetch`](state::Fetch) in its state, whoever
//! runs it has the [`Permit`], and they share a [`Flight`](crate::flight::Flight), through which
//! the fetcher's [`Attempt`](crate::Attempt) hears and speaks without the lock.

mod control;
#[cfg(feature = "keyed")]
mod keyed;
mod landing;
mod lock;
mod outcome;
mod permit;
mod request;
mod state;
#[cfg(test)]
mod tests;
mod waiters;

use std::sync::Arc;

pub(crate) use self::control::*;
#[cfg(feature = "keyed")]
pub(crate) use self::keyed::{Kept, take_if};
pub(crate) use self::lock::Inner;
pub(crate) use self::outcome::Outcome;
pub(crate) use self::permit::{Finished, Permit};
pub(crate) use self::request::{Request, Step};
pub(crate) use self::state::{Priority, Runner};
use crate::entry::Entry;
use crate::event::Event;
use crate::settings::Settings;
use crate::sync::{ArcSwapOption, Mutex};
use crate::time::Time;
use crate::{Access, Action, Rule, Snapshot};

/// Whatever has one value's state. The core keeps nothing of its own.
pub(crate) trait Owner<T> {
    fn settings(&self) -> &Settings;

    /// The held value. Only the core writes it, under the lock.
    fn entry(&self) -> &ArcSwapOption<Entry<T>>;

    /// The lock. It is asked for only when it is about to be taken.
    fn inner(&self) -> &Mutex<Inner<T>>;

    /// Called under the lock. After changing the answer, call [`apply_shutdown`].
    fn shutdown(&self) -> Shutdown {
        Shutdown::No
    }

    /// For a fetch with no previous value, the system's time of an `expire` or `invalidate` that
    /// [`Inner`] may not know of. Called under the lock.
    fn invalidated_at(&self) -> Time {
        Time::ZERO
    }

    /// Called under the lock, just before a rejected value goes and no shared one takes its place.
    /// An owner that may lose its [`Inner`] must raise [`invalidated_at`](Self::invalidated_at).
    fn on_rejected_gone(&self) {}

    /// Weighs a new value. No lock is held, here or below.
    fn weigh(&self, _value: &T) -> u64 {
        1
    }

    /// The value or the schedule has changed. It comes before that change's events.
    fn on_transition(&self) {}

    fn on_event(&self, _event: &Event<T>) {}
}

/// How far an owner is from running fetches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shutdown {
    No,
    /// No fetch starts, but a running one is stored as usual.
    Draining,
    /// A running fetch is cancelled too, and its result is dropped.
    Done,
}

#[inline]
pub(crate) fn peek<T>(entry: &ArcSwapOption<Entry<T>>) -> Option<Snapshot<T>> {
    Snapshot::filtered(entry.load(), |_| true)
}

/// The held value, if a call has nothing to do but take it.
#[inline(always)]
pub(crate) fn hit<T>(entry: &ArcSwapOption<Entry<T>>, settings: &Settings) -> Option<Snapshot<T>> {
    Snapshot::filtered(
        entry.load(),
        #[inline(always)]
        |entry| entry.is_hit(settings, Time::NEVER),
    )
}

/// As [`hit`], for a call with rules of its own.
#[inline(always)]
pub(crate) fn hit_with<T>(
    entry: &ArcSwapOption<Entry<T>>,
    settings: &Settings,
    access: &Access<impl Rule<T>>,
) -> Option<Snapshot<T>> {
    let held = Snapshot::filtered(
        entry.load(),
        #[inline(always)]
        |entry| entry.is_hit(settings, access.limits.met_until(&entry.times)),
    )?;
    if access.rule.judge(&held) == Action::Use { Some(held) } else { None }
}

fn held<T>(owner: &impl Owner<T>) -> Option<Arc<Entry<T>>> {
    Option::clone(&owner.entry().load())
}
