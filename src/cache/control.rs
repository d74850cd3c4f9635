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
    /// How many values are kept. A rejected one counts until it is replaced or evicted.
    #[must_use]
    pub fn len(&self) -> usize {
        lock(&self.index).values.len
    }

    /// Whether [`len`](Self::len) is zero.
    #[must_use]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the values that are kept.
    #[must_use]
    pub fn weight(&self) -> u64 {
        lock(&self.index).values.weight.try_into().unwrap_or(u64::MAX)
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Cache<K, V> {
    /// What the key holds, however old. It does not count as a use.
    #[must_use]
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        self.find(self.hash(key), key, |node, _| core::peek(&node.entry))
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
    /// If the weigher or the eviction hook does.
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
    /// If the eviction hook does.
    pub fn invalidate<Q: Hash + Eq + ?Sized>(&self, key: &Q)
    where
        K: Borrow<Q>,
    {
        self.last_invalidation.set_to_now();
        if let Some(guard) = self.guard(key, Purpose::Change) {
            core::invalidate(&guard);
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
        self.last_invalidation.set_to_now();
        self.for_each_key(Purpose::Clear, |guard| core::invalidate(guard));
    }

    /// Removes every value that is past [`keep_unusable`](Self::keep_unusable), and returns how
    /// many there were.
    ///
    /// # Panics
    ///
    /// If the eviction hook does.
    pub fn purge(&self) -> usize {
        let index = lock(&self.index);
        let before = index.totals();
        self.evict_and_unlock(index, None, NO_ID, before, usize::MAX)
    }

    /// Changes the capacity, and evicts to fit.
    ///
    /// Values leave in the eviction order, whatever they weigh. So one that is heavier than the new
    /// capacity pushes out all that come before it, and then leaves too: a capacity of 100, set on
    /// 50 values of weight 1 and a newer one of 500, leaves nothing. Invalidate such a value first.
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
        let mut index = lock(&self.index);
        index.capacity = capacity;
        self.evict_and_unlock(index, None, NO_ID, Totals::default(), REMOVALS_PER_WRITE);
    }

    /// The keys that the cache has now, in no order, each with what it holds when the iterator
    /// gets there. It blocks nothing, and does not count as a use.
    pub fn iter(&self) -> impl Iterator<Item = (K, Snapshot<V>)> + use<K, V>
    where
        K: Clone,
    {
        let table = self.table.with(Table::clone);
        let nodes = table.items().into_iter().filter(move |&(id, _)| table.contains(id));
        nodes.filter_map(|(_, node)| core::peek(&node.entry).map(|held| (node.key.clone(), held)))
    }
}
