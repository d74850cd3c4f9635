//! The thread behind `keep_fresh`. It only keeps the time: each fetch still gets its own thread,
//! so a hung one does not stop it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, mem};

use super::workers::ignore_panic;
use crate::Snapshot;
use crate::clock::Clock;
use crate::core::{self, Owner, Shutdown};
use crate::fork;
use crate::settings::Settings;
use crate::sync::thread::{self, Thread};
use crate::time::{Span, Time};

/// The least real time between one fetch's end and the start of the next.
const MIN_GAP: Span = Span::millis(10);

#[derive(Default)]
pub(super) struct Scheduler {
    thread: Mutex<Started>,
    /// The time of the next refresh may have moved.
    changed: AtomicBool,
    /// When [`MIN_GAP`] ends, by the system's clock.
    gap_ends: AtomicU64,
    /// When the `min_interval` after a good fetch ends, by the slot's clock.
    interval_ends: AtomicU64,
}

#[derive(Default)]
struct Started {
    /// The [`fork::generation`] that has the thread, or zero.
    generation: u32,
    thread: Option<Thread>,
}

impl Scheduler {
    /// Starts the thread by `spawn`, unless this process has it.
    pub fn start(&self, spawn: impl FnOnce() -> io::Result<Thread>) -> io::Result<()> {
        let generation = fork::generation();
        if mem::replace(&mut self.started().generation, generation) != generation {
            let thread = spawn().inspect_err(|_| self.started().generation = 0)?;
            self.started().thread = Some(thread);
            // It may have gone to sleep on a change that could not yet wake it.
            self.wake();
        }
        Ok(())
    }

    /// The thread. While nothing changes it takes no lock, so that a process can fork meanwhile.
    pub fn run<T>(&self, owner: &impl Owner<T>, trigger: impl Fn()) {
        let clock = &owner.settings().clock;
        let mut due = core::next_refresh(owner);
        // Relaxed, three times: see `wake` and `fetch_ended`.
        while owner.shutdown() == Shutdown::No {
            if self.changed.swap(false, Relaxed) {
                due = core::next_refresh(owner);
            }
            let gap = Time(self.gap_ends.load(Relaxed)) - Clock::System.now();
            // `min_interval` never holds back the fetch that follows `reject` or `invalidate`, nor
            // a check of a value that is not due.
            let now = clock.now();
            let mut allowed = Time::ZERO;
            // This thread may turn out to be the one that drops the value.
            ignore_panic(|| {
                if core::peek(owner.entry()).is_some_and(|it| now >= Snapshot::entry(&it).times.due)
                {
                    allowed = Time(self.interval_ends.load(Relaxed));
                }
            });
            match (due.max(allowed) - now).max(gap) {
                Span::ZERO => {
                    self.start_gap();
                    trigger();
                    due = core::next_refresh(owner);
                }
                left => thread::park_timeout(clock.nap(left)),
            }
        }
    }

    pub fn wake(&self) {
        // Relaxed: `unpark` releases it to the thread's `park`.
        self.changed.store(true, Relaxed);
        let thread = self.started().thread.clone();
        thread.inspect(Thread::unpark);
    }

    /// Notes that a fetcher has returned.
    pub fn fetch_ended(&self, is_good: bool, Settings { clock, policy, .. }: &Settings) {
        let interval_ends = if is_good { clock.now() + policy.min_interval } else { Time::ZERO };
        // Relaxed: the unlock that ends the fetch releases it to `next_refresh`.
        self.interval_ends.store(interval_ends.0, Relaxed);
        self.start_gap();
    }

    fn start_gap(&self) {
        // Relaxed: as in `fetch_ended`.
        self.gap_ends.store((Clock::System.now() + MIN_GAP).0, Relaxed);
    }

    fn started(&self) -> MutexGuard<'_, Started> {
        self.thread.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
