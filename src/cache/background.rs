//! A cache whose keys are fetched by background threads.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use super::Cache;
use super::loader::{Lane, Loader};
use super::lookup::Lookup;
use crate::core;
use crate::driver::blocking;
#[cfg(feature = "async")]
use crate::driver::future;
use crate::sys::time::Span;
use crate::{Access, Attempt, BoxError, Error, Fetched, Rule, Snapshot, Status};

/// A [`Cache`] that owns its fetcher and runs it on background threads: a
/// [`BackgroundSlot`](crate::BackgroundSlot) for each key. Make one with [`Cache::in_background`].
/// Needs the feature `keyed`.
///
/// The keys share a limited number of threads, so this type suits thousands of values from an
/// origin that may hang, where each `BackgroundSlot` would hold a thread of its own. It has no
/// `trigger`, `keep_fresh` or `reader`. To refresh one key on demand, use
/// [`Access::refresh_after`].
///
/// Clones share the cache, and dropping the last one shuts it down. Hooks may run on the cache's
/// threads, possibly after the call that was waiting for the fetch has returned.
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
///
/// # Threads
///
/// A fetch is a *load* if a caller is waiting for it, and a *refresh* if callers can use the old
/// value meanwhile. [`max_loads`](Self::max_loads) and [`max_refreshes`](Self::max_refreshes) cap
/// the threads for each kind, and a thread ends when it has no work. A fetch that finds no free
/// thread waits in a queue, which holds each key once. A queued refresh becomes a load as soon as
/// a caller waits for it.
///
/// If every caller that waits for a load times out, the load is
/// [cancelled](Attempt::is_cancelled), but a value that it still brings is stored. Once a queue
/// holds more than 1,024 keys, each key that joins it drops a few of those that have neither a
/// waiting caller nor a value.
///
/// A fetch that outlasts [`abandon_after`](crate::Policy::abandon_after) no longer counts towards
/// its cap, though its thread is stuck until the fetcher returns. While 8 threads are stuck for
/// one key, a fetch of that key fails at once. While 512 are stuck in the whole cache, every fetch
/// does. So the number of stuck threads never exceeds 512 plus the two caps, and that includes the
/// loads that fetchers start.
pub struct BackgroundCache<K, V> {
    cache: Arc<Cache<K, V>>,
    /// Only the clones of this type share it.
    loader: Arc<ShutDownOnDrop<K, V>>,
}

struct ShutDownOnDrop<K, V>(Arc<Loader<K, V>>);

impl<K, V> Drop for ShutDownOnDrop<K, V> {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Cache<K, V> {
    /// Gives the cache the fetcher that it will use for every key. See [`BackgroundCache`].
    #[must_use]
    pub fn in_background(
        self,
        fetcher: impl Fn(&K, &Attempt<'_, V>) -> Result<Fetched<V>, BoxError> + Send + Sync + 'static,
    ) -> BackgroundCache<K, V> {
        let loader = Loader::new(self, Box::new(fetcher));
        let cache = Arc::clone(&loader.cache);
        BackgroundCache { cache, loader: Arc::new(ShutDownOnDrop(loader)) }
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> BackgroundCache<K, V> {
    /// Caps the threads that refresh keys with a usable value. The default is 4, and 0 counts as 1.
    #[must_use]
    pub fn max_refreshes(self, threads: usize) -> Self {
        self.loader.0.pool.set_cap(Lane::Refresh as usize, threads);
        self
    }

    /// Caps the threads that fetch for waiting callers. The default is 64, and 0 counts as 1.
    ///
    /// One of this cache's own fetchers or hooks may read another key, and so wait for a load. That
    /// load starts at once, over the cap, because it could deadlock in the queue.
    ///
    /// With [`abandon_after`](crate::Policy::abandon_after), such a load fails if 512 more fetches
    /// are running than the caps allow. Without it, nothing bounds them: a fetcher that starts a
    /// load, stops waiting for it and reads another key leaves a thread behind each time, until that
    /// load returns. So set `abandon_after` if your fetchers read this cache with a timeout.
    ///
    /// The cache cannot tell when a fetcher waits for a load by way of another thread, such as a
    /// `BackgroundSlot`'s. That load goes to the queue, so give the wait a timeout.
    #[must_use]
    pub fn max_loads(self, threads: usize) -> Self {
        self.loader.0.pool.set_cap(Lane::Load as usize, threads);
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
    /// If this call evicts a value to make room, and the eviction hook panics.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let cache = &*self.cache;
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
        let cache = &*self.cache;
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
        let (lookup, loader) = (Lookup::new(&self.cache, key), &self.loader.0);
        let submit = |permit| loader.submit(lookup.guard(), permit);
        let answer = blocking::get_in_background(&lookup, access, loader.priority(), submit);
        drop(lookup);
        answer
    }

    /// As [`BackgroundSlot::get_async`](crate::BackgroundSlot::get_async), for one key. Needs the
    /// feature `async`.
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
            let (cache, loader) = (&*self.cache, &self.loader.0);
            if let Some(held) =
                cache.hit(key, |entry| core::hit_with(entry, &cache.settings, &access))
            {
                return Ok(held);
            }
            let lookup = Lookup::new(cache, key);
            let submit = |permit| loader.submit(lookup.guard(), permit);
            let answer =
                future::get_in_background(&lookup, access, loader.priority(), submit).await;
            drop(lookup);
            answer
        }
    }

    /// As [`BackgroundSlot::shutdown`](crate::BackgroundSlot::shutdown), for every key.
    pub fn shutdown(&self) {
        self.loader.0.shut_down();
    }

    /// As [`BackgroundSlot::shutdown_timeout`](crate::BackgroundSlot::shutdown_timeout), for every
    /// key. Fetches that are still queued do not start.
    pub fn shutdown_timeout(&self, timeout: Duration) -> bool {
        let loader = &self.loader.0;
        loader.pool.shut_down_within(Span::of(timeout), || loader.apply_shutdown())
    }

    /// As [`Cache::peek`].
    #[must_use]
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        self.cache.peek(key)
    }

    /// As [`Cache::status`].
    #[must_use]
    pub fn status<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Status
    where
        K: Borrow<Q>,
    {
        self.cache.status(key)
    }

    /// As [`Cache::set`].
    pub fn set(&self, key: K, value: Fetched<V>) {
        self.cache.set(key, value);
    }

    /// As [`Cache::expire`].
    pub fn expire<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.cache.expire(key);
    }

    /// As [`Cache::reject`].
    pub fn reject<Q: Hash + Eq + ?Sized>(&self, key: &Q, seen: &Snapshot<V>) -> bool
    where
        K: Borrow<Q>,
    {
        self.cache.reject(key, seen)
    }

    /// As [`Cache::invalidate`].
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.cache.invalidate(key);
    }

    /// As [`Cache::clear`].
    pub fn clear(&self) {
        self.cache.clear();
    }

    /// As [`Cache::purge`].
    pub fn purge(&self) -> usize {
        self.cache.purge()
    }

    /// As [`Cache::set_capacity`].
    pub fn set_capacity(&self, capacity: u64) {
        self.cache.set_capacity(capacity);
    }

    /// As [`Cache::len`].
    #[must_use]
    pub fn len(&self) -> usize {
        self.cache.len()
    }

    /// As [`Cache::is_empty`].
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.cache.is_empty()
    }

    /// As [`Cache::weight`].
    #[must_use]
    pub fn weight(&self) -> u64 {
        self.cache.weight()
    }

    /// As [`Cache::iter`].
    pub fn iter(&self) -> impl Iterator<Item = (K, Snapshot<V>)> + use<K, V>
    where
        K: Clone,
    {
        self.cache.iter()
    }
}

impl<K, V> Clone for BackgroundCache<K, V> {
    fn clone(&self) -> Self {
        Self { cache: Arc::clone(&self.cache), loader: Arc::clone(&self.loader) }
    }
}

impl<K, V> fmt::Debug for BackgroundCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BackgroundCache").field(&self.cache).finish()
    }
}

// A panic in user code never leaves a cache half changed.
impl<K: RefUnwindSafe, V: RefUnwindSafe> UnwindSafe for BackgroundCache<K, V> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe> RefUnwindSafe for BackgroundCache<K, V> {}
