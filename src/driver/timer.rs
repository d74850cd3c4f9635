//! Timeouts for tasks, with no runtime: one thread for the process, started when first needed. The
//! loom build swaps this file for `loom-tests/stand_in/timer.rs`.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{mem, thread};

use crate::fork;
use crate::observe::report;
use crate::util::Panics;

/// When a timer is due, and a number that sets it apart from others.
type Key = (Instant, u64);

struct Timers {
    wakers: BTreeMap<Key, Waker>,
    next_id: u64,
    /// The [`fork::generation`] in which the thread was started, or zero.
    thread_in: u32,
    /// The failure to start it has been logged.
    warned: bool,
}

static TIMERS: Mutex<Timers> =
    Mutex::new(Timers { wakers: BTreeMap::new(), next_id: 0, thread_in: 0, warned: false });
static EARLIER: Condvar = Condvar::new();

fn timers() -> MutexGuard<'static, Timers> {
    TIMERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Wakes one task once. Dropping it leaves nothing behind.
pub(crate) struct Timer(Option<Key>);

impl Timer {
    pub fn new() -> Self {
        Self(None)
    }

    /// Wakes `waker` after `timeout`, if there is one, in place of what was set before.
    pub fn set(&mut self, timeout: Option<Duration>, waker: &Waker) {
        self.cancel();
        let Some(due) = timeout.and_then(|timeout| Instant::now().checked_add(timeout)) else {
            return;
        };
        start_thread();
        let (waker, mut timers) = (waker.clone(), timers());
        if timers.thread_in == 0 {
            drop(timers);
            // Being polled without pause is costly, but a timeout that never came would be wrong.
            return waker.wake();
        }
        let key = *self.0.insert((due, timers.next_id));
        timers.next_id += 1;
        if timers.wakers.first_key_value().is_none_or(|(first, _)| key < *first) {
            EARLIER.notify_one();
        }
        timers.wakers.insert(key, waker);
    }

    fn cancel(&mut self) {
        // The waker is dropped after the unlock.
        drop(self.0.take().and_then(|key| timers().wakers.remove(&key)));
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// Starts the thread, unless this process has it.
fn start_thread() {
    let (generation, mut timers) = (fork::generation(), timers());
    if timers.thread_in == generation {
        return;
    }
    // In a forked child these are the parent's.
    mem::forget(mem::take(&mut timers.wakers));
    timers.thread_in = generation;
    drop(timers);

    let Err(cause) = thread::Builder::new().name("freshslot-timer".into()).spawn(run) else {
        return;
    };
    let mut timers = self::timers();
    timers.thread_in = 0;
    let (stranded, warned) =
        (mem::take(&mut timers.wakers), mem::replace(&mut timers.warned, true));
    drop(timers);
    stranded.into_values().for_each(Waker::wake);
    if !warned {
        report!(Error, "could not start the timer thread, so tasks that wait will spin: {cause}");
    }
}

fn run() {
    let mut timers = timers();
    loop {
        let now = Instant::now();
        timers = match timers.wakers.first_entry() {
            None => EARLIER.wait(timers).unwrap_or_else(PoisonError::into_inner),
            Some(first) if first.key().0 > now => {
                let left = first.key().0 - now;
                EARLIER.wait_timeout(timers, left).unwrap_or_else(PoisonError::into_inner).0
            }
            Some(first) => {
                let waker = first.remove();
                drop(timers);
                Panics::default().catch(|| waker.wake());
                self::timers()
            }
        };
    }
}
