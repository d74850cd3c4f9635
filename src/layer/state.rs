//! What a process keeps for one store. The store's clones and all their layers share it.

use std::collections::VecDeque;
use std::fmt;

use super::invalidations::SeenInvalidations;
use super::keys::Lease;
use super::threads::StoreThreads;
use crate::sys::process::PerProcess;
use crate::sys::sync::{Mutex, lock};

/// The threads in each lane of a store of this host. Its calls take locks, so more would only wait.
const LOCAL_THREADS: usize = 4;
/// How many leases of unknown fate are remembered.
const MAX_UNCONFIRMED: usize = 256;

pub struct StoreState {
    pub(super) threads: StoreThreads,
    pub(super) invalidations: SeenInvalidations,
    /// Leases that may be ours, since a request to take or free them got no reply: a checksum of
    /// the value's name, and the lease. A forked child is another holder.
    unconfirmed: PerProcess<Mutex<VecDeque<(u32, Lease)>>>,
}

impl StoreState {
    pub(super) fn new(threads_per_lane: usize) -> Self {
        let (invalidations, unconfirmed) = Default::default();
        Self { threads: StoreThreads::new(threads_per_lane), invalidations, unconfirmed }
    }

    pub(super) fn take_unconfirmed(&self, name: &[u8]) -> Option<Lease> {
        let (checksum, mut unconfirmed) = (crc32fast::hash(name), lock(self.unconfirmed.get()));
        let index = unconfirmed.iter().position(|&(other, _)| other == checksum)?;
        unconfirmed.remove(index).map(|(_, lease)| lease)
    }

    pub(super) fn note_unconfirmed(&self, name: &[u8], lease: Lease) {
        let (checksum, mut unconfirmed) = (crc32fast::hash(name), lock(self.unconfirmed.get()));
        unconfirmed.truncate(MAX_UNCONFIRMED - 1);
        unconfirmed.push_front((checksum, lease));
    }
}

/// For a store of this host.
impl Default for StoreState {
    fn default() -> Self {
        Self::new(LOCAL_THREADS)
    }
}

impl fmt::Debug for StoreState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreState").finish_non_exhaustive()
    }
}
