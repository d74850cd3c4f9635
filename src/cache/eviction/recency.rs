//! Least recently used first, with no list for a hit to change.
//!
//! A hit stamps its key with a tick that moves only on insertion. The keys are grouped by id, and
//! a heap orders the groups by their oldest stamp as last seen. Stamps only rise, so once the top
//! group's oldest is found to be as it was, no key anywhere is older.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use crate::cache::by_id::{ById, Id, PAGE};
use crate::cache::table::Table;
use crate::sys::sync::atomic::AtomicU64;
// Relaxed throughout, with no partner: a stamp guards no data, and one that is seen late only
// makes a use count as coming after the eviction that it raced with.
use crate::sys::sync::atomic::Ordering::Relaxed;

const GROUP: Id = if PAGE < 16 { PAGE as Id } else { 16 };

/// A cell has only the low 32 bits of a stamp. So that no age wraps, once in this many ticks each
/// stamp that is older than that is brought forward to it.
const MAX_AGE: u32 = 1 << 30;

/// It moves only under the cache's lock.
#[derive(Default)]
pub(in crate::cache) struct Tick(CachePadded<AtomicU64>);

impl Tick {
    #[inline]
    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub(in crate::cache) struct Recency {
    tick: Arc<Tick>,
    /// For each group that is in the heap, a bit for each of its ids that has a value.
    members: ById<Option<u16>>,
    /// Groups, each with a stamp that none of its members is older than.
    heap: BinaryHeap<Reverse<(u64, Id)>>,
}

impl Recency {
    pub(super) fn new(tick: Arc<Tick>) -> Self {
        Self { tick, members: ById::new(None), heap: BinaryHeap::new() }
    }

    pub(super) fn insert<T>(&mut self, id: Id, table: &Table<T>) {
        let (stamp, group) = (self.make_newest(id, table), id / GROUP);
        let members = self.members.get(group).unwrap_or_else(|| {
            self.heap.push(Reverse((stamp, group)));
            0
        });
        self.members.set(group, Some(members | (1 << (id % GROUP))));
    }

    /// Gives `id` a stamp that is later than every hit so far, and earlier than every hit to come.
    pub(super) fn make_newest<T>(&mut self, id: Id, table: &Table<T>) -> u64 {
        let (stamp, tick) = (self.tick.get() + 1, self.tick.get() + 2);
        table.cell(id).update_uses(|_| stamp as u32);
        self.tick.0.store(tick, Relaxed);
        if tick as u32 % MAX_AGE == 0 {
            let limit = |old| (tick as u32).wrapping_sub(age(tick, old).min(MAX_AGE));
            table.ids().for_each(|id| _ = table.cell(id).update_uses(limit));
        }
        stamp
    }

    pub(super) fn remove(&mut self, id: Id) {
        let members = self.members.get(id / GROUP);
        self.members.set(id / GROUP, members.map(|members| members & !(1 << (id % GROUP))));
    }

    pub(super) fn choose<T>(&mut self, table: &Table<T>) -> Option<Id> {
        // Hits go on meanwhile, but only up to a tick that cannot move, so this ends.
        let tick = self.tick.get();
        loop {
            let mut top = self.heap.peek_mut()?;
            let Reverse((as_last_seen, group)) = *top;
            let members = self.members.get(group).unwrap_or(0);
            if members == 0 {
                PeekMut::pop(top);
                self.members.set(group, None);
                continue;
            }
            // The two oldest members, each as its age above its place in the group.
            let (mut first, mut second) = (0, 0);
            for (member, stamp) in (0..GROUP).zip(table.uses(group * GROUP, GROUP)) {
                if members & (1 << member) != 0 {
                    let it = (u64::from(age(tick, stamp)) << 32) | u64::from(member);
                    (first, second) = (first.max(it), second.max(first.min(it)));
                }
            }
            let oldest = tick - (first >> 32);
            if oldest <= as_last_seen {
                // With no other member this is the tick, and one that joins later is newer.
                *top = Reverse((tick - (second >> 32), group));
                return Some(group * GROUP + first as Id);
            }
            *top = Reverse((oldest, group));
        }
    }

    /// Forgets the groups that have no members.
    pub(super) fn shrink(&mut self, in_use: &[bool]) {
        self.heap.retain(|&Reverse((_, group))| {
            let members = self.members.get(group).filter(|&members| members != 0);
            self.members.set(group, members);
            members.is_some()
        });
        self.heap.shrink_to_fit();
        // A page of groups covers this many pages of ids.
        let in_use = in_use.chunks(GROUP as usize).map(|pages| pages.contains(&true));
        self.members.shrink(&Vec::from_iter(in_use));
    }
}

fn age(tick: u64, stamp: u32) -> u32 {
    (tick as u32).wrapping_sub(stamp)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::table::TableWriter;

    #[test]
    fn the_oldest_key_leaves_first_after_the_low_bits_of_the_tick_have_wrapped() {
        let ((mut writer, reader), mut order) =
            (TableWriter::<()>::new(4), Recency::new(Arc::default()));
        let ids = [1, 2, 3].map(|key| writer.insert(Table::<()>::hash(key), 4, &reader));
        order.insert(ids[1], &writer.table);
        for lap in 1..=4 {
            order.tick.0.store(lap * u64::from(MAX_AGE) - 4, Relaxed);
            [0, 2, 2, 2].into_iter().for_each(|at| order.insert(ids[at], &writer.table));
        }
        let chosen = [(); 3].map(|()| order.choose(&writer.table).inspect(|&id| order.remove(id)));
        assert_eq!(chosen, [1, 0, 2].map(|at| Some(ids[at])));
    }
}
