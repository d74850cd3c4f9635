//! What the lock guards, and the one way to change it.

use std::sync::Arc;
use std::task::Waker;

use super::state::{Priority, State};
use super::waiters::{Delivery, WaiterId, Waiters};
use super::{Owner, Shutdown};
use crate::clock::Clock;
use crate::entry::{Entry, Schedule};
use crate::event::{Event, Removal};
use crate::fetched::Revision;
use crate::settings::Settings;
use crate::time::Time;
use crate::util::{Panics, lock};
use crate::{Error, fork, observe};

/// All that is known of one value but its [`Entry`].
pub(crate) struct Inner<T> {
    pub(super) state: State<T>,
    pub(super) waiters: Waiters<T>,
    /// The value that `reject` withdrew, kept for the next fetcher.
    pub(super) rejected: Option<Arc<Entry<T>>>,
    pub(super) failures: Failures,
    pub(super) fetches: u64,
    /// How many new values have been stored.
    pub(super) stored: u64,
    /// When `min_interval` allows the next early or forced refresh, and the next rejection.
    pub(super) next_early: Time,
    pub(super) next_reject: Time,
    /// The system's time of the last `expire` or `invalidate` that no value has followed.
    pub(super) invalidated_at: Time,
    /// The furthest that the owner has been seen to go.
    pub(super) shutdown: Shutdown,
    /// The [`fork::generation`] that the fetch and the waiters belong to.
    pub(super) generation: u32,
}

pub(super) struct Failures {
    pub total: u64,
    /// Since the last good fetch, `set`, `expire` or `invalidate`.
    pub consecutive: u32,
    /// The latest of those.
    pub last: Option<Error>,
    /// A timeout has reported `last`.
    pub timed_out: bool,
    /// There has been one since the last good fetch or `set`.
    pub failing: bool,
    /// One of those was logged.
    pub logged: bool,
}

impl<T> Inner<T> {
    pub const fn new() -> Self {
        Self {
            state: State::Idle,
            waiters: Waiters::new(),
            rejected: None,
            failures: Failures {
                total: 0,
                consecutive: 0,
                last: None,
                timed_out: false,
                failing: false,
                logged: false,
            },
            fetches: 0,
            stored: 0,
            next_early: Time::ZERO,
            next_reject: Time::ZERO,
            invalidated_at: Time::ZERO,
            shutdown: Shutdown::No,
            generation: 0,
        }
    }
}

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
        held: super::held(owner),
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
        if self.inner.rejected.is_some() {
            self.owner.on_rejected_gone();
        }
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
        let previous = match new.revision() {
            // It has overwritten the record that was rejected.
            Revision::Shared(_) if self.inner.rejected.is_some() => self.inner.rejected.take(),
            _ => self.take_previous(),
        };
        match previous {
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
        self.inner.invalidated_at = Clock::System.now();
    }

    pub fn clear_backoff(&mut self) {
        self.inner.state.resume();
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
        let generation = fork::generation_for_fetch();
        if std::mem::replace(&mut self.inner.generation, generation) != generation {
            self.inner.waiters.forget_all();
            // If the fetcher itself has forked, it lives on.
            if self.inner.state.fetch().is_some_and(|fetch| !fetch.flight.encloses_caller()) {
                self.inner.state.forget_fetch();
            }
        }
    }

    /// As [`notice_fork`](Self::notice_fork), for a change that starts nothing.
    pub fn notice_fork_if_busy(&mut self) {
        if self.inner.state.fetch().is_some() || !self.inner.waiters.is_empty() {
            self.notice_fork();
        }
    }

    pub fn schedule(&self) -> Schedule {
        let Inner { state, failures, next_early, .. } = &*self.inner;
        let open = self.shutdown == Shutdown::No;
        let busy_until = if open { state.busy_until() } else { Time::NEVER };
        let held = self.held().filter(|_| state.fetch().is_none());
        let schedule = Schedule::new(held.map(|held| &held.times), busy_until, *next_early);
        let check_at = held.map_or(Time::NEVER, |held| held.check_at()).max(busy_until);
        Schedule {
            refresh_at: schedule.refresh_at.min(check_at),
            fetching: open && state.fetch().is_some(),
            failing: failures.failing,
            consecutive_failures: failures.consecutive,
            ..schedule
        }
    }

    /// Whether a refresh that the schedule allows at `now` is only for the held value's check.
    /// `forced` means that the caller would like more.
    pub fn is_only_check(&self, now: Time, forced: bool) -> bool {
        self.held().filter(|held| now >= held.check_at()).is_some_and(|held| {
            let schedule = Schedule::new(Some(&held.times), Time::ZERO, self.inner.next_early);
            now < schedule.refresh_at && (!forced || now < schedule.force_at)
        })
    }

    /// Shows the change to the running fetcher and to readers, and gives the entry that it replaced.
    fn publish(self) -> Option<Arc<Entry<T>>> {
        if let State::Running(running) = &self.inner.state {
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
        if let Some(old) = &*self.owner.entry().load() {
            old.withdraw();
        }
        self.owner.entry().swap(self.held)
    }
}

impl<T> Effects<T> {
    fn new() -> Self {
        Self {
            wake: false,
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
        wakers.into_iter().for_each(|waker| panics.catch(|| waker.wake()));
        if self.wake {
            owner.on_transition();
        }
        for event in self.events.iter().map_while(Option::as_ref).chain(&self.more_events) {
            panics.catch(|| emit(owner, event));
        }
        panics.resume();
    }
}
