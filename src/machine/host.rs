//! What the state machine asks of the type that owns it.

use crate::clock::Clock;
use crate::time::Time;
use crate::{Error, Policy};

#[derive(Debug)]
pub(crate) struct Settings {
    pub clock: Clock,
    pub policy: Policy,
}

impl Settings {
    pub const DEFAULT: Self = Self { clock: Clock::System, policy: Policy::new() };
}

/// The owner of a machine.
pub(crate) trait Host<T> {
    fn settings(&self) -> &Settings;

    /// For a fetch with no previous value, the system's time before which no fetch will do.
    /// Called under the lock.
    fn floor(&self) -> Time {
        Time::ZERO
    }

    /// The lock is about to be taken, so the state may change.
    fn on_lock(&self) {}

    /// The state has changed. No lock is held, here or below.
    fn on_change(&self) {}

    /// A value has left for good.
    fn on_leave(&self, _value: &T, _cause: EvictionCause) {}

    fn on_failure(&self, _error: &Error, _in_a_row: u32) {}
}

/// A host with no hooks.
impl<T> Host<T> for Settings {
    fn settings(&self) -> &Settings {
        self
    }
}

/// The owner of the threads that fetch in the background.
pub(crate) trait Launcher {
    /// The urgency of a fetch that the current thread will wait for.
    fn urgency_of_wait(&self) -> Urgency;

    /// Has some thread call `Machine::work` with this urgency. No lock is held.
    fn launch(&self, urgency: Urgency);
}

/// The queue that a background fetch is in. A waiter moves it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Refresh,
    Load,
    /// One of the launcher's own threads waits, so making it queue could deadlock.
    Nested,
}

/// Why a value left a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionCause {
    /// It was the least recently used, and the cache needed the room.
    Capacity,
    /// It alone weighs more than the capacity.
    TooHeavy,
    /// A fetch or `set` gave its key a new value.
    Replaced,
    /// Its key was invalidated.
    Invalidated,
    /// The cache was cleared.
    Cleared,
}
