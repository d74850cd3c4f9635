//! The time that a slot goes by: the system's, or a test's.

mod manual;
mod os;
mod timeline;

use std::time::{Duration, SystemTime};

use crossbeam_utils::CachePadded;

pub use self::manual::ManualClock;
use self::os::{Native, Source};
use self::timeline::Timeline;
use crate::time::{Span, Time};

static SYSTEM: CachePadded<Timeline> = CachePadded::new(Timeline::new());

#[cfg(test)]
thread_local! {
    /// How often this thread has consulted a timeline.
    pub(crate) static READS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
}

#[derive(Clone, Debug)]
pub(crate) enum Clock {
    System,
    Manual(ManualClock),
}

/// A reading from which the time spent in suspend can be told later.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub time: Time,
    awake: Time,
}

impl Moment {
    /// How long the machine was suspended between `earlier` and this moment.
    pub fn suspended_since(self, earlier: Self) -> Span {
        (self.time - earlier.time) - (self.awake - earlier.awake)
    }
}

impl Clock {
    /// Whether `deadline` is still ahead. Exact, yet one coarse read unless the deadline is near,
    /// and none if it is never.
    #[inline]
    pub fn is_before(&self, deadline: Time) -> bool {
        deadline == Time::NEVER
            || matches!(self, Self::System) && SYSTEM.is_well_before(&Native, deadline)
            || self.is_just_before(deadline)
    }

    #[cold]
    fn is_just_before(&self, deadline: Time) -> bool {
        match self {
            Self::System => SYSTEM.move_window(&Native) < deadline,
            Self::Manual(clock) => clock.time() < deadline,
        }
    }

    pub fn now(&self) -> Time {
        match self {
            Self::System => SYSTEM.now(&Native),
            Self::Manual(clock) => clock.time(),
        }
    }

    pub fn moment(&self) -> Moment {
        let time = self.now();
        let awake = match self {
            Self::System => os::awake(),
            Self::Manual(clock) => time - clock.suspended(),
        };
        Moment { time, awake }
    }

    /// Places a wall-clock time on the timeline, given a reading `now` that was just taken.
    pub fn locate(&self, wall: SystemTime, now: Time) -> Time {
        let wall_now = match self {
            Self::System => Span(Native.wall()),
            Self::Manual(clock) => Span::since_epoch(clock.now()),
        };
        let wall = Span::since_epoch(wall);
        now + (wall - wall_now) - (wall_now - wall)
    }

    /// The system's time, given this clock's reading `now` that was just taken.
    pub fn real(&self, now: Time) -> Time {
        match self {
            Self::System => now,
            Self::Manual(_) => Self::System.now(),
        }
    }

    /// A stretch of real time, as this clock counts it. A manual clock does not.
    pub fn in_real_time(&self, span: Span) -> Span {
        match self {
            Self::System => span,
            Self::Manual(_) => Span::ZERO,
        }
    }

    /// How long to sleep before looking again for something that is `left` away. A timed wait
    /// notices neither a suspend nor a manual clock moving.
    pub fn nap(&self, left: Span) -> Duration {
        let longest = match self {
            Self::System => Span::millis(1000),
            Self::Manual(_) => Span::millis(2),
        };
        left.min(longest).duration()
    }
}
