//! The protocol between a layer and its store. Each method is one atomic step.

use std::fmt::Debug;
use std::time::Duration;

/// Where a [`Layer`](crate::Layer) keeps its records: a [`MemoryStore`](crate::MemoryStore) or a
/// `RedisStore`. It is sealed until its protocol has proved itself.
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

/// Out of users' reach, which seals [`Store`].
pub trait Protocol {
    /// Reads the record and the time. Given a `lease`, it also takes that if nobody holds one.
    #[doc(hidden)]
    fn read(&self, name: &[u8], lease: Option<Lease>) -> Result<Reply, Unavailable>;

    /// Frees the lease if it is still this one, and makes the `write` unless a newer record is
    /// there.
    #[doc(hidden)]
    fn release(&self, name: &[u8], lease: Lease, write: Option<Write<'_>>);
}

#[derive(Clone, Copy, Debug)]
pub struct Lease {
    pub token: u64,
    pub length: Duration,
}

#[derive(Debug)]
pub struct Reply {
    /// The store's clock, in microseconds since 1970.
    pub now: u64,
    /// Empty if there is none.
    pub record: Vec<u8>,
    pub leased: bool,
}

#[derive(Debug)]
pub struct Write<'a> {
    pub record: &'a [u8],
    /// The rank of what the writer found under its lease. That is replaced whatever it claims, so
    /// a damaged record cannot hold its place by looking new.
    pub replaces: &'a [u8],
    /// How long the store keeps the record. `None` is forever.
    pub keep: Option<Duration>,
}

/// The store cannot be used just now, and has logged why.
#[derive(Debug)]
pub struct Unavailable;
