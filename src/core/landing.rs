//! What the end of a fetch does to the slot, and who gets its result.

use std::sync::Arc;

use super::activity::{Fetch, Reason, Runner, Running};
use super::lock::{Locked, update};
use super::outcome::NewValue;
use super::pause::Pause;
use super::waiters::Delivery;
use super::{Outcome, Owner};
use crate::Error;
use crate::core::entry::Entry;
use crate::core::event::{Event, OutcomeLabel};
use crate::core::flight::Flight;
use crate::sys::pool::Shutdown;
use crate::sys::time::{Span, Time};

/// What a fetch leaves for the call that ran it.
pub(crate) enum CallerResult<T> {
    /// What its waiters got, or the value that was `set` meanwhile; and what the slot then held.
    Result(Delivery<T>, Option<Arc<Entry<T>>>),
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
    ) -> (CallerResult<T>, OutcomeLabel) {
        let set_value = self.inner.activity.meanwhile().and_then(|it| it.set_value.clone());
        let Some(ended) = self.end(flight) else {
            return (CallerResult::Nothing(Error::Abandoned), OutcomeLabel::Abandoned);
        };
        let cancelled = |why| (CallerResult::Nothing(why), OutcomeLabel::Cancelled);
        let (landed, label) = match (outcome, outcome.error()) {
            // Nothing is stored or counted once `shutdown` has returned.
            _ if self.shutdown == Shutdown::Done => cancelled(Error::Shutdown),
            // A fetcher that stops because it was told to says nothing about the origin, so this
            // comes before the failures.
            (_, Some(error)) if flight.stopped_on_cancel() => cancelled(error.clone()),
            // Any other failure is counted and reported even if a value was set meanwhile, so this
            // comes before the arm for `set`.
            (Outcome::Failed(error), _) | (_, Some(error)) => {
                if let Outcome::Layer(stale) = outcome {
                    self.apply_layer_outcome(&ended, stale);
                }
                let failure = self.fail(&ended, error, now, pause);
                (CallerResult::Result(failure, self.held().cloned()), OutcomeLabel::Error)
            }
            // A value that was set meanwhile is newer than whatever the fetch has found. The caller
            // gets `set_value` in place of this error, below.
            _ if ended.meanwhile.set => cancelled(Error::Abandoned),
            // A layer with nothing new leaves the value alone, and says when to ask again.
            (Outcome::Layer(nothing_new), _) => {
                self.apply_layer_outcome(&ended, nothing_new);
                if nothing_new.is_check() {
                    return (self.result_of_check(), OutcomeLabel::Deferred);
                }
                (CallerResult::Deferred, OutcomeLabel::Deferred)
            }
            // The fetcher did not know of the rejection, so its renewal must not undo that.
            (Outcome::Value(NewValue { renewed: true, .. }), _) if ended.meanwhile.rejected => {
                cancelled(Error::fetch(
                    "`Fetched::unchanged` renewed a value that had just been rejected",
                ))
            }
            // Nothing stands in the way of the value.
            (Outcome::Value(new), _) => {
                let entry = self.succeed(&ended, new, now);
                let label = if new.renewed { OutcomeLabel::Unchanged } else { OutcomeLabel::Ok };
                let value = Delivery::Value { entry, is_newer: !new.reused, dies_at: Time::NEVER };
                (CallerResult::Result(value, self.held().cloned()), label)
            }
        };
        self.report(Event::FetchEnded { outcome: label, took: now - ended.started });
        // An error that is dropped here is ours, or a clone of one that the permit still has.
        match set_value {
            Some(entry) => {
                let value = Delivery::newest(entry);
                (CallerResult::Result(value, self.held().cloned()), label)
            }
            None => (landed, label),
        }
    }

    /// Ends a fetch that has no result. It is no failure: the waiters wake, and the first of them
    /// to step, or else the next call, fetches at once.
    pub fn end_unfinished(&mut self, flight: &Arc<Flight>, panicked: bool) {
        let (fetch, reached_origin) = if self.inner.activity.is_queued(flight) {
            (self.inner.activity.unqueue(), false)
        } else if let Some(ended) = self.end(flight) {
            let took = self.settings.clock.now() - ended.started;
            self.report(Event::FetchEnded { outcome: OutcomeLabel::Dropped, took });
            (Some(ended.fetch), true)
        } else {
            (None, false)
        };
        let Some(fetch) = fetch else { return };
        self.effects.wake = true;
        // Else callers who force a fetch and hang up could call the origin as often as they liked.
        let hung_up = reached_origin && !panicked && self.inner.waiters.is_empty();
        if !(hung_up && fetch.reason == Reason::Forced) {
            self.refund_min_interval(&fetch);
        }
    }

    /// Takes `flight` out of `Running`, unless it has been abandoned.
    pub fn end(&mut self, flight: &Arc<Flight>) -> Option<Running<T>> {
        let mut ended = self.inner.activity.end(flight)?;
        if flight.layer.pause_has_ended() {
            self.inner.pause = Pause::None;
        }
        self.effects.old_entries.extend(ended.meanwhile.set_value.take());
        self.effects.wake = true;
        Some(ended)
    }

    /// Gives back the `min_interval` of a fetch that came to nothing.
    pub fn refund_min_interval(&mut self, fetch: &Fetch) {
        if fetch.reason.uses_min_interval() {
            self.inner.next_early = Time::ZERO;
        }
    }

    fn succeed(
        &mut self,
        Running { meanwhile, next_waiter, is_counted, .. }: &Running<T>,
        &NewValue { ref entry, renewed, reused, dies_at }: &NewValue<T>,
        now: Time,
    ) -> Arc<Entry<T>> {
        self.inner.fetches += u64::from(!is_counted && !reused);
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
            dies_at,
        });
        entry
    }

    fn fail(&mut self, ended: &Running<T>, error: &Error, now: Time, pause: Span) -> Delivery<T> {
        let Running { fetch, meanwhile, .. } = ended;
        self.inner.fetches += u64::from(!ended.is_counted);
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
        // `set`, `invalidate` and `expire` clear the backoff, unless the origin asked for quiet.
        let retry_after = fetch.flight.retry_after();
        let is_replaced = meanwhile.set || meanwhile.invalidated.is_some();
        failures.failing |= retry_after > Span::ZERO || !is_replaced;
        if retry_after > Span::ZERO || !is_replaced && !meanwhile.expired {
            (failures.consecutive, failures.timed_out) = (in_a_row, false);
            self.effects.old_errors.extend(failures.last.replace(error.clone()));
            let until = (now + pause).min(usable_until.unwrap_or(Time::NEVER));
            self.inner.pause.fail(until, now + retry_after, fetch.flight.layer.pause_checks(now));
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
pub(super) fn abandon_if_overdue<T>(owner: &impl Owner<T>) {
    if owner.settings().policy.abandon_after == Span::MAX {
        return;
    }
    let overdue = update(owner, |locked| {
        locked.notice_fork();
        let now = locked.settings.clock.now();
        let overdue = locked.inner.activity.running().filter(|running| now >= running.abandon_at);
        overdue.map(|running| Arc::clone(&running.fetch.flight))
    });
    // A backoff curve that reads its slot would otherwise abandon the same fetch without end.
    if let Some(flight) = overdue.filter(|flight| !flight.encloses_caller()) {
        abandon(owner, &flight);
    }
}

/// Fails `flight` as of its `abandon_at`, unless another call has.
pub(super) fn abandon<T>(owner: &impl Owner<T>, flight: &Arc<Flight>) {
    // A failure that has been counted must not reach the backoff again.
    let failures = update(owner, |locked| {
        locked.inner.activity.is_running(flight).then_some(locked.inner.failures.consecutive)
    });
    let Some(failures) = failures else { return };
    update_with_backoff(owner, flight, failures, |locked, pause| {
        if let Some(ended) = locked.end(flight) {
            locked.fail(&ended, &Error::Abandoned, ended.abandon_at, pause);
            let took = ended.abandon_at - ended.started;
            locked.report(Event::FetchEnded { outcome: OutcomeLabel::Abandoned, took });
        }
    });
}

/// Makes a `change` that needs the pause after one more failure.
///
/// The backoff may be the user's code, so it runs before the lock, on the count of `failures` that
/// was last seen. If an `expire` or the like has reset that since, it runs again.
pub(super) fn update_with_backoff<T, R>(
    owner: &impl Owner<T>,
    flight: &Arc<Flight>,
    mut failures: u32,
    change: impl Fn(&mut Locked<'_, T>, Span) -> R,
) -> R {
    loop {
        let pause = flight.enter_too(|| owner.settings().policy.pause(failures.saturating_add(1)));
        let result = update(owner, |locked| {
            let is_running = locked.inner.activity.is_running(flight);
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
