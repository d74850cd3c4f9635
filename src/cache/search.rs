//! From a key to its node, with no lock, or to a guard.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::mem::ManuallyDrop;

use foldhash::fast::FoldHasher;

use super::Cache;
use super::guard::{Guard, KeyGuard, Purpose};
use super::index::Index;
use super::node::Node;
use super::table::{Cell, Table};
use crate::Snapshot;
use crate::core::entry::Entry;
use crate::sys::panics::Panics;
use crate::sys::sync::{ArcSwapOption, MutexGuard, SlimArc, lock};

/// Proof that the cache does not have a key.
struct Absent<'a, K, V> {
    /// First, so that it is released before the guards are dropped.
    index: MutexGuard<'a, Index<K, V>>,
    /// The keys that have its hash. Their guards keep their ids from going to others.
    others: Vec<Guard<'a, K, V>>,
}

impl<K, V> Cache<K, V> {
    /// Calls `change` with a guard for each key in turn.
    pub(super) fn for_each_key(&self, purpose: Purpose, change: impl Fn(&Guard<'_, K, V>)) {
        let mut panics = Panics::default();
        for id in self.table.with(|table| Vec::from_iter(table.ids())) {
            let mut index = lock(&self.index);
            if index.keys.writer.table.contains(id) {
                let key = index.keys.acquire(id);
                drop(index);
                panics.catch(|| change(&KeyGuard::new(self, key, purpose)));
            }
        }
        panics.resume();
    }
}

impl<K: Hash + Eq, V> Cache<K, V> {
    #[inline]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u32 {
        let mut hasher = FoldHasher::with_seed(self.seeds.0, &self.seeds.1);
        key.hash(&mut hasher);
        Table::<Node<K, V>>::hash(hasher.finish())
    }

    /// Records a use of the key, and gives its value if `read` says that there is no more to do.
    #[inline(always)]
    pub(super) fn hit<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        read: impl FnOnce(&ArcSwapOption<Entry<V>>) -> Option<Snapshot<V>>,
    ) -> Option<Snapshot<V>>
    where
        K: Borrow<Q>,
    {
        let is_it = |node: &Node<K, V>| node.key.borrow() == key;
        let loaded = self.table.load(self.hash(key), is_it, |uses| self.uses.after_use(uses));
        // With nothing to drop if letting go of the node unwinds, the result stays in registers.
        let held = ManuallyDrop::new(read(&loaded.as_ref()?.entry)?);
        drop(loaded);
        Some(ManuallyDrop::into_inner(held))
    }

    /// The node of `key`, if it has a value, for a read that was not a hit.
    ///
    /// The hit may have stopped at an empty node that the same key had before. It then recorded the
    /// use in the wrong cell, so this records it in the right one.
    pub(super) fn find_after_miss<Q: Eq + ?Sized>(
        &self,
        hash: u32,
        key: &Q,
    ) -> Option<SlimArc<Node<K, V>>>
    where
        K: Borrow<Q>,
    {
        let mut was_hidden = false;
        self.find(hash, key, |node, cell| {
            if !node.has_entry() {
                was_hidden = true;
                return None;
            }
            if was_hidden {
                cell.update_uses(|uses| self.uses.after_use(uses));
            }
            Some(node.clone())
        })
    }

    /// Offers `read` the node of `key` and its cell, with no lock. It may first be offered an empty
    /// node, which the same key had before.
    pub(super) fn find<Q: Eq + ?Sized, R>(
        &self,
        hash: u32,
        key: &Q,
        mut read: impl FnMut(&SlimArc<Node<K, V>>, &Cell<'_, Node<K, V>>) -> Option<R>,
    ) -> Option<R>
    where
        K: Borrow<Q>,
    {
        self.table.with(|table| {
            table.find(hash, |_, cell| {
                read(cell.item.load().as_ref().filter(|it| it.key.borrow() == key)?, &cell)
            })
        })
    }

    /// A guard for `key`, if the cache has it.
    pub(super) fn guard<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        purpose: Purpose,
    ) -> Option<Guard<'_, K, V>>
    where
        K: Borrow<Q>,
    {
        self.search(self.hash(key), key, purpose).ok()
    }

    /// A guard for a use of `key`, which is added if the cache does not have it.
    pub(super) fn guard_or_insert(&self, hash: u32, key: K) -> Guard<'_, K, V> {
        // The rest is dropped by hand, because a panic after the return would leak the guard.
        match self.search(hash, &key, Purpose::Use) {
            Ok(guard) => {
                drop(key);
                guard
            }
            Err(mut absent) => {
                let key = absent.index.add(hash, key, &self.table);
                drop(absent.index);
                let guard = KeyGuard::new(self, key, Purpose::Use);
                drop(absent.others);
                guard
            }
        }
    }

    /// Comparing keys is user code. So this takes a guard for each key with the same hash, which is
    /// nearly always this one or none, and compares with the lock released.
    fn search<Q: Eq + ?Sized>(
        &self,
        hash: u32,
        key: &Q,
        purpose: Purpose,
    ) -> Result<Guard<'_, K, V>, Absent<'_, K, V>>
    where
        K: Borrow<Q>,
    {
        let mut others: Vec<Guard<'_, K, V>> = Vec::new();
        loop {
            let (mut index, mut ids) = (lock(&self.index), Vec::new());
            index.keys.writer.table.find(hash, |id, cell| {
                if cell.hash() == hash && others.iter().all(|other| other.key().id != id) {
                    ids.push(id);
                }
                None::<()>
            });
            if ids.is_empty() {
                return Err(Absent { index, others });
            }
            let guard = |id| KeyGuard::new(self, index.keys.acquire(id), Purpose::Look);
            let mut guards: Vec<_> = ids.into_iter().map(guard).collect();
            drop(index);
            if let Some(at) = guards.iter().position(|guard| guard.key().node().key.borrow() == key)
            {
                let mut guard = guards.swap_remove(at);
                guard.purpose = purpose;
                drop((guards, others));
                return Ok(guard);
            }
            others.append(&mut guards);
        }
    }
}
