//! What a slot says of itself.

use super::Owner;
use super::failure::abandon_if_overdue;
use super::lock::update;
use crate::Status;
use crate::sys::sync::lock;
use crate::sys::time::Time;

pub(crate) fn status<T>(owner: &impl Owner<T>) -> Status {
    abandon_if_overdue(owner);
    let keep_fresh = owner.keeps_fresh_from();
    update(owner, |locked| {
        locked.notice_fork();
        let (inner, held, now) = (&*locked.inner, locked.held(), locked.settings.clock.now());
        let until = |time: Time| (time != Time::NEVER).then(|| (time - now).duration());
        let since = |time: Time| (now - time).duration();
        let (refreshing, schedule) = (inner.activity.fetch().is_some(), locked.refresh_schedule());
        let refresh_at = match keep_fresh {
            _ if refreshing => Time::NEVER,
            Some(before) => locked.keep_fresh_at(&schedule, before, now),
            None => schedule.refresh_at,
        };
        let backoff_until = inner.pause.backoff_until();
        Status {
            name: locked.settings.name::<T>(),
            present: held.is_some(),
            is_fallback: locked.holds_fallback(),
            age: held.map(|held| since(held.times.started)),
            remaining: held.and_then(|held| until(held.times.expires)),
            refresh_in: until(refresh_at),
            refreshing,
            refreshing_for: inner.activity.running().map(|running| since(running.started)),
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
