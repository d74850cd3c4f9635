//! Makes 100,000 hits of each kind, in functions that callgrind can count and objdump can show.
//! The argument is the TTL in milliseconds.

use std::hint::black_box;
use std::time::Duration;

use freshslot::{BoxError, Fetched, Reader, Slot};

#[inline(never)]
fn slot_hit(slot: &Slot<u64>, ttl: &Duration) -> u64 {
    slot.get(|_| Ok(Fetched::new(7, *ttl))).map_or(0, |value| *value)
}

#[inline(never)]
fn reader_hit(reader: &mut Reader<'_, u64>, ttl: &Duration) -> u64 {
    reader.get(|_| Ok(Fetched::new(7, *ttl))).map_or(0, |value| *value)
}

fn main() -> Result<(), BoxError> {
    let millis = std::env::args().nth(1).ok_or("give the TTL in milliseconds")?;
    let ttl = Duration::from_millis(millis.parse()?);
    let slot = Slot::new();
    slot.set(Fetched::new(7, ttl));
    let mut reader = slot.reader();
    for _ in 0..100_000 {
        assert_eq!(slot_hit(black_box(&slot), &ttl), 7);
        assert_eq!(reader_hit(black_box(&mut reader), &ttl), 7);
    }
    Ok(())
}
