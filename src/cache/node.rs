//! One key: its machine, and the count that keeps it in the map while it is in use.

use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::core::{Inner, Owner};
use crate::entry::Entry;
use crate::settings::Settings;
use crate::sync::atomic::AtomicU32;
use crate::sync::{ArcSwapOption, Mutex};
// Relaxed throughout, with no partner. `pins` relies only on each update of one word being atomic,
// and what must follow from it is ordered by the cache's lock.
use crate::sync::atomic::Ordering::Relaxed;

/// It is leaving the map, and can never be pinned again.
const RETIRED: u32 = 1;
/// It had no value when the books last looked, so its last pin must go through them.
const VACANT: u32 = 2;
const ONE_PIN: u32 = 4;

/// A key never has two live nodes, and a node is retired only with no pin and no fetch. That is
/// why eviction cannot let a second fetcher start.
#[repr(C)] // What a hit reads comes last, near the map's entry and the value, which are allocated next.
pub(super) struct Node<K, V> {
    pins: AtomicU32,
    /// The lock of the cache's books guards these three.
    pub counted: Flag,
    pub in_heap: Flag,
    pub in_failed: Flag,
    counted_weight: AtomicU64,
    pub inner: Mutex<Inner<V>>,
    pub entry: ArcSwapOption<Entry<V>>,
    last_used: AtomicU64,
    pub key: K,
}

/// A node as an owner with no hooks.
pub(super) struct Unhooked<'a, K, V>(pub &'a Node<K, V>, pub &'a Settings);

impl<K, V> Owner<V> for Unhooked<'_, K, V> {
    fn settings(&self) -> &Settings {
        self.1
    }

    fn entry(&self) -> &ArcSwapOption<Entry<V>> {
        &self.0.entry
    }

    fn inner(&self) -> &Mutex<Inner<V>> {
        &self.0.inner
    }
}

/// A `bool` that some lock outside the node guards.
#[derive(Default)]
pub(super) struct Flag(AtomicBool);

impl Flag {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn replace(&self, on: bool) -> bool {
        let was = self.get();
        self.0.store(on, Relaxed);
        was
    }
}

impl<K, V> Node<K, V> {
    /// A node that is pinned once.
    pub fn new(key: K) -> Self {
        Self {
            key,
            last_used: AtomicU64::new(0),
            inner: Mutex::new(Inner::new()),
            entry: ArcSwapOption::const_empty(),
            pins: AtomicU32::new(VACANT + ONE_PIN),
            counted: Flag::default(),
            in_heap: Flag::default(),
            in_failed: Flag::default(),
            counted_weight: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn last_used(&self) -> u64 {
        self.last_used.load(Relaxed)
    }

    /// Records a use. The tick moves only on insertion, so a run of hits writes once.
    #[inline]
    pub fn touch(&self, tick: u64) {
        if self.last_used() < tick {
            self.last_used.store(tick, Relaxed);
        }
    }

    /// Sets the weight that the books count for it, and returns what they counted before.
    pub fn count(&self, weight: Option<u64>) -> Option<u64> {
        let before = self.counted_weight.load(Relaxed);
        self.counted_weight.store(weight.unwrap_or(0), Relaxed);
        self.counted.replace(weight.is_some()).then_some(before)
    }

    /// Fails if the node has been retired.
    pub fn pin(&self) -> bool {
        self.pins.fetch_add(ONE_PIN, Relaxed) & RETIRED == 0
    }

    /// Unpins without the books' lock, unless that could strand an empty node in the map.
    pub fn try_unpin(&self) -> bool {
        let step = |pins| (pins != VACANT + ONE_PIN).then(|| pins - ONE_PIN);
        self.pins.fetch_update(Relaxed, Relaxed, step).is_ok()
    }

    /// This and the two below need the books' lock.
    pub fn unpin(&self) {
        self.pins.fetch_sub(ONE_PIN, Relaxed);
    }

    pub fn set_vacant(&self, vacant: bool) {
        match vacant {
            true => self.pins.fetch_or(VACANT, Relaxed),
            false => self.pins.fetch_and(!VACANT, Relaxed),
        };
    }

    /// Succeeds once, for a vacant node with no pin.
    pub fn retire(&self) -> bool {
        self.pins.compare_exchange(VACANT, RETIRED, Relaxed, Relaxed).is_ok()
    }
}
