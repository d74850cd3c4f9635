//! A store inside the process.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::record;
use super::store::{Lease, Protocol, Reply, Store, Unavailable, Write};
use crate::clock::Clock;
use crate::sync::Mutex;
use crate::time::{Span, Time};
use crate::util::lock;

/// A [`Store`] inside the process, for tests and for sharing between slots. Clones share it. Its
/// clock is the system's. [`Layer`](crate::Layer) has an example.
#[derive(Clone, Default)]
pub struct MemoryStore(Arc<Mutex<Shelves>>);

#[derive(Default)]
struct Shelves {
    /// Each with the time at which it goes.
    records: HashMap<Vec<u8>, (Vec<u8>, Time)>,
    leases: HashMap<Vec<u8>, (u64, Time)>,
    /// Expired records are swept out when there are this many.
    sweep_at: usize,
}

impl MemoryStore {
    /// An empty store.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }
}

impl Shelves {
    fn record(&self, name: &[u8], now: Time) -> &[u8] {
        self.records.get(name).filter(|(_, goes)| now < *goes).map_or(&[], |(record, _)| record)
    }
}

impl Store for MemoryStore {}

impl Protocol for MemoryStore {
    fn read(&self, name: &[u8], lease: Option<Lease>) -> Result<Reply, Unavailable> {
        let mut shelves = lock(&self.0);
        let now = Clock::System.now();
        let lease = lease.filter(|_| shelves.leases.get(name).is_none_or(|&(_, ends)| ends <= now));
        if let Some(Lease { token, length }) = lease {
            shelves.leases.insert(name.to_vec(), (token, now + Span::of(length)));
        }
        let record = shelves.record(name, now).to_vec();
        Ok(Reply { now: record::to_micros(now), record, leased: lease.is_some() })
    }

    fn release(&self, name: &[u8], lease: Lease, write: Option<Write<'_>>) {
        let mut shelves = lock(&self.0);
        let now = Clock::System.now();
        if shelves.leases.get(name).is_some_and(|&(token, _)| token == lease.token) {
            shelves.leases.remove(name);
        }
        let Some(write) = write else { return };
        let stored = shelves.record(name, now);
        if record::rank(stored) == write.replaces || !record::outranks(stored, write.record) {
            let goes = now + write.keep.map_or(Span::MAX, Span::of);
            shelves.records.insert(name.to_vec(), (write.record.to_vec(), goes));
        }
        if shelves.records.len() >= shelves.sweep_at {
            shelves.records.retain(|_, (_, goes)| now < *goes);
            shelves.sweep_at = 2 * shelves.records.len() + 16;
        }
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}
