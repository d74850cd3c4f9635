//! One timeline made of imperfect clocks, read as cheaply as each question allows.
//!
//! **The precise time.** The steady clock may stop in suspend, and the wall clock may step back.
//! Each gets an offset, and the time is whichever of the two sums is later. When one sum falls
//! behind, its offset is raised to catch up. Offsets only grow, so they need no lock and time
//! never goes back.
//!
//! **Whether a deadline is ahead.** A cheap clock can prove that, through a [`Window`]. There are
//! three tiers, and a deadline goes to the first that is good for it:
//!
//! | tier | good for a deadline that is | its window lasts |
//! | --- | --- | --- |
//! | whole seconds | more than 1.2 s away | until the second ends |
//! | the coarse clock | more than 150 ms away | 50 ms at most |
//! | the precise time | anywhere | |
//!
//! Both cheap clocks are wall clocks, so a suspend or a step takes them out of their windows, and
//! the next reader calls [`Timeline::resync`].

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

#[cfg(feature = "shared")]
use super::jumps::Jumps;
use crate::sys::time::{Span, Time};

const SECOND: Span = Span::millis(1000);
/// The cheap clocks are trusted to lag by less than this.
const LAG: Span = Span::millis(100);
/// The length of the coarse clock's window.
const WINDOW: Span = Span::millis(50);

/// A system's raw clocks, in nanoseconds unless named otherwise.
pub(super) trait Source {
    /// Whether `steady` runs through suspend.
    fn steady_counts_suspend(&self) -> bool;
    /// Never steps.
    fn steady(&self) -> u64;
    /// Never steps, and stops in suspend if any clock of the system does. No later than `steady`.
    fn awake(&self) -> u64;
    /// Since 1970. Runs through suspend, and may step either way.
    fn wall(&self) -> u64;
    /// A cheap form of `wall`, which may lag it by a few ticks of the scheduler.
    fn coarse_wall(&self) -> u64;
    /// Whether `wall_seconds` is cheaper still. If not, it is never called.
    fn has_cheap_seconds(&self) -> bool {
        false
    }
    /// `wall` in whole seconds. It may lag likewise.
    fn wall_seconds(&self) -> u64 {
        self.coarse_wall() / SECOND.0
    }
    /// How far `steady` and `wall` may disagree from rounding and the gap between two reads. If
    /// that were taken for a step, each offset would raise the other, and time would run fast.
    fn noise(&self) -> Span {
        Span::millis(1)
    }
}

/// A range of a cheap clock's readings, and a time that cannot have come while it shows one.
struct Window {
    start: AtomicU64,
    /// It only grows, so it is good for every start stored before it.
    horizon: AtomicU64,
}

impl Window {
    /// A window that no clock is in.
    const fn closed() -> Self {
        Self { start: AtomicU64::new(u64::MAX / 2), horizon: AtomicU64::new(0) }
    }

    fn open(&self, start: u64, horizon: Time) {
        // Relaxed: ordered by the Release below.
        self.horizon.fetch_max(horizon.0, Relaxed);
        // Release: pairs with the Acquire in `start`.
        self.start.store(start, Release);
    }

    #[inline(always)]
    fn start(&self) -> u64 {
        // Acquire: pairs with the Release in `open`, to see the horizon and offsets of this start.
        self.start.load(Acquire)
    }

    /// The start, if `deadline` is beyond the horizon. If not, reading the clock would be no use.
    #[inline(always)]
    fn start_if_before(&self, deadline: Time) -> Option<u64> {
        let start = self.start();
        // Relaxed: `start` acquired a horizon as new as itself, and a newer one is later.
        (self.horizon.load(Relaxed) < deadline.0).then_some(start)
    }
}

/// The order is fixed, so that what a hit reads stays in the first cache line.
#[repr(C)]
pub(super) struct Timeline {
    seconds: Window,
    coarse: Window,
    wall_offset: AtomicU64,
    steady_offset: AtomicU64,
    /// How far the steady clock has run ahead of the awake one.
    steady_lead: AtomicU64,
    #[cfg(feature = "shared")]
    pub jumps: Jumps,
}

impl Timeline {
    pub const fn new() -> Self {
        Self {
            seconds: Window::closed(),
            coarse: Window::closed(),
            wall_offset: AtomicU64::new(0),
            steady_offset: AtomicU64::new(0),
            steady_lead: AtomicU64::new(0),
            #[cfg(feature = "shared")]
            jumps: Jumps::new(),
        }
    }

    /// Whether a cheap clock proves that `deadline` is still ahead. It reads one at most.
    #[inline(always)]
    pub fn is_well_before(&self, source: &impl Source, deadline: Time) -> bool {
        let has_seconds = source.has_cheap_seconds();
        if let Some(second) = self.seconds.start_if_before(deadline).filter(|_| has_seconds) {
            return source.wall_seconds() == second;
        }
        matches!(self.coarse.start_if_before(deadline), Some(start) if is_in_window(source, start))
    }

    /// The precise time, or `None` if a [`resync`](Self::resync) is due.
    #[inline]
    pub fn now(&self, source: &impl Source) -> Option<Time> {
        if !is_in_window(source, self.coarse.start()) {
            return None;
        }
        if !source.steady_counts_suspend() {
            return Some(self.reconcile(source));
        }
        // The wall clock can add only a step forward of less than a window, and that can wait.
        // Acquire: as in `reconcile`.
        let offset = Span(self.steady_offset.load(Acquire));
        Some((Time(source.steady()) + offset).min(Time::LAST))
    }

    /// The precise time, from both precise clocks. Opens both windows anew.
    pub fn resync(&self, source: &impl Source) -> Time {
        // Read first, so that a thread which is preempted here makes the horizons later.
        let coarse = source.coarse_wall();
        let now = self.reconcile(source);
        if source.steady_counts_suspend() {
            // Relaxed: ordered by the Release in `open`. Preemption can only make it too small.
            self.steady_lead.fetch_max(source.steady().saturating_sub(source.awake()), Relaxed);
        }
        // A step back inside the second goes unseen, and can repeat all of it and its lag. The
        // second LAG keeps the delay that this causes below a second.
        let rest_of_second = Span(SECOND.0 - coarse % SECOND.0);
        self.seconds.open(coarse / SECOND.0, now + rest_of_second + LAG + LAG);
        // It ends with the second at the latest, so that `now` notices when either window has.
        let start = coarse.saturating_sub((WINDOW - rest_of_second).0);
        self.coarse.open(start, now + WINDOW + LAG);
        now
    }

    /// A count that grows by each suspend, and by each step forward, which looks like one. Read
    /// the time first. It may miss a suspend shorter than a window, until that window ends.
    pub fn suspended(&self) -> Span {
        // Relaxed, twice: reading the time has acquired or written them.
        Span(self.steady_offset.load(Relaxed).saturating_add(self.steady_lead.load(Relaxed)))
    }

    /// The later of the two precise clocks.
    ///
    /// An offset is raised only by comparing its clock with an *earlier* reading of the other, so
    /// a thread that is preempted between two reads never invents a step.
    fn reconcile(&self, source: &impl Source) -> Time {
        // Acquire: pairs with the Release below. An offset that makes up for a step is then never
        // added to a reading from before that step.
        let wall_offset = self.wall_offset.load(Acquire);
        let steady_offset = self.steady_offset.load(Acquire);
        let by_wall = Time(source.wall()) + Span(wall_offset);
        let steady = source.steady();
        let by_steady = Time(steady) + Span(steady_offset);

        // Release, twice: pairs with the Acquire above.
        if by_wall > by_steady {
            #[cfg(feature = "shared")]
            self.note_jump(source, Time(steady), by_wall);
            self.steady_offset.fetch_max(by_wall.0 - steady, Release);
        } else if by_steady - by_wall > source.noise() {
            let behind = by_steady.0.saturating_sub(source.wall());
            self.wall_offset.fetch_max(behind, Release);
        }
        by_wall.max(by_steady).min(Time::LAST)
    }

    /// The first reading only places the timeline, and is no jump.
    #[cfg(feature = "shared")]
    #[cold]
    fn note_jump(&self, source: &impl Source, steady: Time, to: Time) {
        // Acquire: as in `reconcile`. Another thread may have noted it, and raised the offset,
        // since.
        let offset = Span(self.steady_offset.load(Acquire));
        if offset > Span::ZERO && to - (steady + offset) > source.noise() {
            self.jumps.note(steady + offset, to);
        }
    }
}

#[inline(always)]
fn is_in_window(source: &impl Source, start: u64) -> bool {
    source.coarse_wall().wrapping_sub(start) < WINDOW.0
}

#[cfg(test)]
mod tests;
