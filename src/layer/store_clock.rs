//! The only place where a time passes between the store's clock and this host's.
//!
//! Only lengths of time cross, so neither clock has to be right about the date. But this host's
//! clock can [jump](Clock::jumped), and then it is not known whether that time has passed. So each
//! method gives a bound that holds either way, and its caller picks the bound that is safe.

use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

/// The store's clock is read in whole microseconds.
pub(super) const TICK: Span = Span(1000);

/// What one reply tells of the store's clock.
#[derive(Clone, Copy)]
pub(super) struct StoreClock {
    /// The time in the reply. The store read it between `asked` and `answered`.
    shown: Time,
    /// The system's time just before the request.
    pub asked: Time,
    pub answered: Time,
    /// The store goes by this host's clock, so its time jumps whenever the system's does.
    is_ours: bool,
}

impl StoreClock {
    /// For a reply that has just come.
    pub fn new(shown: Time, asked: Time, is_ours: bool) -> Self {
        Self { shown, asked, answered: Clock::System.now(), is_ours }
    }

    /// How much of the time between two readings of `clock` may not have passed for the store.
    pub fn in_doubt(self, clock: &Clock, from: Time, to: Time) -> Span {
        if self.is_ours { Span::ZERO } else { clock.jumped(from, to) }
    }

    pub fn round_trip(self) -> Span {
        (self.answered - self.asked) - Clock::System.jumped(self.asked, self.answered)
    }

    /// When the system's clock showed `time`, the store's showed at least this.
    pub fn at_least(self, time: Time) -> Time {
        shift(time, self.answered, self.shown) - self.in_doubt(&Clock::System, self.answered, time)
    }

    /// Whether the store's `time` surely came after the system's time `event`, which is zero for
    /// an event that has never happened.
    pub fn is_after(self, time: Time, event: Time) -> bool {
        let in_doubt = self.in_doubt(&Clock::System, event, self.asked);
        event == Time::ZERO || self.earliest(time) > event + in_doubt
    }

    /// The system's time for the store's `time`, counted from the request and erring towards the
    /// earlier. It gives a record's age and the time that it has left, but no order of events.
    pub fn earliest(self, time: Time) -> Time {
        shift(time, self.shown + TICK, self.asked)
    }

    /// The latest that the system's clock can have shown when the store's showed a past `time`.
    pub fn latest(self, time: Time) -> Time {
        shift(time, self.shown, self.answered)
    }
}

/// Moves `time` from one clock to another, given that `from` on the first is `to` on the second.
pub(super) fn shift(time: Time, from: Time, to: Time) -> Time {
    to + (time - from) - (from - time)
}
