//! `reload`, `set_if` and the fallback, each against the changes that race with it.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use freshslot_loom::{Fetched, Policy, Slot};

use crate::fixture::{Fixture, Gate, HOUR, check, clock, race};

const FALLBACK: u32 = 100;

/// The running fetch has read the file before the edit, and may end at any time after that.
#[test]
fn a_reload_takes_nothing_from_a_fetch_that_began_earlier() {
    for fails in [false, true] {
        check(3, move || {
            let fixture = Fixture::new(Policy::new().fail_fast(true));
            fixture.resume.open();
            let earlier = |fixture: &Fixture| {
                fixture.get_held(if fails { Err("typo".into()) } else { Ok(Fetched::forever(9)) })
            };
            let (_, reloaded) = race(&fixture, earlier, |fixture| {
                fixture.started.wait();
                *fixture.slot.reload(|_| fixture.origin.fetch(HOUR)).unwrap()
            });
            assert_eq!((reloaded, fixture.peek()), (1, Some(1)));
        });
    }
}

#[test]
fn a_background_reload_takes_nothing_from_a_fetch_that_began_earlier() {
    check(2, || {
        let file = Arc::new((AtomicU32::new(0), Gate::default()));
        let theirs = Arc::clone(&file);
        let slot = Slot::new().with_clock(clock()).in_background(move |_| {
            let read = theirs.0.load(Relaxed);
            theirs.1.open();
            if read == 0 { Err("typo".into()) } else { Ok(Fetched::forever(read)) }
        });
        slot.trigger();
        file.1.wait();
        file.0.store(1, Relaxed);
        assert_eq!(*slot.reload().unwrap(), 1);
    });
}

#[test]
fn each_of_two_reloads_sees_its_own_edit() {
    fn edit_and_reload((slot, file): &(Slot<u32>, AtomicU32)) {
        let edit = file.fetch_add(1, Relaxed) + 1;
        assert!(*slot.reload(|_| Ok(Fetched::forever(file.load(Relaxed)))).unwrap() >= edit);
    }
    check(3, || {
        let slot = Slot::new().with_policy(Policy::new().min_interval(HOUR)).with_clock(clock());
        let shared = Arc::new((slot, AtomicU32::new(0)));
        race(&shared, edit_and_reload, edit_and_reload);
        assert_eq!(shared.0.peek().as_deref(), Some(&2));
    });
}

#[test]
fn set_if_does_not_undo_a_set() {
    check(4, || {
        let fixture = Fixture::stale();
        let seen = fixture.slot.peek().unwrap();
        let patch = |fixture: &Fixture| fixture.slot.set_if(&seen, Fetched::forever(5));
        race(&fixture, patch, |fixture| fixture.slot.set(Fetched::forever(9)));
        assert_eq!(fixture.peek(), Some(9));
    });
}

#[test]
fn set_if_wins_exactly_when_the_fetch_is_not_stored() {
    check(4, || {
        let fixture = Fixture::stale();
        let seen = fixture.slot.peek().unwrap();
        let (got, is_patched) = race(&fixture, Fixture::get_announced, move |fixture| {
            fixture.started.wait();
            let is_patched = fixture.slot.set_if(&seen, Fetched::forever(5));
            assert!(is_patched || fixture.peek() == Some(1));
            is_patched
        });
        let expected = if is_patched { 5 } else { 1 };
        assert_eq!((got, fixture.peek()), (expected, Some(expected)));
    });
}

#[test]
fn the_first_failure_and_its_fallback_reach_a_waiter_in_one_step() {
    fn read(slot: &Slot<u32>) {
        assert_eq!(*slot.get(|_| Err("down".into())).unwrap(), FALLBACK);
    }
    check(3, || {
        let changes = Arc::new(AtomicU32::new(0));
        let counter = Arc::clone(&changes);
        let slot = Slot::new().with_clock(clock()).with_fallback(|| FALLBACK);
        let slot = Arc::new(slot.on_change(move |_| _ = counter.fetch_add(1, Relaxed)));
        race(&slot, read, read);
        assert_eq!((slot.status().fetches, changes.load(Relaxed)), (1, 1));
    });
}

#[test]
fn the_fallback_does_not_undo_a_set() {
    check(4, || {
        let slot = Arc::new(Slot::new().with_clock(clock()).with_fallback(|| FALLBACK));
        let fail = |slot: &Slot<u32>| assert!(slot.get(|_| Err("down".into())).is_ok());
        race(&slot, fail, |slot| slot.set(Fetched::forever(9)));
        assert_eq!(slot.peek().as_deref(), Some(&9));
    });
}
