//! Refreshes that no read asks for: `trigger` and `keep_fresh`.

use super::activity::{Priority, Reason, Runner};
use super::entry::Schedule;
use super::event::Event;
use super::failure::abandon_if_overdue;
use super::layer_support::Requirements;
use super::lock::{Locked, update};
use super::{Owner, Permit};
use crate::sys::time::{Span, Time};

/// How long a fetch runs before `keep_fresh` warns of it.
const SLOW: Span = Span::millis(60_000);

/// When `keep_fresh` should next call [`trigger`], to start a fetch, to abandon one or to warn of
/// one. It refreshes no value that is due `before` the given time.
pub(crate) fn next_refresh<T>(owner: &impl Owner<T>, before: Time) -> Time {
    update(owner, |locked| {
        locked.notice_fork();
        let now = locked.settings.clock.now();
        locked.keep_fresh_at(&locked.schedule(), before, now).min(locked.warn_at())
    })
}

/// Queues a background fetch if one is allowed, and is either due or `forced`. A call that is not
/// `forced` comes from `keep_fresh`.
///
/// It decides under the lock. Without it, a caller that had just seen a fetch's value could take
/// that fetch for still running, and its trigger would be lost.
pub(crate) fn trigger<T, O: Owner<T>>(owner: &O, forced: bool) -> Option<Permit<T, &O>> {
    abandon_if_overdue(owner);
    let permit = update(owner, |locked| {
        locked.notice_fork();
        let (schedule, moment) = (locked.schedule(), locked.settings.clock.moment());
        let now = moment.time;
        let is_early = locked.real_value().is_some_and(|held| held.times.is_early(now));
        let reason = if is_early { Reason::Early } else { Reason::Needed };
        if forced {
            locked.turn_recheck_into_refresh(reason, now);
        } else {
            locked.warn_if_slow(now);
        }
        let forced = forced || locked.has_failure_to_retry();
        let is_due = now >= schedule.refresh_at || forced && now >= schedule.force_at;
        (is_due && !schedule.fetching).then(|| {
            let is_recheck = locked.is_only_recheck(now, forced);
            let reason = if is_recheck { Reason::Needed } else { reason };
            let (runner, requirements) =
                (Runner::Background(Priority::LOWEST), Requirements::default());
            Permit::new(owner, locked.begin(runner, reason, is_recheck, requirements, moment))
        })
    });
    permit.map(Permit::with_span)
}

impl<T> Locked<'_, T> {
    /// When `keep_fresh` starts the next fetch of `schedule`. See [`next_refresh`] for `before`.
    pub fn keep_fresh_at(&self, schedule: &Schedule, before: Time, now: Time) -> Time {
        let retry_at = if self.has_failure_to_retry() { schedule.force_at } else { Time::NEVER };
        let time = schedule.refresh_at.min(retry_at);
        let will_be_due = self.held().is_some_and(|held| held.times.due <= time.max(now));
        if will_be_due { time.max(before) } else { time }
    }

    /// `keep_fresh` tries a failed fetch again even if the held value is fresh, since whoever
    /// started that fetch had a reason to.
    fn has_failure_to_retry(&self) -> bool {
        self.inner.failures.consecutive > 0
    }

    fn warn_at(&self) -> Time {
        let running = self.inner.activity.running().filter(|running| !running.has_warned);
        running.map_or(Time::NEVER, |running| running.started + SLOW)
    }

    fn warn_if_slow(&mut self, now: Time) {
        let is_slow = now >= self.warn_at();
        if let Some(running) = self.inner.activity.running_mut().filter(|_| is_slow) {
            running.has_warned = true;
            let took = now - running.started;
            self.report(Event::Slow(took));
        }
    }
}
