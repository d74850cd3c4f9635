//! One timeline made of two imperfect clocks.
//!
//! The steady clock may stop in suspend, and the wall clock may step back. Each gets an offset,
//! and the time is whichever of the two sums is later. When one sum falls behind, its offset is
//! raised to catch up. Offsets only grow, so they need no lock and time never goes back.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::os::Source;
use crate::time::{Span, Time};

/// The coarse clock is trusted to lag by less than this.
const LAG: Span = Span::millis(100);
/// How far the coarse clock may move before the precise ones are consulted again. It bounds the
/// backward step that can go unseen.
const WINDOW: Span = Span::millis(50);
/// Less disagreement than this is only the gap between two reads.
const NOISE: Span = Span::millis(1);

pub(super) struct Timeline {
    /// The coarse reading at which the window starts.
    window: AtomicU64,
    /// A time that cannot have come while the coarse clock is in the window. It only grows.
    horizon: AtomicU64,
    wall_offset: AtomicU64,
    steady_offset: AtomicU64,
}

impl Timeline {
    pub const fn new() -> Self {
        Self {
            window: AtomicU64::new(u64::MAX / 2),
            horizon: AtomicU64::new(0),
            wall_offset: AtomicU64::new(0),
            steady_offset: AtomicU64::new(0),
        }
    }

    /// Whether one coarse read proves that `deadline` is still ahead.
    #[inline]
    pub fn is_well_before(&self, source: &impl Source, deadline: Time) -> bool {
        #[cfg(test)]
        super::READS.set(super::READS.get() + 1);
        // Relaxed: `in_window` acquired a horizon as new as the window, and a newer one is later.
        self.in_window(source.coarse_wall()) && self.horizon.load(Relaxed) < deadline.0
    }

    #[inline]
    fn in_window(&self, coarse: u64) -> bool {
        // Acquire: pairs with the Release in `move_window`.
        coarse.wrapping_sub(self.window.load(Acquire)) < WINDOW.0
    }

    /// Reads the precise time, and lets the coarse clock be trusted again for a while.
    pub fn move_window(&self, source: &impl Source) -> Time {
        let coarse = source.coarse_wall();
        let now = self.now(source);
        if !self.in_window(coarse) {
            // Relaxed: ordered by the Release below.
            self.horizon.fetch_max((now + WINDOW + LAG).0, Relaxed);
            // Release: pairs with the Acquire in `in_window`.
            self.window.store(coarse, Release);
        }
        now
    }

    /// The precise time.
    ///
    /// An offset is raised only by comparing its clock with an *earlier* reading of the other, so
    /// a thread that is preempted between two reads never invents a step.
    pub fn now(&self, source: &impl Source) -> Time {
        #[cfg(test)]
        super::READS.set(super::READS.get() + 1);
        // Acquire: pairs with the Release below. An offset that makes up for a step is then never
        // added to a reading from before that step.
        let wall_offset = self.wall_offset.load(Acquire);
        let steady_offset = self.steady_offset.load(Acquire);
        let by_wall = Time(source.wall()) + Span(wall_offset);
        let steady = source.steady();
        let by_steady = Time(steady) + Span(steady_offset);

        // Release, twice: pairs with the Acquire above.
        if by_wall > by_steady {
            self.steady_offset.fetch_max(by_wall.0 - steady, Release);
        } else if by_steady - by_wall > NOISE {
            let behind = by_steady.0.saturating_sub(source.wall());
            self.wall_offset.fetch_max(behind, Release);
        }
        by_wall.max(by_steady).min(Time::LAST)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::super::os::{Native, Portable};
    use super::*;

    const SECOND: u64 = 1_000_000_000;
    const HOUR: u64 = 3600 * SECOND;

    /// Clocks like those of a system whose steady clock stops in suspend.
    #[derive(Default)]
    struct Fake {
        steady: Cell<u64>,
        wall: Cell<u64>,
        lag: Cell<u64>,
        /// How long each precise read takes.
        stall: Cell<u64>,
        precise_reads: Cell<u32>,
    }

    impl Fake {
        fn pass(&self, nanos: u64) {
            self.steady.update(|time| time + nanos);
            self.wall.update(|time| time + nanos);
        }

        fn read(&self, clock: &Cell<u64>) -> u64 {
            self.precise_reads.update(|reads| reads + 1);
            self.pass(self.stall.get());
            clock.get()
        }
    }

    impl Source for Fake {
        fn steady(&self) -> u64 {
            self.read(&self.steady)
        }
        fn wall(&self) -> u64 {
            self.read(&self.wall)
        }
        fn coarse_wall(&self) -> u64 {
            self.wall.get() - self.lag.get()
        }
    }

    fn start() -> (Timeline, Fake, Time) {
        let (line, fake) = (Timeline::new(), Fake::default());
        fake.steady.set(HOUR);
        fake.wall.set(500_000 * HOUR);
        let now = line.move_window(&fake);
        (line, fake, now)
    }

    #[test]
    fn a_far_deadline_takes_no_precise_read() {
        let (line, fake, start) = start();
        let reads = fake.precise_reads.get();
        fake.pass(WINDOW.0 - 1);
        assert!(line.is_well_before(&fake, start + Span(HOUR)));
        assert_eq!(fake.precise_reads.get(), reads);
    }

    #[test]
    fn a_lagging_coarse_clock_hides_no_deadline() {
        let (line, fake, start) = start();
        let passed = WINDOW.0 - 1 + LAG.0;
        fake.pass(passed);
        fake.lag.set(LAG.0);
        assert!(!line.is_well_before(&fake, start + Span(passed)));
    }

    #[test]
    fn suspend_counts() {
        let (line, fake, start) = start();
        fake.wall.update(|wall| wall + 5 * HOUR);
        assert!(!line.is_well_before(&fake, start + Span(HOUR)));
        assert_eq!(line.move_window(&fake) - start, Span(5 * HOUR));
    }

    #[test]
    fn a_backward_step_neither_stops_nor_rewinds_time() {
        let (line, fake, start) = start();
        let deadline = start + Span(SECOND / 4);
        fake.wall.update(|wall| wall - HOUR);
        assert!(!line.is_well_before(&fake, deadline));
        assert_eq!(line.move_window(&fake), start);
        assert!(line.is_well_before(&fake, deadline));
        fake.pass(SECOND / 4);
        assert!(!line.is_well_before(&fake, deadline));
        assert_eq!(line.now(&fake), deadline);
    }

    #[test]
    fn suspend_and_backward_steps_do_not_cancel_out() {
        let (line, fake, start) = start();
        for round in 1..4 {
            fake.wall.update(|wall| wall - HOUR);
            line.now(&fake);
            fake.wall.update(|wall| wall + HOUR / 2);
            assert_eq!(line.now(&fake) - start, Span(round * HOUR / 2));
        }
    }

    #[test]
    fn a_step_inside_the_window_is_seen_within_a_second() {
        let (line, fake, start) = start();
        let deadline = start + Span(WINDOW.0 - 1);
        fake.pass(WINDOW.0 - 1);
        fake.wall.update(|wall| wall - (WINDOW.0 - 1));
        fake.pass(SECOND);
        assert!(!line.is_well_before(&fake, deadline));
    }

    #[test]
    fn preemption_between_reads_invents_no_time() {
        let (line, fake, start) = start();
        fake.stall.set(SECOND);
        for _ in 0..100 {
            line.now(&fake);
        }
        fake.stall.set(0);
        assert_eq!(line.now(&fake) - start, Span(fake.steady.get() - HOUR));
    }

    fn keeps_time(source: &impl Source) {
        let line = Timeline::new();
        let start = line.move_window(source);
        let deadline = start + Span::millis(5);
        std::thread::sleep(Span::millis(6).duration());
        assert!(!line.is_well_before(source, deadline));
        assert!(line.now(source) >= deadline);
        assert!(line.now(source) < start + Span(HOUR));
        assert!(source.wall().abs_diff(source.coarse_wall()) < 60 * SECOND);
    }

    #[test]
    fn the_native_and_the_portable_clocks_both_keep_time() {
        keeps_time(&Native);
        keeps_time(&Portable);
    }
}
