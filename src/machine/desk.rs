//! The lock, held for one change: edit the ledger, publish, wake, unlock, and only then run
//! user code.

use std::any::type_name;
use std::sync::Arc;
use std::time::Duration;

use super::ledger::{Books, Ledger, Mail};
use super::plan::Pace;
use super::{Entry, EvictionCause, Host, Machine, Settings};
use crate::sync::MutexGuard;
use crate::time::Time;
use crate::util::{lock, report};
use crate::{Error, Snapshot};

pub(super) struct Desk<'a, T> {
    // Declared before `later`, so that the lock is released first on every way out.
    books: MutexGuard<'a, Books<T>>,
    later: Vec<Later<T>>,
    pub machine: &'a Machine<T>,
    pub host: &'a dyn Host<T>,
    pub settings: &'a Settings,
    /// The version that stands. This desk's change will be the next.
    pub version: u64,
    pub pace: Pace,
}

/// What may run user code, and so waits until the lock is released.
pub(super) enum Later<T> {
    DropEntry(#[expect(dead_code, reason = "held to be dropped")] Arc<Entry<T>>),
    DropError(#[expect(dead_code, reason = "held to be dropped")] Error),
    Left(Arc<Entry<T>>, EvictionCause),
    Failed {
        error: Error,
        in_a_row: u32,
        /// Some callers, or all, will not be told.
        hidden: bool,
    },
}

impl<T> Machine<T> {
    pub(super) fn desk<'a>(&'a self, host: &'a dyn Host<T>) -> Desk<'a, T> {
        host.on_lock();
        let books = lock(&self.books);
        let (stamp, pace) = self.signals.read();
        Desk {
            books,
            later: Vec::new(),
            machine: self,
            host,
            settings: host.settings(),
            version: stamp.version(),
            pace,
        }
    }
}

impl<T> Desk<'_, T> {
    pub fn ledger(&mut self) -> &mut Ledger<T> {
        self.books.ledger.get_or_insert_default()
    }

    pub fn fetches(&mut self) -> &mut u64 {
        &mut self.books.fetches
    }

    pub fn later(&mut self, work: impl IntoIterator<Item = Later<T>>) {
        self.later.extend(work);
    }

    pub fn held(&self) -> Option<Arc<Entry<T>>> {
        let held = self.machine.peek()?;
        Some(Arc::clone(Snapshot::entry(&held)))
    }

    /// The held value, or else the rejected one.
    pub fn previous(&self) -> Option<Arc<Entry<T>>> {
        self.held().or_else(|| self.books.ledger.as_ref()?.rejected.clone())
    }

    /// Changes what readers get, and returns what they got before.
    pub fn hold(&mut self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>> {
        // Both marks go before the swap, which releases them to every load of the value. A thread
        // that has seen the new entry therefore never finds the old one still marked as held.
        if let Some(old) = self.machine.peek() {
            Snapshot::entry(&old).let_go();
        }
        if let Some(new) = &new {
            new.hold_until(new.times.due);
        }
        self.machine.value.swap(new)
    }

    /// Removes the held or rejected value, and puts `new` in its place.
    pub fn displace(&mut self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>> {
        let rejected = self.books.ledger.as_mut().and_then(|l| l.rejected.take());
        self.hold(new).or(rejected)
    }

    /// Stores a good value, which ends any run of failures.
    pub fn store(&mut self, new: &Arc<Entry<T>>) {
        let old = self.displace(Some(Arc::clone(new)));
        self.later(old.map(|old| match old.has_value_of(new) {
            true => Later::DropEntry(old),
            false => Later::Left(old, EvictionCause::Replaced),
        }));
        self.pace.failing = false;
        self.clear_backoff();
    }

    pub fn clear_backoff(&mut self) {
        self.pace.failures = 0;
        self.ledger().recheck_at = Time::ZERO;
        let pause = self.ledger().pause.take();
        self.later(pause.map(|pause| Later::DropError(pause.error)));
    }

    /// Leaves a result for the seated calls. See [`Mail`] for the versions.
    pub fn post(&mut self, result: Result<Arc<Entry<T>>, Error>, began: u64, cutoff: u64) {
        fn mail<M>(content: M, [posted, began, cutoff]: [u64; 3]) -> Mail<M> {
            Mail { content, posted, began, cutoff }
        }
        let versions = [self.version + 1, began, cutoff];
        let ledger = self.ledger();
        let old = match result {
            Ok(entry) => (ledger.value_mail.replace(mail(entry, versions)))
                .map(|old| Later::DropEntry(old.content)),
            Err(error) => (ledger.error_mail.replace(mail(error, versions)))
                .map(|old| Later::DropError(old.content)),
        };
        self.later(old);
    }

    /// Publishes this desk's change, wakes the waiters and unlocks.
    pub fn commit(mut self) {
        let ledger = self.books.ledger.as_deref();
        self.pace.running = ledger.is_some_and(|ledger| ledger.flight.is_some());
        self.pace.hold = ledger.map_or(Time::ZERO, Ledger::hold);
        if let Some(held) = self.machine.peek() {
            let entry = Snapshot::entry(&held);
            entry.hold_until(self.pace.calm_until(&self.settings.policy, &entry.times));
        }
        // After the value, so that whoever sees the flag released also sees what was fetched.
        self.machine.signals.publish(self.version + 1, &self.pace);
        if let Some(changed) = ledger.and_then(|ledger| ledger.changed.as_ref()) {
            changed.notify_all();
        }
        let host = self.host;
        let later = self.unlock();
        host.on_change();
        Later::run(later, host);
    }

    /// Unlocks, having changed nothing that readers or waiters go by.
    pub fn close(self) {
        let host = self.host;
        Later::run(self.unlock(), host);
    }

    fn unlock(mut self) -> Vec<Later<T>> {
        if let Some(ledger) = &mut self.books.ledger {
            ledger.update_beacon();
            if ledger.seats == 0 {
                ledger.changed = None;
                let value = (ledger.value_mail.take()).map(|mail| Later::DropEntry(mail.content));
                let error = (ledger.error_mail.take()).map(|mail| Later::DropError(mail.content));
                self.later.extend(value.into_iter().chain(error));
            }
            if ledger.is_blank() {
                self.books.ledger = None;
            }
        }
        self.later
    }

    /// Unlocks and sleeps, in one step, until a commit or the end of `nap`.
    pub fn sleep(mut self, nap: Option<Duration>) {
        self.ledger().update_beacon();
        let changed = Arc::clone(self.ledger().changed.get_or_insert_default());
        match nap {
            None => drop(changed.wait(self.books)),
            Some(nap) => drop(changed.wait_timeout(self.books, nap)),
        }
    }
}

impl<T> Ledger<T> {
    /// See [`Pace::hold`].
    fn hold(&self) -> Time {
        match (&self.flight, &self.pause) {
            _ if self.closed => Time::NEVER,
            (Some(flight), _) => flight.abandon_at(),
            (None, Some(pause)) => pause.until.max(self.recheck_at),
            (None, None) => self.recheck_at,
        }
    }
}

impl<T> Later<T> {
    fn run(work: Vec<Self>, host: &dyn Host<T>) {
        // The hooks come before any drop, which could panic.
        for work in &work {
            match *work {
                Self::Left(ref entry, cause) => host.on_leave(&entry.value, cause),
                Self::Failed { ref error, in_a_row, hidden } => {
                    let name = type_name::<T>();
                    if hidden && in_a_row >= 3 {
                        report!(Error, "refreshing {name} ({in_a_row} in a row): {error}");
                    } else if hidden {
                        report!(Warn, "refreshing {name} ({in_a_row} in a row): {error}");
                    }
                    host.on_failure(error, in_a_row);
                }
                Self::DropEntry(_) | Self::DropError(_) => {}
            }
        }
    }
}
