//! A second level of caching that processes share. It runs inside a slot's fetcher, so a hit never
//! sees it. It also needs a few things from the core that other fetchers do not, and those are in
//! `core/layer_support/`.
//!
//! [`fetch`] is the one loop. It reaches a store through a [`client`], by the protocol in
//! [`store`]. The [`outbox`] keeps each fetched value until the store has it. A [`deadline`] makes
//! a late copy of a request harmless, and [`store_clock`] converts between the store's time and the
//! host's. [`keys`] and [`record`] are the stored formats.
//!
//! [`Layer::rotating`] changes the behaviour of these files:
//!
//! | file | with `rotating` |
//! | --- | --- |
//! | `mod.rs` | sets the option |
//! | `options.rs` | makes the grace endless, and renews or lengthens the lease without limit |
//! | `client.rs` | carries the option, and keeps an invalidation for good |
//! | `set.rs` | takes the lease, so that no fetch begins between its read and its write |
//! | `fetch/mod.rs` | calls the fetcher only under a confirmed lease, once earlier values are stored |
//! | `fetch/previous.rs` | gives no `previous()` if a newer record cannot be decoded |
//! | `fetch/finish.rs` | invalidates the record that the fetcher discards |
//! | `outbox/mod.rs` | stores a token's successor before the next fetch, in `prepare_to_rotate` |
//! | `outbox/items.rs` | drops no value to make room |
//! | `outbox/unsent.rs` | keeps the lease after a failed write, and gives no value up for its age |
//! | `lease.rs`, `steps.rs`, `file/mod.rs` | free no lease for a failed write that asks to keep it |
//! | `store.rs`, `redis/*.lua` | have the requests for all that: `takes_over`, `for_good` and `Discard` |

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

/// Lets many processes share one fetch, through a [`Store`]. Needs the feature `shared`.
///
/// Call [`fetch`](Self::fetch) from the fetcher of any slot or cache. It gives the store's
/// *record*, which is the value that some process fetched last, if that is good enough. Otherwise
/// it takes the *lease*, which is the right to fetch for all the processes, and runs your function.
///
/// Every process sees the same expiry, because records are dated by the store's clock. If the store
/// fails, that costs a limited delay and a log line, and by default it never fails a call.
///
/// Two fetches can overlap if the store is down, or if a fetch outlasts its [`lease`](Self::lease).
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
    /// Makes a layer on `store`. Its keys never collide with those of another `namespace`, whatever
    /// bytes either holds.
    ///
    /// Give each schema of `T` its own namespace. Otherwise two releases of your program that
    /// cannot decode each other's values would keep replacing each other's records.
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

    /// Keeps fetches from overlapping, for a value that can be refreshed only once, such as a login
    /// with a single-use refresh token. Every process that shares the value must turn this on.
    ///
    /// - The fetcher is called only while this process has the lease. If the store cannot grant the
    ///   lease, the fetch fails with a [`StoreError`], and the slot serves what its policy allows.
    /// - The lease does not run out before the fetcher's value is stored. On files that holds even
    ///   if the process is stopped, and in the other stores the lease is renewed. If you set
    ///   [`renew_lease`](Self::renew_lease) or [`abandon_after`](crate::Policy::abandon_after),
    ///   they limit that time.
    /// - A record or an invalidation is kept until it is replaced, unless you set
    ///   [`grace`](Self::grace).
    /// - If the fetcher calls [`discard_previous`](Attempt::discard_previous) and fails, the record
    ///   that it was given is invalidated for every process, so that none sends a revoked token
    ///   again. A newer record stays.
    ///
    /// Log in with [`set`](Self::set), log out with [`invalidate`](Self::invalidate), and call
    /// [`flush`](Self::flush) before the process exits. A login can still be lost in a few ways,
    /// for example if a signal kills the process before it has stored the new token. The manual's
    /// page on the shared layer, `docs/shared-layer.md`, lists them all.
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

    /// Sets how long one process may fetch before another takes over. The default is 10 seconds.
    /// Make it longer than the fetcher's own timeout, or use [`renew_lease`](Self::renew_lease).
    #[must_use]
    pub fn lease(mut self, length: Duration) -> Self {
        self.options.lease = Span::of(length);
        self
    }

    /// Makes a process renew its lease while its fetcher runs, for `up_to` at most. The lease can
    /// then be short, so that another process soon takes over after a crash, and a fetch can still
    /// be long.
    ///
    /// The store's threads renew the lease each time that a third of it has passed. They also stop
    /// at [`abandon_after`](crate::Policy::abandon_after).
    ///
    /// If the lease is lost, the fetcher sees [`is_cancelled`](Attempt::is_cancelled). If the
    /// fetcher then gives up, the call gets the value that the lease's next holder fetches. If
    /// there is no such holder, it gets the fetcher's error.
    #[must_use]
    pub fn renew_lease(mut self, up_to: Duration) -> Self {
        self.options.renew_up_to = Some(Span::of(up_to));
        self
    }

    /// Makes a failed fetch pause every process that has this option. The pause is the policy's
    /// backoff for the count of failures in all of them, or [`retry_after`](Attempt::retry_after)
    /// if that is longer.
    ///
    /// Until the pause ends, none of them calls its fetcher, except for a
    /// [reload](crate::Access::reload). Each serves what its policy allows, or fails at once with
    /// an error that tells of the pause. The text of the original error is not stored.
    #[must_use]
    pub fn share_pauses(mut self) -> Self {
        self.options.share_pauses = true;
        self
    }

    /// Makes a slot recheck the store every `interval`, so that a [`set`](Self::set) or an
    /// [`invalidate`](Self::invalidate) reaches this process before its value expires. The recheck
    /// is made by whoever would make a refresh: a caller, or the thread or task of a background
    /// type.
    ///
    /// A recheck is one read of the store. The slot takes a newer record, and runs your fetcher
    /// only if its value has been invalidated. If there is no record, or the store is down, nothing
    /// changes. A recheck moves no expiry and does not use up `min_interval`.
    /// [`Status`](crate::Status) counts it as a fetch only if it runs your fetcher.
    ///
    /// Rechecks go on during the pause after a failed fetch, even if the slot holds nothing, and a
    /// new record ends that pause. But a call that waits out the pause because of
    /// [`give_up_after`](crate::Access::give_up_after) starts no recheck while it waits.
    #[must_use]
    pub fn recheck_every(mut self, interval: Duration) -> Self {
        self.options.recheck_every = Span::of(interval);
        self
    }

    /// Sets how long the store keeps a record after its value has expired. Meanwhile the record can
    /// be the next fetcher's [`previous`](Attempt::previous), or be served as stale. The default is
    /// 24 hours. With [`rotating`](Self::rotating), the default is to keep the record until it is
    /// replaced.
    #[must_use]
    pub fn grace(mut self, length: Duration) -> Self {
        self.options.grace = Some(Span::of(length));
        self
    }

    /// Gives the store's record for `key` if that is acceptable. Otherwise it takes the lease, runs
    /// `fetcher`, and stores the result. Call it from a slot's fetcher, and return what it gives.
    ///
    /// A record is acceptable if it has not expired, is newer than the value that the slot holds or
    /// has rejected, and meets the call's built-in [`Access`](crate::Access) rules. Its fetch must
    /// also have begun after the slot's last `expire`, `invalidate` or `clear`.
    ///
    /// While another process has the lease, a caller that has a usable value keeps that value, and
    /// no failure is counted. Any other caller waits for the new record, within its timeout.
    ///
    /// The `previous()` of `fetcher` is the newer of the slot's value and the record, even if that
    /// has expired or was rejected. If `fetcher` fails, an expired record is served as stale for as
    /// long as [`stale_if_error`](crate::Policy::stale_if_error) allows. This method then returns
    /// `Ok` with the old value, and the slot still counts and reports the failure.
    ///
    /// A write that fails is tried again in the background, as [`flush`](Self::flush) describes. A
    /// key or an encoded value of more than 4 MiB is logged, and the value is served by this
    /// process only.
    ///
    /// # Errors
    ///
    /// It returns the error of `fetcher` or of [`Codec::encode`], or an error that tells of a
    /// [shared pause](Self::share_pauses). With [`rotating`](Self::rotating), it returns a
    /// [`StoreError`] if the store cannot grant the lease.
    ///
    /// # Panics
    ///
    /// It panics if `fetcher` or the codec does, and then frees the lease.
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

    /// Does what [`fetch`](Self::fetch) does, with an async fetcher. Needs the feature `async`.
    ///
    /// The store's own threads make its calls, so this works on any runtime and blocks none. If you
    /// drop the future, its lease is freed. A value that the fetcher has already returned is still
    /// stored.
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
    /// It returns the same errors as [`fetch`](Self::fetch).
    #[cfg(feature = "async")]
    pub async fn fetch_async(
        &self,
        key: impl AsRef<[u8]>,
        attempt: &Attempt<'_, T>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<Fetched<T>, BoxError> {
        LayerFetch::new(&self.options, key.as_ref(), attempt, Mode::Async).run(fetcher).await
    }

    /// Stores a value as the newest record, such as a token from an interactive login. No fetch
    /// that began before the call overwrites it, and it ends a [shared pause](Self::share_pauses).
    /// With [`Fetched::unchanged`], it renews the record that is there.
    ///
    /// Each process, including this one, takes the record at its next refresh or
    /// [recheck](Self::recheck_every). The call blocks for two round trips to the store, or three
    /// with [`rotating`](Self::rotating), so async code should use `spawn_blocking`.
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
    /// It fails if the store does, if the value cannot be encoded, if the key or the value is over
    /// 4 MiB, or if there is no record to renew. With [`rotating`](Self::rotating), a renewal also
    /// fails while a fetch has the lease.
    pub fn set(&self, key: impl AsRef<[u8]>, value: Fetched<T>) -> Result<(), StoreError> {
        set::set(&self.options, &self.client(key.as_ref())?, value)
    }

    /// Withdraws the value from every process. The record is removed, and no value whose fetch
    /// began before the call is stored, accepted or given to a fetcher as `previous()`.
    ///
    /// Each process learns of it at its next refresh or [recheck](Self::recheck_every), and one new
    /// fetch then serves them all. Until that fetch succeeds, each process goes on serving what it
    /// holds. To stop that at once in this process, call
    /// [`Slot::invalidate`](crate::Slot::invalidate) too.
    ///
    /// The call blocks for two round trips to Redis, so async code should use `spawn_blocking`.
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
    /// It fails if the store does, or if the key is over 4 MiB.
    pub fn invalidate(&self, key: impl AsRef<[u8]>) -> Result<(), StoreError> {
        self.client(key.as_ref())?.invalidate()
    }

    /// Waits until the store has each value that this layer or its clones have fetched. A value
    /// that a newer record or an invalidation has overtaken need not be stored. Call it before your
    /// program exits, since a write that failed is tried again only while the process lives.
    ///
    /// It also stores the values that were fetched while the store was down. If there is nothing to
    /// store, it returns at once. Otherwise it blocks, so async code should use `spawn_blocking`.
    /// If no thread can start, it makes the writes itself, and one of them may then outlast
    /// `timeout`. [`rotating`](Self::rotating) has an example.
    ///
    /// # Errors
    ///
    /// It fails if a value is still not stored after `timeout`. The error then has the store's last
    /// failure, and the layer goes on trying. It also fails, once, if the layer has given a value
    /// up. That happens if the value is over 4 MiB, if more than 16 MiB are waiting, or if the
    /// value has waited for a day. A rotating layer gives no value up for lack of room, and gives
    /// one up for its age only if you set [`grace`](Self::grace).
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
