//! One fetch's dealings with the store: take the record, or the lease, or leave it to its holder.

use std::thread;

use super::Layer;
use super::keys::{self, Lease};
use super::record::{self, Header, MAX_VALUE};
use super::sighting::{Sighting, shift};
use super::store::{LeaseState, NewRecord, Read, Write};
use crate::clock::Clock;
use crate::fetched::{Body, FetchResult, Life, Revision};
use crate::observe::report;
use crate::time::{Span, Time};
use crate::util::random;
use crate::{Attempt, Fetched};

/// How often a fetch that waits for another process asks the store.
const POLL: Span = Span::millis(25);

pub(super) struct Turn<'a, T> {
    layer: &'a Layer<T>,
    attempt: &'a Attempt<'a, T>,
    name: Vec<u8>,
    /// The latest reply. If the lease is held, it came with the lease.
    seen: Option<Sighting>,
    lease: Option<Lease>,
}

impl<'a, T> Turn<'a, T> {
    pub fn new(layer: &'a Layer<T>, key: &[u8], attempt: &'a Attempt<'a, T>) -> Self {
        Self { layer, attempt, name: keys::name(&layer.namespace, key), seen: None, lease: None }
    }

    /// The fetch's result, or `None` if this process must fetch: it has the lease, or no store.
    pub fn await_record_or_lease(&mut self) -> Option<Fetched<T>> {
        let (attempt, real) = (self.attempt, Clock::System);
        let patience_ends = real.now() + attempt.context.call.patience;
        // The first read asks for no lease, since most find a record and need write nothing.
        let mut wanted = None;
        loop {
            let asked = real.now();
            let bytes = self.seen.as_ref().map_or(&[][..], |seen| &seen.bytes);
            let request =
                Read { known: record::rank(bytes).to_vec(), lease: wanted, wants_pause: false };
            let mut reply = self.layer.store.read(&self.name, &request).ok()?;
            if reply.record == request.known {
                reply.record = bytes.to_vec();
            }
            let state = reply.lease;
            self.lease = wanted.filter(|_| state == LeaseState::Granted);
            self.seen = Some(Sighting::new(reply, asked));
            if let Some(fetched) = self.acceptable_record() {
                return Some(fetched);
            } else if self.lease.is_some() {
                return None;
            } else if state == LeaseState::NotTaken {
                wanted.get_or_insert_with(|| Lease::new(random(), Span::of(self.layer.lease)));
            } else if real.now() >= patience_ends || self.attempt.is_cancelled() {
                return Some(Fetched::of(Body::Deferred(Span::millis(50)), Life::For(Span::ZERO)));
            } else if let LeaseState::Held { age, left } = state {
                let delay = Span(age.0 / 4).clamp(POLL, Span::millis(1000)).min(left.max(POLL));
                thread::sleep(delay.min(patience_ends - real.now()).duration());
            }
        }
    }

    fn acceptable_record(&self) -> Option<Fetched<T>> {
        let (seen, attempt) = (self.seen.as_ref()?, self.attempt);
        let (header, bytes) = seen.newer_record(attempt)?;
        let life = seen.accept(header, attempt)?;
        let value = self.layer.codec.decode(bytes).ok()?;
        let mut fetched = Fetched::of(Body::New(value), Life::Known(life));
        (fetched.revision, fetched.reused) = (Some(Revision::Shared(header.fetched)), true);
        Some(fetched)
    }

    /// The record's value, if it is newer than the slot's, whether or not it would do.
    fn newer_value(&self) -> Option<T> {
        let seen = self.seen.as_ref()?;
        let value = match seen.newer_record(self.attempt) {
            Some((_, bytes)) => self.layer.codec.decode(bytes).ok(),
            None if seen.bytes.is_empty() || record::decode(&seen.bytes).is_some() => return None,
            None => None,
        };
        if value.is_none() {
            let namespace = self.layer.namespace.escape_ascii();
            report!(Warn, "a record in `{namespace}` is damaged or of another version or schema");
        }
        value
    }

    pub fn fetch(
        mut self,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> FetchResult<T>,
    ) -> FetchResult<T> {
        let attempt = self.attempt;
        let clock = &attempt.settings.clock;
        let newer = self.newer_value();
        let previous = newer.as_ref().or(self.attempt.previous);
        let start = clock.moment();
        let mut fetched = fetcher(&Attempt { previous, ..*attempt })?;
        let end = clock.moment();

        let bytes = match (&fetched.body, previous) {
            (Body::New(value), _) | (Body::Unchanged, Some(value)) => {
                self.layer.codec.encode(value)?
            }
            _ => return Ok(fetched),
        };
        if let (Body::Unchanged, Some(value)) = (&fetched.body, newer) {
            fetched.body = Body::New(value);
        }
        // Dated now, so that the time taken by the write does not lengthen its life.
        let mut life = fetched.life.resolve(clock, start, end);

        if bytes.len() > MAX_VALUE {
            let (namespace, size) = (self.layer.namespace.escape_ascii(), bytes.len());
            report!(
                Warn,
                "a value in `{namespace}` is too large to share: {size} > {MAX_VALUE} bytes"
            );
        } else if let Some((seen, lease)) = self.seen.as_ref().zip(self.lease.take()) {
            let now = seen.store_time();
            let [arrived, mut expires] =
                [life.arrived, life.deadline].map(|t| shift(t, clock.now(), now));
            if let Life::Until(deadline) = fetched.life {
                // The issuer's date is read by the store's clock, as the others will read it.
                expires = Time::ZERO + Span::since_epoch(deadline);
                life.deadline = seen.locate(expires, clock);
            }
            let keep = expires.max(now) + Span::of(self.layer.grace) - now;
            let record = NewRecord {
                fetched: seen.now,
                bytes: record::encode(Header { fetched: seen.now, arrived, expires }, &bytes),
                replaces: record::rank(&seen.bytes).to_vec(),
                keep,
            };
            let write = Write { record: Some(record), pause: None };
            _ = self.layer.store.write(&self.name, Some(lease), &write);
            fetched.revision = Some(Revision::Shared(seen.now));
        }
        fetched.life = Life::Known(life);
        Ok(fetched)
    }
}

impl<T> Drop for Turn<'_, T> {
    fn drop(&mut self) {
        if let Some(lease) = self.lease {
            _ = self.layer.store.write(&self.name, Some(lease), &Write::default());
        }
    }
}
