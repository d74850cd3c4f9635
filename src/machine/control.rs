//! Changes and questions that come from outside a read.

use std::any::type_name;
use std::sync::Arc;

use super::desk::{Desk, Later};
use super::flight::{Outcome, Run};
use super::lineage::Lineage;
use super::{Entry, EvictionCause, Host, Launcher, Machine, Settings, Urgency};
use crate::access::Needs;
use crate::attempt::Terms;
use crate::clock::Clock;
use crate::time::{Span, Time};
use crate::util::report;
use crate::{Fetched, Snapshot, Status};

impl<T> Desk<'_, T> {
    fn running(&mut self) -> Option<&mut Run> {
        self.ledger().flight.as_mut()?.run.as_mut()
    }

    /// What `expire` and `invalidate` share: only a fetch from now on will do, and one may start.
    fn start_afresh(&mut self) {
        self.ledger().floor = Clock::System.now();
        self.clear_backoff();
    }
}

/// What a cache's books need to know of a key.
pub(crate) enum Tenancy {
    /// It has a value, held or rejected, of this weight.
    Occupied(u64),
    /// It has no value, but a fetch is running or queued.
    Pending,
    /// It has no value, but a failure to remember.
    Failed,
    Vacant,
}

impl<T> Machine<T> {
    pub fn set(&self, host: &dyn Host<T>, fetched: Fetched<T>) {
        let settings = host.settings();
        let now = settings.clock.moment();
        let previous = self.peek();
        let previous = previous.as_ref().map(|held| &**Snapshot::entry(held));
        let real_now = settings.clock.real(now.time);
        let outcome = Outcome::of(fetched, previous, settings, [now, now], real_now);

        let mut desk = self.desk(host);
        let entry = match &outcome {
            Outcome::New(entry) => entry,
            // The value to renew was read before the lock, and may have been replaced since.
            Outcome::Renewed(entry) if desk.held().is_some_and(|e| e.has_value_of(entry)) => entry,
            Outcome::Renewed(_) => return desk.close(),
            Outcome::Failed(_) | Outcome::Deferred => {
                desk.close();
                let name = type_name::<T>();
                return report!(Warn, "`set` did nothing: there is no {name} to renew");
            }
        };
        desk.store(entry);
        desk.post(Ok(Arc::clone(entry)), desk.version + 1, u64::MAX);
        if let Some(flight) = &mut desk.ledger().flight {
            flight.overtaken = true;
        }
        desk.commit();
    }

    pub fn expire(&self, host: &dyn Host<T>) {
        let mut desk = self.desk(host);
        if let Some(held) = desk.held() {
            let old = desk.hold(Some(held.expired(desk.settings.clock.now())));
            desk.later(old.map(Later::DropEntry));
        }
        if let Some(run) = desk.running() {
            run.expired = true;
        }
        desk.start_afresh();
        desk.commit();
    }

    pub fn reject(&self, host: &dyn Host<T>, seen: &Entry<T>) -> bool {
        let mut desk = self.desk(host);
        let now = desk.settings.clock.now();
        if desk.held().is_none_or(|held| !held.has_value_of(seen)) || now < desk.ledger().reject_at
        {
            desk.close();
            return false;
        }
        desk.ledger().rejected = desk.hold(None);
        desk.ledger().reject_at = now + desk.settings.policy.min_interval;
        desk.ledger().recheck_at = Time::ZERO;
        if let Some(run) = desk.running() {
            run.rejected = true;
        }
        desk.commit();
        true
    }

    pub fn invalidate(&self, host: &dyn Host<T>, cause: EvictionCause) {
        let mut desk = self.desk(host);
        let old = desk.displace(None);
        desk.later(old.map(|old| Later::Left(old, cause)));
        let version = desk.version + 1;
        if let Some(run) = desk.running() {
            run.invalidated.get_or_insert(version);
        }
        desk.start_afresh();
        desk.commit();
    }

    pub fn status(&self, host: &dyn Host<T>) -> Status {
        let mut desk = self.desk(host);
        let now = desk.settings.clock.now();
        let abandoned = desk.abandon_if_overdue(now);
        let (fetches, consecutive_failures) = (*desk.fetches(), desk.pace.failures);
        let ledger = desk.ledger();
        let pause = ledger.pause.as_ref();
        let status = Status {
            present: self.peek().is_some(),
            refreshing: ledger.flight.is_some(),
            fetches,
            failed_fetches: ledger.failed_fetches,
            consecutive_failures,
            last_error: pause.map(|pause| pause.error.clone()),
            retry_in: (pause.filter(|pause| now < pause.until))
                .map(|pause| (pause.until - now).duration()),
        };
        if abandoned {
            desk.commit();
        } else {
            desk.close();
        }
        status
    }

    /// Whether a fetch is running or queued. Takes no lock.
    pub fn is_refreshing(&self) -> bool {
        self.signals.read().1.running
    }

    /// When [`nudge`](Self::nudge), unforced, will have something to do. Takes no lock.
    pub fn next_refresh(&self) -> Time {
        let (_, pace) = self.signals.read();
        let times = self.peek().map(|held| Snapshot::entry(&held).times);
        pace.act_at(times.as_ref(), false)
    }

    /// Starts a background fetch if one is allowed, and is either due or `forced`.
    ///
    /// It decides under the lock. Without it, a caller that had just seen a fetch's value could
    /// take that fetch for still running, and its nudge would be lost.
    pub fn nudge(&self, host: &dyn Host<T>, launcher: &dyn Launcher, forced: bool) {
        let mut desk = self.desk(host);
        let now = desk.settings.clock.now();
        if desk.abandon_if_overdue(now) {
            desk.commit();
            desk = self.desk(host);
        }
        let times = desk.held().map(|held| held.times);
        if desk.pace.running || now < desk.pace.act_at(times.as_ref(), forced) {
            return desk.close();
        }
        let terms = Terms { needs: Needs::NONE, asked: now, patience: Span::MAX };
        let early = times.is_some_and(|times| times.is_early(now));
        desk.reserve(terms, Lineage::OUTSIDE.child(), Urgency::Refresh, early);
        desk.commit();
        launcher.launch(Urgency::Refresh);
    }

    /// Cancels the fetch, wakes the waiters, and lets no other fetch start.
    pub fn shut_down(&self, host: &dyn Host<T>) {
        let mut desk = self.desk(host);
        desk.ledger().closed = true;
        desk.commit();
    }

    /// Drops a queued fetch that has neither a waiter nor a value to refresh.
    pub fn drop_needless_fetch(&self, host: &dyn Host<T>) {
        let mut desk = self.desk(host);
        if desk.ledger().seats == 0 && desk.previous().is_none() {
            desk.ledger().flight.take_if(|flight| flight.run.is_none());
        }
        desk.commit();
    }

    /// Takes the value away if it weighs `min_weight` or more, and says what remains. A running
    /// fetch goes on. No user code runs, so the caller may hold a lock of its own.
    pub fn evict(&self, settings: &Settings, min_weight: u128) -> (Option<Evicted<T>>, Tenancy) {
        let mut desk = self.desk(settings);
        let weight = desk.previous().map(|entry| entry.weight);
        let empty = match desk.pace.failures {
            _ if desk.pace.running => Tenancy::Pending,
            0 => Tenancy::Vacant,
            _ => Tenancy::Failed,
        };
        match weight {
            None => (None, empty),
            Some(weight) if u128::from(weight) < min_weight => (None, Tenancy::Occupied(weight)),
            Some(_) => {
                let rejected = self.peek().is_none();
                let evicted = desk.displace(None).map(|entry| Evicted { entry, rejected });
                desk.commit();
                (evicted, empty)
            }
        }
    }
}

pub(crate) struct Evicted<T> {
    pub entry: Arc<Entry<T>>,
    pub rejected: bool,
}
