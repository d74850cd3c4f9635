//! What the cache holds, and what goes next. All of it sits under one lock that no hit takes.

use std::cmp::Ordering;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Arc;

use super::EvictionCause;
use super::node::{Node, Unhooked};
use crate::core::{self, Contents, Taken};
use crate::settings::Settings;

/// How many keys with no value keep their last failure and backoff.
const FAILED_KEYS: usize = 1024;

pub(super) struct Books<K, V> {
    pub capacity: u64,
    pub len: usize,
    /// Wide enough for any sum of weights.
    pub weight: u128,
    /// Every node with a value, by its last use as of when it was queued. A use only makes that
    /// later, so a top that is up to date is exactly the least recently used.
    heap: BinaryHeap<Queued<K, V>>,
    failed: VecDeque<Arc<Node<K, V>>>,
}

/// What a change to the books leaves to do once their lock is released.
pub(super) struct Sweep<'a, K, V> {
    settings: &'a Settings,
    pub evicted: Vec<Eviction<K, V>>,
    pub retired: Vec<Arc<Node<K, V>>>,
    /// Dropping a node may drop a key.
    unlisted: Vec<Arc<Node<K, V>>>,
}

type Eviction<K, V> = (Arc<Node<K, V>>, Taken<V>, EvictionCause);

impl<'a, K, V> Sweep<'a, K, V> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, evicted: Vec::new(), retired: Vec::new(), unlisted: Vec::new() }
    }
}

impl<K, V> Books<K, V> {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, len: 0, weight: 0, heap: BinaryHeap::new(), failed: VecDeque::new() }
    }

    /// Brings the books up to date with a node that may have changed.
    pub fn review(&mut self, node: &Arc<Node<K, V>>, sweep: &mut Sweep<'_, K, V>) {
        let too_heavy = u128::from(self.capacity) + 1;
        self.file(node, too_heavy, EvictionCause::TooHeavy, sweep);
    }

    /// Evicts until the cache fits. Capping the count too bounds entries that weigh nothing.
    pub fn make_room(&mut self, sweep: &mut Sweep<'_, K, V>) {
        while self.weight.max(self.len as u128) > self.capacity.into()
            && let Some(node) = self.pop_oldest()
        {
            self.file(&node, 0, EvictionCause::Capacity, sweep);
            sweep.unlisted.push(node);
        }
        // Nodes that lost their value some other way leave once they are half of the heap.
        if self.heap.len() > 2 * self.len + 16 {
            let (live, dead): (Vec<_>, _) = self.heap.drain().partition(|q| q.node.counted.get());
            self.heap = live.into();
            for Queued { node, .. } in dead {
                node.in_heap.replace(false);
                sweep.unlisted.push(node);
            }
        }
    }

    /// Evicts the node's value if it weighs `min_weight` or more, and counts what remains.
    fn file(
        &mut self,
        node: &Arc<Node<K, V>>,
        min_weight: u128,
        cause: EvictionCause,
        sweep: &mut Sweep<'_, K, V>,
    ) {
        let (evicted, contents) = core::take_if(&Unhooked(node, sweep.settings), |entry| {
            u128::from(entry.weight()) >= min_weight
        });
        sweep.evicted.extend(evicted.map(|evicted| (Arc::clone(node), evicted, cause)));
        let weight = match contents {
            Contents::Value(weight) => Some(weight),
            _ => None,
        };
        if let Some(before) = node.count(weight) {
            self.len -= 1;
            self.weight -= u128::from(before);
        }
        node.set_vacant(weight.is_none());
        match contents {
            Contents::Value(weight) => {
                self.len += 1;
                self.weight += u128::from(weight);
                self.enqueue(node);
            }
            Contents::Failure => self.remember(node, sweep),
            Contents::Nothing if node.retire() => sweep.retired.push(Arc::clone(node)),
            Contents::Nothing | Contents::Fetching => {}
        }
    }

    fn enqueue(&mut self, node: &Arc<Node<K, V>>) {
        if !node.in_heap.replace(true) {
            if self.heap.len() == self.heap.capacity() {
                // Doubling would cost up to 16 bytes more for each entry.
                self.heap.reserve_exact(self.heap.len() / 4 + 16);
            }
            self.heap.push(Queued { last_used: node.last_used(), node: Arc::clone(node) });
        }
    }

    fn pop_oldest(&mut self) -> Option<Arc<Node<K, V>>> {
        // Readers keep touching nodes meanwhile, but only up to a tick that cannot move.
        loop {
            let mut top = self.heap.peek_mut()?;
            let last_used = top.node.last_used();
            if last_used <= top.last_used {
                top.node.in_heap.replace(false);
                return Some(PeekMut::pop(top).node);
            }
            top.last_used = last_used;
        }
    }

    /// Keeps a key that has only a failure, and forgets the oldest such key if there are too many.
    fn remember(&mut self, node: &Arc<Node<K, V>>, sweep: &mut Sweep<'_, K, V>) {
        if !node.in_failed.replace(true) {
            self.failed.push_back(Arc::clone(node));
        }
        if self.failed.len() > FAILED_KEYS
            && let Some(oldest) = self.failed.pop_front()
        {
            oldest.in_failed.replace(false);
            // If it is in use, the end of that use files it again.
            if !core::is_refreshing(&Unhooked(&oldest, sweep.settings)) && oldest.retire() {
                sweep.retired.push(oldest);
            } else {
                sweep.unlisted.push(oldest);
            }
        }
    }
}

struct Queued<K, V> {
    last_used: u64,
    node: Arc<Node<K, V>>,
}

impl<K, V> Ord for Queued<K, V> {
    /// The oldest is the greatest.
    fn cmp(&self, other: &Self) -> Ordering {
        other.last_used.cmp(&self.last_used)
    }
}

impl<K, V> PartialOrd for Queued<K, V> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<K, V> PartialEq for Queued<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.last_used == other.last_used
    }
}

impl<K, V> Eq for Queued<K, V> {}
