//! Changes that come from outside a read.

use std::sync::Arc;

use super::activity::Runner;
use super::entry::Entry;
use super::event::Event;
use super::inner::Failures;
use super::lock::{Locked, emit, update};
use super::outcome::NewValue;
use super::waiters::Delivery;
use super::{Outcome, Owner};
use crate::Fetched;
use crate::fetched::Life;
use crate::policy::Lifetime;
use crate::sys::time::{Span, Time};

/// Stores a value and answers every waiter with it.
pub(crate) fn set<T>(owner: &impl Owner<T>, fetched: Fetched<T>) {
    set_if(owner, None, fetched);
}

/// As [`set`], unless a value was `seen` and the slot no longer holds it.
///
/// A queued fetch is dropped. A running one keeps the slot `Running`, so that no second fetcher
/// overlaps it. It goes by `meanwhile.set`: `Locked::publish` tells the fetcher that it is
/// cancelled, and `Locked::finish` drops its value.
pub(crate) fn set_if<T>(
    owner: &impl Owner<T>,
    seen: Option<&Entry<T>>,
    mut fetched: Fetched<T>,
) -> bool {
    let (clock, policy) = (&owner.settings().clock, &owner.settings().policy);
    let held = super::owner::held(owner).filter(|held| !held.is_fallback());
    let now = clock.moment();
    // The rechecks that the fetcher asked for go on.
    fetched.layer.recheck_after =
        held.as_ref().map_or(Span::MAX, |held| held.recheck_at() - now.time);

    // A fetched value whose date has passed is served for `min_interval`, or it would start a storm
    // of fetches. `set` can start none, so here the date stands as it is.
    let life = fetched.life.resolve(clock, policy.ttl_from_start, [now, now]);
    let is_past = life.issued && life.is_empty();
    fetched.life = Life::Known(Lifetime { issued: life.issued && !is_past, ..life });

    let outcome = Outcome::new(owner, fetched, held.as_deref(), [now, now], clock.real(now.time));
    let Outcome::Value(NewValue { entry, renewed, .. }) = &outcome else {
        emit(owner, &Event::NothingToRenew);
        return false;
    };
    if is_past {
        emit(owner, &Event::ArrivedLate(life.arrived - life.deadline));
    }
    let is_unusable = is_past && now.time >= entry.times.usable_until(policy, false);
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        let holds = |value: &Entry<T>| locked.held().is_some_and(|held| held.has_value_of(value));
        // The value to renew was read before the lock, and may have been replaced since.
        if *renewed && !holds(entry) || seen.is_some_and(|seen| !holds(seen)) {
            return false;
        }
        locked.store(entry);
        if is_unusable {
            // It is no answer for anybody, so those who wait for a fetch still get that one's.
            locked.keep_fetch_from_later_calls();
        } else {
            locked.answer_everyone(entry);
        }
        true
    })
}

pub(crate) fn expire<T>(owner: &impl Owner<T>) {
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        if let Some(held) = locked.real_value() {
            locked.replace(Some(held.expired(locked.settings.clock.now())));
        }
        if let Some(meanwhile) = locked.inner.activity.meanwhile() {
            meanwhile.expired = true;
        }
        locked.refuse_earlier_records();
        locked.clear_backoff();
    });
}

pub(crate) fn reject<T>(owner: &impl Owner<T>, seen: &Entry<T>) -> bool {
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        let now = locked.settings.clock.now();
        // The fallback is retried after each pause anyway, and withdrawing it would only make it
        // anew.
        let is_held = locked.real_value().is_some_and(|held| held.has_value_of(seen));
        if !is_held || now < locked.inner.next_reject {
            return false;
        }
        locked.inner.rejected = locked.replace(None);
        locked.inner.next_reject = now + locked.settings.policy.min_interval;
        if let Some(meanwhile) = locked.inner.activity.meanwhile() {
            meanwhile.rejected = true;
        }
        locked.tell_layer_of_rejection();
        true
    })
}

pub(crate) fn invalidate<T>(owner: &impl Owner<T>) {
    update(owner, |locked| locked.invalidate());
}

pub(crate) fn reset<T>(owner: &impl Owner<T>) {
    update(owner, |locked| {
        locked.invalidate();
        let inner = &mut *locked.inner;
        // `invalidate` has taken the last error away, so this drops nothing of the user's.
        (inner.fetches, inner.failures) = (0, Failures::NONE);
        (inner.next_early, inner.next_reject) = (Time::ZERO, Time::ZERO);
        if let Some(meanwhile) = inner.activity.meanwhile() {
            meanwhile.reset = true;
        }
    });
}

/// Acts on a new answer from [`Owner::shutdown`]: drops a queued fetch, and tells the waiters, the
/// readers and a running fetcher.
pub(crate) fn apply_shutdown<T>(owner: &impl Owner<T>) {
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        locked.inner.activity.unqueue();
        locked.effects.wake = true;
    });
}

impl<T> Locked<'_, T> {
    fn invalidate(&mut self) {
        self.notice_fork_if_busy();
        self.drop_fallback();
        self.discard();
        self.keep_fetch_from_later_calls();
        self.clear_backoff();
    }

    /// The result of a running fetch is not to be stored. Only its caller gets it, and the calls
    /// that are waiting by now.
    fn keep_fetch_from_later_calls(&mut self) {
        let next_waiter = self.inner.waiters.next_id();
        if let Some(meanwhile) = self.inner.activity.meanwhile() {
            meanwhile.invalidated.get_or_insert(next_waiter);
        }
    }

    /// Gives a value that has been set to every waiter, and to the caller of a running fetch.
    fn answer_everyone(&mut self, entry: &Arc<Entry<T>>) {
        let everyone = self.inner.waiters.next_id();
        self.deliver(everyone, |_| Delivery::newest(Arc::clone(entry)));

        self.inner.activity.unqueue();
        let has_caller = self.inner.activity.fetch().is_some_and(|it| it.runner == Runner::Caller);
        if let Some(meanwhile) = self.inner.activity.meanwhile() {
            meanwhile.set = true;
            if has_caller {
                self.effects.old_entries.extend(meanwhile.set_value.replace(Arc::clone(entry)));
            }
        }
    }
}
