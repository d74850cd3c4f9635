//! What a failed or abandoned fetch does to the slot.

use std::sync::Arc;

use super::activity::{Meanwhile, Runner, Running};
use super::entry::Entry;
use super::event::{Event, OutcomeLabel};
use super::flight::Flight;
use super::lock::{Locked, update};
use super::waiters::Delivery;
use super::{Owner, fallback};
use crate::Error;
use crate::sys::panics::Panics;
use crate::sys::pool::Shutdown;
use crate::sys::time::{Span, Time};

/// What a failure needs from the user's code, which cannot run under the lock.
pub(super) struct Prepared<T> {
    /// What the backoff asks for.
    pause: Span,
    fallback: Option<Arc<Entry<T>>>,
}

impl<T> Prepared<T> {
    /// For a fetch that has not failed.
    pub const NOTHING: Self = Self { pause: Span::ZERO, fallback: None };
}

impl<T> Locked<'_, T> {
    /// Records that the fetch which has `ended` failed at `now`, and gives its caller's result.
    pub fn fail(
        &mut self,
        ended: &Running<T>,
        error: &Error,
        now: Time,
        prepared: &Prepared<T>,
    ) -> Delivery<T> {
        let Running { fetch, meanwhile, .. } = ended;
        let is_replaced = meanwhile.is_replaced();
        // The fetcher spoke of the value that it was given, and not of one that has come since.
        if fetch.flight.discards_previous() && !is_replaced {
            self.discard();
        }
        // This follows the discard, which may be what leaves nothing usable.
        if let Some(fallback) = &prepared.fallback {
            if !is_replaced && self.needs_fallback() {
                self.hold_fallback(fallback);
            }
        }
        let usable_until = self.usable_after_failure(now);
        let has_caller = fetch.runner == Runner::Caller || !self.inner.waiters.is_empty();
        let hidden = usable_until.is_some() || !has_caller || self.owner.fallback().is_some();
        let in_a_row = self.inner.failures.consecutive.saturating_add(1);

        // After `reset`, the slot keeps no trace of a fetch that began before it.
        if !meanwhile.reset {
            let (failures, retry_after) = (&mut self.inner.failures, fetch.flight.retry_after());
            self.inner.fetches += u64::from(!ended.is_counted);
            failures.total += 1;
            failures.logged |= hidden;
            // A `set` or `invalidate` during the fetch has begun afresh, and `expire` has asked for
            // a new fetch at once. Only the origin's own `retry_after` overrules them.
            failures.failing |= retry_after > Span::ZERO || !is_replaced;
            if retry_after > Span::ZERO || !is_replaced && !meanwhile.expired {
                (failures.consecutive, failures.timed_out) = (in_a_row, false);
                self.effects.old_errors.extend(failures.last.replace(error.clone()));
                // The value gets one more chance of a refresh before it becomes unusable.
                let until = (now + prepared.pause).min(usable_until.unwrap_or(Time::NEVER));
                let rechecks = fetch.flight.layer.pause_rechecks(now);
                self.inner.pause.fail(until, now + retry_after, rechecks);
            }
        }

        let consecutive_failures = self.inner.failures.consecutive;
        let delivery =
            |is_newer| Delivery::Error { error: error.clone(), is_newer, consecutive_failures };
        // After a `set`, the waiters have that value, or have come too late for this fetch.
        if !meanwhile.set {
            let end = meanwhile.invalidated.unwrap_or(self.inner.waiters.next_id());
            let asked_origin = !fetch.flight.layer.met_shared_pause();
            self.deliver_error(end, |waiter| delivery(asked_origin && waiter < ended.next_waiter));
        }
        // With a usable value, the calls that wait for their turn have an answer too.
        self.effects.keeps_turns = usable_until.is_none();
        self.report(Event::Failed { error: error.clone(), in_a_row, hidden });
        delivery(true)
    }

    /// Until when the held value may be served after a failure, unless that is over by `now`.
    pub fn usable_after_failure(&self, now: Time) -> Option<Time> {
        let until = self.held()?.times.usable_until(&self.settings.policy, true);
        (now < until).then_some(until)
    }

    /// Whether [`fail`](Self::fail) would store the fallback, given what the fetch has been told.
    fn failure_needs_fallback(&self, flight: &Flight, meanwhile: &Meanwhile<T>) -> bool {
        let discards = flight.discards_previous() && !self.holds_fallback();
        self.shutdown != Shutdown::Done
            && !meanwhile.is_replaced()
            && (discards && self.owner.fallback().is_some() || self.needs_fallback())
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
    update_for_failure(owner, flight, failures, |locked, prepared| {
        if let Some(ended) = locked.end(flight) {
            locked.fail(&ended, &Error::Abandoned, ended.abandon_at, prepared);
            let took = ended.abandon_at - ended.started;
            locked.report(Event::FetchEnded { outcome: OutcomeLabel::Abandoned, took });
        }
    });
}

/// Makes a `change` that fails `flight`, once all that it needs has been [`Prepared`].
///
/// The backoff runs before the lock, on the count of `failures` that was last seen. If an `expire`
/// or the like has reset that count since, it runs again. The fallback is made only once the lock
/// has shown a need for it. The fetch is still running meanwhile, so the failure and its fallback
/// reach readers in one step.
pub(super) fn update_for_failure<T, R>(
    owner: &impl Owner<T>,
    flight: &Arc<Flight>,
    mut failures: u32,
    change: impl Fn(&mut Locked<'_, T>, &Prepared<T>) -> R,
) -> R {
    enum Missing {
        PauseAfter(u32),
        Fallback,
    }
    let pause_after = |failures: u32| {
        flight.enter_too(|| owner.settings().policy.pause(failures.saturating_add(1)))
    };
    let mut prepared = Prepared { pause: pause_after(failures), fallback: None };
    let (mut may_make_fallback, mut panics) = (true, Panics::default());
    loop {
        let result = update(owner, |locked| {
            let (activity, count) = (&locked.inner.activity, locked.inner.failures.consecutive);
            match activity.running().filter(|_| activity.is_running(flight)) {
                Some(_) if count != failures => Err(Missing::PauseAfter(count)),
                Some(Running { meanwhile, .. })
                    if may_make_fallback && locked.failure_needs_fallback(flight, meanwhile) =>
                {
                    Err(Missing::Fallback)
                }
                _ => Ok(change(locked, &prepared)),
            }
        });
        match result {
            Ok(result) => {
                // Here, because a panic in a destructor after the return would leak the result.
                drop(prepared);
                panics.resume();
                return result;
            }
            Err(Missing::PauseAfter(count)) => {
                (failures, prepared.pause) = (count, pause_after(count))
            }
            // If the function panics, the failure must still end the fetch.
            Err(Missing::Fallback) => {
                may_make_fallback = false;
                panics.catch(|| prepared.fallback = flight.enter_too(|| fallback::make(owner)));
            }
        }
    }
}
