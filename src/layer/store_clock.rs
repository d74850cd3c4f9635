//! The only place where a time passes between the store's clock and this host's.

use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

/// What one reply tells of the store's clock. Only lengths of time cross between that clock and
/// the host's, so neither has to be right about the date.
#[derive(Clone, Copy)]
pub(super) struct StoreClock {
    /// The time in the reply. The store read it between `asked` and `answered`.
    shown: Time,
    /// The system's time just before the request.
    pub asked: Time,
    answered: Time,
}

impl StoreClock {
    /// For a reply that has just come.
    pub fn new(shown: Time, asked: Time) -> Self {
        Self { shown, asked, answered: Clock::System.now() }
    }

    pub fn round_trip(self) -> Span {
        self.answered - self.asked
    }

    /// When the system's clock showed `time`, the store's showed at least this.
    pub fn at_least(self, time: Time) -> Time {
        shift(time, self.answered, self.shown)
    }

    /// The earliest that the system's clock can have shown when the store's showed `time`.
    pub fn earliest(self, time: Time) -> Time {
        // The store's clock is read in whole microseconds.
        shift(time, self.shown + Span(1000), self.asked)
    }

    /// The latest that the system's clock can have shown when the store's showed `time`.
    pub fn latest(self, time: Time) -> Time {
        shift(time, self.shown, self.answered)
    }
}

/// Moves `time` from one clock to another, given that `from` on the first is `to` on the second.
pub(super) fn shift(time: Time, from: Time, to: Time) -> Time {
    to + (time - from) - (from - time)
}
