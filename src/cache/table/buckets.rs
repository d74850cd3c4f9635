//! From a hash to the ids that may have it.
//!
//! A bucket has six ids, and a word with the low byte of each one's hash, its *tag*. An id whose
//! bucket is full goes in the next that has room. Every bucket on the way counts that *pass*, so
//! that a lookup knows where to stop.

use std::iter;
use std::sync::Arc;

use crate::cache::by_id::Id;
// Each load is Acquire, and pairs with the Release of the last store to the same atomic. So a new
// tag never leads to the id that was there before, nor a new id to the item that it had before.
use crate::sys::sync::atomic::Ordering::{Acquire, Release};
use crate::sys::sync::atomic::{AtomicU32, AtomicU64};

const PLACES: usize = 6;
/// The tag of a place with no id. No hash has it, since each has [`Buckets::HASH_BIT`].
const FREE: u8 = 0;

#[derive(Clone)]
pub(in crate::cache) struct Buckets(Arc<[Bucket]>);

#[derive(Default)]
#[repr(align(32))]
struct Bucket {
    word: AtomicU64,
    ids: [AtomicU32; PLACES],
}

impl Buckets {
    /// It is set in every hash.
    pub const HASH_BIT: u32 = 0x80;

    /// With 4.3 of that many ids for each bucket, about one in fifteen is not in its own.
    pub fn new(ids: usize) -> Self {
        Self(iter::repeat_with(Bucket::default).take((ids as f64 / 4.3).ceil() as usize).collect())
    }

    /// The most ids that may be inserted.
    pub fn room(&self) -> usize {
        self.0.len() * 5
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.0.len() as u64) >> 32) as usize
    }

    /// Every bucket, in the order in which `hash` tries them.
    #[inline]
    fn probe(&self, hash: u32) -> impl Iterator<Item = &Bucket> {
        let (home, len) = (self.home(hash), self.0.len());
        (home..home + len).map(move |at| &self.0[if at < len { at } else { at - len }])
    }

    /// The first id that [`find`](Self::find) would offer, if it is in its own bucket.
    #[inline(always)]
    pub fn first(&self, hash: u32) -> Option<Id> {
        let bucket = self.0.get(self.home(hash))?;
        let place = places(bucket.word.load(Acquire), hash as u8).next()?;
        Some(bucket.ids.get(place)?.load(Acquire))
    }

    /// Offers `read` the ids that may have this hash, until it gives a result.
    #[inline]
    pub fn find<R>(&self, hash: u32, mut read: impl FnMut(Id) -> Option<R>) -> Option<R> {
        for bucket in self.probe(hash) {
            let word = bucket.word.load(Acquire);
            let found = places(word, hash as u8).find_map(|at| read(bucket.ids[at].load(Acquire)));
            if found.is_some() || (word >> passes_at(hash)) as u8 == 0 {
                return found;
            }
        }
        None
    }

    /// Every id, each with a test of whether it is still in the place where it was seen.
    ///
    /// Any stretch of them is spread over all hashes. Otherwise, removing keys in this order would
    /// leave only those with high hashes, which a smaller table would pack into its last buckets.
    pub fn ids(&self) -> impl Iterator<Item = (Id, impl Fn() -> bool)> {
        let places =
            self.scattered().flat_map(|bucket| (0..PLACES).map(move |place| (bucket, place)));
        places.filter_map(|(bucket, place)| {
            let id = bucket.id(place)?;
            Some((id, move || bucket.id(place) == Some(id)))
        })
    }

    /// Every bucket, counted with the bits reversed: of eight, 0, 4, 2, 6, 1, 5, 3 and 7.
    fn scattered(&self) -> impl Iterator<Item = &Bucket> {
        let count = self.0.len().next_power_of_two();
        let reversed = move |at: usize| at.reverse_bits().rotate_left(count.ilog2());
        (0..count).filter_map(move |at| self.0.get(reversed(at)))
    }

    /// Needs the cache's lock.
    pub fn insert(&self, hash: u32, id: Id) {
        for bucket in self.probe(hash) {
            if let Some(place) = places(bucket.word.load(Acquire), FREE).next() {
                bucket.ids[place].store(id, Release);
                return bucket.flip_tag(place, hash);
            }
            bucket.count_passes(hash, 1);
        }
    }

    /// Needs the cache's lock.
    pub fn remove(&self, hash: u32, id: Id) {
        for bucket in self.probe(hash) {
            let mut places = places(bucket.word.load(Acquire), hash as u8);
            if let Some(place) = places.find(|&place| bucket.ids[place].load(Acquire) == id) {
                return bucket.flip_tag(place, hash);
            }
            bucket.count_passes(hash, -1);
        }
    }

    /// How many buckets come before the one that has `id`.
    #[cfg(test)]
    pub fn distance_from_home(&self, hash: u32, id: Id) -> usize {
        let has_it = |bucket: &Bucket| (0..PLACES).any(|place| bucket.id(place) == Some(id));
        self.probe(hash).position(has_it).expect("the id is in the table")
    }
}

impl Bucket {
    fn id(&self, place: usize) -> Option<Id> {
        let tag = self.word.load(Acquire).to_le_bytes()[place];
        (tag != FREE).then(|| self.ids[place].load(Acquire))
    }

    /// From [`FREE`] to the tag of `hash`, or back.
    fn flip_tag(&self, place: usize, hash: u32) {
        let flipped = self.word.load(Acquire) ^ (u64::from(hash as u8) << (8 * place));
        self.word.store(flipped, Release);
    }

    /// A count that fills its byte stays, which only slows lookups.
    fn count_passes(&self, hash: u32, change: i64) {
        let word = self.word.load(Acquire);
        if (word >> passes_at(hash)) as u8 != u8::MAX {
            self.word.store(word.wrapping_add_signed(change << passes_at(hash)), Release);
        }
    }
}

/// Where in a bucket's word the count of passes is. Each of the top two bytes counts half of all
/// hashes, so that the search for a missing key stops sooner.
#[inline]
fn passes_at(hash: u32) -> u32 {
    8 * (PLACES as u32 + ((hash >> 8) & 1))
}

/// The places that have this tag, all compared at once. After the first, a place whose tag differs
/// in its lowest bit may be among them, which for an id's tag is another id's.
#[inline]
fn places(word: u64, tag: u8) -> impl Iterator<Item = usize> {
    const ONES: u64 = 0x0101_0101_0101;
    let differences = word ^ (ONES * u64::from(tag));
    let mut matches = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
    iter::from_fn(move || {
        let place = (matches != 0).then(|| matches.trailing_zeros() as usize / 8)?;
        matches &= matches - 1;
        Some(place)
    })
}
