//! The threads of one background slot or cache: starting them, running a fetch, shutting down.

use std::cell::Cell;
use std::io;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use crate::clock::Clock;
use crate::core::{Finished, Owner, Permit, Shutdown};
use crate::fetched::FetchResult;
use crate::sync::atomic::AtomicU32;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::thread::{self, Thread};
use crate::sync::{Condvar, Mutex, MutexGuard, thread_local};
use crate::time::Span;
use crate::util::lock;
use crate::{Attempt, BoxError, fork};

pub(crate) struct Workers {
    shutdown: AtomicU32,
    busy: Mutex<Busy>,
    one_ended: Condvar,
}

/// The threads that a shutdown waits for.
struct Busy {
    threads: Vec<ThreadId>,
    generation: u32,
}

/// `None` for a thread that has yet to start.
type ThreadId = Option<usize>;

/// Keeps one thread in [`Busy`].
pub(crate) struct Counted(Arc<Workers>, ThreadId);

impl Workers {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            shutdown: AtomicU32::new(Shutdown::No as u32),
            busy: Mutex::new(Busy { threads: Vec::new(), generation: 0 }),
            one_ended: Condvar::default(),
        })
    }

    /// Starts a thread that nobody joins. If that fails, `work` comes back unused.
    pub fn spawn<W: Send + 'static>(
        self: &Arc<Self>,
        work: W,
        body: impl FnOnce(W) + Send + 'static,
    ) -> Result<Thread, (W, io::Error)> {
        type Parcel<W> = std::sync::Mutex<Option<W>>;
        fn open<W>(parcel: &Parcel<W>) -> W {
            let mut parcel = parcel.lock().unwrap_or_else(PoisonError::into_inner);
            parcel.take().expect("either the thread or the failure to start it takes the work")
        }
        let ours = Arc::new(Parcel::new(Some(work)));
        let (theirs, starting) = (Arc::clone(&ours), self.count(None));
        let spawned = thread::Builder::new().name("freshslot".into()).spawn(move || {
            let _running = starting.on_this_thread();
            body(open(&theirs));
        });
        spawned.map(|handle| handle.thread().clone()).map_err(|cause| (open(&ours), cause))
    }

    /// Has a shutdown wait for this thread too, until the guard is dropped.
    pub fn count_this_thread(self: &Arc<Self>) -> Counted {
        self.count(this_thread())
    }

    fn count(self: &Arc<Self>, thread: ThreadId) -> Counted {
        self.busy().threads.push(thread);
        Counted(Arc::clone(self), thread)
    }

    pub fn includes_this_thread(&self) -> bool {
        self.busy().threads.contains(&this_thread())
    }

    /// A forked child has none of its parent's threads.
    fn busy(&self) -> MutexGuard<'_, Busy> {
        let (generation, mut busy) = (fork::generation(), lock(&self.busy));
        if std::mem::replace(&mut busy.generation, generation) != generation {
            busy.threads.clear();
        }
        busy
    }

    pub fn shutdown(&self) -> Shutdown {
        // Relaxed: after the write, `apply` takes and releases the lock under which this is read.
        [Shutdown::No, Shutdown::Draining, Shutdown::Done][self.shutdown.load(Relaxed) as usize]
    }

    /// Moves on to `stage`. `apply` must call [`core::apply_shutdown`](crate::core::apply_shutdown)
    /// for each value that has a fetch or a waiter.
    pub fn shut_down(&self, stage: Shutdown, apply: impl Fn()) {
        // Relaxed: see `shutdown`.
        self.shutdown.fetch_max(stage as u32, Relaxed);
        apply();
    }

    /// Lets no fetch start, waits for the other threads to end, and then cancels what is left.
    pub fn shut_down_within(&self, timeout: Duration, clock: &Clock, apply: impl Fn()) -> bool {
        self.shut_down(Shutdown::Draining, &apply);
        let ended = self.wait_for_others(Span::of(timeout), clock);
        // If only the calling fetcher is left, its value is still worth storing.
        if !(ended && self.includes_this_thread()) {
            self.shut_down(Shutdown::Done, apply);
        }
        ended
    }

    fn wait_for_others(&self, timeout: Span, clock: &Clock) -> bool {
        let deadlines = [clock, &Clock::System].map(|clock| (clock, clock.now() + timeout));
        let mut busy = self.busy();
        while busy.threads.iter().any(|&thread| thread != this_thread()) {
            let [ours, real] = deadlines.map(|(clock, deadline)| deadline - clock.now());
            if ours.min(real) == Span::ZERO {
                return false;
            }
            let woken = self.one_ended.wait_timeout(busy, clock.nap(ours.min(real)));
            busy = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
        true
    }
}

impl Counted {
    fn on_this_thread(mut self) -> Self {
        let mut busy = lock(&self.0.busy);
        if let Some(place) = busy.threads.iter_mut().find(|thread| **thread == self.1) {
            *place = this_thread();
        }
        drop(busy);
        self.1 = this_thread();
        self
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut busy = lock(&self.0.busy);
        if let Some(index) = busy.threads.iter().position(|&thread| thread == self.1) {
            busy.threads.swap_remove(index);
        }
        self.0.one_ended.notify_all();
    }
}

/// The address of a thread-local, which unlike `thread::current` works while the thread exits.
fn this_thread() -> ThreadId {
    thread_local! {
        static MARK: Cell<u8> = const { Cell::new(0) };
    }
    Some(MARK.with(|mark| mark.as_ptr().addr()))
}

/// Calls the fetcher of a started fetch. With no caller to panic at, a panic is a failure.
pub(crate) fn call<T>(
    permit: &Permit<T, impl Deref<Target: Owner<T> + Sized>>,
    fetcher: impl FnOnce(&Attempt<'_, T>) -> FetchResult<T>,
) -> Finished<T> {
    catch_unwind(AssertUnwindSafe(|| permit.call(fetcher))).unwrap_or_else(|panic| {
        // Only a literal is quoted: a formatted message could show a value.
        permit.outcome(Err(match panic.downcast_ref::<&'static str>() {
            Some(message) => format!("the fetcher panicked: {message}").into(),
            None => "the fetcher panicked".into(),
        }))
    })
}

/// Carries on after a panic in a hook or a `Drop`, which the panic hook has already reported.
pub(crate) fn ignore_panic(step: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(step));
}

pub(crate) fn no_thread(cause: &io::Error) -> BoxError {
    io::Error::new(cause.kind(), format!("could not start a background thread: {cause}")).into()
}
