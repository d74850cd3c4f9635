//! Which value leaves when the cache is full.
//!
//! Each order has two halves. [`Uses`] is what a hit writes, without a lock. [`Order`] reads that
//! under the cache's lock, when it has to choose.

mod frequency;
mod ghosts;
mod recency;

use std::sync::Arc;

use self::frequency::Frequency;
use self::recency::{Recency, Tick};
use super::by_id::{ById, Id};
use super::table::Table;

/// How a full cache chooses the value that leaves. See
/// [`Cache::with_eviction`](crate::Cache::with_eviction).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Eviction {
    /// The value that was used least recently leaves first. If no value was stored between two hits,
    /// they count as simultaneous, and either of their keys may leave first.
    #[default]
    Recency,
    /// Values that are read often stay, and a scan of keys that are each read once does not push
    /// them out. On most loads this gives more hits than `Recency`. Its exact order is not promised.
    Frequency,
}

/// Why a value left a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionCause {
    /// The cache needed the room, and its [`Eviction`] order chose this value.
    Capacity,
    /// The value by itself weighs more than the capacity.
    TooHeavy,
    /// A fetch or `set` gave its key a new value.
    Replaced,
    /// Its key was invalidated.
    Invalidated,
    /// The cache was cleared.
    Cleared,
    /// It had been unusable for longer than [`keep_unusable`](crate::Cache::keep_unusable).
    Expired,
}

impl EvictionCause {
    /// Its name in metrics.
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Capacity => "capacity",
            Self::TooHeavy => "too_heavy",
            Self::Replaced => "replaced",
            Self::Invalidated => "invalidated",
            Self::Cleared => "cleared",
            Self::Expired => "expired",
        }
    }
}

pub(super) enum Uses {
    /// A cell's `uses` is its stamp: the tick of the key's last use.
    Recency(Arc<Tick>),
    /// A cell's `uses` counts the key's hits, up to a limit.
    Frequency,
}

impl Uses {
    /// A cell's `uses` after one more. While a key is hot and nothing is inserted, that is no change.
    #[inline(always)]
    pub fn after_use(&self, uses: u32) -> u32 {
        match self {
            Self::Recency(tick) => tick.get() as u32,
            Self::Frequency => frequency::add_hit(uses),
        }
    }
}

/// The keys that have a value.
pub(super) enum Order {
    Recency(Recency),
    Frequency(Box<Frequency>),
}

impl Order {
    pub fn new(eviction: Eviction) -> (Self, Uses) {
        match eviction {
            Eviction::Recency => {
                let tick = Arc::default();
                (Self::Recency(Recency::new(Arc::clone(&tick))), Uses::Recency(tick))
            }
            Eviction::Frequency => (Self::Frequency(Box::new(Frequency::new())), Uses::Frequency),
        }
    }

    pub fn insert<T>(&mut self, id: Id, weight: u64, capacity: u64, table: &Table<T>) {
        match self {
            Self::Recency(order) => order.insert(id, table),
            Self::Frequency(order) => order.insert(id, weight, capacity, table),
        }
    }

    /// Records the end of a use that was no hit, and so may have brought a new value.
    pub fn renew<T>(&mut self, id: Id, table: &Table<T>) {
        if let Self::Recency(order) = self {
            order.make_newest(id, table);
        }
    }

    pub fn reweigh(&mut self, id: Id, old: u64, new: u64) {
        if let Self::Frequency(order) = self {
            order.reweigh(id, old, new);
        }
    }

    pub fn remove(&mut self, id: Id, weight: u64) {
        match self {
            Self::Recency(order) => order.remove(id),
            Self::Frequency(order) => order.remove(id, weight),
        }
    }

    pub fn choose<T>(&mut self, newest: Id, weights: &ById<u64>, table: &Table<T>) -> Option<Id> {
        match self {
            Self::Recency(order) => order.choose(table),
            Self::Frequency(order) => order.choose(newest, weights, table),
        }
    }

    pub fn shrink(&mut self, in_use: &[bool]) {
        match self {
            Self::Recency(order) => order.shrink(in_use),
            Self::Frequency(order) => order.shrink(in_use),
        }
    }
}
