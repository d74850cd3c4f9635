//! Changes and questions that come from outside a read.

use std::sync::Arc;

use super::activity::{Priority, Reason, Runner};
use super::landing::abandon_if_overdue;
use super::layer_support::Requirements;
use super::lock::{emit, update};
use super::outcome::NewValue;
use super::waiters::Delivery;
use super::{Outcome, Owner, Permit};
use crate::core::entry::Entry;
use crate::core::event::Event;
use crate::sys::sync::lock;
use crate::sys::time::{Span, Time};
use crate::{Fetched, Status};

/// Stores a value and answers every waiter with it. A queued fetch is dropped. A running one
/// keeps the slot `Running`, so that no second fetcher overlaps it. It goes by `meanwhile.set`:
/// `Locked::publish` tells the fetcher that it is cancelled, and `Locked::land` drops its value.
pub(crate) fn set<T>(owner: &impl Owner<T>, mut fetched: Fetched<T>) {
    let (clock, held) = (&owner.settings().clock, super::owner::held(owner));
    let now = clock.moment();
    // The checks that the fetcher asked for go on.
    fetched.layer.check_after = held.as_ref().map_or(Span::MAX, |held| held.check_at() - now.time);
    let outcome = Outcome::new(owner, fetched, held.as_deref(), [now, now], clock.real(now.time));
    let Outcome::Value(NewValue { entry, renewed, .. }) = &outcome else {
        return emit(owner, &Event::NothingToRenew);
    };
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        // The value to renew was read before the lock, and may have been replaced since.
        if *renewed && !locked.held().is_some_and(|held| held.has_value_of(entry)) {
            return;
        }
        locked.store(entry);
        let everyone = locked.inner.waiters.next_id();
        locked.deliver(everyone, |_| Delivery::newest(Arc::clone(entry)));

        locked.inner.activity.unqueue();
        let has_caller =
            locked.inner.activity.fetch().is_some_and(|it| it.runner == Runner::Caller);
        if let Some(meanwhile) = locked.inner.activity.meanwhile() {
            meanwhile.set = true;
            if has_caller {
                locked.effects.old_entries.extend(meanwhile.set_value.replace(Arc::clone(entry)));
            }
        }
    });
}

pub(crate) fn expire<T>(owner: &impl Owner<T>) {
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        let expired = locked.held().map(|held| held.expired(locked.settings.clock.now()));
        locked.replace(expired);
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
        let is_held = locked.held().is_some_and(|held| held.has_value_of(seen));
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
    update(owner, |locked| {
        locked.notice_fork_if_busy();
        locked.discard();
        let next_waiter = locked.inner.waiters.next_id();
        if let Some(meanwhile) = locked.inner.activity.meanwhile() {
            meanwhile.invalidated.get_or_insert(next_waiter);
        }
        locked.clear_backoff();
    });
}

pub(crate) fn status<T>(owner: &impl Owner<T>) -> Status {
    abandon_if_overdue(owner);
    update(owner, |locked| {
        locked.notice_fork();
        let (inner, now) = (&*locked.inner, locked.settings.clock.now());
        let backoff_until = inner.pause.backoff_until();
        Status {
            present: locked.held().is_some(),
            refreshing: inner.activity.fetch().is_some(),
            fetches: inner.fetches,
            failed_fetches: inner.failures.total,
            consecutive_failures: inner.failures.consecutive,
            last_error: inner.failures.last.clone(),
            retry_in: (now < backoff_until).then(|| (backoff_until - now).duration()),
        }
    })
}

/// Whether a fetch is queued or running. Unlike [`status`] it changes nothing.
pub(crate) fn is_refreshing<T>(owner: &impl Owner<T>) -> bool {
    lock(owner.inner()).activity.fetch().is_some()
}

/// When an unforced [`trigger`] will have something to start or to abandon, given that a value
/// which is due is not to be refreshed `before` some time.
pub(crate) fn next_refresh<T>(owner: &impl Owner<T>, before: Time) -> Time {
    update(owner, |locked| {
        locked.notice_fork();
        let (time, now) = (locked.schedule().refresh_at, locked.settings.clock.now());
        let will_be_due = locked.held().is_some_and(|held| held.times.due <= time.max(now));
        if will_be_due { time.max(before) } else { time }
    })
}

/// Queues a background fetch if one is allowed, and is either due or `forced`.
///
/// It decides under the lock. Without it, a caller that had just seen a fetch's value could take
/// that fetch for still running, and its trigger would be lost.
pub(crate) fn trigger<T, O: Owner<T>>(owner: &O, forced: bool) -> Option<Permit<T, &O>> {
    abandon_if_overdue(owner);
    let permit = update(owner, |locked| {
        locked.notice_fork();
        let (schedule, moment) = (locked.schedule(), locked.settings.clock.moment());
        let now = moment.time;
        let is_due = now >= schedule.refresh_at || forced && now >= schedule.force_at;
        let is_early = locked.held().is_some_and(|held| held.times.is_early(now));
        let reason = if is_early { Reason::Early } else { Reason::Needed };
        if forced {
            locked.turn_check_into_refresh(reason, now);
        }
        (is_due && !schedule.fetching).then(|| {
            let is_check = locked.is_only_check(now, forced);
            let reason = if is_check { Reason::Needed } else { reason };
            let runner = Runner::Background(Priority::LOWEST);
            Permit::new(
                owner,
                locked.begin(runner, reason, is_check, Requirements::default(), moment),
            )
        })
    });
    permit.map(Permit::with_span)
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
