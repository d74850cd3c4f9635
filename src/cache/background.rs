//! A cache whose keys are fetched by background threads.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use super::Cache;
use super::node::Node;
use super::pool::Pool;
use crate::background::worker;
use crate::fetched::FetchResult;
use crate::machine::{Launcher, Runner, Urgency};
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
    pool: Pool<K, V>,
}

struct Owner<K: Hash + Eq + Send + Sync, V: Send + Sync>(Arc<Shared<K, V>>);

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Drop for Owner<K, V> {
    fn drop(&mut self) {
        let cache = &self.0.cache;
        for node in cache.map.nodes().iter().filter(|node| node.machine.is_refreshing()) {
            if let Some(pin) = cache.pin_node(node) {
                node.machine.shut_down(&pin);
            }
        }
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Shared<K, V> {
    /// Works through one queue until it is empty.
    fn work(&self, urgency: Urgency, fetcher: impl Fn(&K, &Attempt<'_, V>) -> FetchResult<V>) {
        while let Some(node) = self.pool.next(urgency) {
            worker::survive(|| {
                let node = node;
                let mut weighed = |attempt: &Attempt<'_, V>| {
                    worker::fetch(|| Ok(self.cache.weigh(&node.key, fetcher(&node.key, attempt)?)))
                };
                if let Some(pin) = self.cache.pin_node(&node) {
                    node.machine.work(&pin, urgency, &mut weighed);
                }
            });
        }
    }
}

/// Launches the fetches of one key.
struct Dispatch<'a, K, V> {
    shared: &'a Arc<Shared<K, V>>,
    node: &'a Arc<Node<K, V>>,
}

impl<K, V> Launcher for Dispatch<'_, K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    fn urgency_of_wait(&self) -> Urgency {
        if self.shared.pool.employs_this_thread() { Urgency::Nested } else { Urgency::Load }
    }

    fn launch(&self, urgency: Urgency) {
        if !self.shared.pool.submit(urgency, self.node) {
            return self.shared.pool.thin(urgency, |node| {
                if let Some(pin) = self.shared.cache.pin_node(node) {
                    node.machine.drop_needless_fetch(&pin);
                }
            });
        }
        let shared = Arc::clone(self.shared);
        let spawned = worker::spawn(move || {
            shared.pool.employ_this_thread();
            shared.work(urgency, &shared.fetcher);
        });
        if let Err(cause) = spawned {
            self.shared.work(urgency, |_, _| Err(worker::no_thread(&cause)));
        }
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> Cache<K, V> {
    /// Hands the cache its fetcher for good. See [`BackgroundCache`].
    #[must_use]
    pub fn in_background(
        self,
        fetcher: impl Fn(&K, &Attempt<'_, V>) -> Result<Fetched<V>, BoxError> + Send + Sync + 'static,
    ) -> BackgroundCache<K, V> {
        let shared =
            Arc::new(Shared { cache: self, fetcher: Box::new(fetcher), pool: Pool::new() });
        BackgroundCache { owner: Arc::new(Owner(Arc::clone(&shared))), shared }
    }
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> BackgroundCache<K, V> {
    /// Caps the threads that refresh keys with a usable value. The default is 4, and 0 counts as 1.
    #[must_use]
    pub fn max_refreshes(self, threads: usize) -> Self {
        self.shared.pool.set_cap(Urgency::Refresh, threads);
        self
    }

    /// Caps the threads that fetch for waiting callers. The default is 64, and 0 counts as 1.
    ///
    /// A load that one of this cache's own fetchers or hooks waits for starts at once, over the
    /// cap, because queueing it could deadlock. A fetcher that waits for one by way of another
    /// thread, such as a `BackgroundSlot`'s, is not recognised and needs a timeout.
    #[must_use]
    pub fn max_loads(self, threads: usize) -> Self {
        self.shared.pool.set_cap(Urgency::Load, threads);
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
        match cache.hit(key, |machine| machine.hit(&cache.settings.clock)) {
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
        match cache.hit(key, |machine| machine.hit_with(&cache.settings.clock, &access)) {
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
        let dispatch = Dispatch { shared: &self.shared, node: &pin.node };
        pin.node.machine.get(&pin, &access.needs, &access.rule, Runner::Background(&dispatch))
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
