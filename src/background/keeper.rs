//! The thread behind `keep_fresh`. It only keeps the time: each fetch still gets its own thread,
//! so a hung one does not stop it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use super::{Shared, worker};
use crate::clock::Clock;
use crate::machine::Host;
use crate::sync::thread::{self, Thread};
use crate::time::{Span, Time};
use crate::util::report;

/// The least real time between one fetch's end and the keeper's next.
const REST: Span = Span::millis(10);

pub(super) struct Keeper {
    thread: OnceLock<Thread>,
    started: AtomicBool,
    stopped: AtomicBool,
    rest_until: AtomicU64,
}

impl Keeper {
    pub fn new() -> Self {
        Self {
            thread: OnceLock::new(),
            started: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
            rest_until: AtomicU64::new(0),
        }
    }

    pub fn start<T: Send + Sync + 'static>(shared: &Arc<Shared<T>>) {
        // Relaxed, with no partner: the swap only picks one caller.
        if shared.keeper.started.swap(true, Relaxed) {
            return;
        }
        let for_thread = Arc::clone(shared);
        match worker::spawn(move || keep(&for_thread)) {
            // The thread may have gone to sleep on a change that could not yet wake it.
            Ok(thread) => shared.keeper.thread.get_or_init(|| thread).unpark(),
            Err(cause) => {
                report!(Error, "`keep_fresh` is off, and only reads will refresh: {cause}");
                // Relaxed: as above.
                shared.keeper.started.store(false, Relaxed);
                shared.slot.machine.nudge(&**shared, shared, false);
            }
        }
    }

    pub fn wake(&self) {
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    /// Ends the thread at its next wake-up.
    pub fn stop(&self) {
        // Relaxed: the `unpark` that follows releases it to the thread's `park`.
        self.stopped.store(true, Relaxed);
    }

    /// Notes that a fetch is starting or ending.
    pub fn rest(&self) {
        // Relaxed: the commit that ends the fetch releases it to `next_refresh`.
        self.rest_until.store((Clock::System.now() + REST).0, Relaxed);
    }
}

/// Sleeps with no lock held, so that a process can fork meanwhile.
fn keep<T: Send + Sync + 'static>(shared: &Arc<Shared<T>>) {
    let (keeper, machine) = (&shared.keeper, &shared.slot.machine);
    let clock = &shared.settings().clock;
    // Relaxed, twice: see `stop` and `rest`.
    while !keeper.stopped.load(Relaxed) {
        let due_in = machine.next_refresh() - clock.now();
        let rest = Time(keeper.rest_until.load(Relaxed)) - Clock::System.now();
        match due_in.max(rest) {
            Span::ZERO => {
                keeper.rest();
                worker::survive(|| machine.nudge(&**shared, shared, false));
            }
            left => thread::park_timeout(clock.nap(left)),
        }
    }
}
