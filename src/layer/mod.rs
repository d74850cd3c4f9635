//! A second level that processes share. It is only a fetcher, so a hit never sees it.

mod codec;
mod error;
#[cfg(all(unix, feature = "file"))]
mod file;
mod keys;
mod memory;
mod record;
#[cfg(feature = "redis")]
mod redis;
mod sighting;
mod steps;
mod store;
mod turn;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

pub use self::codec::Codec;
#[cfg(feature = "json")]
pub use self::codec::Json;
pub use self::error::StoreError;
#[cfg(all(unix, feature = "file"))]
pub use self::file::FileStore;
pub use self::memory::MemoryStore;
#[cfg(feature = "redis")]
pub use self::redis::{OpenError, RedisStore};
pub use self::store::Store;
use self::turn::Turn;
use crate::{Attempt, BoxError, Fetched};

/// Wraps a fetcher so that one process fetches for a whole fleet. Needs the feature `shared`.
///
/// It works under any slot or cache. Every process sees the same expiry, because records are
/// ordered, aged and expired by the store's clock. A store that fails costs a bounded delay and a
/// log line, never a failed call.
///
/// With the store down, or a fetch that outlasts its [`lease`](Self::lease), fetches can overlap.
/// Single-use refresh tokens are not safe then.
///
/// ```
/// # #[cfg(feature = "json")] {
/// use freshslot::{Fetched, Json, Layer, MemoryStore, Slot};
/// use std::time::Duration;
///
/// let layer: Layer<String> = Layer::new(MemoryStore::new(), "tokens", Json);
/// let (here, there) = (Slot::new(), Slot::new());
///
/// here.get(|attempt| {
///     layer.fetch("billing", attempt, |_| Ok(Fetched::new("t1".into(), Duration::from_secs(60))))
/// })?;
/// let token = there.get(|attempt| layer.fetch("billing", attempt, |_| unreachable!()))?;
/// assert_eq!(*token, "t1");
/// # }
/// # Ok::<(), freshslot::Error>(())
/// ```
pub struct Layer<T> {
    store: Arc<dyn Store>,
    namespace: Arc<[u8]>,
    codec: Arc<dyn Codec<T> + Send + Sync>,
    lease: Duration,
    grace: Duration,
}

impl<T> Layer<T> {
    /// A layer whose keys are apart from those of any other `namespace`, whatever bytes they hold.
    #[must_use]
    pub fn new(
        store: impl Store,
        namespace: impl AsRef<[u8]>,
        codec: impl Codec<T> + Send + Sync + 'static,
    ) -> Self {
        Self {
            store: Arc::new(store),
            namespace: namespace.as_ref().into(),
            codec: Arc::new(codec),
            lease: Duration::from_secs(10),
            grace: Duration::from_secs(24 * 3600),
        }
    }

    /// How long one process may fetch before another takes over. The default is 10 seconds. Make
    /// it longer than the fetcher's own timeout.
    #[must_use]
    pub fn lease(mut self, length: Duration) -> Self {
        self.lease = length;
        self
    }

    /// How long a record outlives its expiry, to be the next fetcher's
    /// [`previous`](Attempt::previous). The default is 24 hours.
    #[must_use]
    pub fn grace(mut self, length: Duration) -> Self {
        self.grace = length;
        self
    }

    /// Gives the store's record for `key` if it will do. Otherwise it runs `fetcher` under the
    /// lease, and stores the result. Return what it gives from your own fetcher.
    ///
    /// A record will do if it is unexpired, is newer than what the slot holds or has rejected,
    /// meets the built-in [`Access`](crate::Access) rules of the call, and was fetched after the
    /// last `expire`, `invalidate` or `clear`.
    ///
    /// While another process has the lease, a caller with a usable value keeps that, which is no
    /// failure. Any other waits for the record, within its timeout.
    ///
    /// `fetcher` gets the newer of the held value and the record as its `previous()`, even one
    /// that has expired or was rejected. A value that encodes to more than 4 MiB is logged and
    /// served by this process only.
    ///
    /// # Errors
    ///
    /// The error of `fetcher`, or of [`Codec::encode`].
    ///
    /// # Panics
    ///
    /// If `fetcher` or the codec does. The lease is freed.
    pub fn fetch(
        &self,
        key: impl AsRef<[u8]>,
        attempt: &Attempt<'_, T>,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<Fetched<T>, BoxError> {
        let mut turn = Turn::new(self, key.as_ref(), attempt);
        match turn.await_record_or_lease() {
            Some(fetched) => Ok(fetched),
            None => turn.fetch(fetcher),
        }
    }
}

impl<T> Clone for Layer<T> {
    fn clone(&self) -> Self {
        Self {
            store: Arc::clone(&self.store),
            namespace: Arc::clone(&self.namespace),
            codec: Arc::clone(&self.codec),
            ..*self
        }
    }
}

impl<T> fmt::Debug for Layer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layer")
            .field("store", &self.store)
            .field("namespace", &String::from_utf8_lossy(&self.namespace))
            .field("lease", &self.lease)
            .field("grace", &self.grace)
            .finish_non_exhaustive()
    }
}
