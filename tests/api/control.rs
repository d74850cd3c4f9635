//! `set`, `expire`, `reject` and `invalidate`.

use freshslot::{Access, Backoff, Fetched, Policy, Snapshot};

use crate::support::*;

/// Each fetch gives ten more than its previous value.
fn count_on(rig: &Rig) {
    rig.script(|attempt, _| Ok(Fetched::new(attempt.previous().unwrap_or(&0) + 10, HOUR)));
}

#[test]
fn only_invalidate_hides_the_value_from_the_next_fetch() {
    each(Policy::new(), |rig| {
        count_on(&rig);
        rig.set(Fetched::forever(1));
        rig.expire();
        assert!(Snapshot::is_stale(&rig.peek().unwrap()));
        assert!(rig.fetches_after(ZERO));
        assert!(rig.reject(&rig.peek().unwrap()));
        assert_eq!((rig.held(), rig.read()), (None, Ok(21)));
        assert!(rig.reject(&rig.peek().unwrap()));
        rig.invalidate();
        assert_eq!((rig.held(), rig.read()), (None, Ok(10)));
    });
}

#[test]
fn expire_does_not_extend_a_stale_limit() {
    each(Policy::new().stale_if_error(MINUTE).stale_while_refreshing(MINUTE), |rig| {
        rig.set(Fetched::new(7, ZERO));
        rig.clock.advance(MINUTE);
        rig.expire();
        assert_eq!(rig.read(), Ok(1));
    });
}

#[test]
fn set_beats_a_running_fetch() {
    for fails in [false, true] {
        each(Policy::token(), |rig| {
            let fetch = rig.hold_fetch();
            let waiter = rig.waiter(Access::new());
            rig.set(Fetched::new(9, ZERO));
            assert_eq!(waiter.join().unwrap().unwrap(), 9);
            assert_eq!(
                fetch.end(if fails { Err("down".into()) } else { Ok(Fetched::forever(1)) }),
                Ok(9)
            );
            assert_eq!((rig.held(), rig.status().consecutive_failures), (Some(9), 0));
        });
    }
}

#[test]
fn an_overtaken_fetch_is_cancelled_and_still_excludes_another() {
    each(Policy::token(), |rig| {
        let fetch = rig.hold_fetch();
        rig.set(Fetched::new(9, ZERO));
        assert!(fetch.ask(|attempt| attempt.is_cancelled()));
        let later = rig.waiter(Access::new());
        assert_eq!(rig.fetches(), 1);
        _ = fetch.end(Err("cancelled".into()));
        assert_eq!((later.join().unwrap().unwrap(), rig.status().failed_fetches), (2, 0));
    });
}

#[test]
fn expire_makes_a_running_fetch_arrive_stale() {
    each(Policy::new(), |rig| {
        let fetch = rig.hold_fetch();
        rig.expire();
        assert_eq!(fetch.end(Ok(Fetched::forever(7))), Ok(7));
        assert!(Snapshot::is_stale(&rig.peek().unwrap()));
        assert!(rig.fetches_after(ZERO));
    });
}

#[test]
fn no_call_after_invalidate_gets_the_running_fetch() {
    for fails in [false, true] {
        each(Policy::token().backoff(Backoff::fixed(HOUR)), |rig| {
            let fetch = rig.hold_fetch();
            let earlier = rig.waiter(Access::new());
            rig.invalidate();
            let later = rig.waiter(Access::new());
            rig.invalidate();
            _ = fetch.end(if fails { Err("down".into()) } else { Ok(Fetched::forever(7)) });
            assert_eq!(later.join().unwrap().unwrap(), 2);
            assert!(earlier.join().unwrap().is_ok() || fails);
            assert_eq!((rig.read(), rig.fetches()), (Ok(2), 2));
        });
    }
}

#[test]
fn the_caller_of_an_invalidated_fetch_gets_a_value_that_is_not_stored() {
    each(Policy::new(), |rig| {
        let fetch = rig.hold_fetch();
        let earlier = rig.waiter(Access::new());
        rig.invalidate();
        assert_eq!((fetch.end(Ok(Fetched::forever(7))), rig.held()), (Ok(7), None));
        assert_eq!(earlier.join().unwrap().unwrap(), 7);
    });
}

#[test]
fn after_a_rejection_a_running_fetch_is_stored_unless_it_says_unchanged() {
    for (outcome, held) in
        [(Fetched::forever as fn(u32) -> _, Some(8)), (|_| Fetched::unchanged(HOUR), None)]
    {
        each_inline(Policy::new(), |rig| {
            rig.set(Fetched::new(7, ZERO));
            let fetch = rig.hold_fetch();
            assert!(rig.reject(&rig.peek().unwrap()));
            assert_eq!((fetch.end(Ok(outcome(8))).ok(), rig.held()), (held, held));
        });
    }
}

#[test]
fn a_waiter_fetches_anew_when_a_rejected_value_is_renewed() {
    each(Policy::new(), |rig| {
        rig.set(Fetched::new(7, ZERO));
        let fetch = rig.hold_fetch();
        assert!(rig.reject(&rig.peek().unwrap()));
        let waiter = rig.waiter(Access::new());
        _ = fetch.end(Ok(Fetched::unchanged(HOUR)));
        assert_eq!(waiter.join().unwrap().unwrap(), 2);
    });
}

#[test]
fn a_hundred_reports_of_one_401_cause_one_fetch() {
    each(Policy::new(), |rig| {
        let revoked = rig.get().unwrap();
        let report = |_| (rig.reject(&revoked), rig.call(Access::new()));
        let mut reports = at_once(50, report);
        reports.extend((0..50).map(report));
        assert_eq!(reports.iter().filter(|report| report.0).count(), 1);
        assert!(reports.iter().all(|report| report.1 == Ok(2)));
    });
}

#[test]
fn a_value_is_known_after_expire_or_renewal_but_not_by_equality() {
    each(Policy::new(), |rig| {
        rig.set(Fetched::forever(7));
        let equal = rig.peek().unwrap();
        rig.set(Fetched::forever(7));
        let seen = rig.peek().unwrap();
        rig.expire();
        rig.set(Fetched::unchanged(HOUR));
        assert!(!rig.reject(&equal) && rig.reject(&seen));
    });
}

#[test]
fn min_interval_spaces_rejections_but_not_the_fetch_that_follows() {
    each(Policy::token(), |rig| {
        assert_eq!((rig.read(), rig.read_with(Access::new().max_age(ZERO))), (Ok(1), Ok(2)));
        assert!(rig.reject(&rig.peek().unwrap()));
        assert_eq!(rig.read(), Ok(3));
        rig.clock.advance(SECOND - NANO);
        assert!(!rig.reject(&rig.peek().unwrap()));
        rig.clock.advance(NANO);
        assert!(rig.reject(&rig.peek().unwrap()));
    });
}

#[test]
fn all_but_reject_clear_the_backoff() {
    type Change = fn(&Rig);
    let changes: [(Change, bool); 4] = [
        (|rig| rig.set(Fetched::new(8, ZERO)), true),
        (|rig| rig.expire(), true),
        (|rig| rig.invalidate(), true),
        (|rig| assert!(rig.reject(&rig.peek().unwrap())), false),
    ];
    for (change, clears) in changes {
        each(Policy::new().fail_fast(true), |rig| {
            rig.set(Fetched::new(7, ZERO));
            rig.go_down();
            assert!(rig.fetches_after(ZERO));
            change(&rig);
            assert_eq!(rig.status().consecutive_failures == 0, clears);
            assert_eq!(rig.fetches_after(ZERO), clears);
        });
    }
}
