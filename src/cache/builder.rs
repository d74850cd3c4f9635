//! Making a cache, and choosing its settings.

use std::time::Duration;

use crossbeam_utils::CachePadded;
use foldhash::SharedSeed;

use super::Cache;
use super::eviction::{Eviction, EvictionCause, Order};
use super::guard::Purpose;
use super::index::Index;
use crate::core::layer_support::LastInvalidation;
use crate::core::settings::Settings;
use crate::sys::clock::Clock;
use crate::sys::random::random;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::Span;
use crate::{Error, ManualClock, Policy};

impl<K, V> Cache<K, V> {
    /// An empty cache with [`Policy::new`]. Without a [weigher](Self::with_weigher), `capacity`
    /// is the number of entries.
    #[must_use]
    pub fn new(capacity: u64) -> Self {
        let (order, uses) = Order::new(Eviction::default());
        let (index, table) = Index::new(capacity, order);
        // loom must repeat a run exactly.
        let seed = || if crate::sys::UNDER_LOOM { 0 } else { random() };
        Self {
            table,
            seeds: (seed(), SharedSeed::from_u64(seed())),
            uses,
            settings: Settings::DEFAULT,
            index: Box::new(CachePadded::new(Mutex::new(index))),
            last_invalidation: LastInvalidation::default(),
            keep_unusable: Span::MAX,
            weigher: None,
            on_evict: None,
            on_error: None,
            pool: None,
        }
    }

    /// Sets the policy of every key.
    #[must_use]
    pub fn with_policy(mut self, policy: Policy) -> Self {
        self.settings.policy = policy;
        self.with_new_deadlines()
    }

    /// Sets which value leaves when the cache is full. The default is [`Eviction::Recency`].
    ///
    /// ```
    /// # use freshslot::{Cache, Eviction, Fetched};
    /// let pages = Cache::<u32, u32>::new(100).with_eviction(Eviction::Frequency);
    /// let (popular, read_once) = ([7, 7], 1000..2000);
    /// for id in popular.into_iter().chain(read_once) {
    ///     pages.get(&id, |_| Ok(Fetched::forever(id)))?;
    /// }
    /// assert!(pages.peek(&7).is_some());
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[must_use]
    pub fn with_eviction(mut self, eviction: Eviction) -> Self {
        let (order, uses) = Order::new(eviction);
        lock(&self.index).set_order(order);
        self.uses = uses;
        self
    }

    /// Sets how long the cache keeps a value that no call may be served any more, because it is past
    /// both of the policy's stale limits or was rejected. Until then it is still there for
    /// [`Attempt::previous`](crate::Attempt::previous). By default it stays until it is evicted.
    ///
    /// [`Policy::new`] has no stale limits, so under it a value never becomes unusable with age. Set
    /// those limits too.
    ///
    /// No thread removes a value when this time is up, so [`peek`](Self::peek) may still find it.
    /// Instead, such values are evicted before any other, a few of them leave with each call that
    /// writes to the cache, and [`purge`](Self::purge) removes them all. The eviction hook is given
    /// the cause [`EvictionCause::Expired`].
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched, ManualClock, Policy};
    /// # use std::time::Duration;
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let tokens = Cache::<&str, u8>::new(1000)
    ///     .with_policy(Policy::token())
    ///     .with_clock(clock.clone())
    ///     .keep_unusable(minute);
    /// tokens.set("acme", Fetched::new(1, minute));
    /// clock.advance(minute);
    /// assert_eq!(tokens.purge(), 0);
    /// clock.advance(minute);
    /// assert_eq!(tokens.purge(), 1);
    /// ```
    #[must_use]
    pub fn keep_unusable(mut self, duration: Duration) -> Self {
        self.keep_unusable = Span::of(duration);
        lock(&self.index).values.keep_unusable = self.keep_unusable;
        self.with_new_deadlines()
    }

    /// For the values that were there before a builder was called.
    fn with_new_deadlines(self) -> Self {
        self.for_each_key(Purpose::Look, |_| ());
        self
    }

    /// As [`Slot::with_name`](crate::Slot::with_name). Logs, spans and metrics show this name, and
    /// never a key.
    #[must_use]
    pub fn with_name(mut self, name: &'static str) -> Self {
        self.settings.name = Some(name);
        self
    }

    /// Makes the cache take its time from a [`ManualClock`], for a test.
    #[must_use]
    pub fn with_clock(mut self, clock: ManualClock) -> Self {
        self.settings.clock = Clock::Manual(clock);
        lock(&self.index).values.clock = self.settings.clock.clone();
        self
    }

    /// Makes the capacity a total weight. The cache calls `weigher` once for each new value.
    ///
    /// A value that is heavier than the whole capacity is returned to its caller but is not kept,
    /// and it evicts nothing else. The capacity still caps the number of values too, so that values
    /// of weight zero cannot pile up. A panic in `weigher` is treated as a panic of the fetcher, or
    /// of the `set`, that brought the value.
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
        lock(&self.index).has_weigher = true;
        self
    }

    /// Calls `hook` exactly once for each value that leaves the cache. No lock is held, so the hook
    /// may call the cache. It is not called when the cache itself is dropped.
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
}
