//! Reading a value whose deadline is too near for the cheapest clock.

use std::time::Duration;

use freshslot::{Fetched, Slot};

use crate::harness::Bench;
use crate::reads::{GET, LOCK, Locked, READER, handle_each};

pub fn run() {
    // The cost changes as the value ages, so the rounds of each figure span a whole lifetime.
    for (ttl, rounds) in [(Duration::from_millis(900), 151), (Duration::from_millis(100), 41)] {
        let (slot, locked, fetched) = (Slot::new(), Locked::new(), || Ok(Fetched::new(7, ttl)));
        let mut bench = Bench::new().threads(&[1]).rounds(rounds);
        bench.add_handler(GET, || *slot.get(|_| fetched()).unwrap());
        bench.add_loop(READER, |calls, _| {
            let mut reader = slot.reader();
            handle_each(calls, move || *reader.get(|_| fetched()).unwrap());
        });
        bench.add_handler(LOCK, || *locked.get(|| 7));
        bench.print_times(&format!("a TTL of {ttl:?}"));
        bench.print_speedup("Slot::get, speed-up over RwLock", GET, &[LOCK]);
    }
}
