//! The calls that look at a cache or change it, and never fetch.

use std::borrow::Borrow;
use std::hash::Hash;
use std::time::Duration;

use super::Cache;
use super::by_id::NO_ID;
use super::guard::{Purpose, REMOVALS_PER_WRITE};
use super::index::Totals;
use super::table::Table;
use crate::sys::pool::Shutdown;
use crate::sys::sync::lock;
use crate::{Fetched, Snapshot, Status, core};

impl<K, V> Cache<K, V> {
    /// How many values the cache holds. A value that was rejected counts until it is replaced or
    /// evicted.
    #[must_use]
    pub fn len(&self) -> usize {
        lock(&self.index).values.len
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the values that [`len`](Self::len) counts.
    #[must_use]
    pub fn weight(&self) -> u64 {
        lock(&self.index).values.weight.try_into().unwrap_or(u64::MAX)
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Cache<K, V> {
    /// The key's value, however old it is. This never fetches, and does not count as a use of the
    /// key for the eviction order.
    #[must_use]
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        self.find(self.hash(key), key, |node, _| core::peek(&node.entry))
    }

    /// The key's [`Status`]. A key whose first fetch is still running is `refreshing` and not
    /// `present`, and a key that the cache does not know is neither. A key's counters start again
    /// from zero once it has left the cache.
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
        if let Some(guard) = self.guard(key, Purpose::Look) {
            return core::status(&guard);
        }
        let is_open = self.pool.as_ref().is_none_or(|pool| pool.shutdown() == Shutdown::No);
        let refresh_in = is_open.then_some(Duration::ZERO);
        Status { name: self.settings.name::<V>(), refresh_in, ..Status::default() }
    }

    /// As [`Slot::set`](crate::Slot::set), for one key.
    ///
    /// # Panics
    ///
    /// If the weigher or the eviction hook panics.
    pub fn set(&self, key: K, value: Fetched<V>) {
        let guard = self.guard_or_insert(self.hash(&key), key);
        self.table
            .with(|table| table.cell(guard.key().id).update_uses(|it| self.uses.after_use(it)));
        core::set(&guard, value);
    }

    /// As [`Slot::expire`](crate::Slot::expire), for one key.
    pub fn expire<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.last_invalidation.set_to_now();
        if let Some(guard) = self.guard(key, Purpose::Change) {
            core::expire(&guard);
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
        self.guard(key, Purpose::Change)
            .is_some_and(|guard| core::reject(&guard, Snapshot::entry(seen)))
    }

    /// As [`Slot::invalidate`](crate::Slot::invalidate), for one key.
    ///
    /// # Panics
    ///
    /// If the eviction hook panics.
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.last_invalidation.set_to_now();
        if let Some(guard) = self.guard(key, Purpose::Change) {
            core::invalidate(&guard);
        }
    }

    /// Invalidates every key, one at a time. Other calls go on meanwhile, so a key that is added
    /// during this call may stay.
    ///
    /// # Panics
    ///
    /// If the eviction hook panics.
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched};
    /// let cache = Cache::new(10);
    /// cache.set("a", Fetched::forever(1));
    /// cache.clear();
    /// assert!(cache.is_empty());
    /// ```
    pub fn clear(&self) {
        self.last_invalidation.set_to_now();
        self.for_each_key(Purpose::Clear, |guard| core::invalidate(guard));
    }

    /// Removes every value that has been unusable for longer than
    /// [`keep_unusable`](Self::keep_unusable), and returns how many there were.
    ///
    /// # Panics
    ///
    /// If the eviction hook panics.
    pub fn purge(&self) -> usize {
        let index = lock(&self.index);
        let before = index.totals();
        self.evict_and_unlock(index, None, NO_ID, before, usize::MAX)
    }

    /// Changes the capacity, and evicts values until the rest fit.
    ///
    /// Values leave in the eviction order, whatever they weigh. So a value that is heavier than the
    /// new capacity first pushes out all those that come before it, and then leaves too. For
    /// example, if the cache holds 50 values of weight 1 and a newer one of weight 500, a capacity
    /// of 100 leaves it empty. To keep the light values, invalidate the heavy one first.
    ///
    /// # Panics
    ///
    /// If the eviction hook panics.
    ///
    /// ```
    /// # use freshslot::{Cache, Fetched};
    /// let cache = Cache::new(10);
    /// (0..10).for_each(|n| cache.set(n, Fetched::forever(n)));
    /// cache.set_capacity(1);
    /// assert_eq!(cache.iter().map(|(key, value)| (key, *value)).collect::<Vec<_>>(), [(9, 9)]);
    /// ```
    pub fn set_capacity(&self, capacity: u64) {
        let mut index = lock(&self.index);
        index.capacity = capacity;
        self.evict_and_unlock(index, None, NO_ID, Totals::default(), REMOVALS_PER_WRITE);
    }

    /// Iterates over the keys that the cache has now, in no particular order. Each comes with the
    /// value that it holds when the iterator reaches it, and is skipped if it then has none.
    ///
    /// The iterator holds no lock, so you may change the cache while you use it. It does not count
    /// as a use of any key.
    pub fn iter(&self) -> impl Iterator<Item = (K, Snapshot<V>)> + use<K, V>
    where
        K: Clone,
    {
        let table = self.table.with(Table::clone);
        let nodes = table.items().into_iter().filter(move |&(id, _)| table.contains(id));
        nodes.filter_map(|(_, node)| core::peek(&node.entry).map(|held| (node.key.clone(), held)))
    }
}
