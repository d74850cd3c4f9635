//! A fetched value that is not yet known to be in the store.

use crate::core::layer_support::Revision;
use crate::layer::StoreError;
use crate::layer::client::Client;
use crate::layer::invalidations::Invalidation;
use crate::layer::lease::LeaseGuard;
use crate::layer::reading::Draft;
use crate::layer::store::{Discard, INVALIDATION_KEPT, NewRecord, Read, Write};
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

/// What one is counted as besides its bytes.
const OVERHEAD: usize = 1024;

pub(in crate::layer) struct Unsent {
    pub client: Client,
    body: UnsentBody,
    /// When its fetch began. This and the other times are by the system's clock.
    pub began: Time,
    /// When the store would drop its record.
    pub useful_until: Time,
    /// Until when the store is sure to remember an invalidation that came after its fetch began.
    pub safe_until: Time,
}

enum UnsentBody {
    /// It was fetched under a lease, whose reading gave it its date.
    Leased(NewRecord, LeaseGuard),
    /// It was fetched with the store down, so the store has yet to say what happened meanwhile.
    Unleased(Draft, Revision),
    /// It is no value, but the removal of a rotating one that its fetcher has found to be revoked.
    /// The lease is kept until then, so that no other process sends that value again.
    Discard(Discard, LeaseGuard),
}

impl Unsent {
    /// `began` is when the lease was asked for.
    pub fn leased(client: Client, record: NewRecord, lease: LeaseGuard, began: Time) -> Self {
        Self::new(client, began, record.keep, UnsentBody::Leased(record, lease))
    }

    pub fn unleased(client: Client, draft: Draft, revision: Revision, began: Time) -> Self {
        Self::new(client, began, draft.keep(), UnsentBody::Unleased(draft, revision))
    }

    pub fn discard(client: Client, discard: Discard, lease: LeaseGuard, began: Time) -> Self {
        Self::new(client, began, Span::MAX, UnsentBody::Discard(discard, lease))
    }

    fn new(client: Client, began: Time, keep: Span, body: UnsentBody) -> Self {
        let safe_until =
            if client.keeps_for_good { Time::NEVER } else { began + INVALIDATION_KEPT.0 };
        Self { client, body, began, useful_until: Clock::System.now() + keep, safe_until }
    }

    pub fn is_leased(&self) -> bool {
        !matches!(self.body, UnsentBody::Unleased(..))
    }

    pub fn size(&self) -> usize {
        let bytes = match &self.body {
            UnsentBody::Leased(record, _) => record.bytes.len(),
            UnsentBody::Unleased(draft, _) => draft.value.len(),
            UnsentBody::Discard(..) => 0,
        };
        bytes + self.client.name.len() + OVERHEAD
    }

    /// Stores it, unless a newer record is there. `false` if an invalidation has come since its
    /// fetch began. It is safe to repeat, and blocks.
    pub fn send(&self) -> Result<bool, StoreError> {
        match &self.body {
            UnsentBody::Leased(record, lease) => self.send_leased(record, lease),
            UnsentBody::Unleased(draft, revision) => self.send_unleased(draft.clone(), *revision),
            UnsentBody::Discard(discard, lease) => {
                self.client.discard(*discard)?;
                _ = lease.write(&Write::default());
                Ok(true)
            }
        }
    }

    fn send_leased(&self, record: &NewRecord, lease: &LeaseGuard) -> Result<bool, StoreError> {
        let (seen, name) = (&self.client.state().invalidations, &self.client.name);
        // By both clocks, since the store's may have stepped back past an earlier invalidation.
        let covers = |seen: Invalidation| {
            seen.covers(Revision::Shared(record.fetched))
                && seen.covers(Revision::Local(self.began))
        };
        if seen.get(name).is_some_and(covers) {
            _ = lease.write(&Write::default());
            return Ok(false);
        }
        let record = NewRecord { keep: self.useful_until - Clock::System.now(), ..record.clone() };
        let (store_time, keeps_lease_on_failure) = (record.fetched, self.client.is_rotating);
        // A late copy may be the only one to arrive, and then saves the value. It is harmless for as
        // long as the store is sure to keep any newer record or invalidation.
        let leeway = match self.client.keeps_for_good {
            true => Span::MAX,
            false => self.client.grace.min(INVALIDATION_KEPT.0),
        };
        let write = Write { keeps_lease_on_failure, leeway, ..Write::of(record) };
        let is_valid = lease.write(&write)?;
        if !is_valid {
            seen.insert(name, Invalidation { store_time, system_time: Clock::System.now() });
        }
        Ok(is_valid)
    }

    fn send_unleased(&self, mut draft: Draft, revision: Revision) -> Result<bool, StoreError> {
        let reading = self.client.read(&Read::default())?;
        if reading.invalidates(revision) {
            return Ok(false);
        } else if reading.record_after(Some(revision.ancestor())).is_some() {
            return Ok(true);
        }
        let record = reading.new_record(&mut draft, reading.on_store(self.began));
        // It has no right to the place of a record that looks newer.
        self.client
            .after(&reading)
            .write(None, &Write::of(NewRecord { replaces: Vec::new(), ..record }))
    }
}
