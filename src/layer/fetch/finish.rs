//! What becomes of the inner fetcher's result.

use super::previous::Previous;
use super::{Found, LayerFetch};
use crate::core::layer_support::Revision;
use crate::fetched::{Body, FetchResult, NOTHING_TO_RENEW};
use crate::layer::StoreError;
use crate::layer::client::Client;
use crate::layer::codec::SizeLimit;
use crate::layer::invalidations::Invalidation;
use crate::layer::keys::Pause;
use crate::layer::lease::LeaseGuard;
use crate::layer::outbox::Unsent;
use crate::layer::reading::{Draft, Reading};
use crate::layer::store::{Discard, Read, Write};
use crate::sys::clock::{Clock, Moment};
use crate::sys::time::{Span, Time};
use crate::{BoxError, Fetched};

/// How long after its pause the store keeps the fleet's count of failures.
const FAILURES_KEPT: Span = Span::millis(3600 * 1000);

impl<T> LayerFetch<'_, T> {
    pub(super) async fn finish(
        &mut self,
        result: FetchResult<T>,
        previous: Previous<'_, T>,
        start: Moment,
    ) -> FetchResult<T> {
        let clock = &self.attempt.settings.clock;
        // Dated now, so that the time taken by the write does not lengthen its life.
        let end = clock.moment();
        let parent = previous.revision();
        let (mut fetched, bytes) = match result.and_then(|fetched| self.encode(fetched, previous)) {
            Ok(encoded) => encoded,
            Err(error) => return self.fail(error, parent).await,
        };
        // An inner layer's answer may be neither a value nor a failure.
        if !matches!(fetched.body, Body::New(_) | Body::Unchanged) {
            return Ok(fetched);
        }
        let (life, real_start) = (fetched.life, self.attempt.context.layer.real_start);
        let mut lifetime =
            life.resolve(clock, self.attempt.settings.policy.ttl_from_start, [start, end]);
        let draft = |value| Draft {
            value,
            life,
            lifetime,
            clock: clock.clone(),
            grace: self.options.grace(),
        };
        if self.lease.is_none() {
            let derived = parent.map(|parent| parent.derive(real_start));
            fetched.layer.revision = derived.or(fetched.layer.revision);
            if let (Some(draft), Ok(client)) = (bytes.map(draft), &self.client) {
                let revision = derived.unwrap_or(Revision::Local(real_start));
                let unsent = Unsent::unleased(client.clone(), draft, revision, real_start);
                self.options.outbox.add_for_flush(unsent);
            }
        } else if let Some(mut draft) = bytes.map(draft) {
            fetched.layer.revision = self.publish(&mut draft).await;
            lifetime = draft.lifetime;
        }
        if let Err(too_large) = &self.client {
            self.options.outbox.note_loss(too_large.clone());
        }
        Ok(fetched.with_lifetime(lifetime))
    }

    /// Writes a value that was fetched under the lease, and gives its revision. If the write fails,
    /// the outbox tries it again.
    async fn publish(&mut self, draft: &mut Draft) -> Option<Revision> {
        let (client, reading) = self.client.as_ref().ok().zip(self.reading.as_ref())?;
        let record = reading.new_record(draft, reading.reply.now);
        let unsent =
            Unsent::leased(client.clone(), record, self.lease.take()?, reading.clock.asked);
        let first_try = self.options.outbox.add_to_send(unsent);
        let is_invalidated =
            matches!(client.run(Span::ZERO, |_| first_try.send()).await, Ok(false));
        // Those who waited get it, already expired. One that expired during its fetch keeps its
        // lifetime, by which the slot keeps it from later calls.
        if is_invalidated && draft.clock.is_before(draft.lifetime.deadline) {
            draft.lifetime.deadline = draft.lifetime.deadline.min(draft.lifetime.arrived);
            draft.lifetime.issued = false;
        }
        Some(Revision::Shared(reading.reply.now))
    }

    /// The result for the slot, and its bytes if the fleet is to have it.
    fn encode(
        &self,
        mut fetched: Fetched<T>,
        previous: Previous<'_, T>,
    ) -> Result<(Fetched<T>, Option<Vec<u8>>), BoxError> {
        let encode = |value: &T| self.options.codec.encode_if_shareable(value, SizeLimit);
        // `unchanged` may only mean that the fetcher does not know of a rejection. So a value that
        // was rejected, or may have been, is renewed for this slot at most.
        let (bytes, may_be_rejected) = match (&fetched.body, previous) {
            (Body::New(value), _) => (encode(value)?, false),
            (Body::Unchanged, Previous::Stored(value, header)) => {
                let bytes = encode(&value)?;
                let record = self.reading.as_ref().and_then(|reading| reading.record_after(None));
                let may_be_rejected = match self.attempt.previous {
                    None => self.predates_local_invalidation(header),
                    Some(_) => record.is_some_and(|(_, stored)| self.is_rejected(stored)),
                };
                fetched.body = Body::New(value);
                (bytes, may_be_rejected)
            }
            (Body::Unchanged, Previous::Held(value, _)) => {
                (encode(value)?, self.attempt.context.flight.layer.previous_is_rejected())
            }
            (Body::Unchanged, Previous::None) => return Err(NOTHING_TO_RENEW.into()),
            _ => return Ok((fetched, None)),
        };
        if bytes.is_none() {
            self.warn(StoreError::too_large("value"));
            self.options.outbox.note_loss(StoreError::too_large("value"));
        }
        Ok((fetched, bytes.filter(|_| !may_be_rejected)))
    }

    /// `given` is the revision of the fetcher's `previous()`.
    async fn fail(&mut self, error: BoxError, given: Option<Revision>) -> FetchResult<T> {
        let lost_lease = self.lease.as_ref().is_some_and(LeaseGuard::is_lost);
        let flight = &self.attempt.context.flight;
        let asks_for_quiet = flight.retry_after() > Span::ZERO;
        if lost_lease && !asks_for_quiet && !flight.discards_previous() {
            // The fetcher was told to stop, so the result is the next holder's, if there is one.
            self.free_lease().await;
            if let Found::Result(fetched) = self.find().await {
                return Ok(fetched);
            }
        } else {
            let mut write = Write::default();
            if self.options.share_pauses && !flight.stopped_on_cancel() {
                write.pause = Some(self.pause(self.checked_store_time().await));
            }
            let discards = self.options.is_rotating && flight.discards_previous();
            match given.filter(|_| discards).and_then(|given| self.record_of(given)) {
                Some(fetched) => _ = self.discard(fetched, write).await,
                None => self.write(write).await,
            }
        }
        self.free_lease().await;
        if self.newer_record().is_some() {
            // The fleet may have invalidated or replaced it while the fetcher ran.
            _ = self.read(None, Span::ZERO).await;
        }
        self.or_stale_record(error)
    }

    /// When the fetch began of the record that has the fetcher's `previous()`. A value that was
    /// given to the slot's own `set` may be a copy of the record, which only its bytes can show.
    fn record_of(&self, given: Revision) -> Option<Time> {
        if let Revision::Shared(fetched) = given {
            return Some(fetched);
        }
        let (header, stored) = self.reading.as_ref()?.record_after(None)?;
        let held =
            self.options.codec.encode_if_shareable(self.attempt.previous?, SizeLimit).ok()??;
        (held == stored).then_some(header.fetched)
    }

    /// Invalidates the record whose fetch began at `fetched`, makes `write` and frees the lease. If
    /// the invalidation fails, the outbox tries it again.
    async fn discard(&mut self, fetched: Time, write: Write) -> Option<()> {
        let (client, reading) = self.client.as_ref().ok().zip(self.reading.as_ref())?;
        let marker = fetched.min(reading.reply.now);
        let seen = Invalidation { store_time: marker, system_time: reading.clock.latest(marker) };
        client.state().invalidations.insert(&client.name, seen);

        let (discard, began) = (Discard { fetched, marker }, reading.clock.asked);
        let unsent = Unsent::discard(client.clone(), discard, self.lease.take()?, began);
        let first_try = self.options.outbox.add_to_send(unsent);
        let send = move |client: &Client| {
            // The next holder must find the pause, so that goes first.
            if write.pause.is_some() {
                _ = client.write(None, &write);
            }
            first_try.send()
        };
        client.run(Span::ZERO, send).await.ok().map(drop)
    }

    /// The store's time. If the host's clock has jumped since the last reply, the store is asked
    /// again, so that a suspend does not cost the fleet a `retry_after`.
    async fn checked_store_time(&self) -> Time {
        let jumped = |it: &&Reading| {
            Clock::System.jumped(it.clock.answered, Clock::System.now()) > Span::ZERO
        };
        let (Ok(client), Some(reading)) = (&self.client, self.reading.as_ref().filter(jumped))
        else {
            return self.store_time();
        };
        let request = Read { known: reading.rank().to_vec(), ..Read::default() };
        let again = client.run(Span::ZERO, move |client| client.read(&request)).await;
        again.map_or_else(|_| self.store_time(), |reading| reading.store_time())
    }

    /// The pause after a failure at the store's time `now`, and how long the store is to keep it.
    fn pause(&self, now: Time) -> (Pause, Span) {
        let (settings, context) = (self.attempt.settings, self.attempt.context);
        let failures = self.failures().saturating_add(1);
        // As in a slot, a backoff that begins while the value is usable ends when the value does.
        let usable_for =
            Some(context.layer.usable_until - settings.clock.now()).filter(|&it| it > Span::ZERO);
        let backoff = settings.policy.pause(failures).min(usable_for.unwrap_or(Span::MAX));
        let length = backoff.max(context.flight.retry_after());
        let keep = Span(length.0.saturating_add(FAILURES_KEPT.0));
        let fetched = self.reading.as_ref().map_or(Time::ZERO, |reading| reading.reply.now);
        (Pause { failures, fetched, until: now + length }, keep)
    }

    /// The error of a fetch that met the fleet's pause. The slot pauses for the rest of it.
    pub(super) fn paused(&self, Pause { failures, until, .. }: Pause) -> BoxError {
        let left = (until - self.store_time()).duration();
        self.attempt.retry_after(left);
        self.attempt.context.flight.layer.set_met_shared_pause();
        format!(
            "the origin was not asked: the fleet has paused for another {left:.1?} after a failed \
             fetch ({failures} in a row)"
        )
        .into()
    }

    /// Waits until any lease is free. In a future the guard would only ask another thread for
    /// that, and the process might exit first, or fetch again and wait for itself.
    pub(super) async fn free_lease(&mut self) {
        self.write(Write::default()).await;
    }

    /// Makes the write and frees the lease, if there is one.
    async fn write(&mut self, write: Write) {
        if let (Ok(client), Some(lease)) = (&self.client, self.lease.take()) {
            _ = client.run(Span::ZERO, move |_| lease.write(&write)).await;
        }
    }
}
