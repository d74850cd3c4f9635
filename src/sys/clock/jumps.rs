//! Where the system's timeline has jumped. Only the shared layer asks.
//!
//! The timeline jumps when the wall clock gets ahead of the steady clock. That is either a step of
//! the wall clock, in which no time has passed, or a suspend that the steady clock did not count,
//! such as that of a virtual machine. A slot takes each jump for a suspend, which can only bring an
//! expiry sooner. A layer compares this host's times with a store's, so it needs both readings.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::sys::time::{Span, Time};

const REMEMBERED: usize = 32;
/// Anything shorter is taken for drift between the two clocks.
const SHORTEST: Span = Span::millis(10);

/// A read of a slot may notice a jump, so this takes no lock. Each Acquire here pairs with the
/// Release of the same word in [`note`](Self::note).
pub(super) struct Jumps {
    count: AtomicUsize,
    /// A ring of the times from which and to which the timeline has jumped. They do not overlap.
    gaps: [[AtomicU64; 2]; REMEMBERED],
}

impl Jumps {
    pub const fn new() -> Self {
        Self {
            count: AtomicUsize::new(0),
            gaps: [const { [const { AtomicU64::new(0) }; 2] }; REMEMBERED],
        }
    }

    /// It comes before the timeline shows `to`. Threads that notice one jump together write much
    /// the same times to the same place.
    pub fn note(&self, from: Time, to: Time) {
        let count = self.count.load(Acquire);
        let from = from.max(self.gap(count + REMEMBERED - 1)[1]);
        if to - from >= SHORTEST {
            // The start goes first, so that a gap which is half written is empty.
            let [start, end] = &self.gaps[count % REMEMBERED];
            start.store(from.0, Release);
            end.store(to.0, Release);
            self.count.fetch_max(count + 1, Release);
        }
    }

    /// How much of the timeline between `from` and `to` was jumped over. All that came before the
    /// oldest jump in the ring may have been, and so it counts too.
    pub fn between(&self, from: Time, to: Time) -> Span {
        let count = self.count.load(Acquire);
        let forgotten = [Time::ZERO, self.gap(count)[1]];
        let gaps = (1..=count.min(REMEMBERED - 1)).map(|back| self.gap(count - back));
        let overlaps = gaps.chain([forgotten]).map(|[start, end]| end.min(to) - start.max(from));
        Span(overlaps.fold(0, |sum, it| it.0.saturating_add(sum))).min(to - from)
    }

    fn gap(&self, number: usize) -> [Time; 2] {
        let [start, end] = &self.gaps[number % REMEMBERED];
        let end = Time(end.load(Acquire));
        [Time(start.load(Acquire)), end]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(number: u64) -> Time {
        Time::ZERO + Span::millis(1000 * number)
    }

    #[test]
    fn each_jump_counts_once_and_so_does_all_before_those_that_are_remembered() {
        let jumps = Jumps::new();
        let seconds = |from, to| jumps.between(second(from), second(to)).duration().as_secs();
        assert_eq!(seconds(0, 100), 0);
        for _thread in 0..100 {
            jumps.note(second(10), second(13));
        }
        assert_eq!(
            [seconds(0, 100), seconds(0, 10), seconds(13, 100), seconds(12, 11)],
            [3, 0, 0, 0]
        );

        (2..32).for_each(|number| jumps.note(second(10 * number), second(10 * number + 3)));
        assert_eq!(seconds(0, 1000), 3 * 31);
        jumps.note(second(320), second(323));
        assert_eq!([seconds(0, 1000), seconds(13, 1000)], [13 + 3 * 31, 3 * 31]);
    }
}
