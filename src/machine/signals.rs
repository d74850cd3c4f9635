//! The claim flag, and the rest of what a caller may know without the lock.

use super::plan::Pace;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicU32, AtomicU64};
use crate::sync::const_fn;
use crate::time::Time;

/// No claim can be won: a reader has won it and is on its way to the lock, or a change is being
/// published.
const CLAIMED: u64 = 1;
const RUNNING: u64 = 2;
const FAILING: u64 = 4;
const VERSION_SHIFT: u32 = 3;

/// Only [`claim`](Self::claim) writes here without the lock.
///
/// A reader may see a word together with newer fields. That can make it serve a usable value a
/// moment longer, but its claim then fails. And whoever takes the lock acts only if the version
/// that it saw still stands.
pub(super) struct Signals {
    /// The flags above, under a version that counts changes.
    word: AtomicU64,
    hold: AtomicU64,
    early: AtomicU64,
    failures: AtomicU32,
}

/// One reading of the word.
#[derive(Clone, Copy)]
pub(super) struct Stamp(u64);

impl Stamp {
    pub fn version(self) -> u64 {
        self.0 >> VERSION_SHIFT
    }
}

impl Signals {
    const_fn! {
        pub fn new() -> Self {
            Self {
                word: AtomicU64::new(0),
                hold: AtomicU64::new(0),
                early: AtomicU64::new(0),
                failures: AtomicU32::new(0),
            }
        }
    }

    /// Call this before loading the value.
    pub fn read(&self) -> (Stamp, Pace) {
        // Acquire: pairs with the word's Release in `publish`. The fields below and the value are
        // then at least as new as this word, so nobody claims a new version over an old value.
        let word = self.word.load(Acquire);
        let pace = Pace {
            running: word & RUNNING != 0,
            failing: word & FAILING != 0,
            // Acquire: pairs with each field's Release in `publish`. If a field is newer than the
            // word, `claim` then finds the word changed.
            failures: self.failures.load(Acquire),
            hold: Time(self.hold.load(Acquire)),
            early: Time(self.early.load(Acquire)),
        };
        (Stamp(word), pace)
    }

    /// Elects one of the readers that saw `seen`. The others write nothing, or fail one
    /// compare-and-swap, and none of them takes the lock.
    pub fn claim(&self, Stamp(seen): Stamp) -> bool {
        // Relaxed: the winner takes the lock next, whose last release is its partner.
        seen & CLAIMED == 0
            && (self.word.compare_exchange(seen, seen | CLAIMED, Relaxed, Relaxed)).is_ok()
    }

    /// Makes a change known, and voids any claim on an earlier version. Needs the lock.
    pub fn publish(&self, version: u64, pace: &Pace) {
        // Relaxed: ordered by the Releases below.
        self.word.fetch_or(CLAIMED, Relaxed);
        // Release: pairs with each field's Acquire in `read`.
        self.failures.store(pace.failures, Release);
        self.hold.store(pace.hold.0, Release);
        self.early.store(pace.early.0, Release);
        let flags = u64::from(pace.running) * RUNNING + u64::from(pace.failing) * FAILING;
        // Release: pairs with the word's Acquire in `read`.
        self.word.store((version << VERSION_SHIFT) + flags, Release);
    }
}
