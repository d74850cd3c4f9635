//! What the core does for a layer.

use std::sync::Arc;

use super::messages::{
    LastInvalidation, LayerAnswer, LayerContext, LayerDetails, LayerSignals, Requirements, Revision,
};
use crate::core::activity::{Meanwhile, Reason, Running};
use crate::core::entry::{Entry, Schedule};
use crate::core::finish::CallerResult;
use crate::core::lock::Locked;
use crate::core::pause::Pause;
use crate::fetched::{Body, Life};
use crate::policy::Lifetime;
use crate::sys::clock::Clock;
use crate::sys::pool::Shutdown;
use crate::sys::time::{Span, Time};
use crate::{Error, Fetched};

impl<T> Fetched<T> {
    /// A layer's answer that is no value.
    pub(crate) fn without_value(answer: LayerAnswer<T>) -> Self {
        Self::of(Body::Layer(answer), Life::For(Span::ZERO))
    }

    /// The same, with a life that the layer has already placed on the slot's clock.
    pub(crate) fn with_lifetime(self, lifetime: Lifetime) -> Self {
        Self { life: Life::Known(lifetime), ..self }
    }
}

/// A [`LayerAnswer`], once it is dated and weighed.
pub(crate) enum LayerOutcome<T> {
    /// Ask again at this time.
    Deferred(Time),
    /// Recheck again at this time.
    Rechecked(Time),
    Stale(Error, Arc<Entry<T>>),
}

impl<T> LayerOutcome<T> {
    /// For an answer that came at `now`. `entry` makes the entry of a value that it brings.
    pub(in crate::core) fn new(
        answer: LayerAnswer<T>,
        (clock, now): (&Clock, Time),
        recheck_after: Span,
        entry: impl FnOnce(T) -> Arc<Entry<T>>,
    ) -> Self {
        match answer {
            LayerAnswer::Deferred(wait) => Self::Deferred(now + clock.in_real_time(wait)),
            LayerAnswer::Rechecked => Self::Rechecked(now + recheck_after),
            LayerAnswer::Stale(value, error) => Self::Stale(Error::fetch(error.0), entry(value)),
        }
    }

    /// A recheck that finds nothing is not reported as a fetch.
    pub(in crate::core) fn is_recheck(&self) -> bool {
        matches!(self, Self::Rechecked(_))
    }
}

impl<T> Entry<T> {
    pub fn revision(&self) -> Revision {
        self.layer().map_or(Revision::Local(self.times.started), |layer| layer.revision)
    }

    pub fn recheck_at(&self) -> Time {
        self.layer().map_or(Time::NEVER, LayerDetails::recheck_at)
    }
}

impl<T> Locked<'_, T> {
    /// For a fetch that starts at `now`.
    pub fn layer_context(&self, now: Time) -> LayerContext {
        let (previous, policy) = (self.previous(), &self.settings.policy);
        let of_any_key = self.owner.last_invalidation().filter(|_| previous.is_none());
        let of_any_key = of_any_key.map_or(Time::ZERO, LastInvalidation::get);
        LayerContext {
            real_start: self.settings.clock.real(now),
            previous_revision: previous.map(|entry| entry.revision()),
            usable_until: self
                .real_value()
                .map_or(Time::ZERO, |it| it.times.usable_until(policy, true)),
            invalidated_at: self.inner.invalidated_at.max(of_any_key),
        }
    }

    /// From now on, only a record whose fetch begins later will do.
    pub fn refuse_earlier_records(&mut self) {
        self.inner.invalidated_at = Clock::System.now();
    }

    /// Keeps the record of a rejected value out once that value has gone, unless its `successor`
    /// has overwritten the record.
    pub fn refuse_rejected_record(&self, successor: Option<&Entry<T>>) {
        let is_overwritten =
            successor.is_some_and(|it| matches!(it.revision(), Revision::Shared(_)));
        if self.inner.rejected.is_some() && !is_overwritten {
            self.owner.last_invalidation().inspect(|last| last.set_to_now());
        }
    }

    /// Tells a running fetch of a rejection, or ends a deferral, which counted on the value.
    pub fn tell_layer_of_rejection(&mut self) {
        if let Some(running) = self.inner.activity.running() {
            running.fetch.flight.layer.set_previous_rejected();
        } else if let Pause::Deferred { .. } = self.inner.pause {
            self.inner.pause = Pause::None;
        }
    }

    /// Lets a recheck that is under way go on to the origin.
    pub fn tell_layer_of_end_of_pause(&self) {
        self.inner.activity.fetch().inspect(|fetch| fetch.flight.layer.end_pause());
    }

    /// When a recheck may start, of the held value or of a pause.
    pub fn next_recheck(&self) -> Time {
        let held = self.held().filter(|_| self.inner.activity.fetch().is_none());
        held.map_or(Time::NEVER, |held| held.recheck_at())
            .max(self.busy_until())
            .min(self.next_recheck_of_pause())
    }

    fn next_recheck_of_pause(&self) -> Time {
        let may_start = self.shutdown == Shutdown::No && self.inner.activity.fetch().is_none();
        match self.inner.pause {
            Pause::Failed { until, layer, .. } if layer.at < until && may_start => layer.at,
            _ => Time::NEVER,
        }
    }

    pub fn is_recheck_of_pause_due(&self, now: Time) -> bool {
        (self.next_recheck_of_pause()..self.busy_until()).contains(&now)
    }

    /// For a fetch that begins now.
    pub fn layer_signals(&self, requirements: Requirements, is_recheck: bool) -> LayerSignals {
        let paused_since = match self.inner.pause {
            Pause::Failed { layer, .. } => Some(layer.since),
            _ => None,
        };
        LayerSignals::new(requirements, is_recheck, paused_since)
    }

    /// What a recheck that found nothing leaves for its caller. In a pause that is the pause's
    /// error.
    pub fn result_of_recheck(&self) -> CallerResult<T> {
        match (self.inner.pause, &self.inner.failures.last) {
            (Pause::Failed { .. }, Some(error)) => CallerResult::Nothing(error.clone()),
            _ => CallerResult::Deferred,
        }
    }

    /// Whether a refresh that the schedule allows at `now` is only for a recheck.
    /// `forced` means that the caller would like more.
    pub fn is_only_recheck(&self, now: Time, forced: bool) -> bool {
        let is_due =
            |held: &&Arc<Entry<T>>| now >= held.recheck_at().min(self.next_recheck_of_pause());
        self.is_recheck_of_pause_due(now)
            || self.real_value().filter(is_due).is_some_and(|held| {
                let schedule = Schedule::new(Some(&held.times), Time::ZERO, self.inner.next_early);
                now < schedule.refresh_at && (!forced || now < schedule.force_at)
            })
    }

    /// Makes a recheck that is under way into a refresh, so that it does not swallow a trigger. The
    /// pause and `min_interval` apply as they do to any other trigger.
    pub fn turn_recheck_into_refresh(&mut self, reason: Reason, now: Time) {
        let is_allowed = now >= self.inner.next_early.max(self.inner.pause.until());
        let recheck = self.inner.activity.fetch_mut().filter(|it| it.flight.layer.is_recheck());
        if let Some(recheck) = recheck.filter(|_| is_allowed) {
            recheck.reason = reason;
            recheck.flight.layer.end_recheck();
            recheck.flight.layer.end_pause();
            self.use_min_interval(reason, now);
        }
    }

    /// Does what `outcome` asks for, once its fetch has `ended`. A fetch that brought a stale
    /// record then fails as usual.
    pub fn apply_layer_outcome(&mut self, ended: &Running<T>, outcome: &LayerOutcome<T>) {
        let Meanwhile { set, expired, invalidated, .. } = ended.meanwhile;
        match outcome {
            _ if set => {}
            LayerOutcome::Deferred(until) => {
                self.refund_min_interval(&ended.fetch);
                self.inner.pause = Pause::Deferred { until: *until };
            }
            LayerOutcome::Rechecked(next) => {
                self.held().and_then(|held| held.layer()).inspect(|it| it.set_recheck_at(*next));
                self.refund_min_interval(&ended.fetch);
                if let Pause::Failed { layer, .. } = &mut self.inner.pause {
                    layer.at = *next;
                }
            }
            LayerOutcome::Stale(..) if expired || invalidated.is_some() => {}
            LayerOutcome::Stale(_, entry) => self.replace_previous(entry),
        }
    }
}
