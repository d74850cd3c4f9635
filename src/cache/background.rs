//! A cache whose keys are fetched by background threads.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use super::pin::{Pin, PinOf};
use super::pool::{LOAD, NESTED, Pool, REFRESH};
use crate::background::workers::{self, Workers, ignore_panic};
use crate::core::{self, Permit, Priority, Shutdown};
use crate::driver::blocking;
use crate::fetched::FetchResult;
use crate::{Access, Attempt, BoxError, Error, Fetched, Rule, Snapshot, Status};

/// A [`Cache`] that owns its fetcher: a [`BackgroundSlot`](crate::BackgroundSlot) for each key.
/// Make one with [`Cache::in_background`]. Needs the feature `keyed`. It has no `trigger`,
/// `keep_fresh` or `reader`; [`Access::refresh_after`] refreshes one key on demand.
///
/// Its threads are capped by [`max_refreshes`](Self::max_refreshes) and
/// [`max_loads`](Self::max_loads), and end when there is no work. Other fetches queue, once for
/// each key, and a queued refresh becomes a load when a caller waits on it. A load whose waiters
/// have all timed out is [cancelled](Attempt::is_cancelled), but a value that still arrives is
/// stored. A queue of more than 1,024 keys drops those with neither a waiter nor a value.
///
/// Hooks run on those threads too, possibly after the waiting call has returned. Clones share the
/// cache, and dropping the last one shuts it down.
///
/// ```
/// use freshslot::{Cache, Fetched};
/// use std::time::Duration;
///
/// let squares = Cache::<u64, u64>::new(1000)
///     .in_background(|n, _| Ok(Fetched::new(n * n, Duration::from_secs(60))))
///     .max_refreshes(2)
///     .max_loads(16);
/// assert_eq!(*squares.get(&7)?, 49);
/// # Ok::<(), freshslot::Error>(())
/// ```
pub struct BackgroundCache<K, V> {
    shared: Arc<Shared<K, V>>,
    /// An [`Owner`], which counts the handles. The threads hold `shared` too.
    owner: Arc<dyn Send + Sync>,
}

type OwnedFetcher<K, V> = Box<dyn Fn(&K, &Attempt<'_, V>) -> FetchResult<V> + Send + Sync>;

struct Shared<K, V> {
    cache: Cache<K, V>,
    fetcher: OwnedFetcher<K, V>,
    workers: Arc<Workers>,
    pool: Pool<Box<dyn Job<K, V>>>,
}

/// A queued fetch. It is a trait object so that naming the cache needs no bounds.
trait Job<K, V>: Send {
    fn is_wanted(&self) -> bool;
    fn run(self: Box<Self>, fetcher: &Fetcher<'_, K, V>);
}

type Fetcher<'a, K, V> = dyn Fn(&K, &Attempt<'_, V>) -> FetchResult<V> + 'a;

struct SharedCache<K, V>(Arc<Shared<K, V>>);

impl<K, V> Deref for SharedCache<K, V> {
    type Target = Cache<K, V>;

    fn deref(&self) -> &Cache<K, V> {
        &self.0.cache
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Job<K, V>
    for Permit<V, Arc<PinOf<K, V, SharedCache<K, V>>>>
{
    fn is_wanted(&self) -> bool {
        Permit::is_wanted(self)
    }

    fn run(self: Box<Self>, fetcher: &Fetcher<'_, K, V>) {
        let Some(permit) = self.start() else { return };
        let finished = workers::call(&permit, |attempt| fetcher(&permit.owner().node.key, attempt));
        permit.finish(finished);
    }
}

struct Owner<K: Hash + Eq + Send + Sync, V: Send + Sync>(Arc<Shared<K, V>>);

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Drop for Owner<K, V> {
    fn drop(&mut self) {
        self.0.workers.shut_down(Shutdown::Done, || self.0.apply_shutdown());
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Shared<K, V> {
    fn apply_shutdown(&self) {
        for pin in self.cache.map.nodes().iter().filter_map(|node| self.cache.pin_node(node)) {
            core::apply_shutdown(&pin);
        }
    }

    /// Works through one queue until it is empty.
    fn work(&self, priority: Priority, fetcher: &Fetcher<'_, K, V>) {
        while let Some(job) = self.pool.next(priority) {
            ignore_panic(|| job.run(fetcher));
        }
    }

    fn priority_of_wait(&self) -> Priority {
        if self.workers.includes_this_thread() { NESTED } else { LOAD }
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Shared<K, V> {
    fn spawn(self: &Arc<Self>, permit: Permit<V, &Pin<'_, K, V>>) {
        let (node, priority) = (Arc::clone(&permit.owner().node), permit.priority());
        // The caller has it pinned, so this cannot fail.
        node.pin();
        let pin = Arc::new(PinOf::new(SharedCache(Arc::clone(self)), node));
        if self.pool.submit(priority, Box::new(permit.with_owner(pin)))
            || self.pool.thin(priority, |job| job.is_wanted())
        {
            let body = move |shared: Arc<Self>| shared.work(priority, &shared.fetcher);
            if let Err((_, cause)) = self.workers.spawn(Arc::clone(self), body) {
                self.work(priority, &|_, _| Err(workers::no_thread(&cause)));
            }
        }
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Cache<K, V> {
    /// Hands the cache its fetcher for good. See [`BackgroundCache`].
    #[must_use]
    pub fn in_background(
        mut self,
        fetcher: impl Fn(&K, &Attempt<'_, V>) -> Result<Fetched<V>, BoxError> + Send + Sync + 'static,
    ) -> BackgroundCache<K, V> {
        let workers = Arc::clone(self.workers.insert(Workers::new()));
        let shared = Arc::new(Shared {
            cache: self,
            fetcher: Box::new(fetcher),
            workers,
            pool: Pool::new(),
        });
        BackgroundCache { owner: Arc::new(Owner(Arc::clone(&shared))), shared }
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> BackgroundCache<K, V> {
    /// Caps the threads that refresh keys with a usable value. The default is 4, and 0 counts as 1.
    #[must_use]
    pub fn max_refreshes(self, threads: usize) -> Self {
        self.shared.pool.set_cap(REFRESH, threads);
        self
    }

    /// Caps the threads that fetch for waiting callers. The default is 64, and 0 counts as 1.
    ///
    /// A load that one of this cache's own fetchers or hooks waits for starts at once, over the
    /// cap, because queueing it could deadlock. A fetcher that waits for one by way of another
    /// thread, such as a `BackgroundSlot`'s, is not recognised and needs a timeout.
    #[must_use]
    pub fn max_loads(self, threads: usize) -> Self {
        self.shared.pool.set_cap(LOAD, threads);
        self
    }

    /// As [`BackgroundSlot::get`](crate::BackgroundSlot::get), for one key.
    ///
    /// # Errors
    ///
    /// As `BackgroundSlot::get`. Time in the queue counts towards the timeout.
    ///
    /// # Panics
    ///
    /// If the eviction hook does, when this call is the one to make room.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let cache = &self.shared.cache;
        match cache.hit(key, |entry| core::hit(entry, &cache.settings)) {
            Some(held) => Ok(held),
            None => self.miss(key, &const { Access::new() }),
        }
    }

    /// As [`BackgroundSlot::get_with`](crate::BackgroundSlot::get_with), for one key.
    ///
    /// # Errors
    ///
    /// As `BackgroundSlot::get_with`.
    ///
    /// # Panics
    ///
    /// As [`get`](Self::get), and if a [`decide`](Access::decide) rule does.
    #[inline]
    pub fn get_with<Q>(&self, key: &Q, access: Access<impl Rule<V>>) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let cache = &self.shared.cache;
        match cache.hit(key, |entry| core::hit_with(entry, &cache.settings, &access)) {
            Some(held) => Ok(held),
            None => self.miss(key, &access),
        }
    }

    #[cold]
    fn miss<Q>(&self, key: &Q, access: &Access<impl Rule<V>>) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let pin = self.shared.cache.pin_for_use(key);
        let spawn = |permit| self.shared.spawn(permit);
        blocking::get_in_background(&pin, access, self.shared.priority_of_wait(), spawn)
    }

    /// As [`BackgroundSlot::get_async`](crate::BackgroundSlot::get_async), for one key. Needs the feature `async`.
    ///
    /// # Errors
    ///
    /// As [`get`](Self::get).
    ///
    /// # Panics
    ///
    /// As `get`.
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_async<Q>(&self, key: &Q) -> impl Future<Output = Result<Snapshot<V>, Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_with_async(key, Access::new())
    }

    /// As [`get_async`](Self::get_async), with this call's own rules.
    ///
    /// # Errors
    ///
    /// As [`get_with`](Self::get_with).
    ///
    /// # Panics
    ///
    /// As `get_with`.
    #[cfg(feature = "async")]
    #[expect(clippy::manual_async_fn, reason = "an `async fn` would hold each argument twice")]
    #[inline]
    pub fn get_with_async<Q>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
    ) -> impl Future<Output = Result<Snapshot<V>, Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        async move {
            let (shared, cache) = (&self.shared, &self.shared.cache);
            if let Some(held) =
                cache.hit(key, |entry| core::hit_with(entry, &cache.settings, &access))
            {
                return Ok(held);
            }
            let (pin, priority) = (cache.pin_for_use(key), shared.priority_of_wait());
            crate::driver::future::get_in_background(&pin, access, priority, |permit| {
                shared.spawn(permit)
            })
            .await
        }
    }

    /// As [`BackgroundSlot::shutdown`](crate::BackgroundSlot::shutdown), for every key.
    pub fn shutdown(&self) {
        self.shared.workers.shut_down(Shutdown::Done, || self.shared.apply_shutdown());
    }

    /// As [`BackgroundSlot::shutdown_timeout`](crate::BackgroundSlot::shutdown_timeout), for every
    /// key. Fetches that are still queued do not start.
    pub fn shutdown_timeout(&self, timeout: Duration) -> bool {
        let (shared, clock) = (&self.shared, &self.shared.cache.settings.clock);
        shared.workers.shut_down_within(timeout, clock, || shared.apply_shutdown())
    }

    /// As [`Cache::peek`].
    #[must_use]
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        self.shared.cache.peek(key)
    }

    /// As [`Cache::status`].
    #[must_use]
    pub fn status<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Status
    where
        K: Borrow<Q>,
    {
        self.shared.cache.status(key)
    }

    /// As [`Cache::set`].
    pub fn set(&self, key: K, value: Fetched<V>) {
        self.shared.cache.set(key, value);
    }

    /// As [`Cache::expire`].
    pub fn expire<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.shared.cache.expire(key);
    }

    /// As [`Cache::reject`].
    pub fn reject<Q: Hash + Eq + ?Sized>(&self, key: &Q, seen: &Snapshot<V>) -> bool
    where
        K: Borrow<Q>,
    {
        self.shared.cache.reject(key, seen)
    }

    /// As [`Cache::invalidate`].
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.shared.cache.invalidate(key);
    }

    /// As [`Cache::clear`].
    pub fn clear(&self) {
        self.shared.cache.clear();
    }

    /// As [`Cache::set_capacity`].
    pub fn set_capacity(&self, capacity: u64) {
        self.shared.cache.set_capacity(capacity);
    }

    /// As [`Cache::len`].
    #[must_use]
    pub fn len(&self) -> usize {
        self.shared.cache.len()
    }

    /// As [`Cache::is_empty`].
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.shared.cache.is_empty()
    }

    /// As [`Cache::weight`].
    #[must_use]
    pub fn weight(&self) -> u64 {
        self.shared.cache.weight()
    }

    /// As [`Cache::iter`].
    pub fn iter(&self) -> impl Iterator<Item = (K, Snapshot<V>)> + use<K, V>
    where
        K: Clone,
    {
        self.shared.cache.iter()
    }
}

impl<K, V> Clone for BackgroundCache<K, V> {
    fn clone(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), owner: Arc::clone(&self.owner) }
    }
}

impl<K, V> fmt::Debug for BackgroundCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BackgroundCache").field(&self.shared.cache).finish()
    }
}

// A panic in user code never leaves a cache half changed.
impl<K: RefUnwindSafe, V: RefUnwindSafe> UnwindSafe for BackgroundCache<K, V> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe> RefUnwindSafe for BackgroundCache<K, V> {}
