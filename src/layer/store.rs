//! The protocol between a layer and its store.
//!
//! Each method is one atomic step on the [keys](super::keys) of one name, and is safe to repeat.
//! `steps.rs` carries them out for the stores of one host, and the Lua scripts for Redis.
//!
//! A copy of a request can reach Redis after its call has returned. Each method of the
//! [`Client`](super::client::Client) says why that is harmless, as does each script.

use std::fmt::Debug;
use std::sync::Arc;

use super::StoreError;
use super::deadline::Deadline;
use super::keys::{Lease, Pause};
use super::state::StoreState;
use crate::sys::time::{Span, Time};

/// Where a [`Layer`](crate::Layer) keeps its records: a [`MemoryStore`](crate::MemoryStore), a
/// `FileStore` or a `RedisStore`. The trait is sealed, so you cannot implement it for a store of
/// your own. That leaves the protocol between a layer and its store free to change.
///
/// ```
/// use freshslot::{MemoryStore, Store};
///
/// fn describe(store: &impl Store) -> String {
///     format!("{store:?}")
/// }
/// assert!(describe(&MemoryStore::new()).starts_with("MemoryStore"));
/// ```
pub trait Store: Protocol + Debug + Send + Sync + 'static {}

/// Out of users' reach, which seals [`Store`]. A store logs its own failures.
pub trait Protocol {
    /// The same for all clones of the store.
    #[doc(hidden)]
    fn state(&self) -> &StoreState;

    /// Whether a lease is free as soon as its holder has exited, so that it need never run out.
    #[doc(hidden)]
    fn notices_deaths(&self) -> bool {
        false
    }

    /// Whether the store's time is this host's.
    #[doc(hidden)]
    fn uses_our_clock(&self) -> bool {
        true
    }

    /// Reads the record and the time, and takes the lease if that is asked for and can be had.
    #[doc(hidden)]
    fn read(&self, name: &[u8], request: &Read) -> Result<Reply, StoreError>;

    /// Gives the lease its full length again. `false` if it is no longer this one.
    #[doc(hidden)]
    fn renew(&self, name: &[u8], lease: Lease) -> Result<bool, StoreError>;

    /// Frees the lease if it is still this one, and makes the write. `false` if that is of a
    /// record whose fetch began before an invalidation, which is not stored.
    #[doc(hidden)]
    fn write(&self, name: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError>;

    /// Removes the record and leaves a marker with the time, unless the request is for
    /// [one record](Discard) only.
    #[doc(hidden)]
    fn invalidate(&self, name: &[u8], request: &Invalidate) -> Result<Marker, StoreError>;
}

const DAY: u64 = 24 * 3600 * 1000;
/// The least and the most time for which a store remembers an invalidation.
pub(super) const INVALIDATION_KEPT: (Span, Span) = (Span::millis(DAY), Span::millis(30 * DAY));

/// The store's time of an invalidation.
#[derive(Debug, PartialEq)]
pub struct Marker(pub(super) Time);

#[derive(Clone, Debug, Default)]
pub struct Read {
    /// The rank of a record that the reader has already. Of that, only the rank is sent.
    pub(super) known: Vec<u8>,
    /// A free lease is granted unless there is a record other than the known one, which the reader
    /// may well prefer to a fetch. A reader that holds this very lease is granted it again.
    pub(super) lease: Option<Lease>,
    /// The lease is granted whoever has it, and whatever the record.
    pub(super) takes_over: bool,
    pub(super) wants_pause: bool,
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "no store has a network"))]
    pub(super) deadline: Deadline,
}

/// Its times are by the store's clock.
#[derive(Debug, PartialEq)]
pub struct Reply {
    pub(super) now: Time,
    /// Empty if there is none.
    pub(super) record: Vec<u8>,
    pub(super) invalidated: Option<Time>,
    pub(super) pause: Option<Pause>,
    pub(super) lease: LeaseState,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LeaseState {
    /// It was not asked for, or there is a new record to consider first.
    NotTaken,
    Granted,
    /// Another fetch has it. Its age is from its last renewal.
    Held {
        age: Span,
        left: Span,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Write {
    /// Stored unless a newer one is there. It ends any pause.
    pub(super) record: Option<NewRecord>,
    /// With how long to keep it. Stored unless one that is kept longer is there.
    pub(super) pause: Option<(Pause, Span)>,
    /// The lease is freed only if the rest succeeds. On Redis that is always so.
    pub(super) keeps_lease_on_failure: bool,
    /// How long after the call a copy of the record can be stored and do no harm.
    pub(super) leeway: Span,
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "no store has a network"))]
    pub(super) deadline: Deadline,
}

impl Write {
    pub(super) fn of(record: NewRecord) -> Self {
        Self { record: Some(record), ..Self::default() }
    }
}

#[derive(Clone, Debug)]
pub struct Invalidate {
    /// Without this, the marker lasts as long as the record or an earlier marker would have, within
    /// [`INVALIDATION_KEPT`].
    pub(super) for_good: bool,
    pub(super) only: Option<Discard>,
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "no store has a network"))]
    pub(super) deadline: Deadline,
}

/// An invalidation that is dated back to one record, so that it spares all newer ones.
#[derive(Clone, Copy, Debug)]
pub(super) struct Discard {
    /// The record is removed only if its fetch began at this very time.
    pub fetched: Time,
    /// The marker's time, which is left only if the store has no later one. It is `fetched`, unless
    /// the store's clock has stepped back past that.
    pub marker: Time,
}

#[derive(Clone, Debug)]
pub(super) struct NewRecord {
    pub bytes: Arc<[u8]>,
    pub fetched: Time,
    /// The rank of what the writer found. That is replaced whatever it claims, so a damaged record
    /// cannot hold its place by looking new.
    pub replaces: Vec<u8>,
    /// How long the store keeps it. [`Span::MAX`] is forever.
    pub keep: Span,
}
