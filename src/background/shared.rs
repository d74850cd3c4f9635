//! What a background slot's handles and threads share.

use std::sync::Arc;

use super::keep_fresh::Scheduler;
use super::workers::{self, Workers, ignore_panic};
use crate::core::{self, Inner, Outcome, Owner, Permit, Shutdown};
use crate::entry::Entry;
use crate::event::Event;
use crate::fetched::FetchResult;
use crate::observe::report;
use crate::settings::Settings;
use crate::sync::{ArcSwapOption, Mutex};
use crate::{Attempt, Slot};

type Fetcher<T> = Box<dyn Fn(&Attempt<'_, T>) -> FetchResult<T> + Send + Sync>;

pub(super) struct Shared<T> {
    pub slot: Slot<T>,
    pub workers: Arc<Workers>,
    fetcher: Fetcher<T>,
    scheduler: Scheduler,
}

impl<T> Shared<T> {
    pub fn new(slot: Slot<T>, fetcher: Fetcher<T>) -> Arc<Self> {
        Arc::new(Self { slot, workers: Workers::new(), fetcher, scheduler: Scheduler::default() })
    }

    pub fn shut_down(&self) {
        self.workers.shut_down(Shutdown::Done, || core::apply_shutdown(self));
    }
}

impl<T: Send + Sync + 'static> Shared<T> {
    pub fn trigger(self: &Arc<Self>, forced: bool) {
        if let Some(permit) = core::trigger(&**self, forced) {
            self.spawn(permit);
        }
    }

    /// Gives a queued fetch a thread of its own.
    pub fn spawn(self: &Arc<Self>, permit: Permit<T, &Self>) {
        let permit = permit.with_owner(Arc::clone(self));
        let body = |permit: Permit<T, Arc<Self>>| {
            let shared = Arc::clone(permit.owner());
            shared.run(permit, &shared.fetcher);
        };
        if let Err((permit, cause)) = self.workers.spawn(permit, body) {
            self.run(permit, |_| Err(workers::no_thread(&cause)));
        }
    }

    fn run(
        &self,
        permit: Permit<T, Arc<Self>>,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> FetchResult<T>,
    ) {
        ignore_panic(|| {
            let Some(permit) = permit.start() else { return };
            let finished = workers::call(&permit, fetcher);
            if !permit.attempt().context.flight.is_check() {
                let is_good = matches!(finished.outcome, Outcome::Value { .. });
                self.scheduler.fetch_ended(is_good, self.settings());
            }
            permit.finish(finished);
        });
    }

    pub fn keep_fresh(self: &Arc<Self>) {
        let body = |shared: Arc<Self>| {
            shared.scheduler.run(&*shared, || ignore_panic(|| shared.trigger(false)));
        };
        let spawn = || self.workers.spawn(Arc::clone(self), body).map_err(|(_, cause)| cause);
        if let Err(cause) = self.scheduler.start(spawn) {
            let name = self.settings().name::<T>();
            report!(Error, "`keep_fresh` is off for {name}, and only reads will refresh: {cause}");
            self.trigger(false);
        }
    }
}

impl<T> Owner<T> for Shared<T> {
    #[inline]
    fn settings(&self) -> &Settings {
        self.slot.settings()
    }

    #[inline]
    fn entry(&self) -> &ArcSwapOption<Entry<T>> {
        self.slot.entry()
    }

    fn inner(&self) -> &Mutex<Inner<T>> {
        self.slot.inner()
    }

    fn shutdown(&self) -> Shutdown {
        self.workers.shutdown()
    }

    fn on_transition(&self) {
        self.scheduler.wake();
    }

    fn on_event(&self, event: &Event<T>) {
        // A thread that is in `on_change` may be left the last fetched value to report too.
        let reports = matches!(event, Event::Stored { .. }) && self.slot.has_change_hook();
        let _counted = reports.then(|| self.workers.count_this_thread());
        self.slot.on_event(event);
    }
}
