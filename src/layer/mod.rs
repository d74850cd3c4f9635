//! A second level that processes share. It is only a fetcher, so a hit never sees it.
//!
//! [`fetch`] is the one loop. It reaches a store through a [`client`], by the protocol in
//! [`store`]. [`keys`] and [`record`] are the formats.

mod client;
mod codec;
mod deadline;
mod error;
mod fetch;
#[cfg(feature = "file")]
mod file;
mod invalidations;
mod keys;
mod lease;
mod memory;
mod options;
mod outbox;
mod reading;
mod record;
#[cfg(feature = "redis")]
mod redis;
mod set;
#[cfg(test)]
#[cfg(feature = "async")]
mod simulation;
mod state;
mod steps;
mod store;
mod store_clock;
#[cfg(test)]
mod tests;
mod threads;

use std::any::type_name;
use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use self::client::{Client, Mode};
pub use self::codec::Codec;
#[cfg(feature = "json")]
pub use self::codec::Json;
pub use self::error::StoreError;
use self::fetch::LayerFetch;
#[cfg(feature = "file")]
pub use self::file::FileStore;
pub use self::memory::MemoryStore;
use self::options::LayerOptions;
use self::outbox::Outbox;
#[cfg(feature = "redis")]
pub use self::redis::{OpenError, RedisStore};
pub use self::store::Store;
use crate::sys::time::Span;
use crate::{Attempt, BoxError, Fetched};

/// Wraps a fetcher so that one process fetches for a whole fleet. Needs the feature `shared`.
///
/// It works under any slot or cache. Every process sees the same expiry, because records are
/// ordered, aged and expired by the store's clock. A store that fails costs a bounded delay and a
/// log line, and by default never a failed call.
///
/// With the store down, or a fetch that outlasts its [`lease`](Self::lease), fetches can overlap.
/// For a value that must not be fetched twice, such as a single-use refresh token, turn on
/// [`rotating`](Self::rotating).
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
    options: LayerOptions<T>,
}

impl<T> Layer<T> {
    /// A layer whose keys are apart from those of any other `namespace`, whatever bytes they hold.
    ///
    /// Give each schema of `T` its own namespace. Two releases that cannot decode each other's
    /// values would otherwise keep replacing each other's records.
    #[must_use]
    pub fn new(
        store: impl Store,
        namespace: impl AsRef<[u8]>,
        codec: impl Codec<T> + Send + Sync + 'static,
    ) -> Self {
        let store: Arc<dyn Store> = Arc::new(store);
        let options = LayerOptions {
            outbox: Outbox::new(Arc::clone(&store)),
            store,
            namespace: namespace.as_ref().into(),
            codec: Arc::new(codec),
            lease: Span::millis(10_000),
            grace: None,
            renew_up_to: None,
            is_rotating: false,
            share_pauses: false,
            recheck_every: Span::MAX,
        };
        Self { options }
    }

    /// For a value whose fetch spends the previous one, such as a login with a refresh token that
    /// works once. Every process that shares the value must turn it on.
    ///
    /// - The fetcher is called only under a lease that the store has granted. Otherwise the fetch
    ///   fails with a [`StoreError`], and the slot serves what its policy allows.
    /// - The lease lasts until the fetcher's value is stored. On files that is for as long as the
    ///   holder lives, even if it is stopped, and elsewhere by renewal.
    ///   [`renew_lease`](Self::renew_lease) and [`abandon_after`](crate::Policy::abandon_after)
    ///   bound that if they are set.
    /// - A record and an invalidation are kept until they are replaced, unless
    ///   [`grace`](Self::grace) is set.
    ///
    /// Log in with [`set`](Self::set), log out with [`invalidate`](Self::invalidate), and call
    /// [`flush`](Self::flush) before the process exits. `docs/shared-layer.md` lists the few ways in
    /// which a login can still be lost, such as a holder that dies before its write.
    ///
    /// ```
    /// # #[cfg(feature = "json")] {
    /// # use freshslot::{Fetched, Json, Layer, MemoryStore, Slot};
    /// # use std::time::Duration;
    /// let layer: Layer<u32> = Layer::new(MemoryStore::new(), "logins", Json).rotating();
    /// layer.set("me", Fetched::new(1, Duration::ZERO))?;
    ///
    /// let token = Slot::new().get(|attempt| {
    ///     layer.fetch("me", attempt, |attempt| {
    ///         let spent = attempt.previous().ok_or("log in first")?;
    ///         Ok(Fetched::new(spent + 1, Duration::from_secs(3600))) // ask the issuer
    ///     })
    /// })?;
    /// assert_eq!(*token, 2);
    /// layer.flush(Duration::from_secs(10))?;
    /// # }
    /// # Ok::<(), freshslot::BoxError>(())
    /// ```
    #[must_use]
    pub fn rotating(mut self) -> Self {
        self.options.is_rotating = true;
        self
    }

    /// How long one process may fetch before another takes over. The default is 10 seconds. Make
    /// it longer than the fetcher's own timeout, or use [`renew_lease`](Self::renew_lease).
    #[must_use]
    pub fn lease(mut self, length: Duration) -> Self {
        self.options.lease = Span::of(length);
        self
    }

    /// While its fetcher runs, the holder renews the lease, for `up_to` at most. So a lease can be
    /// short, for a quick takeover from a dead holder, and a fetch long.
    ///
    /// A holder that finds its lease lost sees [`is_cancelled`](Attempt::is_cancelled). If its
    /// fetcher then gives up, the call gets what the next holder fetches, or with no such holder,
    /// the fetcher's error. Renewals are made by the store's threads, at each third of the lease, and
    /// end at [`abandon_after`](crate::Policy::abandon_after).
    #[must_use]
    pub fn renew_lease(mut self, up_to: Duration) -> Self {
        self.options.renew_up_to = Some(Span::of(up_to));
        self
    }

    /// Makes a failed fetch leave its pause in the store: the policy's backoff for the fleet's
    /// count of failures, or [`retry_after`](Attempt::retry_after) if that is longer.
    ///
    /// Until it ends, no process with this option calls the origin. Each serves what its policy
    /// allows, or fails at once with an error that says so. No error's text is stored.
    #[must_use]
    pub fn share_pauses(mut self) -> Self {
        self.options.share_pauses = true;
        self
    }

    /// Makes a held value due for a recheck of the store every `interval`, so that
    /// [`set`](Self::set) and [`invalidate`](Self::invalidate) reach this process before its value
    /// expires. A caller or a background type's thread makes it, as with a refresh.
    ///
    /// A recheck is one read. A newer record is taken, and the origin is asked only if the value
    /// was invalidated. An absent record or a store that is down changes nothing. Expiry never
    /// moves, no `min_interval` is spent, and [`Status`](crate::Status) counts no fetch.
    ///
    /// Rechecks go on during the pause after a failed fetch, even if nothing is held, and a new
    /// record ends that pause.
    #[must_use]
    pub fn recheck_every(mut self, interval: Duration) -> Self {
        self.options.recheck_every = Span::of(interval);
        self
    }

    /// How long a record outlives its expiry, to be the next fetcher's
    /// [`previous`](Attempt::previous). The default is 24 hours, or with
    /// [`rotating`](Self::rotating), until it is replaced.
    #[must_use]
    pub fn grace(mut self, length: Duration) -> Self {
        self.options.grace = Some(Span::of(length));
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
    /// that has expired or was rejected. If it fails, a record that has expired is served as stale
    /// where [`stale_if_error`](crate::Policy::stale_if_error) allows. The result is then `Ok`, but
    /// it carries the error, which the slot counts and reports as usual.
    ///
    /// A write that fails is tried again in the background; see [`flush`](Self::flush). A key or an
    /// encoded value of more than 4 MiB is logged, and served by this process only.
    ///
    /// # Errors
    ///
    /// The error of `fetcher` or of [`Codec::encode`], or one that tells of a
    /// [shared pause](Self::share_pauses). With [`rotating`](Self::rotating), a [`StoreError`] if
    /// the store does not grant the lease.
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
        let mut fetch = LayerFetch::new(&self.options, key.as_ref(), attempt, Mode::Blocking);
        let future = pin!(fetch.run(async |attempt| fetcher(attempt)));
        match future.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a blocking fetch awaits nothing that is not ready"),
        }
    }

    /// As [`fetch`](Self::fetch), with an async fetcher. Needs the feature `async`.
    ///
    /// The store's I/O runs on the store's own threads, so it works on any runtime and blocks
    /// none. Dropping the future at any point frees its lease. Once the fetcher
    /// has returned a value, that is stored even if the future is dropped.
    ///
    /// ```
    /// # #[cfg(feature = "json")] {
    /// use freshslot::{Error, Fetched, Layer, Slot, Snapshot};
    ///
    /// static TOKEN: Slot<String> = Slot::new();
    ///
    /// async fn token(layer: &Layer<String>) -> Result<Snapshot<String>, Error> {
    ///     TOKEN.get_async(async |attempt| {
    ///         layer.fetch_async("billing", attempt, async |_| Ok(Fetched::forever("t1".into()))).await
    ///     }).await
    /// }
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// As [`fetch`](Self::fetch).
    #[cfg(feature = "async")]
    pub async fn fetch_async(
        &self,
        key: impl AsRef<[u8]>,
        attempt: &Attempt<'_, T>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<Fetched<T>, BoxError> {
        LayerFetch::new(&self.options, key.as_ref(), attempt, Mode::Async).run(fetcher).await
    }

    /// Publishes a value, such as a token from an interactive login, as the newest record. No fetch
    /// that began before the call overwrites it, and it ends a [shared pause](Self::share_pauses).
    /// [`Fetched::unchanged`] renews the record that is there.
    ///
    /// Each process, this one too, takes it at its next refresh or [recheck](Self::recheck_every).
    /// The call blocks for two round trips to the store, so async code should use `spawn_blocking`.
    ///
    /// ```
    /// # #[cfg(feature = "json")] {
    /// # use freshslot::{Fetched, Json, Layer, MemoryStore, Slot};
    /// let layer = Layer::new(MemoryStore::new(), "tokens", Json);
    /// layer.set("billing", Fetched::forever(7))?;
    ///
    /// let token = Slot::new().get(|at| layer.fetch("billing", at, |_| Err("log in first".into())))?;
    /// assert_eq!(*token, 7);
    /// # }
    /// # Ok::<(), freshslot::BoxError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the store fails, the value cannot be encoded, the key or the value is over 4 MiB, or
    /// there is no record to renew. With [`rotating`](Self::rotating), a renewal also fails while a
    /// fetch has the lease.
    pub fn set(&self, key: impl AsRef<[u8]>, value: Fetched<T>) -> Result<(), StoreError> {
        set::set(&self.options, &self.client(key.as_ref())?, value)
    }

    /// Withdraws the value from the whole fleet. The record goes, and no fetch that began before
    /// the call is stored or accepted, or is the next fetcher's `previous()`.
    ///
    /// Each process refetches at its next refresh or [recheck](Self::recheck_every), and one fetch
    /// serves them all. Until then, and while that fetch fails, each serves what it holds: call
    /// [`Slot::invalidate`](crate::Slot::invalidate) too, to stop that here at once. The call
    /// blocks for one round trip to the store.
    ///
    /// ```
    /// # #[cfg(feature = "json")] {
    /// # use freshslot::{Fetched, Json, Layer, MemoryStore, Slot};
    /// # use std::time::Duration;
    /// let layer = Layer::new(MemoryStore::new(), "flags", Json).recheck_every(Duration::ZERO);
    /// let slot = Slot::new();
    /// let read = |n| slot.get(|at| layer.fetch("all", at, |_| Ok(Fetched::forever(n))));
    /// assert_eq!((*read(1)?, *read(2)?), (1, 1));
    /// layer.invalidate("all")?;
    /// assert_eq!(*read(3)?, 3);
    /// # }
    /// # Ok::<(), freshslot::BoxError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the store fails, or the key is over 4 MiB.
    pub fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<(), StoreError> {
        self.client(key.as_ref())?.invalidate()
    }

    /// Waits until each value that this layer or its clones have fetched is in the store, or has
    /// been overtaken there by a newer record or an invalidation. A program that is about to exit
    /// calls it, since a write that failed is tried again only while the process lives.
    ///
    /// It also stores the values that were fetched with the store down. With nothing left to store,
    /// it returns at once. Otherwise it blocks, so async code should use `spawn_blocking`.
    /// [`rotating`](Self::rotating) has an example.
    ///
    /// # Errors
    ///
    /// If a value is still not stored after `timeout`. The error has the store's last failure, and
    /// the tries go on. Also, once, if a value has been given up: it was over 4 MiB, more than
    /// 16 MiB were waiting, or it had waited for a day.
    pub fn flush(&self, timeout: Duration) -> Result<(), StoreError> {
        self.options.outbox.flush(Span::of(timeout))
    }

    fn client(&self, key: &[u8]) -> Result<Client, StoreError> {
        self.options.client(key, Mode::Blocking, type_name::<T>())
    }
}

impl<T> Clone for Layer<T> {
    fn clone(&self) -> Self {
        Self { options: self.options.clone() }
    }
}

impl<T> fmt::Debug for Layer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Layer")
            .field("store", &self.options.store)
            .field("namespace", &String::from_utf8_lossy(&self.options.namespace))
            .field("lease", &self.options.lease.duration())
            .field("rotating", &self.options.is_rotating)
            .field("grace", &self.options.grace().duration())
            .finish_non_exhaustive()
    }
}
