//! The one way to change what the lock guards.

use std::sync::Arc;
use std::task::Waker;

use super::activity::{Activity, Priority};
use super::entry::{Entry, Schedule};
use super::event::{Event, Removal};
use super::flight::Flight;
use super::hit::peek;
use super::inner::Inner;
use super::observe;
use super::owner::{Owner, held};
use super::pause::Pause;
use super::settings::Settings;
use super::waiters::{Delivery, WaiterId};
use crate::sys::panics::Panics;
use crate::sys::pool::Shutdown;
use crate::sys::process;
use crate::sys::sync::lock;
use crate::sys::time::Time;
use crate::{Error, Snapshot};

/// One value's state while the lock is held.
pub(super) struct Locked<'a, T> {
    pub inner: &'a mut Inner<T>,
    pub owner: &'a dyn Owner<T>,
    pub settings: &'a Settings,
    pub shutdown: Shutdown,
    /// What readers get once this change is published.
    held: Option<Arc<Entry<T>>>,
    replaced: bool,
    pub effects: &'a mut Effects<T>,
}

/// What may run user code, and so waits for the unlock.
pub(super) struct Effects<T> {
    /// The waiters must decide again.
    pub wake: bool,
    /// The fetch that this change has queued. Its permit has yet to leave this thread, so code that
    /// runs here must not wait for it.
    pub queued: Option<Arc<Flight>>,
    /// Most changes have three events at most, which need no allocation.
    events: [Option<Event<T>>; 3],
    more_events: Vec<Event<T>>,
    /// These are only to be dropped.
    pub old_entries: Vec<Arc<Entry<T>>>,
    pub old_errors: Vec<Error>,
    pub old_deliveries: Vec<Delivery<T>>,
    pub old_waker: Option<Waker>,
}

/// Makes one change: lock, `change`, publish, unlock, wake, report, drop. `change` runs no user
/// code, so it must drop no value, error or waker.
pub(super) fn update<T, R>(
    owner: &impl Owner<T>,
    change: impl FnOnce(&mut Locked<'_, T>) -> R,
) -> R {
    let mut effects = Effects::new();
    let mut inner = lock(owner.inner());
    inner.shutdown = inner.shutdown.max(owner.shutdown());
    let mut locked = Locked {
        shutdown: inner.shutdown,
        inner: &mut inner,
        owner,
        settings: owner.settings(),
        held: held(owner),
        replaced: false,
        effects: &mut effects,
    };
    let result = change(&mut locked);
    let replaced = locked.publish();
    let wakers = if effects.wake { inner.waiters.take_wakers() } else { Vec::new() };
    drop(inner);
    effects.run(owner, wakers);
    // A panic in a destructor after the return would leak `result`, which may be a permit.
    drop((effects, replaced));
    result
}

/// Tells the sinks and the owner. No lock is held.
pub(super) fn emit<T>(owner: &dyn Owner<T>, event: &Event<T>) {
    observe::event(owner.settings().name::<T>(), event);
    owner.on_event(event);
}

impl<T> Locked<'_, T> {
    pub fn held(&self) -> Option<&Arc<Entry<T>>> {
        self.held.as_ref()
    }

    /// The held value, or else the rejected one.
    pub fn previous(&self) -> Option<&Arc<Entry<T>>> {
        self.held().or(self.inner.rejected.as_ref())
    }

    /// Changes what readers get, and gives what they got before.
    pub fn replace(&mut self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>> {
        self.replaced |= self.held.is_some() || new.is_some();
        self.effects.wake = true;
        std::mem::replace(&mut self.held, new)
    }

    /// Takes the held or rejected value away.
    pub fn take_previous(&mut self) -> Option<Arc<Entry<T>>> {
        self.refuse_rejected_record(None);
        self.replace(None).or(self.inner.rejected.take())
    }

    /// Stores a good value, which ends any run of failures.
    pub fn store(&mut self, new: &Arc<Entry<T>>) {
        self.replace_previous(new);
        (self.inner.failures.failing, self.inner.failures.logged) = (false, false);
        self.clear_backoff();
    }

    /// Puts a value in place of the held or rejected one, and reports both.
    pub fn replace_previous(&mut self, new: &Arc<Entry<T>>) {
        self.inner.is_discarded = false;
        self.refuse_rejected_record(Some(new));
        match self.replace(None).or(self.inner.rejected.take()) {
            // Its value lives on in `new`, so nothing of the user's is dropped here.
            Some(renewed) if renewed.has_value_of(new) => {}
            old => {
                if let Some(entry) = old {
                    self.report(Event::Removed { entry, cause: Removal::Replaced });
                }
                self.inner.stored += 1;
                self.report(Event::Stored { entry: Arc::clone(new), sequence: self.inner.stored });
            }
        }
        self.replace(Some(Arc::clone(new)));
    }

    /// Drops the held or rejected value. Only a fetch that begins from now on will do.
    pub fn discard(&mut self) {
        if let Some(entry) = self.take_previous() {
            self.report(Event::Removed { entry, cause: Removal::Invalidated });
        }
        self.inner.is_discarded = true;
        self.refuse_earlier_records();
    }

    pub fn clear_backoff(&mut self) {
        self.inner.pause = Pause::None;
        self.tell_layer_of_end_of_pause();
        self.inner.failures.consecutive = 0;
        self.effects.old_errors.extend(self.inner.failures.last.take());
        self.effects.wake = true;
    }

    /// Hands a result to the waiters before `end`.
    pub fn deliver(&mut self, end: WaiterId, delivery: impl Fn(WaiterId) -> Delivery<T>) {
        self.inner.waiters.deliver(end, delivery, &mut self.effects.old_deliveries);
        self.effects.wake = true;
    }

    pub fn report(&mut self, event: Event<T>) {
        match self.effects.events.iter_mut().find(|place| place.is_none()) {
            Some(place) => *place = Some(event),
            None => self.effects.more_events.push(event),
        }
    }

    /// In a forked child, forgets the parent's fetch and waiters, whose threads do not exist here.
    /// It comes before anything that starts a fetch, waits for one or tells of one.
    pub fn notice_fork(&mut self) {
        let generation = process::generation();
        if std::mem::replace(&mut self.inner.generation, generation) != generation {
            self.inner.waiters.forget_all();
            // If the fetcher itself has forked, it lives on.
            if self.inner.activity.fetch().is_some_and(|fetch| !fetch.flight.encloses_caller()) {
                self.inner.activity.forget_fetch();
            }
        }
    }

    /// As [`notice_fork`](Self::notice_fork), for a change that starts nothing.
    pub fn notice_fork_if_busy(&mut self) {
        if self.inner.activity.fetch().is_some() || !self.inner.waiters.is_empty() {
            self.notice_fork();
        }
    }

    /// Until when a call that will not wait has nothing to start, and nothing to abandon.
    pub fn busy_until(&self) -> Time {
        match self.shutdown {
            Shutdown::No => self.inner.activity.abandon_at().unwrap_or(self.inner.pause.until()),
            _ => Time::NEVER,
        }
    }

    pub fn schedule(&self) -> Schedule {
        let Inner { activity, failures, next_early, .. } = &*self.inner;
        let held = self.held().filter(|_| activity.fetch().is_none());
        let schedule = Schedule::new(held.map(|held| &held.times), self.busy_until(), *next_early);
        Schedule {
            refresh_at: schedule.refresh_at.min(self.next_check()),
            fetching: self.shutdown == Shutdown::No && activity.fetch().is_some(),
            failing: failures.failing,
            consecutive_failures: failures.consecutive,
            ..schedule
        }
    }

    /// Shows the change to the running fetcher and to readers, and gives the entry that it replaced.
    fn publish(self) -> Option<Arc<Entry<T>>> {
        if let Activity::Running(running) = &self.inner.activity {
            let unwanted = running.fetch.timed_out
                && self.inner.waiters.is_empty()
                && running.fetch.runner.priority() > Priority::LOWEST;
            let cancelled = self.shutdown == Shutdown::Done || running.meanwhile.set || unwanted;
            running.fetch.flight.set_cancelled(cancelled);
        }
        if let Some(held) = &self.held {
            held.publish(&self.schedule(), &self.settings.policy, self.inner.generation);
        }
        if !self.replaced {
            return None;
        }
        if let Some(old) = self.owner.entry().and_then(peek) {
            Snapshot::entry(&old).withdraw();
        }
        self.owner.swap_entry(self.held)
    }
}

impl<T> Effects<T> {
    fn new() -> Self {
        Self {
            wake: false,
            queued: None,
            events: [const { None }; 3],
            more_events: Vec::new(),
            old_entries: Vec::new(),
            old_errors: Vec::new(),
            old_deliveries: Vec::new(),
            old_waker: None,
        }
    }

    /// A panic in one waker or hook keeps none of the others from running.
    fn run(&self, owner: &dyn Owner<T>, wakers: Vec<Waker>) {
        let mut panics = Panics::default();
        for waker in wakers {
            panics.catch(|| waker.wake());
        }
        if self.wake {
            panics.catch(|| owner.on_transition());
        }
        for event in self.events.iter().map_while(Option::as_ref).chain(&self.more_events) {
            panics.catch(|| match &self.queued {
                Some(flight) => flight.enter_too(|| emit(owner, event)),
                None => emit(owner, event),
            });
        }
        panics.resume();
    }
}
