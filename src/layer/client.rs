//! Calls of the store about one value. This is all that differs between `fetch` and `fetch_async`.

use std::sync::Arc;

use super::StoreError;
use super::deadline::{Deadline, send_in_time};
use super::invalidations::Invalidation;
use super::keys::Lease;
use super::reading::Reading;
use super::state::StoreState;
use super::store::{Discard, Invalidate, Marker, Read, Store, Write};
use super::store_clock::StoreClock;
use crate::core::observe;
use crate::sys::clock::Clock;
use crate::sys::time::{self, Span};

/// Where the store's I/O and the waits between its calls happen.
#[derive(Clone, Copy)]
pub(super) enum Mode {
    /// On the caller's thread, so no future of a [`Client`] is ever pending.
    Blocking,
    #[cfg(feature = "async")]
    Async,
}

#[derive(Clone)]
pub(super) struct Client {
    pub store: Arc<dyn Store>,
    pub name: Arc<[u8]>,
    pub mode: Mode,
    /// What a failure is counted under.
    pub label: &'static str,
    pub is_rotating: bool,
    /// A record and an invalidation stay until they are replaced.
    pub keeps_for_good: bool,
    /// How long a record outlives its expiry.
    pub grace: Span,
    /// From the latest reply about this value. Without it, a deadline costs a round trip.
    pub clock: Option<StoreClock>,
}

impl Client {
    pub fn state(&self) -> &StoreState {
        self.store.state()
    }

    /// The same client, which reckons its deadlines from `reading`.
    pub fn after(&self, reading: &Reading) -> Self {
        Self { clock: Some(reading.clock), ..self.clone() }
    }

    /// Runs `job` after `delay`, where the mode says.
    pub async fn run<R: Send + 'static>(
        &self,
        delay: Span,
        job: impl FnOnce(&Self) -> Result<R, StoreError> + Send + 'static,
    ) -> Result<R, StoreError> {
        match self.mode {
            Mode::Blocking => {
                time::sleep(delay);
                job(self)
            }
            #[cfg(feature = "async")]
            Mode::Async => {
                super::threads::sleep_until(Clock::System.now() + delay).await?;
                let client = self.clone();
                self.state().threads.run(move || job(&client)).await
            }
        }
    }

    /// Frees `lease` from a destructor, which cannot await.
    pub fn free(&self, lease: Lease) {
        let free = move |client: &Self| _ = client.write(Some(lease), &Write::default());
        match self.mode {
            Mode::Blocking => free(self),
            #[cfg(feature = "async")]
            Mode::Async => {
                let client = self.clone();
                self.state().threads.spawn(move |started| match started {
                    Ok(()) => free(&client),
                    Err(_) => client.state().note_unconfirmed(&client.name, lease),
                });
            }
        }
    }
}

/// The store's steps. Each blocks, so a fetch makes them through [`Client::run`].
impl Client {
    /// A late copy of a plain read changes nothing. One that asks for the lease would get it for
    /// nobody, or take it over from a later fetch, so that has a deadline.
    pub fn read(&self, request: &Read) -> Result<Reading, StoreError> {
        if request.lease.is_some() {
            self.free_unconfirmed()?;
        }
        let leeway = if request.lease.is_some() { Span::ZERO } else { Span::MAX };
        let reading = send_in_time(self.clock, leeway, |deadline| {
            let asked = Clock::System.now();
            let reply = self.store.read(&self.name, &Read { deadline, ..request.clone() })?;
            let clock = StoreClock::new(reply.now, asked, self.store.uses_our_clock());
            Ok(Reading::new(reply, clock))
        });
        let mut reading = reading.inspect_err(|_| self.note_failure(request.lease))?;
        let seen = &self.state().invalidations;
        reading.invalidation.inspect(|&invalidation| seen.insert(&self.name, invalidation));
        reading.add_invalidation(seen.get(&self.name));
        Ok(reading)
    }

    /// A late copy can only lengthen this lease, once, if that has not been freed.
    pub fn renew(&self, lease: Lease) -> Result<bool, StoreError> {
        self.store.renew(&self.name, lease).inspect_err(|_| self.note_failure(None))
    }

    /// A late copy frees no later lease, since each lease has a token of its own. It could bring
    /// back a pause that has been ended, or a record whose successor has since expired, so those
    /// have a deadline.
    pub fn write(&self, free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        let only_frees = write.record.is_none() && write.pause.is_none();
        let leeway = if only_frees { Span::MAX } else { write.leeway };
        let result = send_in_time(self.clock, leeway, |deadline| {
            self.store.write(&self.name, free, &Write { deadline, ..write.clone() })
        });
        result.inspect_err(|_| self.note_failure(free.filter(|_| !write.keeps_lease_on_failure)))
    }

    /// A late copy would remove the next login, so it has a deadline.
    pub fn invalidate(&self) -> Result<(), StoreError> {
        let result = send_in_time(self.clock, Span::ZERO, |deadline| {
            let request = Invalidate { for_good: self.keeps_for_good, only: None, deadline };
            self.store.invalidate(&self.name, &request)
        });
        let Marker(store_time) = result.inspect_err(|_| self.note_failure(None))?;
        let invalidation = Invalidation { store_time, system_time: Clock::System.now() };
        self.state().invalidations.insert(&self.name, invalidation);
        Ok(())
    }

    /// A late copy is harmless, since it is dated back to the same record.
    pub fn discard(&self, discard: Discard) -> Result<(), StoreError> {
        let (for_good, deadline) = (self.keeps_for_good, Deadline::default());
        let request = Invalidate { for_good, only: Some(discard), deadline };
        self.store
            .invalidate(&self.name, &request)
            .map(drop)
            .inspect_err(|_| self.note_failure(None))
    }

    /// Frees each lease that an earlier failure may have left, so that the process does not wait
    /// for itself.
    fn free_unconfirmed(&self) -> Result<(), StoreError> {
        while let Some(lease) = self.state().take_unconfirmed(&self.name) {
            self.write(Some(lease), &Write::default())?;
        }
        Ok(())
    }

    /// `lease` is one that the failed step was to take or to free.
    fn note_failure(&self, lease: Option<Lease>) {
        lease.into_iter().for_each(|lease| self.state().note_unconfirmed(&self.name, lease));
        observe::count("freshslot_store_errors_total", &[("name", self.label)]);
    }
}
