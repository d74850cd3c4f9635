//! What the end of a fetch does to the slot, and who gets its result.

use std::sync::Arc;

use super::lock::{Locked, update};
use super::state::{Fetch, Meanwhile, Reason, Runner, Running, State};
use super::waiters::Delivery;
use super::{Outcome, Owner, Shutdown};
use crate::Error;
use crate::entry::Entry;
use crate::event::{Event, FetchOutcome};
use crate::flight::Flight;
use crate::time::{Span, Time};

/// What a fetch leaves for the call that ran it.
pub(crate) enum Landed<T> {
    /// What its waiters got, or the value that was `set` meanwhile.
    Result(Delivery<T>),
    /// The fetcher had nothing new.
    Deferred,
    /// Its result was dropped, for this reason.
    Nothing(Error),
}

impl<T> Locked<'_, T> {
    /// Ends `flight` with `outcome`. If that is a failure, `pause` is the backoff's.
    pub fn land(
        &mut self,
        flight: &Arc<Flight>,
        outcome: &Outcome<T>,
        now: Time,
        pause: Span,
    ) -> (Landed<T>, FetchOutcome) {
        let set_value = self.inner.state.meanwhile().and_then(|it| it.set_value.clone());
        let Some(ended) = self.end(flight) else {
            return (Landed::Nothing(Error::Abandoned), FetchOutcome::Abandoned);
        };
        let cancelled = |why| (Landed::Nothing(why), FetchOutcome::Cancelled);
        let (landed, label) = match outcome {
            _ if self.shutdown == Shutdown::Done => cancelled(Error::Shutdown),
            Outcome::Failed(error, _) if flight.stopped_on_cancel() => cancelled(error.clone()),
            Outcome::Failed(error, fallback) => {
                let Meanwhile { set, expired, invalidated, .. } = ended.meanwhile;
                if let (Some(entry), false, None) = (fallback, set || expired, invalidated) {
                    self.replace_previous(entry);
                }
                (Landed::Result(self.fail(&ended, error, now, pause)), FetchOutcome::Error)
            }
            _ if ended.meanwhile.set => cancelled(Error::Abandoned),
            Outcome::Deferred(until) => {
                self.refund_min_interval(&ended.fetch);
                self.inner.state.defer(*until);
                (Landed::Deferred, FetchOutcome::Deferred)
            }
            Outcome::Checked(next) => {
                self.held().inspect(|held| held.set_check_at(*next));
                return (Landed::Deferred, FetchOutcome::Deferred);
            }
            Outcome::Value { renewed: true, .. } if ended.meanwhile.rejected => cancelled(
                Error::fetch("`Fetched::unchanged` renewed a value that had just been rejected"),
            ),
            &Outcome::Value { ref entry, renewed, reused } => {
                let entry = self.succeed(&ended, entry, renewed, reused, now);
                let label = if renewed { FetchOutcome::Unchanged } else { FetchOutcome::Ok };
                (Landed::Result(Delivery::Value { entry, is_newer: !reused }), label)
            }
        };
        self.report(Event::FetchEnded { outcome: label, took: now - ended.started });
        // An error that is dropped here is ours, or a clone of one that the permit still has.
        match set_value {
            Some(entry) => (Landed::Result(Delivery::Value { entry, is_newer: true }), label),
            None => (landed, label),
        }
    }

    /// Takes `flight` out of `Running`, unless it has been abandoned.
    pub fn end(&mut self, flight: &Arc<Flight>) -> Option<Running<T>> {
        let mut ended = self.inner.state.end(flight)?;
        self.effects.old_entries.extend(ended.meanwhile.set_value.take());
        self.effects.wake = true;
        Some(ended)
    }

    /// Gives back the `min_interval` of a fetch that came to nothing.
    pub fn refund_min_interval(&mut self, fetch: &Fetch) {
        if fetch.reason.spends_min_interval() {
            self.inner.next_early = Time::ZERO;
        }
    }

    fn succeed(
        &mut self,
        Running { fetch, meanwhile, next_waiter, .. }: &Running<T>,
        entry: &Arc<Entry<T>>,
        renewed: bool,
        reused: bool,
        now: Time,
    ) -> Arc<Entry<T>> {
        self.inner.fetches += u64::from(fetch.reason == Reason::Check && !reused);
        let entry = if meanwhile.expired { entry.expired(now) } else { Arc::clone(entry) };
        // A value that its owner took away meanwhile has left for good, and cannot be renewed.
        if meanwhile.invalidated.is_some() || renewed && self.previous().is_none() {
            self.clear_backoff();
        } else {
            if self.inner.failures.logged {
                self.report(Event::Recovered);
            }
            self.store(&entry);
            if !meanwhile.expired {
                self.inner.invalidated_at = Time::ZERO;
            }
        }
        let end = meanwhile.invalidated.unwrap_or(self.inner.waiters.next_id());
        self.deliver(end, |waiter| Delivery::Value {
            entry: Arc::clone(&entry),
            is_newer: !reused && waiter < *next_waiter,
        });
        entry
    }

    fn fail(&mut self, ended: &Running<T>, error: &Error, now: Time, pause: Span) -> Delivery<T> {
        let Running { fetch, meanwhile, .. } = ended;
        self.inner.fetches += u64::from(fetch.reason == Reason::Check);
        if fetch.flight.discards_previous() && !meanwhile.set {
            self.discard();
        }
        let usable_until = (self.held())
            .map(|held| held.times.usable_until(&self.settings.policy, true))
            .filter(|&until| now < until);
        let has_caller = fetch.runner == Runner::Caller || !self.inner.waiters.is_empty();
        let hidden = usable_until.is_some() || !has_caller;

        let failures = &mut self.inner.failures;
        let in_a_row = failures.consecutive.saturating_add(1);
        failures.total += 1;
        failures.logged |= hidden;
        // After `set` or `invalidate` the slot starts afresh, unless the origin asked for quiet.
        let retry_after = fetch.flight.retry_after();
        if retry_after > Span::ZERO || !meanwhile.set && meanwhile.invalidated.is_none() {
            (failures.consecutive, failures.failing, failures.timed_out) = (in_a_row, true, false);
            self.effects.old_errors.extend(failures.last.replace(error.clone()));
            let until = (now + pause).min(usable_until.unwrap_or(Time::NEVER));
            self.inner.state.pause(until, now + retry_after);
        }

        let consecutive_failures = failures.consecutive;
        let delivery = || Delivery::Error { error: error.clone(), consecutive_failures };
        if !meanwhile.set {
            let end = meanwhile.invalidated.unwrap_or(self.inner.waiters.next_id());
            self.deliver(end, |_| delivery());
        }
        self.report(Event::Failed { error: error.clone(), in_a_row, hidden });
        delivery()
    }
}

/// Fails the running fetch if it has outlasted `abandon_after`. No timer does that: whoever comes
/// to the lock does.
pub(super) fn abandon_if_overdue<T>(owner: &impl Owner<T>, now: Time) {
    if owner.settings().policy.abandon_after == Span::MAX {
        return;
    }
    let overdue = update(owner, |locked| {
        locked.notice_fork();
        match &locked.inner.state {
            State::Running(running) if now >= running.abandon_at => {
                Some((Arc::clone(&running.fetch.flight), locked.inner.failures.consecutive))
            }
            _ => None,
        }
    });
    // A backoff curve that reads its slot would otherwise abandon the same fetch without end.
    if let Some((flight, failures)) = overdue.filter(|(flight, _)| !flight.encloses_caller()) {
        abandon(owner, &flight, failures);
    }
}

/// Fails `flight` as of its `abandon_at`, unless another call has.
pub(super) fn abandon<T>(owner: &impl Owner<T>, flight: &Arc<Flight>, failures: u32) {
    lock_with_pause(owner, flight, failures, |locked, pause| {
        if let Some(ended) = locked.end(flight) {
            locked.fail(&ended, &Error::Abandoned, ended.abandon_at, pause);
            let took = ended.abandon_at - ended.started;
            locked.report(Event::FetchEnded { outcome: FetchOutcome::Abandoned, took });
        }
    });
}

/// Makes a `change` that needs the pause after one more failure.
///
/// The backoff may be the user's code, so it runs before the lock, on the count of `failures` that
/// was last seen. If an `expire` or the like has reset that since, it runs again.
pub(super) fn lock_with_pause<T, R>(
    owner: &impl Owner<T>,
    flight: &Arc<Flight>,
    mut failures: u32,
    change: impl Fn(&mut Locked<'_, T>, Span) -> R,
) -> R {
    loop {
        let pause = flight.enter(|| owner.settings().policy.pause(failures.saturating_add(1)));
        let result = update(owner, |locked| {
            let is_running = locked.inner.state.is_running(flight);
            match locked.inner.failures.consecutive {
                count if count != failures && is_running => Err(count),
                _ => Ok(change(locked, pause)),
            }
        });
        match result {
            Ok(result) => return result,
            Err(count) => failures = count,
        }
    }
}
