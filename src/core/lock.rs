//! The one way to change what the lock guards.

use std::sync::{Arc, Weak};
use std::task::Waker;

use super::activity::{Activity, Priority};
use super::entry::{Entry, Schedule};
use super::event::{Event, Removal};
use super::flight::Flight;
use super::inner::Inner;
use super::observe;
use super::owner::{Owner, held};
use super::pause::Pause;
use super::settings::Settings;
use super::waiters::{Delivery, WaiterId, Waiters};
use crate::Error;
use crate::sys::panics::Panics;
use crate::sys::pool::Shutdown;
use crate::sys::process;
use crate::sys::sync::lock;
use crate::sys::time::Time;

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

/// The parts of a change that may run user code, and so are put off until after the unlock.
pub(super) struct Effects<T> {
    /// The waiters must decide again.
    pub wake: bool,
    /// That does not go for the calls that wait for their [turn](super::turns). If no fetch is on,
    /// a few of those are woken.
    pub keeps_turns: bool,
    pub wakes_newest_first: bool,
    /// A fetcher is about to be called.
    pub has_started: bool,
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
    let published = || held(owner).as_ref().map_or_else(Weak::new, Arc::downgrade);
    let mut locked = Locked {
        held: inner.published.get_or_insert_with(published).upgrade(),
        shutdown: inner.shutdown,
        inner: &mut inner,
        owner,
        settings: owner.settings(),
        replaced: false,
        effects: &mut effects,
    };
    let result = change(&mut locked);
    let replaced = locked.publish();
    let is_idle = inner.activity.fetch().is_none();
    let wakers = effects.take_wakers(&mut inner.waiters, is_idle);
    drop(inner);
    effects.run(owner, wakers);
    // A panic in a destructor after the return would leak `result`, which may be a permit.
    drop((effects, replaced));
    result
}

/// Tells the sinks and the owner. No lock is held.
pub(super) fn emit<T>(owner: &dyn Owner<T>, event: &Event<T>) {
    observe::event(owner.settings(), event);
    owner.on_event(event);
}

impl<T> Locked<'_, T> {
    pub fn held(&self) -> Option<&Arc<Entry<T>>> {
        self.held.as_ref()
    }

    /// The last real value, whether or not readers get it.
    pub fn previous(&self) -> Option<&Arc<Entry<T>>> {
        self.real_value().or(self.inner.rejected.as_ref()).or(self.inner.behind_fallback.as_ref())
    }

    /// Changes what readers get, and gives what they got before.
    pub fn replace(&mut self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>> {
        self.replaced |= self.held.is_some() || new.is_some();
        self.effects.wake = true;
        std::mem::replace(&mut self.held, new)
    }

    /// Takes the [`previous`](Self::previous) value away. A fallback stays.
    pub fn take_previous(&mut self) -> Option<Arc<Entry<T>>> {
        self.make_room_for(None)
    }

    fn make_room_for(&mut self, successor: Option<&Entry<T>>) -> Option<Arc<Entry<T>>> {
        self.refuse_rejected_record(successor);
        let held = if self.holds_fallback() { None } else { self.replace(None) };
        // There is one of the three at most.
        held.or(self.inner.rejected.take()).or(self.inner.behind_fallback.take())
    }

    /// Stores a good value, which ends any run of failures.
    pub fn store(&mut self, new: &Arc<Entry<T>>) {
        self.replace_previous(new);
        (self.inner.failures.failing, self.inner.failures.logged) = (false, false);
        self.clear_backoff();
    }

    /// Puts a value in place of the previous one and of any fallback, and reports both.
    pub fn replace_previous(&mut self, new: &Arc<Entry<T>>) {
        self.inner.is_discarded = false;
        // After the fallback even a renewed value is news to `on_change`.
        let follows_fallback = self.drop_fallback();
        match self.make_room_for(Some(new)) {
            // Its value lives on in `new`, so nothing of the user's is dropped here.
            Some(renewed) if renewed.has_value_of(new) && !follows_fallback => {}
            old => {
                if let Some(entry) = old {
                    self.report(Event::Removed { entry, cause: Removal::Replaced });
                }
                self.report_stored(new);
            }
        }
        self.replace(Some(Arc::clone(new)));
    }

    pub fn report_stored(&mut self, entry: &Arc<Entry<T>>) {
        self.inner.stored += 1;
        self.report(Event::Stored { entry: Arc::clone(entry), sequence: self.inner.stored });
    }

    /// Drops the previous value. Only a fetch that begins from now on will do.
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

    /// Hands a value to the waiters before `end`.
    pub fn deliver(&mut self, end: WaiterId, value: impl Fn(WaiterId) -> Delivery<T>) {
        self.inner.waiters.deliver(end, true, value, &mut self.effects.old_deliveries);
        self.effects.wake = true;
    }

    /// Hands an error to the waiters before `end` that share errors.
    pub fn deliver_error(&mut self, end: WaiterId, error: impl Fn(WaiterId) -> Delivery<T>) {
        self.inner.waiters.deliver(end, false, error, &mut self.effects.old_deliveries);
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

    /// What readers are told: the [`refresh_schedule`](Self::refresh_schedule) and a layer's
    /// rechecks.
    pub fn schedule(&self) -> Schedule {
        let schedule = self.refresh_schedule();
        Schedule { refresh_at: schedule.refresh_at.min(self.next_recheck()), ..schedule }
    }

    pub fn refresh_schedule(&self) -> Schedule {
        let Inner { activity, failures, next_early, .. } = &*self.inner;
        let held = self.real_value().filter(|_| activity.fetch().is_none());
        let schedule = Schedule::new(held.map(|held| &held.times), self.busy_until(), *next_early);
        Schedule {
            fetching: self.shutdown == Shutdown::No && activity.fetch().is_some(),
            failing: failures.failing,
            consecutive_failures: failures.consecutive,
            ..schedule
        }
    }

    /// Shows the change to the running fetcher and to readers, and gives the entry that it
    /// replaced.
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
        let new = self.held.as_ref().map_or_else(Weak::new, Arc::downgrade);
        if let Some(old) = self.inner.published.replace(new).and_then(|old| old.upgrade()) {
            old.withdraw();
        }
        self.owner.swap_entry(self.held)
    }
}

impl<T> Effects<T> {
    fn new() -> Self {
        Self {
            wake: false,
            keeps_turns: false,
            wakes_newest_first: false,
            has_started: false,
            queued: None,
            events: [const { None }; 3],
            more_events: Vec::new(),
            old_entries: Vec::new(),
            old_errors: Vec::new(),
            old_deliveries: Vec::new(),
            old_waker: None,
        }
    }

    fn take_wakers(&self, waiters: &mut Waiters<T>, is_idle: bool) -> Vec<Waker> {
        if waiters.is_empty() {
            return Vec::new();
        }
        let mut wakers =
            if self.wake { waiters.take_wakers(!self.keeps_turns) } else { Vec::new() };
        if self.keeps_turns && is_idle {
            waiters.offer_turn(&mut wakers);
        }
        if self.wakes_newest_first {
            wakers.reverse();
        }
        wakers
    }

    /// A panic in one waker or hook keeps none of the others from running.
    fn run(&self, owner: &dyn Owner<T>, wakers: Vec<Waker>) {
        let mut panics = Panics::default();
        for waker in wakers {
            panics.catch(|| waker.wake());
        }
        if self.wake || self.has_started {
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
