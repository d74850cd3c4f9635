//! A slot for each key, bounded by weight.

mod background;
mod books;
mod cause;
#[cfg_attr(freshslot_loom, path = "../../loom-tests/stand_in/map.rs")]
mod map;
mod node;
mod pin;
mod pool;

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

pub use self::background::BackgroundCache;
use self::books::Books;
pub use self::cause::EvictionCause;
use self::map::Map;
use self::pin::for_all;
use crate::background::workers::Workers;
use crate::clock::Clock;
use crate::core;
use crate::driver::blocking;
use crate::entry::Entry;
use crate::fetched::FetchResult;
use crate::settings::Settings;
use crate::sync::{ArcSwapOption, Mutex};
use crate::util::lock;
use crate::{
    Access, Attempt, BoxError, Error, Fetched, ManualClock, Policy, Rule, Snapshot, Status,
};

type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
type EvictHook<K, V> = Box<dyn Fn(&K, &V, EvictionCause) + Send + Sync>;
type ErrorHook<K> = Box<dyn Fn(&K, &Error, u32) + Send + Sync>;

/// A [`Slot`](crate::Slot) for each key, bounded by total weight. Needs the feature `keyed`.
///
/// A hit takes no lock and allocates nothing, and no key waits for another's fetch. When the
/// calls in progress have returned, the total weight is within the capacity. The least recently
/// used entries go first; hits with no insertion between them count as simultaneous.
///
/// A key with no value takes no capacity. The last 1,024 such keys to start failing keep their
/// backoff and [`Status`].
///
/// ```
/// use freshslot::{Cache, Fetched};
/// use std::time::Duration;
///
/// let names: Cache<String, String> = Cache::new(2);
/// for id in ["1", "2", "1", "3"] {
///     names.get(id, |_| Ok(Fetched::new(format!("user {id}"), Duration::from_secs(60))))?;
/// }
/// assert_eq!(*names.peek("1").unwrap(), "user 1");
/// assert!(names.peek("2").is_none());
/// assert_eq!(names.len(), 2);
/// # Ok::<(), freshslot::Error>(())
/// ```
pub struct Cache<K, V> {
    map: Map<K, V>,
    settings: Settings,
    tick: CachePadded<AtomicU64>,
    books: CachePadded<Mutex<Books<K, V>>>,
    /// See `Owner::invalidated_at`. One time serves all keys that have no value.
    floor: AtomicU64,
    weigher: Option<Weigher<K, V>>,
    on_evict: Option<EvictHook<K, V>>,
    on_error: Option<ErrorHook<K>>,
    /// Those of the background cache that this one has become.
    workers: Option<Arc<Workers>>,
}

impl<K, V> Cache<K, V> {
    /// An empty cache with [`Policy::new`]. Without a [weigher](Self::with_weigher), `capacity`
    /// is the number of entries.
    #[must_use]
    pub fn new(capacity: u64) -> Self {
        Self {
            map: Map::new(),
            settings: Settings::DEFAULT,
            tick: CachePadded::default(),
            books: CachePadded::new(Mutex::new(Books::new(capacity))),
            floor: AtomicU64::new(0),
            weigher: None,
            on_evict: None,
            on_error: None,
            workers: None,
        }
    }

    /// Sets the policy of every key.
    #[must_use]
    pub fn with_policy(mut self, policy: Policy) -> Self {
        self.settings.policy = policy;
        self
    }

    /// As [`Slot::with_name`](crate::Slot::with_name). No sink shows a key.
    #[must_use]
    pub fn with_name(mut self, name: &'static str) -> Self {
        self.settings.name = Some(name);
        self
    }

    /// Goes by a test's [`ManualClock`].
    #[must_use]
    pub fn with_clock(mut self, clock: ManualClock) -> Self {
        self.settings.clock = Clock::Manual(clock);
        self
    }

    /// Weighs each new value, once.
    ///
    /// A value heavier than the capacity is returned, is not kept, and evicts nothing else. The
    /// capacity also caps the number of entries, which bounds those of weight zero. A panic in
    /// `weigher` is a panic of the fetcher or `set` that brought the value.
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched};
    /// let blobs = Cache::<u64, Vec<u8>>::new(1000).with_weigher(|_, blob| blob.len() as u64);
    /// blobs.set(1, Fetched::forever(vec![0; 400]));
    /// blobs.set(2, Fetched::forever(vec![0; 4000]));
    /// assert_eq!((blobs.len(), blobs.weight()), (1, 400));
    /// ```
    #[must_use]
    pub fn with_weigher(mut self, weigher: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.weigher = Some(Box::new(weigher));
        self
    }

    /// Calls `hook` exactly once for each value that leaves, with no lock held. It may call the
    /// cache. It is not called when the cache itself is dropped.
    ///
    /// A panic in `hook` reaches the call that caused the eviction, once the other evictions
    /// have been reported.
    ///
    /// ```
    /// # use freshslot::{Cache, EvictionCause, Fetched};
    /// let (left, has_left) = std::sync::mpsc::channel();
    /// let cache = Cache::<u8, char>::new(1)
    ///     .on_evict(move |&key, &value, cause| left.send((key, value, cause)).unwrap());
    /// cache.set(1, Fetched::forever('a'));
    /// cache.set(2, Fetched::forever('b'));
    /// assert_eq!(has_left.try_recv(), Ok((1, 'a', EvictionCause::Capacity)));
    /// ```
    #[must_use]
    pub fn on_evict(
        mut self,
        hook: impl Fn(&K, &V, EvictionCause) + Send + Sync + 'static,
    ) -> Self {
        self.on_evict = Some(Box::new(hook));
        self
    }

    /// As [`Slot::on_error`](crate::Slot::on_error), with the key.
    #[must_use]
    pub fn on_error(mut self, hook: impl Fn(&K, &Error, u32) + Send + Sync + 'static) -> Self {
        self.on_error = Some(Box::new(hook));
        self
    }

    /// How many values are kept. A rejected one counts until it is replaced or evicted.
    #[must_use]
    pub fn len(&self) -> usize {
        lock(&self.books).len
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the values that are kept.
    #[must_use]
    pub fn weight(&self) -> u64 {
        lock(&self.books).weight.try_into().unwrap_or(u64::MAX)
    }

    /// The clock of recency. It moves only under the books' lock.
    #[inline]
    fn tick(&self) -> u64 {
        // Relaxed, with no partner: it guards no data.
        self.tick.load(Relaxed)
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Cache<K, V> {
    /// As [`Slot::get`](crate::Slot::get), for one key. The key is copied only on a miss.
    ///
    /// Pass `&K`, or what `K` is the owned form of: a `&str` for a `String`, but not for an
    /// `Arc<str>`.
    ///
    /// # Errors
    ///
    /// As `Slot::get`.
    ///
    /// # Panics
    ///
    /// As `Slot::get`, and if the weigher or the eviction hook does. The cache goes on working.
    #[inline]
    pub fn get<Q>(
        &self,
        key: &Q,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.hit(key, |entry| core::hit(entry, &self.settings)) {
            Some(held) => Ok(held),
            None => self.miss(key, &const { Access::new() }, fetcher),
        }
    }

    /// As [`Slot::get_with`](crate::Slot::get_with), for one key.
    ///
    /// # Errors
    ///
    /// As `Slot::get_with`.
    ///
    /// # Panics
    ///
    /// As [`get`](Self::get), and if a [`decide`](Access::decide) rule does.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// let cache = Cache::<u8, &str>::new(10);
    /// cache.set(1, Fetched::forever("old"));
    /// let forced = Access::new().max_age(Duration::ZERO);
    /// assert_eq!(*cache.get_with(&1, forced, |_| Ok(Fetched::forever("new")))?, "new");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub fn get_with<Q>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.hit(key, |entry| core::hit_with(entry, &self.settings, &access)) {
            Some(held) => Ok(held),
            None => self.miss(key, &access, fetcher),
        }
    }

    /// As [`Slot::get_async`](crate::Slot::get_async), for one key. Needs the feature `async`.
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
    pub fn get_async<Q>(
        &self,
        key: &Q,
        fetcher: impl AsyncFnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> impl Future<Output = Result<Snapshot<V>, Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_with_async(key, Access::new(), fetcher)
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
        fetcher: impl AsyncFnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> impl Future<Output = Result<Snapshot<V>, Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        async move {
            if let Some(held) =
                self.hit(key, |entry| core::hit_with(entry, &self.settings, &access))
            {
                return Ok(held);
            }
            crate::driver::future::get(&self.pin_for_use(key), access, fetcher).await
        }
    }

    #[inline(always)]
    fn hit<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        read: impl FnOnce(&ArcSwapOption<Entry<V>>) -> Option<Snapshot<V>>,
    ) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        self.map.glance(key, |node| {
            node.touch(self.tick());
            read(&node.entry)
        })
    }

    #[cold]
    fn miss<Q>(
        &self,
        key: &Q,
        access: &Access<impl Rule<V>>,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> FetchResult<V>,
    ) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        blocking::get(&self.pin_for_use(key), access, fetcher)
    }

    /// What the key holds, however old. It does not count as a use.
    #[must_use]
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        self.map.find(key, |node| core::peek(&node.entry))
    }

    /// The key's [`Status`]: `present`, pending (only `refreshing`), or missing (neither). Its
    /// counters start again once it has left the cache.
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched};
    /// let cache: Cache<u8, bool> = Cache::new(10);
    /// assert!(!cache.status(&1).refreshing);
    /// let was_pending = cache.get(&1, |_| Ok(Fetched::forever(cache.status(&1).refreshing)))?;
    /// assert!(*was_pending && cache.status(&1).present);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[must_use]
    pub fn status<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Status
    where
        K: Borrow<Q>,
    {
        self.pin(key).map(|pin| core::status(&pin)).unwrap_or_default()
    }

    /// As [`Slot::set`](crate::Slot::set), for one key.
    ///
    /// # Panics
    ///
    /// If the weigher or the eviction hook does.
    pub fn set(&self, key: K, value: Fetched<V>) {
        let pin = self.pin_or_insert(key).for_use();
        core::set(&pin, value);
    }

    /// As [`Slot::expire`](crate::Slot::expire), for one key.
    pub fn expire<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.raise_floor();
        if let Some(pin) = self.pin(key) {
            core::expire(&pin);
        }
    }

    /// As [`Slot::reject`](crate::Slot::reject), for one key.
    ///
    /// ```
    /// # use freshslot::*;
    /// let tokens = Cache::<String, u8>::new(10);
    /// let revoked = tokens.get("acme", |_| Ok(Fetched::forever(1)))?;
    /// assert!(tokens.reject("acme", &revoked));
    /// assert_eq!(*tokens.get("acme", |_| Ok(Fetched::forever(2)))?, 2);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn reject<Q: Hash + Eq + ?Sized>(&self, key: &Q, seen: &Snapshot<V>) -> bool
    where
        K: Borrow<Q>,
    {
        self.pin(key).is_some_and(|pin| core::reject(&pin, Snapshot::entry(seen)))
    }

    /// As [`Slot::invalidate`](crate::Slot::invalidate), for one key.
    ///
    /// # Panics
    ///
    /// If the eviction hook does.
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.raise_floor();
        if let Some(pin) = self.pin(key) {
            core::invalidate(&pin);
        }
    }

    /// Invalidates every key.
    ///
    /// # Panics
    ///
    /// If the eviction hook does.
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched};
    /// let cache = Cache::new(10);
    /// cache.set("a", Fetched::forever(1));
    /// cache.clear();
    /// assert!(cache.is_empty());
    /// ```
    pub fn clear(&self) {
        self.raise_floor();
        for_all(self.map.nodes(), |node| {
            if let Some(mut pin) = self.pin_node(&node) {
                pin.invalidated = EvictionCause::Cleared;
                core::invalidate(&pin);
            }
        });
    }

    /// Changes the capacity, and evicts to fit.
    ///
    /// # Panics
    ///
    /// If the eviction hook does.
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched};
    /// let cache = Cache::new(10);
    /// (0..10).for_each(|n| cache.set(n, Fetched::forever(n)));
    /// cache.set_capacity(1);
    /// assert_eq!(cache.iter().map(|(key, value)| (key, *value)).collect::<Vec<_>>(), [(9, 9)]);
    /// ```
    pub fn set_capacity(&self, capacity: u64) {
        self.settle(|books, _| books.capacity = capacity);
    }

    /// The keys that the cache has now, in no order, each with what it holds when the iterator
    /// gets there. It blocks nothing, and does not count as a use.
    pub fn iter(&self) -> impl Iterator<Item = (K, Snapshot<V>)> + use<K, V>
    where
        K: Clone,
    {
        let nodes = self.map.nodes().into_iter();
        nodes.filter_map(|node| core::peek(&node.entry).map(|held| (node.key.clone(), held)))
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let capacity = lock(&self.books).capacity;
        f.debug_struct("Cache")
            .field("name", &self.settings.name::<V>())
            .field("len", &self.len())
            .field("weight", &self.weight())
            .field("capacity", &capacity)
            .finish_non_exhaustive()
    }
}

// A panic in user code never leaves a cache half changed.
impl<K: RefUnwindSafe, V: RefUnwindSafe> UnwindSafe for Cache<K, V> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe> RefUnwindSafe for Cache<K, V> {}
