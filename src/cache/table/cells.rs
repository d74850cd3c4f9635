//! The cells, and one size of the table around them.

use std::array;
use std::mem::{self, ManuallyDrop};
use std::ops::Range;
use std::sync::Arc;

use super::buckets::Buckets;
use crate::cache::by_id::{Id, PAGE};
use crate::sys::sync::atomic::AtomicU32;
// Relaxed throughout, with no partner. The cache's lock orders `hash`, and `uses` guards no data.
use crate::sys::sync::atomic::Ordering::Relaxed;
use crate::sys::sync::{Guard, OnceLock, SlimArc, SlimSwap};

pub(super) type Loaded<T> = Guard<Option<SlimArc<T>>>;

/// Clones share the buckets and the cells.
pub(in crate::cache) struct Table<T> {
    pub(super) buckets: Buckets,
    pub(super) pages: Arc<[OnceLock<Arc<Page<T>>>]>,
}

/// The cells of some ids in a row. Each part is an array, so that hits touch fewer cache lines.
pub(super) struct Page<T> {
    /// Like a node's entry, each is dropped only if it holds something.
    items: [ManuallyDrop<SlimSwap<T>>; PAGE],
    hashes: [AtomicU32; PAGE],
    uses: [AtomicU32; PAGE],
}

/// What a lookup may read of one id.
pub(in crate::cache) struct Cell<'a, T> {
    /// Until the id's key has put its own item here, this may be one that has left.
    pub item: &'a SlimSwap<T>,
    /// Zero unless the id is in the buckets.
    hash: &'a AtomicU32,
    /// What the eviction order notes of hits.
    uses: &'a AtomicU32,
}

impl<T> Table<T> {
    /// The table's hash of a key, from a hasher's.
    #[inline]
    pub fn hash(hash: u64) -> u32 {
        // With some seeds, integers in a row differ too little in any one 32 bits of their hashes.
        (hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32 | Buckets::HASH_BIT
    }

    /// `None` only for an id that is free.
    #[inline(always)]
    pub fn get(&self, id: Id) -> Option<Cell<'_, T>> {
        let (page, at) = (self.pages.get(id as usize / PAGE)?.get()?, id as usize % PAGE);
        Some(Cell { item: &page.items[at], hash: &page.hashes[at], uses: &page.uses[at] })
    }

    /// The cell of an id that is taken.
    #[inline]
    pub fn cell(&self, id: Id) -> Cell<'_, T> {
        self.get(id).expect("a taken id has a page")
    }

    /// The `uses` of `len` ids from `first`, which are on one page with an id that is taken.
    #[inline]
    pub fn uses(&self, first: Id, len: Id) -> impl Iterator<Item = u32> {
        let page = self.pages[first as usize / PAGE].get().expect("a taken id has a page");
        page.uses[first as usize % PAGE..][..len as usize].iter().map(|uses| uses.load(Relaxed))
    }

    /// Whether `id` is in the table.
    pub fn contains(&self, id: Id) -> bool {
        self.get(id).is_some_and(|cell| cell.hash() != 0)
    }

    /// Offers `read` the ids that may have this hash, until it gives a result. One that is in the
    /// table throughout is never missed. One that is on its way in or out may be offered.
    #[inline]
    pub fn find<R>(
        &self,
        hash: u32,
        mut read: impl FnMut(Id, Cell<'_, T>) -> Option<R>,
    ) -> Option<R> {
        self.buckets.find(hash, |id| read(id, self.get(id)?))
    }

    /// The first item with this hash that `is_it` picks, or an empty guard. Its cell's `uses` are
    /// changed by `record`. The first step of the search is inline, and is usually enough.
    #[inline(always)]
    pub(super) fn load(
        &self,
        hash: u32,
        is_it: impl Fn(&T) -> bool,
        record: impl Fn(u32) -> u32,
    ) -> Loaded<T> {
        let first = self.buckets.first(hash).and_then(|id| self.get(id));
        match first.and_then(|cell| cell.load_if(&is_it, &record)) {
            Some(item) => item,
            None => self.load_slowly(hash, is_it, record),
        }
    }

    #[inline(never)]
    fn load_slowly(
        &self,
        hash: u32,
        is_it: impl Fn(&T) -> bool,
        record: impl Fn(u32) -> u32,
    ) -> Loaded<T> {
        let found = self.find(hash, |_, cell| cell.load_if(&is_it, &record));
        found.unwrap_or_else(|| Guard::from_inner(None))
    }

    /// Every id that is in the table throughout, and perhaps some on their way in or out.
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.ids_on(0..self.pages.len())
    }

    pub(super) fn ids_on(&self, pages: Range<usize>) -> impl Iterator<Item = Id> {
        let pages = pages.filter(|&page| self.pages[page].get().is_some());
        let ids = pages.flat_map(|page| (page * PAGE) as Id..((page + 1) * PAGE) as Id);
        ids.filter(|&id| self.contains(id))
    }

    /// The items of the same ids as [`ids`](Self::ids), each once, in an order that is random.
    pub fn items(&self) -> Vec<(Id, SlimArc<T>)> {
        let items = self.buckets.ids().filter_map(|(id, is_still_there)| {
            let item = self.get(id)?.item.load_full()?;
            // If it is not, the item may be a new key's, which is yet to be seen in another place.
            is_still_there().then_some((id, item))
        });
        items.collect()
    }
}

impl<T> Clone for Table<T> {
    fn clone(&self) -> Self {
        Self { buckets: self.buckets.clone(), pages: Arc::clone(&self.pages) }
    }
}

impl<T> Cell<'_, T> {
    pub fn hash(&self) -> u32 {
        self.hash.load(Relaxed)
    }

    pub(super) fn set_hash(&self, hash: u32) {
        self.hash.store(hash, Relaxed);
    }

    /// Writes only if there is a change, and returns the old value. A race loses one use at most.
    #[inline]
    pub fn update_uses(&self, change: impl FnOnce(u32) -> u32) -> u32 {
        let old = self.uses.load(Relaxed);
        let new = change(old);
        if new != old {
            self.uses.store(new, Relaxed);
        }
        old
    }

    /// The item, if `is_it` picks it. Then `record` changes its `uses`.
    #[inline(always)]
    fn load_if(
        &self,
        is_it: impl Fn(&T) -> bool,
        record: impl Fn(u32) -> u32,
    ) -> Option<Loaded<T>> {
        let item = self.item.load();
        if !is_it(item.as_deref()?) {
            return None;
        }
        self.update_uses(record);
        Some(item)
    }

    /// Empties the cell.
    pub fn take(&self) -> Option<SlimArc<T>> {
        self.item.load().as_ref()?;
        self.item.swap(None)
    }
}

impl<T> Page<T> {
    pub fn new() -> Self {
        let items = array::from_fn(|_| ManuallyDrop::new(SlimSwap::new(None)));
        let zeros = || array::from_fn(|_| AtomicU32::new(0));
        Self { items, hashes: zeros(), uses: zeros() }
    }
}

impl<T> Drop for Page<T> {
    fn drop(&mut self) {
        for item in self.items.iter_mut().filter(|item| item.load().is_some()) {
            drop(mem::replace(&mut **item, SlimSwap::new(None)));
        }
    }
}
