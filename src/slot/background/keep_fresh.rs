//! The timing of `keep_fresh`. It has no thread: an alarm rings when the next refresh is due.

use std::task::Waker;

use crate::core::observe::report;
use crate::core::settings::Settings;
use crate::core::{self, Owner};
use crate::sys::alarm::Alarm;
use crate::sys::clock::Clock;
use crate::sys::pool::Shutdown;
use crate::sys::process::PerProcess;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::{Span, Time};

/// The least real time between one fetch's end and the start of the next.
const MIN_GAP: Span = Span::millis(10);

/// Its lock is taken before the slot's, so that the last to read the slot sets the alarm.
#[derive(Default)]
pub(super) struct KeepFresh(PerProcess<Mutex<Timing>>);

#[derive(Default)]
struct Timing {
    /// Leads to a call of [`KeepFresh::is_due`]. It is `None` while `keep_fresh` is off.
    waker: Option<Waker>,
    /// The waker is a task's, and not a pool's.
    wakes_task: bool,
    alarm: Alarm,
    /// The last attempt to set the alarm found a timer.
    has_timer: bool,
    /// When [`MIN_GAP`] ends, by the system's clock.
    gap_ends: Time,
    /// When the `min_interval` after a good fetch ends, by the slot's clock.
    interval_ends: Time,
}

impl KeepFresh {
    pub fn turn_on(&self, waker: Waker, wakes_task: bool) {
        let mut timing = lock(self.0.get());
        (timing.waker, timing.wakes_task) = (Some(waker), wakes_task);
    }

    /// Whether to trigger a refresh now. Either way, the alarm is set for the next time to ask.
    pub fn is_due<T>(&self, owner: &impl Owner<T>) -> bool {
        let mut timing = lock(self.0.get());
        let is_due = timing.next(owner).is_some_and(|(clock, time)| !clock.is_before(time));
        if is_due {
            timing.gap_ends = Clock::System.now() + MIN_GAP;
        }
        drop(timing);
        self.set_alarm(owner);
        is_due
    }

    /// Follows each change that may have moved the next refresh.
    pub fn set_alarm<T>(&self, owner: &impl Owner<T>) {
        let mut guard = lock(self.0.get());
        let timing = &mut *guard;
        let Some(((clock, time), waker)) = timing.next(owner).zip(timing.waker.as_ref()) else {
            return timing.alarm.cancel();
        };
        let (clock, time) =
            if timing.wakes_task { clock.alarm_for_task(time) } else { (clock, time) };
        let result = timing.alarm.set(clock, time, waker);
        timing.has_timer = result.is_ok();
        if let Err(cause) = result {
            drop(guard);
            let name = owner.settings().name::<T>();
            report!(Error, "`keep_fresh` is off for {name}, until a read refreshes it: {cause}");
        }
    }

    /// Whether there is a timer to try again, and a thread may yet start.
    pub fn can_wait_for_thread(&self) -> bool {
        crate::sys::HAS_THREADS && lock(self.0.get()).has_timer
    }

    /// When the `min_interval` after a good fetch ends, or `None` while `keep_fresh` is off.
    pub fn interval_ends(&self) -> Option<Time> {
        let timing = lock(self.0.get());
        timing.waker.is_some().then_some(timing.interval_ends)
    }

    pub fn forget_interval(&self) {
        lock(self.0.get()).interval_ends = Time::ZERO;
    }

    /// Notes that a fetcher has returned.
    pub fn fetch_ended(&self, is_good: bool, Settings { clock, policy, .. }: &Settings) {
        let mut timing = lock(self.0.get());
        timing.interval_ends = if is_good { clock.now() + policy.min_interval } else { Time::ZERO };
        timing.gap_ends = Clock::System.now() + MIN_GAP;
    }
}

impl Timing {
    /// The later of the next refresh and the end of the gap, with the clock that it goes by.
    fn next<'a, T>(&self, owner: &'a impl Owner<T>) -> Option<(&'a Clock, Time)> {
        if self.waker.is_none() || owner.shutdown() != Shutdown::No {
            return None;
        }
        let (clock, due) = (&owner.settings().clock, core::next_refresh(owner, self.interval_ends));
        let waits_for_gap = self.gap_ends - Clock::System.now() > due - clock.now();
        Some(if waits_for_gap { (&Clock::System, self.gap_ends) } else { (clock, due) })
    }
}
