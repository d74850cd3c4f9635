//! The time that a slot goes by: the system's, or a test's.

#[cfg(feature = "shared")]
mod jumps;
mod manual;
mod os;
#[cfg(test)]
pub(crate) mod simulated;
mod timeline;

use std::time::{Duration, SystemTime};

use crossbeam_utils::CachePadded;

pub use self::manual::ManualClock;
use self::os::Native;
pub(crate) use self::os::since_epoch;
use self::timeline::Timeline;
use crate::sys::process;
use crate::sys::time::{Span, Time};

static SYSTEM: CachePadded<Timeline> = CachePadded::new(Timeline::new());

#[cfg(test)]
thread_local! {
    /// How often this thread has consulted the system's timeline.
    pub(crate) static READS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
}

#[inline(always)]
fn system() -> &'static Timeline {
    #[cfg(test)]
    READS.set(READS.get() + 1);
    &SYSTEM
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
    suspended: Span,
}

impl Moment {
    /// How long the machine was suspended between `earlier` and this moment.
    pub fn suspended_since(self, earlier: Self) -> Span {
        (self.suspended - earlier.suspended).min(self.time - earlier.time)
    }
}

/// Runs at least once a second while the system's clock is in use, and about 20 times at most.
#[cold]
fn resync() -> Time {
    process::check_for_fork();
    SYSTEM.resync(&Native)
}

impl Clock {
    /// Whether `deadline` is still ahead, exactly.
    #[inline(always)]
    pub fn is_before(&self, deadline: Time) -> bool {
        self.is_well_before(deadline) || self.is_just_before(deadline)
    }

    /// Whether a cheap clock proves that `deadline` is still ahead. `false` proves nothing, and
    /// may go on until [`is_before`](Self::is_before) or [`now`](Self::now) is called.
    ///
    /// It reads no clock for a deadline that is never, near or past.
    #[inline(always)]
    pub fn is_well_before(&self, deadline: Time) -> bool {
        deadline == Time::NEVER
            || matches!(self, Self::System) && system().is_well_before(&Native, deadline)
    }

    #[cold]
    fn is_just_before(&self, deadline: Time) -> bool {
        if let Self::Manual(_) = self {
            // It has no `resync` to notice a fork in.
            process::check_for_fork();
        }
        self.now() < deadline
    }

    pub fn now(&self) -> Time {
        #[cfg(test)]
        if let (Self::System, Some(simulator)) = (self, super::simulated::simulator()) {
            return simulator.clocks().now();
        }
        match self {
            Self::System => system().now(&Native).unwrap_or_else(resync),
            Self::Manual(clock) => clock.time(),
        }
    }

    /// Costs what [`now`](Self::now) does.
    pub fn moment(&self) -> Moment {
        let time = self.now();
        #[cfg(test)]
        if let (Self::System, Some(simulator)) = (self, super::simulated::simulator()) {
            return Moment { time, suspended: simulator.clocks().timeline.suspended() };
        }
        let suspended = match self {
            Self::System => SYSTEM.suspended(),
            Self::Manual(clock) => clock.suspended(),
        };
        Moment { time, suspended }
    }

    /// How much of the time between two readings may not have passed, since the clock
    /// [jumped](jumps) over it.
    #[cfg(feature = "shared")]
    pub fn jumped(&self, from: Time, to: Time) -> Span {
        #[cfg(test)]
        if let (Self::System, Some(simulator)) = (self, super::simulated::simulator()) {
            return simulator.clocks().timeline.jumps.between(from, to);
        }
        match self {
            Self::System => SYSTEM.jumps.between(from, to),
            Self::Manual(_) => Span::ZERO,
        }
    }

    /// How much time has passed for certain since the reading `time`.
    #[cfg(feature = "shared")]
    pub fn surely_since(&self, time: Time) -> Span {
        let now = self.now();
        (now - time) - self.jumped(time, now)
    }

    /// Places a wall-clock time on the timeline, given a reading `now` that was just taken.
    pub fn locate(&self, wall: SystemTime, now: Time) -> Time {
        let wall_now = match self {
            Self::System => since_epoch(),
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

    /// The system's time at which to look whether this clock has reached `deadline`.
    pub fn when_to_look_for(&self, deadline: Time) -> Time {
        match self {
            Self::Manual(_) if deadline != Time::NEVER => {
                // However near the deadline is, this clock may stand still for good.
                let wait = if self.now() < deadline { self.nap(Span::MAX) } else { Duration::ZERO };
                Self::System.now() + Span::of(wait)
            }
            _ => deadline,
        }
    }

    /// The clock and time for the alarm of a task that waits for `deadline`. A runtime may show its
    /// paused time only to its own tasks, so the task is woken to read a following clock itself.
    pub fn alarm_for_task(&self, deadline: Time) -> (&Self, Time) {
        match self {
            Self::Manual(clock) if clock.is_following() => {
                (&Self::System, self.when_to_look_for(deadline))
            }
            _ => (self, deadline),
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The deadline starts far enough away to pass through every tier.
    #[test]
    fn the_system_clock_is_exact_all_the_way_to_a_deadline() {
        let clock = Clock::System;
        let deadline = clock.now() + Span::millis(1300);
        loop {
            let (began, is_before, ended) = (clock.now(), clock.is_before(deadline), clock.now());
            assert!(began <= ended);
            if !is_before {
                return assert!(deadline <= ended);
            }
            assert!(began < deadline);
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}
