//! What the end of a fetch does to the slot, and who gets its result.

use std::sync::Arc;

use super::Outcome;
use super::activity::{Fetch, Reason, Running};
use super::failure::Prepared;
use super::lock::Locked;
use super::outcome::NewValue;
use super::pause::Pause;
use super::waiters::Delivery;
use crate::Error;
use crate::core::entry::Entry;
use crate::core::event::{Event, OutcomeLabel};
use crate::core::flight::Flight;
use crate::sys::pool::Shutdown;
use crate::sys::time::Time;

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
    /// Ends `flight` with `outcome`. Only a failure uses what has been `prepared`.
    pub fn finish(
        &mut self,
        flight: &Arc<Flight>,
        outcome: &Outcome<T>,
        now: Time,
        prepared: &Prepared<T>,
    ) -> (CallerResult<T>, OutcomeLabel) {
        let set_value = self.inner.activity.meanwhile().and_then(|it| it.set_value.clone());
        let Some(ended) = self.end(flight) else {
            return (CallerResult::Nothing(Error::Abandoned), OutcomeLabel::Abandoned);
        };
        let cancelled = |why| (CallerResult::Nothing(why), OutcomeLabel::Cancelled);
        let (result, label) = match (outcome, outcome.error()) {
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
                let failure = self.fail(&ended, error, now, prepared);
                (CallerResult::Result(failure, self.held().cloned()), OutcomeLabel::Error)
            }
            // A value that was set meanwhile is newer than whatever the fetch has found. The caller
            // gets `set_value` in place of this error, below.
            _ if ended.meanwhile.set => cancelled(Error::Abandoned),
            // A layer with nothing new leaves the value alone, and says when to ask again.
            (Outcome::Layer(nothing_new), _) => {
                self.apply_layer_outcome(&ended, nothing_new);
                if nothing_new.is_recheck() {
                    return (self.result_of_recheck(), OutcomeLabel::Deferred);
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
                let value =
                    Delivery::Value { entry, is_newer: !new.reused, too_late_from: Time::NEVER };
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
            None => (result, label),
        }
    }

    /// Ends a fetch that has no result. It is no failure: the waiters wake, and one of them, or
    /// else the next call, fetches at once.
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
        self.effects.wakes_newest_first = true;
        self.inner.waiters.prefer_newest();
        // If a caller forced the fetch and was then cancelled with nobody else waiting, the
        // interval stays used. Otherwise a client could force a fetch, disconnect and repeat,
        // without limit.
        let is_cancelled = reached_origin && !panicked && self.inner.waiters.is_empty();
        if !(is_cancelled && fetch.reason == Reason::Forced) {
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
        &NewValue { ref entry, renewed, reused, too_late_from }: &NewValue<T>,
        now: Time,
    ) -> Arc<Entry<T>> {
        self.inner.fetches += u64::from(!is_counted && !reused && !meanwhile.reset);
        let entry = if meanwhile.expired { entry.expired(now) } else { Arc::clone(entry) };
        // After `invalidate` the value is not stored. Nor is the renewal of a value that a cache
        // has evicted meanwhile, since that has been reported as having left.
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
            too_late_from,
        });
        entry
    }
}
