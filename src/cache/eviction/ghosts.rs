//! Remembers the last keys to be evicted from a queue, in four bytes each.
//!
//! It keeps part of a hash and no key, so once in many thousand times it takes a new key for one
//! that it has seen. That key then gets a longer stay than it has earned.

const WAYS: usize = 4;
/// Time is counted in evictions, in units of which this many fill the table.
const UNITS: usize = 1024;

#[derive(Default)]
pub(super) struct Ghosts {
    /// Each set has its newest first.
    sets: Vec<[Ghost; WAYS]>,
    evictions: usize,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Zero in an empty place.
    fingerprint: u16,
    evicted_at: u16,
}

impl Ghosts {
    /// Remembers a key, among about `room` others. If that number changes much, the rest are lost.
    pub fn add(&mut self, hash: u32, room: usize) {
        let wanted = room / WAYS + 1;
        if !(wanted.div_ceil(2)..=wanted * 2).contains(&self.sets.len()) {
            self.sets = vec![Default::default(); wanted];
        }
        self.evictions = self.evictions.wrapping_add(1);
        let ghost = Ghost { fingerprint: fingerprint(hash), evicted_at: self.now() };
        let index = self.set_of(hash);
        let [first, second, third, oldest] = self.sets[index];
        // If the oldest always went, five keys that came to one set in turn would never be found.
        let as_if_random = (self.evictions as u32 ^ hash).wrapping_mul(0x9E37_79B1);
        let last =
            if oldest.fingerprint != 0 && as_if_random < u32::MAX / 3 { oldest } else { third };
        self.sets[index] = [ghost, first, second, last];
    }

    /// Forgets the key with this hash, and returns about how many were evicted after it.
    pub fn take(&mut self, hash: u32) -> Option<usize> {
        let index = self.set_of(hash);
        let set = self.sets.get_mut(index)?;
        let way = set.iter().position(|ghost| ghost.fingerprint == fingerprint(hash))?;
        let ghost = std::mem::take(&mut set[way]);
        set[way..].rotate_left(1);
        Some(usize::from(self.now().wrapping_sub(ghost.evicted_at)) * self.unit())
    }

    fn unit(&self) -> usize {
        (self.sets.len() * WAYS).div_ceil(UNITS)
    }

    fn now(&self) -> u16 {
        (self.evictions / self.unit()) as u16
    }

    /// By the high bits of the hash, since the fingerprint is the low ones.
    fn set_of(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.sets.len() as u64) >> 32) as usize
    }
}

fn fingerprint(hash: u32) -> u16 {
    (hash as u16).max(1)
}
