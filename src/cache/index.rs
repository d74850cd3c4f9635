//! What the cache's lock guards, and the decisions that keep it within its capacity.
//!
//! Nothing here runs user code. What would is left as a [`Cleanup`].

use std::collections::VecDeque;
use std::sync::Arc;

use super::active::ActiveKey;
use super::by_id::Id;
use super::eviction::{EvictionCause, Order};
use super::keys::{KeyStates, Remains};
use super::node::Node;
use super::table::{Shrink, TableReader, TableWriter};
use super::values::Values;
use crate::core::Kept;
use crate::sys::sync::SlimArc;

/// The fewest keys with no value that can be remembered.
const MIN_REMEMBERED: usize = 1024;
/// The most keys with a value, and the most without, so that ids never run out.
const MAX_KEYS: u64 = 1 << 30;

pub(super) struct Index<K, V> {
    pub capacity: u64,
    pub has_weigher: bool,
    pub keys: KeyStates<K, V>,
    pub values: Values,
    /// Nodes that have left, but that some thread was still looking at.
    pub retired: VecDeque<SlimArc<Node<K, V>>>,
}

/// The three amounts that a cache bounds.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    len: usize,
    weight: u128,
    remembered: usize,
}

/// A key as a guard last saw it, under the key's own lock.
pub(super) struct Summary {
    pub kept: Option<Kept>,
    pub has_new_entry: bool,
    pub remains: Remains,
}

/// What is left to do once the cache's lock is released.
pub(super) enum Cleanup<K, V> {
    /// Take the value from the node of a key that has left, and report it.
    Evict(Id, EvictionCause),
    /// End the eviction of this key's value. It has been given a guard for that.
    EndEviction(Arc<ActiveKey<K, V>>),
    /// Drop a key that has left with no value, and its last error.
    Forget(Arc<ActiveKey<K, V>>),
    Drop(SlimArc<Node<K, V>>),
}

/// The capacity caps the count too, which bounds the entries that weigh nothing.
#[inline]
fn max_len(capacity: u64) -> usize {
    capacity.min(MAX_KEYS) as usize
}

impl<K, V> Index<K, V> {
    pub fn new(capacity: u64, order: Order) -> (Self, TableReader<Node<K, V>>) {
        let (writer, reader) = TableWriter::new(max_len(capacity));
        let (keys, values) = (KeyStates::new(writer), Values::new(order));
        (Self { capacity, has_weigher: false, keys, values, retired: VecDeque::new() }, reader)
    }

    pub fn totals(&self) -> Totals {
        let Values { len, weight, .. } = self.values;
        Totals { len, weight, remembered: self.keys.remembered() }
    }

    /// Adds a key that the cache does not have, with one guard.
    pub fn add(
        &mut self,
        hash: u32,
        key: K,
        table: &TableReader<Node<K, V>>,
    ) -> Arc<ActiveKey<K, V>> {
        let id = self.keys.writer.insert(hash, max_len(self.capacity), table);
        self.keys.add(id, key)
    }

    /// Counts the value of a guard's key, and takes the guard back.
    pub fn release(&mut self, id: Id, summary: Summary) -> Option<Cleanup<K, V>> {
        let too_heavy = self.count(id, &summary);
        too_heavy.or(self.keys.release(id, summary.remains).map(Cleanup::Forget))
    }

    fn count(&mut self, id: Id, summary: &Summary) -> Option<Cleanup<K, V>> {
        let state = self.keys.state(id)?;
        if summary.has_new_entry {
            state.end_eviction();
        }
        match summary.kept {
            _ if state.is_evicting() => {}
            None if state.uncount() => self.values.remove(id),
            None => {}
            Some(kept) if kept.weight > self.capacity => {
                // It counts as an insertion, so hits before and after it are not simultaneous.
                self.values.order.renew(id, &self.keys.writer.table);
                return Some(self.evict(id, EvictionCause::TooHeavy));
            }
            Some(kept) if state.count() => {
                self.values.update(id, kept);
                if summary.remains.is_use {
                    self.values.order.renew(id, &self.keys.writer.table);
                }
            }
            Some(kept) => self.values.insert(id, kept, self.capacity, &self.keys.writer.table),
        }
        None
    }

    /// Removes one thing if the cache has too much. `newest` is the key that the room is for.
    ///
    /// What was too much already, `before` the caller's change, is left to the call that caused
    /// it, which is still evicting. So a large eviction stalls no other call, and the guards that
    /// it takes on its way do not each start it again.
    pub fn make_room(&mut self, newest: Id, before: Totals) -> Option<Cleanup<K, V>> {
        let (now, max_len) = (self.totals(), max_len(self.capacity));
        if now.weight > before.weight.max(self.capacity.into()) || now.len > before.len.max(max_len)
        {
            return self.evict_dead().or_else(|| {
                let id = self.values.choose(newest, &self.keys.writer.table)?;
                Some(self.evict(id, EvictionCause::Capacity))
            });
        }
        let max_remembered = MIN_REMEMBERED.max(if self.has_weigher { 0 } else { max_len });
        if now.remembered > before.remembered.max(max_remembered) {
            return self.keys.forget_oldest().map(Cleanup::Forget);
        }
        None
    }

    /// Removes one thing that nobody needs. `dead` and `retired` count down how many more dead
    /// values it may evict, and retired nodes it may look at.
    pub fn tidy(&mut self, dead: &mut usize, retired: &mut usize) -> Option<Cleanup<K, V>> {
        while *retired > 0 {
            *retired -= 1;
            match self.retired.pop_front() {
                Some(node) if !Node::is_shared(&node) => return Some(Cleanup::Drop(node)),
                still_shared => self.retired.extend(still_shared),
            }
        }
        *dead = dead.checked_sub(1)?;
        self.evict_dead()
    }

    /// Evicts the value that has been dead for longest.
    fn evict_dead(&mut self) -> Option<Cleanup<K, V>> {
        self.values.first_dead().map(|id| self.evict(id, EvictionCause::Expired))
    }

    fn evict(&mut self, id: Id, cause: EvictionCause) -> Cleanup<K, V> {
        if self.keys.state(id).is_none() {
            self.values.remove(id);
            self.keys.writer.remove(id);
            return Cleanup::Evict(id, cause);
        }
        let key = self.keys.acquire(id);
        if self.keys.state(id).is_some_and(|state| state.begin_eviction(cause)) {
            self.values.remove(id);
        }
        Cleanup::EndEviction(key)
    }

    pub fn set_order(&mut self, order: Order) {
        self.values.set_order(order, self.capacity, &self.keys.writer.table);
    }

    /// Takes the next step in giving memory back, if most keys have left.
    pub fn shrink(&mut self, table: &TableReader<Node<K, V>>) -> Option<Shrink<Node<K, V>>> {
        let step = self.keys.writer.shrink(max_len(self.capacity), table);
        if let Some(Shrink::Done { pages_in_use, .. }) = &step {
            self.keys.fetches.shrink(pages_in_use);
            self.values.shrink(pages_in_use);
            self.retired.shrink_to_fit();
        }
        step
    }
}
