//! A slot with its fetcher: what the handles of a background slot share with its threads or task.

use std::io;
use std::sync::Arc;

#[cfg(feature = "async")]
use super::inbox::Inbox;
use super::keep_fresh::KeepFresh;
use crate::core::entry::Entry;
use crate::core::event::Event;
use crate::core::settings::Settings;
use crate::core::{self, Finished, Inner, Outcome, Owner, Permit};
use crate::driver::background;
use crate::fetched::FetchResult;
use crate::sys::pool::{NO_CAP, Pool, Shutdown, Worker};
use crate::sys::sync::{ArcSwapOption, Mutex};
use crate::sys::time::Time;
use crate::{Attempt, Slot};

type Fetcher<T> = Arc<dyn Fn(&Attempt<'_, T>) -> FetchResult<T> + Send + Sync>;

/// A thread's job.
type Run<T> = fn(OwnedPermit<T>, Result<Worker<'_>, &io::Error>, &Fetcher<T>);

/// The pool's one lane. It needs no cap, since the core allows one fetch at a time.
const LANE: usize = 0;

pub(super) type OwnedPermit<T> = Permit<T, Arc<Refresher<T>>>;

/// Where the fetches run.
pub(super) enum Executor<T> {
    Threads(Fetcher<T>),
    /// The task has the fetcher.
    #[cfg(feature = "async")]
    Task(Arc<Inbox<OwnedPermit<T>>>),
}

pub(super) struct Refresher<T> {
    pub slot: Slot<T>,
    /// With a task it starts no thread, and only keeps track of a shutdown.
    pub pool: Arc<Pool>,
    executor: Executor<T>,
    keep_fresh: KeepFresh,
}

impl<T> Refresher<T> {
    pub fn new(slot: Slot<T>, executor: Executor<T>) -> Arc<Self> {
        let pool = Pool::new("freshslot", slot.settings().clock.clone(), &[NO_CAP]);
        Arc::new(Self { slot, pool, executor, keep_fresh: KeepFresh::default() })
    }

    /// Whether the caller is the task, which could never get to a fetch that it waited for.
    pub fn is_called_by_its_task(&self) -> bool {
        !matches!(self.executor, Executor::Threads(_)) && self.pool.owns_this_thread()
    }

    pub fn reset(&self) {
        self.keep_fresh.forget_interval();
        core::reset(self);
    }

    pub fn shut_down(&self) {
        self.pool.shut_down(Shutdown::Done, || core::apply_shutdown(self));
    }
}

impl<T: Send + Sync + 'static> Refresher<T> {
    pub fn trigger(self: &Arc<Self>) {
        if let Some(permit) = core::trigger(&**self, true) {
            self.submit(permit);
        }
    }

    /// Sends a queued fetch to a thread, or to the task.
    pub fn submit(self: &Arc<Self>, permit: Permit<T, &Self>) {
        self.send(permit.with_owner(Arc::clone(self)), run);
    }

    fn send(self: &Arc<Self>, permit: OwnedPermit<T>, run: Run<T>) {
        match &self.executor {
            Executor::Threads(fetcher) => {
                let fetcher = Arc::clone(fetcher);
                let job =
                    move |worker: Result<Worker<'_>, &io::Error>| run(permit, worker, &fetcher);
                self.pool.submit(LANE, job);
            }
            #[cfg(feature = "async")]
            Executor::Task(inbox) => {
                // A permit that `set` has made void may get here after the next, and displace it.
                let mut next = Some(permit);
                while let Some(permit) = next.filter(Permit::is_queued) {
                    next = inbox.put(permit);
                }
                // The task may have gone before this came, and the permit keeps the slot alive.
                if self.shutdown() != Shutdown::No {
                    drop(inbox.take());
                }
            }
        }
    }

    pub fn keep_fresh(self: &Arc<Self>) {
        let waker = match &self.executor {
            Executor::Threads(fetcher) => {
                let (this, fetcher) = (Arc::downgrade(self), Arc::downgrade(fetcher));
                self.pool.waker(LANE, move |worker| {
                    let permit = this.upgrade().and_then(|this| this.due_fetch());
                    if let Some((permit, fetcher)) = permit.zip(fetcher.upgrade()) {
                        run_for_keep_fresh(permit, worker, &fetcher);
                    }
                })
            }
            #[cfg(feature = "async")]
            Executor::Task(inbox) => Arc::clone(inbox).into(),
        };
        self.keep_fresh.turn_on(waker, !matches!(self.executor, Executor::Threads(_)));
        self.submit_due_fetch();
    }

    /// Sends off the fetch that `keep_fresh` wants now, if there is one.
    pub fn submit_due_fetch(self: &Arc<Self>) {
        if let Some(permit) = self.due_fetch() {
            self.send(permit, run_for_keep_fresh);
        }
    }

    /// Queues the fetch that `keep_fresh` wants now, if there is one.
    pub fn due_fetch(self: &Arc<Self>) -> Option<OwnedPermit<T>> {
        let permit = self.keep_fresh.is_due(&**self).then(|| core::trigger(&**self, false))??;
        Some(permit.with_owner(Arc::clone(self)))
    }

    pub fn finish(&self, permit: OwnedPermit<T>, finished: Finished<T>) {
        if !permit.is_recheck() {
            let is_good = matches!(finished.outcome, Outcome::Value(_));
            self.keep_fresh.fetch_ended(is_good, self.settings());
        }
        permit.finish(finished);
    }
}

fn run<T: Send + Sync + 'static>(
    permit: OwnedPermit<T>,
    worker: Result<Worker<'_>, &io::Error>,
    fetcher: &Fetcher<T>,
) {
    let Some(permit) = permit.start() else { return };
    let finished = background::call(&permit, worker, 0, &**fetcher);
    Arc::clone(permit.owner()).finish(permit, finished);
}

/// As [`run`], but the lack of a thread is no failure if the timer will try again. Dropping the
/// permit then leaves the fetch due, and the timer's job waits for a thread.
fn run_for_keep_fresh<T: Send + Sync + 'static>(
    permit: OwnedPermit<T>,
    worker: Result<Worker<'_>, &io::Error>,
    fetcher: &Fetcher<T>,
) {
    if worker.is_ok() || !permit.owner().keep_fresh.can_wait_for_thread() {
        run(permit, worker, fetcher);
    }
}

impl<T> Owner<T> for Refresher<T> {
    #[inline]
    fn settings(&self) -> &Settings {
        self.slot.settings()
    }

    #[inline]
    fn entry(&self) -> Option<&ArcSwapOption<Entry<T>>> {
        self.slot.entry()
    }

    fn swap_entry(&self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>> {
        self.slot.swap_entry(new)
    }

    fn inner(&self) -> &Mutex<Inner<T>> {
        self.slot.inner()
    }

    fn shutdown(&self) -> Shutdown {
        self.pool.shutdown()
    }

    fn fallback(&self) -> Option<fn() -> T> {
        self.slot.fallback()
    }

    fn keeps_fresh_from(&self) -> Option<Time> {
        self.keep_fresh.interval_ends()
    }

    fn on_transition(&self) {
        self.keep_fresh.set_alarm(self);
        #[cfg(feature = "async")]
        match &self.executor {
            Executor::Task(inbox) if self.shutdown() != Shutdown::No => inbox.wake_task(),
            _ => {}
        }
    }

    fn on_event(&self, event: &Event<T>) {
        // A caller may be the first to find a fetch overdue, but the hook belongs in the task.
        #[cfg(feature = "async")]
        if let (Executor::Task(inbox), Event::Failed { error, in_a_row, .. }) =
            (&self.executor, event)
        {
            if !self.is_called_by_its_task() {
                return inbox.put_failure(error.clone(), *in_a_row);
            }
        }
        // A thread that is in `on_change` may be left the last fetched value to report too.
        if matches!(event, Event::Stored { .. }) && self.slot.has_change_hook() {
            self.pool.track().on_this_thread(|| self.slot.on_event(event));
        } else {
            self.slot.on_event(event);
        }
    }
}
