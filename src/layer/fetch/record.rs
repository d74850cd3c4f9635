//! What the record in a fetch's latest reading is good for.

use std::panic::AssertUnwindSafe;

use super::LayerFetch;
use crate::core::layer_support::{LayerAnswer, LayerNotes, Revision};
use crate::fetched::{Body, FetchResult, Life};
use crate::layer::codec::SizeLimit;
use crate::layer::record::Header;
use crate::policy::Times;
use crate::sys::time::Time;
use crate::{Action, BoxError, Fetched};

impl<T> LayerFetch<'_, T> {
    /// The record, if it is newer than the slot's previous value.
    pub(super) fn newer_record(&self) -> Option<(Header, &[u8])> {
        self.reading.as_ref()?.record_after(self.attempt.context.layer.previous_revision)
    }

    /// Whether the record's fetch began before this slot's last `expire` or `invalidate`. A cache
    /// counts the eviction of a rejected value as one.
    pub(super) fn predates_local_invalidation(&self, header: Header) -> bool {
        let invalidated_at = self.attempt.context.layer.invalidated_at;
        self.reading.as_ref().is_none_or(|it| !it.clock.is_after(header.fetched, invalidated_at))
    }

    /// Whether these bytes are of the value that the slot has rejected. A process that did not
    /// know may have renewed it as a newer record.
    pub(super) fn is_rejected(&self, value: &[u8]) -> bool {
        let rejected = self
            .attempt
            .previous
            .filter(|_| self.attempt.context.flight.layer.previous_is_rejected());
        let encode = |it| self.options.codec.encode_if_shareable(it, SizeLimit).ok()?;
        rejected.and_then(encode).is_some_and(|bytes| bytes == value)
    }

    /// When the call began that this fetch is for, or the fetch itself if no call started it.
    fn call_began(&self) -> Time {
        let context = self.attempt.context;
        let began = context.flight.layer.requirements.began;
        if began == Time::ZERO { context.start.time } else { began }
    }

    /// The record as this fetch's result, if the slot may take it and it passes `test`.
    fn take_record(&self, test: impl FnOnce(&Times, &[u8]) -> bool) -> Option<Fetched<T>> {
        let (reading, settings) = (self.reading.as_ref()?, self.attempt.settings);
        let (header, bytes) = (self.newer_record()).filter(|&(header, _)| {
            reading.is_from_the_past(header) && !self.predates_local_invalidation(header)
        })?;
        let mut lifetime = reading.lifetime(header, &settings.clock);
        // A jump of the clock must not make the record's fetch seem to have begun after the call.
        let in_doubt =
            reading.clock.in_doubt(&settings.clock, self.call_began(), reading.clock.asked);
        lifetime.started = lifetime.started - in_doubt;
        test(&settings.policy.schedule(lifetime), bytes).then_some(())?;
        let value = self.options.codec.decode(bytes).ok()?;
        let fetched = Fetched::of(Body::New(value), Life::Known(lifetime));
        let revision = Some(Revision::Shared(header.fetched));
        Some(Fetched { layer: LayerNotes { revision, reused: true, ..fetched.layer }, ..fetched })
    }

    /// The record, if it is unexpired and meets the built-in rules of the call.
    pub(super) fn acceptable_record(&self) -> Option<Fetched<T>> {
        let (call, now) =
            (&self.attempt.context.flight.layer.requirements, self.attempt.settings.clock.now());
        self.take_record(|times, _| {
            now < times.expires && call.limits.verdict(times, call.began, now) == Action::Use
        })
    }

    /// A failure, which brings the record along if `stale_if_error` lets that be served.
    pub(super) fn or_stale_record(&self, error: BoxError) -> FetchResult<T> {
        let (policy, now) = (&self.attempt.settings.policy, self.attempt.settings.clock.now());
        let stale = self.take_record(|times, bytes| {
            now < times.usable_until(policy, true)
                && !self.is_reload()
                && !self.attempt.context.flight.discards_previous()
                && !self.is_rejected(bytes)
        });
        match stale {
            Some(Fetched { body: Body::New(value), life, refresh_after, layer }) => {
                let body = Body::Layer(LayerAnswer::Stale(value, AssertUnwindSafe(error)));
                Ok(Fetched { body, life, refresh_after, layer })
            }
            _ => Err(error),
        }
    }
}
