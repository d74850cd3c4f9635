//! One fetch through a layer: take the record, or leave the fetch to another process, or make it.
//!
//! It is written once, as a future. For a blocking caller the [`Client`] never leaves it pending.

mod finish;
mod previous;
mod record;

use std::fmt::Display;
use std::sync::Arc;

use super::StoreError;
use super::client::{Client, Mode};
use super::keys::{Lease, Pause};
use super::lease::{LeaseGuard, LeaseTerms};
use super::options::LayerOptions;
use super::reading::Reading;
use super::store::{LeaseState, Read};
use crate::attempt::Context;
use crate::core::layer_support::{LayerAnswer, Revision};
use crate::core::observe::report;
use crate::fetched::FetchResult;
use crate::sys::clock::Clock;
use crate::sys::random::random_fraction;
use crate::sys::time::{Span, Time};
use crate::{Attempt, Fetched};

/// The least and the most time between two questions about another's fetch.
const MIN_POLL: Span = Span::millis(50);
const MAX_POLL: Span = Span::millis(1000);

pub(super) struct LayerFetch<'a, T> {
    options: &'a LayerOptions<T>,
    attempt: &'a Attempt<'a, T>,
    /// An error if the key is too large to share.
    client: Result<Client, StoreError>,
    /// The latest reply. If the lease is held, it came with the lease.
    reading: Option<Reading>,
    lease: Option<LeaseGuard>,
}

/// What asking the store came to.
enum Found<T> {
    /// A record that will do, or word that there is nothing new.
    Result(Fetched<T>),
    /// The fleet is not to call the origin yet.
    Pause(Pause),
    /// This process has the lease.
    Lease,
    /// The store has failed.
    NoStore(StoreError),
}

impl<'a, T> LayerFetch<'a, T> {
    pub fn new(
        options: &'a LayerOptions<T>,
        key: &[u8],
        attempt: &'a Attempt<'a, T>,
        mode: Mode,
    ) -> Self {
        let client = options.client(key, mode, attempt.settings.name::<T>());
        let fetch = Self { options, attempt, client, reading: None, lease: None };
        _ = fetch.client.as_ref().inspect_err(|error| fetch.warn(error));
        fetch
    }

    pub async fn run(
        &mut self,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> FetchResult<T>,
    ) -> FetchResult<T> {
        let mut found = self.find().await;
        if self.options.recheck_every < Span::MAX {
            self.attempt.context.flight.layer.ask_for_pause_rechecks(self.options.recheck_every);
        }
        if let Some(lease) = self.lease.as_ref().filter(|_| self.options.is_rotating) {
            found = lease.confirm().await.map_or_else(Found::NoStore, |()| found);
        }
        let result = match found {
            Found::Result(fetched) => Ok(fetched),
            Found::Pause(pause) => self.or_stale_record(self.paused(pause)),
            Found::NoStore(cause) if self.options.is_rotating => {
                let error = cause.context("the origin was not asked, since that needs the lease");
                self.or_stale_record(error.into())
            }
            Found::Lease | Found::NoStore(_) => {
                self.attempt.context.flight.layer.end_recheck();
                let (previous, context) = (self.previous_for_fetcher(), self.context_for_fetcher());
                let lost_flag = self.lease.as_ref().and_then(LeaseGuard::lost_flag);
                let cancel = lost_flag.or(self.attempt.cancel);
                let attempt = Attempt {
                    previous: previous.value(),
                    context: &context,
                    cancel,
                    ..*self.attempt
                };

                let start = self.attempt.settings.clock.moment();
                let result = fetcher(&attempt).await;
                self.finish(result, previous, start).await
            }
        };
        self.free_lease().await;
        result.map(|mut fetched| {
            fetched.layer.recheck_after =
                fetched.layer.recheck_after.min(self.options.recheck_every);
            fetched
        })
    }

    /// Asks the store until there is a record, a pause or the lease, or the caller's patience ends.
    async fn find(&mut self) -> Found<T> {
        let began = Clock::System.now();
        let patience_ends = began + self.attempt.context.flight.layer.requirements.patience;
        // The first read asks for no lease, since most find a record and need write nothing.
        let (mut wanted, mut delay) = (None, Span::ZERO);
        loop {
            let state = self.read(wanted, delay).await;
            if let Some(fetched) = self.acceptable_record() {
                return Found::Result(fetched);
            } else if self.is_recheck_with_no_news() {
                return Found::Result(Fetched::without_value(LayerAnswer::Rechecked));
            } else if let Some(pause) = self.running_pause() {
                return Found::Pause(pause);
            }
            let now = Clock::System.now();
            delay = match state {
                Ok(LeaseState::NotTaken) => {
                    wanted.get_or_insert_with(|| self.lease_terms().new_lease());
                    Span::ZERO
                }
                Ok(LeaseState::Held { age, left }) => {
                    let delay = poll_delay(age.max(now - began), left);
                    if now >= patience_ends || self.attempt.is_cancelled() {
                        return Found::Result(Fetched::without_value(LayerAnswer::Deferred(delay)));
                    }
                    delay.min(patience_ends - now)
                }
                Err(error) => return Found::NoStore(error),
                Ok(LeaseState::Granted) => return Found::Lease,
            };
        }
    }

    /// Whether this is only a recheck, and the store has nothing that would make a fetch of it.
    fn is_recheck_with_no_news(&self) -> bool {
        let (flight, reading) = (&self.attempt.context.flight, self.reading.as_ref());
        let Some(paused_since) = flight.layer.paused_since else {
            return flight.layer.is_recheck()
                && (reading.is_none() || !self.previous_is_invalidated());
        };
        // Even a record that has expired ends the pause: it may be a new login.
        let has_new_record = reading.is_some_and(|reading| {
            reading.record_after(Some(Revision::Local(paused_since))).is_some()
        });
        if has_new_record {
            flight.layer.end_pause();
        }
        !flight.layer.pause_has_ended() || flight.is_cancelled()
    }

    /// Reads after `delay`. If the store fails, the last reading stays.
    async fn read(&mut self, lease: Option<Lease>, delay: Span) -> Result<LeaseState, StoreError> {
        let known =
            self.reading.as_ref().map_or_else(|| self.previous_rank(), |it| it.rank().to_vec());
        let request =
            Read { known, lease, wants_pause: self.options.share_pauses, ..Read::default() };
        let (terms, outbox) = (self.lease_terms(), Arc::clone(&self.options.outbox));
        let read = self.client.as_ref().map_err(Clone::clone)?.run(delay, move |client| {
            if client.is_rotating && lease.is_some() {
                outbox.prepare_to_rotate(&client.name)?;
            }
            LeaseGuard::read(client, &request, terms)
        });
        let (mut reading, lease) = read.await?;
        if let Some(earlier) = &mut self.reading {
            reading.complete_from(earlier);
        }
        if let Ok(client) = &mut self.client {
            client.clock = Some(reading.clock);
        }
        self.lease = lease;
        Ok(self.reading.insert(reading).reply.lease)
    }

    fn lease_terms(&self) -> LeaseTerms {
        self.options.lease_terms(&self.attempt.settings.clock, self.attempt.context.abandon_at)
    }

    fn previous_rank(&self) -> Vec<u8> {
        match self.attempt.context.layer.previous_revision {
            Some(Revision::Shared(fetched)) => super::record::rank_of(fetched),
            _ => Vec::new(),
        }
    }

    /// Whether the fleet has invalidated the slot's previous value, as far as this process knows.
    fn previous_is_invalidated(&self) -> bool {
        match (self.attempt.context.layer.previous_revision, &self.reading, &self.client) {
            (Some(revision), Some(reading), _) => reading.invalidates(revision),
            (Some(revision), None, Ok(client)) => {
                client.state().invalidations.may_cover(&client.name, revision)
            }
            _ => false,
        }
    }

    fn running_pause(&self) -> Option<Pause> {
        let reply = &self.reading.as_ref()?.reply;
        reply.pause.filter(|pause| reply.now < pause.until && !self.is_reload())
    }

    /// A reload is held back by no pause, and takes no record from before its call.
    fn is_reload(&self) -> bool {
        self.attempt.context.flight.layer.requirements.limits.reload
    }

    /// The failures in a row so far: the fleet's, if it keeps count.
    fn failures(&self) -> u32 {
        let pause = self.reading.as_ref().and_then(|reading| reading.reply.pause);
        pause.map_or(self.attempt.failures(), |pause| pause.failures)
    }

    fn context_for_fetcher(&self) -> Context {
        Context { failures: self.failures(), ..self.attempt.context.clone() }
    }

    /// Names the slot and the namespace, or the start of a long one, but never the key.
    fn warn(&self, message: impl Display) {
        let (name, namespace) = (self.attempt.settings.name::<T>(), &self.options.namespace);
        let namespace = namespace[..namespace.len().min(256)].escape_ascii();
        report!(Warn, "sharing {name} in `{namespace}`: {message}");
    }

    fn store_time(&self) -> Time {
        self.reading.as_ref().map_or(Time::ZERO, Reading::store_time)
    }
}

/// How long to leave a fetch that has run for `age` before asking again. Waiting a quarter of its
/// age keeps the questions few and the added delay in proportion. The jitter keeps waiters apart.
fn poll_delay(age: Span, lease_left: Span) -> Span {
    let delay = Span(age.0 / 4).min(MAX_POLL).min(lease_left).max(MIN_POLL);
    Span(delay.0 - (delay.0 as f64 * random_fraction() / 5.0) as u64).max(MIN_POLL)
}
