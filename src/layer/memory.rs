//! A store inside the process.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::StoreError;
use super::keys::{Key, Lease};
use super::state::StoreState;
use super::steps::{self, KeySet, Stored};
use super::store::{Invalidate, Marker, Protocol, Read, Reply, Store, Write};
use crate::sys::clock::Clock;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::{self, Span, Time};

/// A [`Store`] inside one process, for tests and for sharing a value between slots. Its clones
/// share the same records, and it goes by the system's clock. [`Layer`](crate::Layer) has an
/// example.
#[derive(Clone, Default)]
pub struct MemoryStore {
    contents: Arc<Mutex<Contents>>,
    state: Arc<StoreState>,
}

#[derive(Default)]
struct Contents {
    names: HashMap<Vec<u8>, MemoryKeys>,
    /// Expired keys are swept out when there are this many names.
    sweep_at: usize,
}

/// Indexed by [`Key`].
#[derive(Default)]
struct MemoryKeys([Stored; 4]);

impl MemoryStore {
    /// An empty store.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    fn step<R>(
        &self,
        name: &[u8],
        step: impl FnOnce(&mut MemoryKeys) -> Result<R, StoreError>,
    ) -> Result<R, StoreError> {
        if !crate::sys::HAS_THREADS {
            return Err(StoreError::new("a `Layer` needs threads, and this target has none"));
        }
        let mut contents = lock(&self.contents);
        if contents.names.len() >= contents.sweep_at {
            let now = Clock::System.now();
            contents.names.retain(|_, keys| keys.sweep(now));
            contents.sweep_at = 2 * contents.names.len() + 16;
        }
        step(contents.names.entry(name.to_vec()).or_default())
    }
}

impl MemoryKeys {
    /// Drops the keys that have expired, and says whether any is left.
    fn sweep(&mut self, now: Time) -> bool {
        for stored in self.0.iter_mut().filter(|stored| stored.expires <= now) {
            *stored = Stored::default();
        }
        self.0.iter().any(|stored| now < stored.expires)
    }
}

impl KeySet for MemoryKeys {
    fn now(&self) -> Time {
        Clock::System.now()
    }

    fn get(&self, key: Key) -> Result<Option<Stored>, StoreError> {
        Ok(Some(&self.0[key as usize]).filter(|stored| self.now() < stored.expires).cloned())
    }

    fn put(&mut self, key: Key, stored: Stored) -> Result<(), StoreError> {
        self.0[key as usize] = stored;
        Ok(())
    }

    fn remove(&mut self, key: Key) -> Result<(), StoreError> {
        self.put(key, Stored::default())
    }
}

impl Store for MemoryStore {}

impl Protocol for MemoryStore {
    fn state(&self) -> &StoreState {
        &self.state
    }

    fn read(&self, name: &[u8], request: &Read) -> Result<Reply, StoreError> {
        self.step(name, |keys| steps::read(keys, request))
    }

    fn renew(&self, name: &[u8], lease: Lease) -> Result<bool, StoreError> {
        self.step(name, |keys| steps::renew(keys, lease))
    }

    fn write(&self, name: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        self.step(name, |keys| steps::write(keys, free, write))
    }

    fn invalidate(&self, name: &[u8], request: &Invalidate) -> Result<Marker, StoreError> {
        let marker = self.step(name, |keys| steps::invalidate(keys, request))?;
        // A fetch that began within the same microsecond would count as earlier.
        time::sleep(Span(1000));
        Ok(marker)
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}
