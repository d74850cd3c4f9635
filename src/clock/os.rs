//! The operating system's clocks.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use crate::time::{Span, Time};

/// Raw clocks, in nanoseconds.
pub(super) trait Source {
    /// Never steps. May stop in suspend.
    fn steady(&self) -> u64;
    /// Since 1970. Runs through suspend, and may step either way.
    fn wall(&self) -> u64;
    /// The cheapest form of `wall`. May lag it by a few ticks of the scheduler.
    fn coarse_wall(&self) -> u64;
}

#[cfg(not(all(target_os = "linux", not(freshslot_std_clock))))]
pub(super) use self::Portable as Native;
#[cfg(all(target_os = "linux", not(freshslot_std_clock)))]
pub(super) use self::linux::Linux as Native;

/// A steady clock that stops in suspend, where the system has one.
pub(super) fn awake() -> Time {
    Time(Portable.steady())
}

/// The standard library's clocks.
pub(super) struct Portable;

impl Source for Portable {
    fn steady(&self) -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Span::of(START.elapsed()).0
    }

    fn wall(&self) -> u64 {
        Span::since_epoch(SystemTime::now()).0
    }

    #[inline]
    fn coarse_wall(&self) -> u64 {
        self.wall()
    }
}

#[cfg(all(target_os = "linux", not(freshslot_std_clock)))]
mod linux {
    use rustix::time::{ClockId, clock_gettime};

    pub(in crate::clock) struct Linux;

    /// Linux keeps these clocks between zero and `i64::MAX` nanoseconds, so nothing wraps.
    #[inline]
    fn read(id: ClockId) -> u64 {
        let time = clock_gettime(id);
        time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
    }

    impl super::Source for Linux {
        fn steady(&self) -> u64 {
            read(ClockId::Boottime)
        }

        fn wall(&self) -> u64 {
            read(ClockId::Realtime)
        }

        #[inline]
        fn coarse_wall(&self) -> u64 {
            read(ClockId::RealtimeCoarse)
        }
    }
}
