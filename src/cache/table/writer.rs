//! Gives out ids, and decides how large the table is.

use std::sync::Arc;
use std::{iter, mem};

use super::buckets::Buckets;
use super::cells::{Page, Table};
use super::reader::TableReader;
use crate::cache::by_id::{Id, PAGE};
use crate::sys::UNDER_LOOM;
use crate::sys::sync::OnceLock;

/// The fewest keys that a table is sized for.
const MIN_KEYS: usize = if UNDER_LOOM { 1 } else { 4 };
/// A table for this many keys is small. So is one for twice as many, if that is the capacity.
const SMALL: usize = if UNDER_LOOM { 12 } else { 12_000 };
const MAX_SMALL_ROOM: usize = 2 * SMALL * 5 / 4;

/// For use under the cache's lock.
pub(in crate::cache) struct TableWriter<T> {
    pub table: Table<T>,
    /// How many ids are in the table, or have been removed and are not yet free.
    taken: usize,
    /// The other ids on the table's pages. The last to be freed is the first to be taken.
    free: Vec<Id>,
    /// The table has every page before this one.
    next_page: usize,
    /// The buckets of the next table, and how many pages have been copied to them. Each insertion
    /// copies a page to a larger table, and each removal to a smaller, so that no call stalls the
    /// cache.
    next: Option<(Buckets, usize)>,
}

/// What a removal came to, for a table that is mostly empty.
pub(in crate::cache) enum Shrink<T> {
    /// Make buckets for this many keys, and hand them to [`TableWriter::begin_shrink`]. Do it with
    /// the lock released: after so many removals, glibc's next large allocation first merges all
    /// the blocks that were freed, which takes 0.2 s for a million keys.
    Begin(usize),
    /// The table was replaced. Drop the `old` one with the lock released.
    Done { old: Table<T>, pages_in_use: Vec<bool> },
}

impl<T> TableWriter<T> {
    /// `capacity` is a hint of how many keys there will be. It costs no memory until they come.
    pub fn new(capacity: usize) -> (Self, TableReader<T>) {
        let table = empty_table(Buckets::new(size_for(0, capacity, true)), 0);
        let reader = TableReader::new(table.clone());
        (Self { table, taken: 0, free: Vec::new(), next_page: 0, next: None }, reader)
    }

    /// Gives a new key its id. It is the caller's to put an item in that id's cell.
    pub fn insert(&mut self, hash: u32, capacity: usize, reader: &TableReader<T>) -> Id {
        // A shrink is called off if the keys come back before it has ended.
        self.next.take_if(|(smaller, _)| smaller.room() <= self.taken);
        let room = self.table.buckets.room();
        if self.taken >= room - room / 64 {
            let size = size_for(self.taken, capacity, reader.small().is_some());
            self.next.get_or_insert_with(|| (Buckets::new(size), 0));
            self.resize(if self.taken == room { usize::MAX } else { 1 }, reader);
        }
        let id = self.free.pop().unwrap_or_else(|| self.add_page());
        self.taken += 1;
        self.table.cell(id).set_hash(hash);
        self.buckets_of(id).for_each(|buckets| buckets.insert(hash, id));
        id
    }

    /// Hides `id` from lookups. It stays the caller's until it is [freed](Self::free).
    pub fn remove(&mut self, id: Id) {
        let cell = self.table.cell(id);
        self.buckets_of(id).for_each(|buckets| buckets.remove(cell.hash(), id));
        cell.set_hash(0);
    }

    fn buckets_of(&self, id: Id) -> impl Iterator<Item = &Buckets> {
        let next = self.next.iter().filter(move |(_, copied)| id as usize / PAGE < *copied);
        iter::once(&self.table.buckets).chain(next.map(|(buckets, _)| buckets))
    }

    /// What is left in its cell must be of no use to a lookup, and run no user code when dropped.
    pub fn free(&mut self, id: Id) {
        if self.free.len() == self.free.capacity() && self.free.len() > 8 * PAGE {
            // Growing later on could be slow, for the reason that `Shrink::Begin` gives.
            self.free.reserve_exact(self.taken);
        }
        self.taken -= 1;
        self.free.push(id);
    }

    /// Takes the next step in shrinking a table that is three quarters empty.
    pub fn shrink(&mut self, capacity: usize, reader: &TableReader<T>) -> Option<Shrink<T>> {
        if self.is_shrinking() {
            // However few keys are left, it ends before an eighth of them have gone.
            return self.resize((8 * self.table.pages.len()).div_ceil(self.taken + 1), reader);
        }
        let is_sparse = 4 * self.taken.max(MIN_KEYS + 1) < self.table.buckets.room();
        (is_sparse && reader.small().is_none())
            .then(|| Shrink::Begin(size_for(self.taken, capacity, false)))
    }

    /// Does nothing if the table has changed too much since it asked for these buckets.
    pub fn begin_shrink(&mut self, buckets: Buckets) {
        let fits = (self.taken..self.table.buckets.room()).contains(&buckets.room());
        if fits && !self.is_shrinking() {
            self.next = Some((buckets, 0));
        }
    }

    fn is_shrinking(&self) -> bool {
        self.next.as_ref().is_some_and(|(next, _)| next.room() < self.table.buckets.room())
    }

    /// Returns the first id of the new page, and frees the others.
    #[cold]
    fn add_page(&mut self) -> Id {
        while self.table.pages[self.next_page].get().is_some() {
            self.next_page += 1;
        }
        self.table.pages[self.next_page].get_or_init(|| Arc::new(Page::new()));
        let first = (self.next_page * PAGE) as Id;
        self.free.extend((first + 1..first + PAGE as Id).rev());
        first
    }

    /// Copies up to `pages` more pages to the next table. After the last it moves to that table,
    /// with only the pages that have a taken id.
    #[cold]
    fn resize(&mut self, pages: usize, reader: &TableReader<T>) -> Option<Shrink<T>> {
        let (old, (buckets, from)) = (&self.table, self.next.take()?);
        let to = from.saturating_add(pages).min(old.pages.len());
        old.ids_on(from..to).for_each(|id| buckets.insert(old.cell(id).hash(), id));
        if to < old.pages.len() {
            self.next = Some((buckets, to));
            return None;
        }

        let mut taken = Vec::from_iter(old.pages.iter().map(|page| page.get().map_or(0, |_| PAGE)));
        self.free.iter().for_each(|&id| taken[id as usize / PAGE] -= 1);
        self.free.retain(|&id| taken[id as usize / PAGE] > 0);
        self.free.shrink_to_fit();
        taken.truncate(taken.iter().rposition(|&ids| ids > 0).map_or(0, |last| last + 1));
        let in_use = Vec::from_iter(taken.iter().map(|&ids| ids > 0));

        let new = empty_table(buckets, in_use.len());
        for page in (0..in_use.len()).filter(|&page| in_use[page]) {
            new.pages[page].get_or_init(|| old.pages[page].get().cloned().expect("it is in use"));
        }
        reader.replace(new.clone(), new.buckets.room() <= MAX_SMALL_ROOM);
        self.next_page = 0;
        Some(Shrink::Done { old: mem::replace(&mut self.table, new), pages_in_use: in_use })
    }
}

/// How many keys the next table is for. A full cache ends with one that fits it exactly.
fn size_for(keys: usize, capacity: usize, was_small: bool) -> usize {
    let full = if keys < capacity { capacity } else { 2 * keys };
    if !was_small || keys >= SMALL {
        return full.min(2 * keys).max(MIN_KEYS);
    }
    // Small tables are never freed, so each is eight times the last.
    let mut size = if full <= 2 * SMALL { full } else { SMALL };
    while size / 8 > keys.max(MIN_KEYS) {
        size /= 8;
    }
    size.max(MIN_KEYS)
}

fn empty_table<T>(buckets: Buckets, min_pages: usize) -> Table<T> {
    let pages = buckets.room().div_ceil(PAGE).max(min_pages);
    Table { buckets, pages: (0..pages).map(|_| OnceLock::new()).collect() }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::sys::sync::SlimArc;

    /// Frees an id that was removed, as a cache does. Returns whether that ended a shrink.
    fn free(writer: &mut TableWriter<u32>, id: Id, reader: &TableReader<u32>) -> bool {
        writer.free(id);
        let mut step = writer.shrink(0, reader);
        if let Some(Shrink::Begin(keys)) = step {
            writer.begin_shrink(Buckets::new(keys));
            step = writer.shrink(0, reader);
        }
        matches!(step, Some(Shrink::Done { .. }))
    }

    /// The table fills, drains and fills again.
    fn follows_a_map(keys: u32, hash: fn(u32) -> u32) {
        let hash = |key| hash(key) | Buckets::HASH_BIT;
        let ((mut writer, reader), mut ids) = (TableWriter::new(0), BTreeMap::new());
        let mut rng = SmallRng::seed_from_u64(1);
        for percent_full in [70, 2, 50] {
            for _ in 0..3 * keys {
                let key = rng.random_range(0..keys);
                let found = reader.load(hash(key), |&item| item == key, |uses| uses);
                assert_eq!(found.is_some(), ids.contains_key(&key));
                if let Some(id) = ids.remove(&key) {
                    writer.remove(id);
                    assert_eq!(writer.table.cell(id).take().as_deref(), Some(&key));
                    free(&mut writer, id, &reader);
                }
                if rng.random_ratio(percent_full, 100) {
                    ids.insert(key, writer.insert(hash(key), 0, &reader));
                    writer.table.cell(ids[&key]).item.swap(Some(SlimArc::new(key)));
                }
            }
            let mut items: Vec<_> =
                reader.with(Table::items).iter().map(|(id, item)| (**item, *id)).collect();
            items.sort();
            assert!(items.into_iter().eq(ids.clone()));
        }
    }

    /// The most buckets that a lookup passes on the way to its id.
    fn longest_search(table: &Table<u32>) -> usize {
        let search = |id| table.buckets.distance_from_home(table.cell(id).hash(), id);
        table.ids().map(search).max().unwrap_or(0)
    }

    fn add_keys(writer: &mut TableWriter<u32>, reader: &TableReader<u32>, keys: u64) {
        let mut rng = SmallRng::seed_from_u64(keys);
        for _ in 0..keys {
            let id = writer.insert(Table::<u32>::hash(rng.random()), 0, reader);
            writer.table.cell(id).item.swap(Some(SlimArc::new(0)));
        }
    }

    #[test]
    fn removing_keys_in_the_order_of_iter_or_clear_leaves_the_rest_near_their_own_buckets() {
        type Order = fn(&Table<u32>) -> Vec<Id>;
        let orders: [Order; 2] = [
            |table| table.items().into_iter().map(|(id, _)| id).collect(),
            |table| table.ids().collect(),
        ];
        for order in orders {
            let (mut writer, reader) = TableWriter::new(0);
            add_keys(&mut writer, &reader, 40_000);
            let mut shrinks = 0;
            for id in order(&writer.table) {
                writer.remove(id);
                if free(&mut writer, id, &reader) {
                    shrinks += 1;
                    assert!(longest_search(&writer.table) < 10);
                }
            }
            assert!(shrinks > 10);
        }
    }

    #[test]
    fn a_shrink_takes_many_removals_and_is_called_off_if_the_keys_come_back() {
        let (mut writer, reader) = TableWriter::new(0);
        add_keys(&mut writer, &reader, 40_000);
        let mut ids = Vec::from_iter(writer.table.ids());
        while writer.next.as_ref().is_none_or(|&(_, copied)| copied < 100) {
            let id = ids.pop().unwrap();
            writer.remove(id);
            assert!(!free(&mut writer, id, &reader));
        }
        assert!(writer.is_shrinking());

        add_keys(&mut writer, &reader, 70_000);
        assert!(!writer.is_shrinking());
        assert_eq!(writer.table.items().len(), ids.len() + 70_000);
    }

    #[test]
    fn buckets_that_come_too_late_begin_no_shrink() {
        let (mut writer, reader) = TableWriter::new(0);
        add_keys(&mut writer, &reader, 40_000);
        for keys in [100, 1_000_000] {
            writer.begin_shrink(Buckets::new(keys));
            assert!(writer.next.is_none());
        }
    }

    #[test]
    fn a_table_follows_a_map_whatever_the_hash() {
        follows_a_map(5000, |key| key.wrapping_mul(0x85EB_CA6B).rotate_left(15));
        follows_a_map(600, |key| key);
        follows_a_map(600, |key| key << 20);
        follows_a_map(600, |_| u32::MAX);
        follows_a_map(600, |key| key % 3);
    }
}
