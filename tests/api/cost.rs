//! What a read does not do. That it takes no lock is a loom model, and its speed a benchmark.

use freshslot::{Access, Fetched, Policy, Slot};

use crate::support::heap::allocations;
use crate::support::*;

#[test]
fn a_usable_value_is_read_without_allocating() {
    const RULES: Access = Access::new().max_age(HOUR).refresh_after(MINUTE).give_up_after(1);
    each(Policy::new(), |fixture| {
        let reads = || {
            (0..100).for_each(|_| {
                assert_eq!(*fixture.get().unwrap() + *fixture.get_with(RULES).unwrap(), 14)
            })
        };
        fixture.set(Fetched::new(7, MINUTE));
        reads();
        assert_eq!(allocations(reads), 0, "fresh");
        fixture.clock.advance(MINUTE);
        let refresh = fixture.hold_fetch();
        assert_eq!(allocations(reads), 0, "during a refresh");
        _ = refresh.end(Err("down".into()));
        assert_eq!(allocations(reads), 0, "during backoff");
    });
}

#[test]
fn so_is_one_on_the_real_clock_and_through_a_reader() {
    let slot = Slot::new();
    slot.set(Fetched::new(7, HOUR));
    let reads = || {
        assert_eq!(*slot.get(|_| unreachable!()).unwrap(), 7);
        assert_eq!(slot.reader().get(|_| unreachable!()).unwrap(), &7);
    };
    assert_eq!(allocations(reads), 0);
}

#[test]
#[cfg(feature = "keyed")]
fn a_borrowed_key_is_not_copied_on_a_hit() {
    let cache = freshslot::Cache::<String, u32>::new(10);
    let read = || assert_eq!(*cache.get("key", |_| Ok(Fetched::new(7, HOUR))).unwrap(), 7);
    assert!(allocations(read) > 0);
    assert_eq!(allocations(read), 0);
}
