//! The state machine behind every public type. It only decides: it never waits, and starts no
//! thread. The drivers in [`crate::driver`] do that.
//!
//! # Invariants
//!
//! 1. **One fetch.** A slot has one [`Activity`](activity::Activity), which has room for one fetch.
//!    Only the holder of that fetch's [`Permit`] calls a fetcher. The slot leaves `Running` only
//!    when the permit is finished or dropped, or at `abandon_after`. Whether the slot is holding
//!    fetches back is a separate fact, its [`Pause`](pause::Pause).
//! 2. **Readers need only the entry.** The `ArcSwap` holds an [`Entry`](entry::Entry): a value, its
//!    times, and a copy of the schedule. A reader with a usable value goes to the lock only if it
//!    wins the entry's flag.
//! 3. **The lock decides.** What a call saw without the lock is a hint, and is checked under it.
//!    That goes for the time too, which is read again there.
//! 4. **One commit.** Every change is made inside [`update`](lock::update), which publishes it to
//!    readers, unlocks, wakes the waiters and reports its events, in that order.
//! 5. **No user code under the lock**: no fetcher, rule, hook, backoff curve, fallback function,
//!    waker or `Drop`.
//! 6. **No lost wake-up.** A call decides to wait and leaves its waker in one step under the lock.
//!    Every change that could alter that decision wakes every waiter. The one exception is the
//!    typed calls that only wait to fetch in their turn, for which see [`turns`].
//! 7. **Results are handed over.** A fetch gives its result to each waiter, so they get it even if
//!    it has expired or was not stored.
//! 8. **No change interrupts a fetch.** `set`, `expire`, `reject` and `invalidate` leave a note on
//!    the running fetch, and the slot obeys those notes when the fetch ends.
//!
//! # Reading order
//!
//! A read is a [`hit()`], or else a [`Request`], which gives a [`Permit`] to the call that fetches.
//! The fetcher's result becomes an [`Outcome`], which is applied to the slot under the lock.
//!
//! Three parties know of one fetch. The slot has a [`Fetch`](activity::Fetch) in its activity, and
//! whoever runs the fetch has the [`Permit`]. They share a [`Flight`](flight::Flight), through
//! which the fetcher's [`Attempt`](crate::Attempt) and the slot can signal each other without the
//! lock.
//!
//! [`Locked`](lock::Locked) is the state while the lock is held. Its methods are in the file of the
//! job that they do:
//!
//! | file | job |
//! | --- | --- |
//! | [`lock`] | store a value, and publish the change |
//! | [`permit`] | begin a fetch |
//! | [`finish`] | end a fetch, and hand out its result |
//! | [`failure`] | count a failure, and start the pause |
//! | [`fallback`] | hold the value of `with_fallback` |
//! | [`control`] | `set`, `expire`, `reject`, `invalidate` and `reset` |
//! | [`refresh`] | `trigger` and `keep_fresh` |
//! | [`layer_support`] | all that only a `Layer` needs, which you can skip |

mod activity;
mod control;
pub(crate) mod entry;
pub(crate) mod event;
mod failure;
mod fallback;
mod finish;
pub(crate) mod flight;
mod hit;
mod inner;
#[cfg(feature = "keyed")]
mod keyed;
pub(crate) mod layer_support;
mod lock;
pub(crate) mod observe;
mod outcome;
mod owner;
mod pause;
mod permit;
mod refresh;
mod request;
pub(crate) mod settings;
mod status;
#[cfg(test)]
mod tests;
mod turns;
mod waiters;

pub(crate) use self::activity::{Priority, Runner};
pub(crate) use self::control::*;
pub(crate) use self::hit::{hit, hit_with, peek};
pub(crate) use self::inner::Inner;
#[cfg(feature = "keyed")]
pub(crate) use self::keyed::{Kept, take_if};
pub(crate) use self::outcome::Outcome;
pub(crate) use self::owner::Owner;
pub(crate) use self::permit::{Finished, Permit};
pub(crate) use self::refresh::{next_refresh, trigger};
pub(crate) use self::request::{Request, Step};
pub(crate) use self::status::{is_refreshing, status};
pub(crate) use self::waiters::Manner;
