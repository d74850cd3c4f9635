//! The values in an outbox, and their order. This file only keeps the books. It sends nothing, and
//! it hands each value that it removes to its caller, who drops that value after the unlock.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::unsent::{Unsent, UnsentKind};

/// The most bytes that may wait for a store that has failed.
const MAX_BYTES: usize = 16 << 20;

#[derive(Default)]
pub(super) struct OutboxItems {
    /// The key is the value's name and its kind.
    items: BTreeMap<(Arc<[u8]>, UnsentKind), OutboxItem>,
    bytes: usize,
    /// A counter that goes up at each arrival and each failed try, to put those in order.
    ticks: u64,
}

pub(super) struct OutboxItem {
    pub unsent: Arc<Unsent>,
    pub stage: SendStage,
    /// The tick at which the value arrived. If it replaced another value, this is that one's tick,
    /// so that a flush which was waiting for the old value waits for this one.
    arrived: u64,
}

/// How far the sending of a value has got. When there is no room, the earliest stage is given up
/// first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SendStage {
    /// It was fetched while the store was down, and no flush has asked for it yet.
    AwaitsFlush,
    /// The next round will try it. The number is the tick at which it last failed.
    Due(u64),
    /// Its own fetch is making the first try.
    FirstTry,
}

impl OutboxItems {
    /// Adds `unsent`, unless a newer value of the same name and kind is here. Gives the items that
    /// it replaces.
    pub fn insert(&mut self, unsent: &Arc<Unsent>, stage: SendStage) -> [Option<OutboxItem>; 2] {
        let (name, kind) = (&unsent.client.name, unsent.kind());
        if self.get(name, kind).is_some_and(|other| other.began > unsent.began) {
            return [None, None];
        }
        // A new value with a lease replaces an older one of either kind. A new value with no lease
        // does not replace one with a lease, because only that one is sure to be tried again.
        let replaced = [self.take(name, UnsentKind::Unleased), self.take(name, kind)];
        self.ticks += 1;
        let arrived = replaced.iter().flatten().fold(self.ticks, |min, old| min.min(old.arrived));
        // If a flush has already made the old value due, the new value is due too.
        let stage = replaced[0].as_ref().map_or(stage, |old| stage.max(old.stage));
        self.bytes += unsent.size();
        let item = OutboxItem { unsent: Arc::clone(unsent), stage, arrived };
        self.items.insert((Arc::clone(name), kind), item);
        replaced
    }

    pub fn get(&self, name: &Arc<[u8]>, kind: UnsentKind) -> Option<&Arc<Unsent>> {
        self.items.get(&(Arc::clone(name), kind)).map(|item| &item.unsent)
    }

    /// Gives `None` if the value has already left the outbox.
    pub fn remove(&mut self, unsent: &Arc<Unsent>) -> Option<OutboxItem> {
        self.item_of(unsent)?;
        self.take(&unsent.client.name, unsent.kind())
    }

    /// Puts the value last among those that are due. Gives `false` if it has left the outbox.
    pub fn set_due(&mut self, unsent: &Arc<Unsent>) -> bool {
        self.ticks += 1;
        let stage = SendStage::Due(self.ticks);
        self.item_of(unsent).map(|item| item.stage = stage).is_some()
    }

    /// Makes the values that were waiting for a flush due. Gives the present tick, for
    /// [`count_up_to`](Self::count_up_to).
    pub fn begin_flush(&mut self) -> u64 {
        self.items.values_mut().for_each(|item| item.stage = item.stage.max(SendStage::Due(0)));
        self.ticks
    }

    /// How many of the values that had arrived by `tick` are still here.
    pub fn count_up_to(&self, tick: u64) -> usize {
        self.items.values().filter(|item| item.arrived <= tick).count()
    }

    pub fn has_due(&self) -> bool {
        self.items.values().any(|item| matches!(item.stage, SendStage::Due(_)))
    }

    /// The values that are due, in the order in which to try them.
    pub fn due(&self) -> Vec<Arc<Unsent>> {
        self.in_order(|item| matches!(item.stage, SendStage::Due(_)))
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    /// If the outbox is full, takes values out until it is half full. A rotating layer's value is
    /// never taken out, because the token that it was fetched with cannot be used again.
    pub fn make_room(&mut self) -> Vec<OutboxItem> {
        if !self.is_full() {
            return Vec::new();
        }
        let may_go = self
            .in_order(|item| item.stage != SendStage::FirstTry && !item.unsent.client.is_rotating);
        let remove = |unsent| (self.bytes > MAX_BYTES / 2).then(|| self.remove(unsent))?;
        may_go.iter().map_while(remove).collect()
    }

    fn in_order(&self, test: impl Fn(&OutboxItem) -> bool) -> Vec<Arc<Unsent>> {
        let mut items: Vec<_> = self.items.values().filter(|item| test(item)).collect();
        items.sort_by_key(|item| (item.stage, item.arrived));
        items.into_iter().map(|item| Arc::clone(&item.unsent)).collect()
    }

    fn item_of(&mut self, unsent: &Arc<Unsent>) -> Option<&mut OutboxItem> {
        let item = self.items.get_mut(&(Arc::clone(&unsent.client.name), unsent.kind()));
        item.filter(|item| Arc::ptr_eq(&item.unsent, unsent))
    }

    fn take(&mut self, name: &Arc<[u8]>, kind: UnsentKind) -> Option<OutboxItem> {
        let item = self.items.remove(&(Arc::clone(name), kind))?;
        self.bytes -= item.unsent.size();
        Some(item)
    }
}
