//! `on_change`, `discard_previous` and shutdown, each against a change that races with it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use freshslot_loom::{Error, Fetched, Slot};

use crate::fixture::{Fixture, Gate, HOUR, check, clock, race};

fn slot() -> Slot<u32> {
    Slot::new().with_clock(clock())
}

#[test]
fn on_change_calls_come_in_order_and_end_with_the_last_value() {
    check(3, || {
        let seen = Arc::new((std::sync::Mutex::new(Vec::new()), AtomicBool::new(false)));
        let hooks = Arc::clone(&seen);
        let slot = Arc::new(slot().on_change(move |new| {
            assert!(!hooks.1.swap(true, Relaxed), "two calls overlap");
            loom::thread::yield_now();
            hooks.0.lock().unwrap().push(**new);
            hooks.1.store(false, Relaxed);
        }));
        race(&slot, |slot| slot.set(Fetched::forever(1)), |slot| slot.set(Fetched::forever(2)));
        let (seen, last) = (seen.0.lock().unwrap(), *slot.peek().unwrap());
        assert!(*seen == [last] || *seen == [3 - last, last], "{seen:?}");
    });
}

#[test]
fn a_set_value_outlives_a_discard() {
    check(4, || {
        let fixture = Fixture::stale();
        let gone = |fixture: &Fixture| {
            _ = fixture.slot.get(|attempt| {
                attempt.discard_previous();
                Err("gone".into())
            });
        };
        race(&fixture, gone, |fixture| fixture.slot.set(Fetched::forever(9)));
        assert_eq!(fixture.peek(), Some(9));
    });
}

/// As when a cache thins its queue.
#[test]
fn a_permit_that_is_dropped_unstarted_hands_over() {
    check(4, || {
        let fixture = Fixture::cold();
        let ((), got) =
            race(&fixture, |fixture| fixture.slot.queue_and_drop_a_fetch(), Fixture::get);
        let status = fixture.slot.status();
        assert_eq!((got, status.fetches, status.refreshing), (1, 1, false));
    });
}

#[test]
fn nothing_lands_after_shutdown_has_returned() {
    check(3, || {
        let slot = slot().in_background(|_| Ok(Fetched::forever(1)));
        slot.trigger();
        slot.shutdown();
        let had_landed = slot.peek().is_some();
        assert!(slot.shutdown_timeout(HOUR));
        assert_eq!(slot.peek().is_some(), had_landed);
        assert!(had_landed || matches!(slot.get(), Err(Error::Shutdown)));
    });
}

#[test]
fn shutdown_timeout_keeps_the_value_of_any_fetch_that_started() {
    check(3, || {
        let (fetched, changed) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicU32::new(0)));
        let (fetcher, hook) = (Arc::clone(&fetched), Arc::clone(&changed));
        let slot =
            slot().on_change(move |new| hook.store(**new, Relaxed)).in_background(move |_| {
                Ok(Fetched::new(fetcher.fetch_add(1, Relaxed) + 1, Duration::ZERO))
            });
        slot.trigger();
        assert!(slot.shutdown_timeout(HOUR));
        let stored = slot.peek().map_or(0, |value| *value);
        assert_eq!([fetched.load(Relaxed), changed.load(Relaxed)], [stored; 2]);
        assert!(!slot.status().refreshing);
    });
}

/// The fetch's thread leaves its value to a thread that is in the hook already, and ends.
#[test]
fn shutdown_timeout_waits_for_whoever_calls_on_change() {
    check(2, || {
        let shared = Arc::new((Gate::default(), Gate::default(), AtomicU32::new(0)));
        let (hook, fetcher) = (Arc::clone(&shared), Arc::clone(&shared));
        let slot = slot().on_change(move |new| {
            hook.0.open();
            hook.1.wait();
            hook.2.store(**new, Relaxed);
        });
        let slot = Arc::new(slot.in_background(move |_| {
            fetcher.1.open();
            Ok(Fetched::forever(2))
        }));
        let shut_down = |slot: &freshslot_loom::BackgroundSlot<u32>| {
            shared.0.wait();
            slot.trigger();
            shared.1.wait();
            assert!(slot.shutdown_timeout(HOUR));
            assert_eq!(shared.2.load(Relaxed), 2);
        };
        race(&slot, shut_down, |slot| slot.set(Fetched::forever(1)));
    });
}
