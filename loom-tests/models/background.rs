//! A background fetch against its callers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use freshslot_loom::{Access, BackgroundSlot, Error, Fetched, Slot};

use crate::fixture::{Gate, HOUR, Origin, check, clock, race};

fn slot() -> Slot<u32> {
    Slot::new().with_clock(clock())
}

fn counting(slot: Slot<u32>) -> BackgroundSlot<u32> {
    let origin = Origin::new();
    slot.in_background(move |_| origin.fetch(HOUR))
}

#[test]
fn a_burst_of_readers_starts_one_fetch() {
    check(2, || {
        let stale = slot();
        stale.set(Fetched::new(0, Duration::ZERO));
        let slot = Arc::new(counting(stale));
        let read = |slot: &BackgroundSlot<u32>| assert!(*slot.get().unwrap() <= 1);
        race(&slot, read, read);
        let status = slot.status();
        assert!(status.fetches == 1 || status.fetches == 0 && status.refreshing);
    });
}

#[test]
fn a_trigger_after_the_value_is_seen_is_not_lost() {
    check(4, || {
        let slot = counting(slot());
        slot.trigger();
        let seen = slot.peek().is_some();
        slot.trigger();
        let status = slot.status();
        assert_eq!(status.failed_fetches, 0);
        assert!(!seen || status.refreshing || status.fetches == 2);
    });
}

#[test]
fn max_age_zero_does_not_take_a_fetch_that_began_earlier() {
    check(3, || {
        let origin = Arc::new((AtomicU32::new(1), Gate::default()));
        let theirs = Arc::clone(&origin);
        let slot = slot().in_background(move |_| {
            let read = theirs.0.load(Relaxed);
            theirs.1.open();
            Ok(Fetched::forever(read))
        });
        slot.trigger();
        origin.1.wait();
        origin.0.store(2, Relaxed);
        assert_eq!(*slot.get_with(Access::new().max_age(Duration::ZERO)).unwrap(), 2);
    });
}

#[test]
fn dropping_the_slot_cancels_its_fetch_or_stops_it_starting() {
    // A failed assertion in a background fetcher would only be a failed fetch.
    static UNCANCELLED: AtomicU64 = AtomicU64::new(0);
    static CANCELLED: AtomicU64 = AtomicU64::new(0);
    check(4, || {
        let dropped = Arc::new(Gate::default());
        let theirs = Arc::clone(&dropped);
        let slot = slot().in_background(move |attempt| {
            theirs.wait();
            if attempt.is_cancelled() { &CANCELLED } else { &UNCANCELLED }.fetch_add(1, Relaxed);
            Ok(Fetched::forever(1))
        });
        slot.trigger();
        drop(slot);
        dropped.open();
    });
    assert_eq!(UNCANCELLED.load(Relaxed), 0);
    assert_ne!(CANCELLED.load(Relaxed), 0);
}

#[test]
fn shutdown_wakes_a_waiter() {
    check(4, || {
        let resume = Arc::new(Gate::default());
        let theirs = Arc::clone(&resume);
        let slot = Arc::new(slot().in_background(move |_| {
            theirs.wait();
            Ok(Fetched::forever(1))
        }));
        let (waited, ()) = race(&slot, BackgroundSlot::get, BackgroundSlot::shutdown);
        resume.open();
        assert!(matches!(waited, Err(Error::Shutdown)));
        assert!(slot.peek().is_none());
    });
}
