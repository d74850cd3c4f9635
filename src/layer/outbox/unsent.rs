//! A fetched value that is not yet known to be in the store.

use crate::core::layer_support::Revision;
use crate::layer::StoreError;
use crate::layer::client::Client;
use crate::layer::invalidations::Invalidation;
use crate::layer::lease::LeaseGuard;
use crate::layer::reading::Draft;
use crate::layer::store::{Discard, INVALIDATION_KEPT, NewRecord, Read, Write};
use crate::layer::store_clock::TICK;
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

/// How many bytes are added to each value's size, for the memory that surrounds it.
const OVERHEAD: usize = 1024;

pub(in crate::layer) struct Unsent {
    pub client: Client,
    body: UnsentBody,
    /// When its fetch began, by the system's clock.
    pub began: Time,
    /// When the fetch ended, and how long after that the store would drop its record.
    ended: Time,
    keep: Span,
}

enum UnsentBody {
    /// The value was fetched under a lease. The reply that granted the lease gave the record its
    /// dates.
    Leased(NewRecord, LeaseGuard),
    /// The value was fetched while the store was down. It has no dates by the store's clock yet,
    /// and the fleet may have replaced or invalidated its predecessor meanwhile.
    Unleased(Draft, Revision),
    /// Instead of a value, this is the removal of a rotating record that its fetcher has discarded.
    /// The lease is kept until the removal is made, so that no other process sends that token
    /// again.
    Discard(Discard, LeaseGuard),
}

/// An outbox has a place for one of each kind, for each name. A discard must not take the place of
/// a value, which may be the very token that has made the discarded one invalid.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::layer) enum UnsentKind {
    Leased,
    Unleased,
    Discard,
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
        Self { client, body, began, ended: Clock::System.now(), keep }
    }

    /// How long the store is to keep its record from now. A step of the clock must not shorten
    /// that.
    pub fn time_to_keep(&self) -> Span {
        match self.keep {
            Span::MAX => Span::MAX,
            keep => keep - Clock::System.surely_since(self.ended),
        }
    }

    /// Whether the store may have forgotten an invalidation that came after the fetch began. The
    /// value must not be stored then, since it could undo a logout. This may block.
    pub fn is_too_old(&self) -> Result<bool, StoreError> {
        let (clock, remembered) = (Clock::System, INVALIDATION_KEPT.0);
        if self.client.keeps_for_good || clock.now() - self.began < remembered {
            return Ok(false);
        }
        match &self.body {
            // The clock has jumped, and only the store can tell whether that time has passed.
            UnsentBody::Leased(record, _) if clock.surely_since(self.began) < remembered => {
                Ok(self.client.read(&Read::default())?.reply.now - record.fetched >= remembered)
            }
            UnsentBody::Discard(..) => Ok(clock.surely_since(self.began) >= remembered),
            _ => Ok(true),
        }
    }

    pub fn kind(&self) -> UnsentKind {
        match self.body {
            UnsentBody::Leased(..) => UnsentKind::Leased,
            UnsentBody::Unleased(..) => UnsentKind::Unleased,
            UnsentBody::Discard(..) => UnsentKind::Discard,
        }
    }

    pub fn size(&self) -> usize {
        let bytes = match &self.body {
            UnsentBody::Leased(record, _) => record.bytes.len(),
            UnsentBody::Unleased(draft, _) => draft.value.len(),
            UnsentBody::Discard(..) => 0,
        };
        bytes + self.client.name.len() + OVERHEAD
    }

    /// Stores the value, unless the store has a newer record. Gives `false` if an invalidation has
    /// come since the value's fetch began. It blocks, and is safe to repeat.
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
        // An invalidation that this process has seen must follow the fetch by both clocks. The
        // store's clock may have stepped back, which would make an earlier invalidation seem later.
        let covers = |seen: Invalidation| {
            seen.covers(Revision::Shared(record.fetched))
                && seen.covers(Revision::Local(self.began))
        };
        if seen.get(name).is_some_and(covers) {
            _ = lease.write(&Write::default());
            return Ok(false);
        }
        let record = NewRecord { keep: self.time_to_keep(), ..record.clone() };
        let (store_time, keeps_lease_on_failure) = (record.fetched, self.client.is_rotating);
        // A late copy may be the only one to arrive, and then saves the value. It is harmless for
        // as long as the store is sure to keep any newer record or invalidation.
        let leeway = match self.client.keeps_for_good {
            true => Span::MAX,
            false => self.client.grace.min(self.began + INVALIDATION_KEPT.0 - Clock::System.now()),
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
        let mut fetched = reading.on_store(self.began);
        if let Revision::Shared(ancestor) = revision.ancestor() {
            // After a jump of the clock that estimate is early, but a value follows its ancestor.
            fetched = fetched.max((ancestor + TICK).min(reading.reply.now));
        }
        let record = reading.new_record(&mut draft, fetched);
        // Without a lease, the value must not replace a record that claims to be newer, even a
        // damaged one.
        self.client
            .after(&reading)
            .write(None, &Write::of(NewRecord { replaces: Vec::new(), ..record }))
    }
}
