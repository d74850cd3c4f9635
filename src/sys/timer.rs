//! The thread that waits for times to come. It only wakes wakers, and runs no fetcher or hook. A
//! waker that blocks would still stop it, and with it every alarm in the process.
//!
//! It starts with the first [alarm](super::alarm), and ends when the last one is cancelled.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::clock::Clock;
use super::panics::ignore_panic;
use super::sync::{Condvar, Mutex, lock, thread, wait};
use super::time::Time;

#[derive(Default)]
pub(super) struct Timer {
    alarms: Mutex<Alarms>,
    /// There is a new first sleeper, or no alarm is left.
    changed: Condvar,
}

#[derive(Default)]
struct Alarms {
    /// Every alarm that has not been cancelled, with its time in `sleepers`. One that has rung is
    /// still here, and keeps the thread, since most are soon set again.
    by_id: BTreeMap<u64, Time>,
    /// By the system's time at which to look at them, and their id.
    sleepers: BTreeMap<(Time, u64), Sleeper>,
    has_thread: bool,
}

/// A waker to be woken once `clock` shows `deadline`.
pub(super) struct Sleeper {
    pub clock: Clock,
    pub deadline: Time,
    pub waker: Waker,
}

impl Timer {
    /// Sets the alarm `id`, in place of what it was set to. It fails if the thread cannot start.
    pub fn set(self: &Arc<Self>, id: u64, sleeper: Sleeper) -> io::Result<()> {
        let mut alarms = lock(&self.alarms);
        if !alarms.has_thread {
            let timer = Arc::clone(self);
            thread::Builder::new().name("freshslot-timer".into()).spawn(move || timer.run())?;
            alarms.has_thread = true;
        }
        let replaced = alarms.remove(id);
        alarms.insert(id, sleeper);
        if alarms.sleepers.first_key_value().is_some_and(|(&(_, first), _)| first == id) {
            self.changed.notify_one();
        }
        // A waker's destructor is the runtime's code.
        drop((alarms, replaced));
        Ok(())
    }

    pub fn cancel(&self, id: u64) {
        let mut alarms = lock(&self.alarms);
        let cancelled = alarms.remove(id);
        if alarms.by_id.is_empty() {
            self.changed.notify_one();
        }
        drop((alarms, cancelled));
    }

    fn run(&self) {
        let mut alarms = lock(&self.alarms);
        while !alarms.by_id.is_empty() {
            let now = Clock::System.now();
            let Some(first) = alarms.sleepers.first_entry() else {
                alarms = wait(&self.changed, alarms, None);
                continue;
            };
            let &(time, id) = first.key();
            if now < time {
                alarms = wait(&self.changed, alarms, Some(Clock::System.nap(time - now)));
                continue;
            }
            let sleeper = first.remove();
            if sleeper.clock.now() < sleeper.deadline {
                alarms.insert(id, sleeper);
                // With enough manual clocks one is always next, and others need the lock too.
                alarms = wait(&self.changed, alarms, Some(Duration::ZERO));
                continue;
            }
            drop(alarms);
            ignore_panic(|| sleeper.wake());
            alarms = lock(&self.alarms);
        }
        // Finding no alarm and giving up the thread are one step, so none is left without it.
        alarms.has_thread = false;
    }
}

impl Sleeper {
    /// It takes the clock too, so that this is not dropped under the lock.
    fn wake(self) {
        self.waker.wake();
    }
}

impl Alarms {
    fn insert(&mut self, id: u64, sleeper: Sleeper) {
        let time = sleeper.clock.when_to_look_for(sleeper.deadline);
        self.by_id.insert(id, time);
        self.sleepers.insert((time, id), sleeper);
    }

    fn remove(&mut self, id: u64) -> Option<Sleeper> {
        let time = self.by_id.remove(&id)?;
        self.sleepers.remove(&(time, id))
    }
}
