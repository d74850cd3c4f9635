//! Panics in a user's code.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use freshslot::{Access, Action, Fetched, Policy, Slot, Snapshot};

use crate::support::*;

#[test]
fn one_of_eight_waiters_takes_over_from_a_panic() {
    each_inline(Policy::token(), |fixture| {
        let fetch = fixture.hold_fetch();
        let waiters = [(); 8].map(|()| fixture.waiter(Access::new()));
        assert_eq!(fetch.end_with(|| panic_quietly()), None);
        assert_eq!(waiters.map(|waiter| waiter.join().unwrap().unwrap()), [2; 8]);
    });
}

#[test]
fn after_a_panic_the_old_value_stays_and_the_next_call_fetches_at_once() {
    each_inline(Policy::token(), |fixture| {
        fixture.set(Fetched::new(7, HOUR));
        fixture.clock.advance(HOUR - MINUTE);
        assert_eq!(fixture.hold_fetch().end_with(|| panic_quietly()), None);
        assert_eq!((fixture.held(), fixture.status().failed_fetches), (Some(7), 0));
        assert_eq!(fixture.read(), Ok(2));
    });
}

#[test]
fn in_the_background_a_panic_is_a_failed_fetch() {
    each_background(Policy::new(), |fixture| {
        let answer = fixture.hold_fetch().end_with(|| panic_quietly());
        assert_eq!(answer, Some(Err("fetch failed: the fetcher panicked: boom".into())));
        let answer =
            fixture.hold_fetch().end_with(|| std::panic::resume_unwind(Box::new(7.to_string())));
        assert_eq!(answer, Some(Err("fetch failed: the fetcher panicked".into())));
        assert_eq!((fixture.read(), fixture.reported(2).len()), (Ok(3), 2));
    });
}

#[test]
fn a_panic_in_the_error_hook_wedges_nothing() {
    for kind in Kind::all() {
        let fetches = AtomicU32::new(0);
        let fetcher =
            Arc::new(move |_: &freshslot::Attempt<'_, u32>| match fetches.fetch_add(1, SeqCst) {
                0 => Err("down".into()),
                _ => Ok(Fetched::forever(7)),
            });
        let slot = kind.build(Policy::new(), None, fetcher, |_, _| panic_quietly());
        assert_eq!(panics(|| slot.get()), !kind.background);
        assert_eq!(*slot.get().unwrap(), 7);
    }
}

#[test]
fn a_panic_in_a_values_drop_wedges_nothing() {
    struct PanicsOnDrop(bool);
    impl Drop for PanicsOnDrop {
        fn drop(&mut self) {
            if self.0 {
                panic_quietly();
            }
        }
    }
    for kind in Kind::all() {
        let fetcher = Arc::new(|_: &freshslot::Attempt<'_, PanicsOnDrop>| {
            Ok(Fetched::forever(PanicsOnDrop(false)))
        });
        let slot = kind.build(Policy::new(), None, fetcher, |_, _| ());
        let removals: [&dyn Fn(); 3] =
            [&|| slot.set(Fetched::forever(PanicsOnDrop(false))), &|| slot.invalidate(), &|| {
                _ = slot.get()
            }];
        for (index, remove) in removals.into_iter().enumerate() {
            slot.set(Fetched::new(PanicsOnDrop(true), ZERO));
            // A background refresh leaves the drop to whichever thread lets go last.
            assert!(panics(remove) || kind.background && index == 2);
            eventually(|| !slot.status().refreshing);
            assert!(!slot.get().unwrap().0);
        }
    }
}

#[test]
fn hooks_and_drops_may_call_the_slot() {
    struct Caller;
    impl Drop for Caller {
        fn drop(&mut self) {
            CALLS.fetch_add(u32::from(!SLOT.status().refreshing), SeqCst);
        }
    }
    static CALLS: AtomicU32 = AtomicU32::new(0);
    static SLOT: std::sync::LazyLock<Slot<Caller>> =
        std::sync::LazyLock::new(|| Slot::new().on_error(|_, _| SLOT.invalidate()));

    SLOT.set(Fetched::new(Caller, ZERO));
    assert!(SLOT.get(|_| Ok(Fetched::new(Caller, ZERO))).is_ok());
    _ = SLOT.get(|_| Err("down".into()));
    assert_eq!(CALLS.load(SeqCst), 2);
}

#[test]
fn a_panic_in_a_rule_leaves_the_value_free_to_go() {
    let (slot, value) = (Slot::new(), Arc::new(()));
    slot.set(Fetched::forever(Arc::clone(&value)));
    let rule = Access::new().decide(|_: &Snapshot<Arc<()>>| -> Action { panic_quietly() });
    assert!(panics(|| slot.get_with(rule, |_| unreachable!())));
    slot.invalidate();
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_panic_in_the_old_values_drop_does_not_leak_the_new_one() {
    struct PanicsOnDrop(Option<Arc<()>>);
    impl Drop for PanicsOnDrop {
        fn drop(&mut self) {
            if self.0.is_none() {
                panic_quietly();
            }
        }
    }
    for policy in [Policy::new(), Policy::token()] {
        let (slot, new) = (Slot::new().with_policy(policy), Arc::new(()));
        slot.set(Fetched::new(PanicsOnDrop(None), ZERO));
        assert!(
            panics(|| slot.get(|_| Ok(Fetched::forever(PanicsOnDrop(Some(Arc::clone(&new)))))))
        );
        slot.invalidate();
        assert_eq!(Arc::strong_count(&new), 1);
    }
}

#[test]
fn a_forced_fetch_that_panics_gives_min_interval_back() {
    let slot = Slot::new().with_policy(Policy::new().min_interval(HOUR));
    slot.set(Fetched::forever(1));
    let force = Access::new().max_age(ZERO);
    assert!(panics(|| slot.get_with(force, |_| panic_quietly())));
    assert_eq!(*slot.get_with(force, |_| Ok(Fetched::forever(2))).unwrap(), 2);
}
