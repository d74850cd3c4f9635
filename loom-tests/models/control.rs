//! Changes from outside against a running fetch.

use freshslot_loom::{Fetched, Policy, Snapshot};

use crate::stage::{HOUR, Stage, check, race};

#[test]
fn a_set_value_outlives_the_fetch() {
    for stage in [Stage::cold, Stage::stale] {
        check(4, move || {
            let stage = stage();
            race(&stage, Stage::get, |stage| stage.slot.set(Fetched::forever(9)));
            assert_eq!(stage.peek(), Some(9));
        });
    }
}

#[test]
fn a_set_answers_a_waiter_while_the_fetch_is_held() {
    check(4, || {
        let stage = Stage::cold();
        let fetcher = std::sync::Arc::clone(&stage);
        let fetcher = loom::thread::spawn(move || fetcher.get_held(Ok(Fetched::forever(1))));
        stage.started.wait();
        let (waited, ()) = race(&stage, Stage::get, |stage| stage.slot.set(Fetched::forever(9)));
        stage.resume.open();
        assert_eq!((waited, fetcher.join().unwrap()), (9, Some(9)));
    });
}

#[test]
fn expire_leaves_the_result_of_a_started_fetch_stale() {
    check(4, || {
        let stage = Stage::stale();
        let (got, ()) = race(&stage, Stage::get_announced, |stage| {
            stage.started.wait();
            stage.slot.expire();
        });
        assert_eq!((got, stage.peek()), (1, Some(1)));
        assert!(Snapshot::is_stale(&stage.slot.peek().unwrap()));
    });
}

#[test]
fn a_rejection_never_takes_the_new_value() {
    check(4, || {
        let stage = Stage::stale();
        let old = stage.slot.peek().unwrap();
        let (got, _) = race(&stage, Stage::get_announced, move |stage| {
            stage.started.wait();
            stage.slot.reject(&old)
        });
        assert_eq!((got, stage.peek()), (1, Some(1)));
    });
}

#[test]
fn unchanged_does_not_bring_back_a_rejected_value() {
    check(4, || {
        let stage = Stage::stale();
        let old = stage.slot.peek().unwrap();
        stage.resume.open();
        let renew = |stage: &Stage| stage.get_held(Ok(Fetched::unchanged(HOUR)));
        let (_, rejected) = race(&stage, renew, move |stage| {
            stage.started.wait();
            stage.slot.reject(&old)
        });
        assert_eq!((rejected, stage.peek()), (true, None));
    });
}

#[test]
fn two_reports_of_one_value_cause_one_fetch() {
    check(3, || {
        let stage = Stage::cold();
        stage.slot.set(Fetched::forever(0));
        let report = || {
            let seen = stage.slot.peek().unwrap();
            move |stage: &Stage| (stage.slot.reject(&seen), stage.get())
        };
        let (left, right) = race(&stage, report(), report());
        assert_eq!((left.0 ^ right.0, left.1, right.1), (true, 1, 1));
    });
}

#[test]
fn no_call_after_invalidate_gets_the_running_fetch() {
    for stage in [Stage::cold, Stage::stale] {
        check(4, move || {
            let stage = stage();
            let (_, later) = race(&stage, Stage::get_announced, |stage| {
                stage.started.wait();
                stage.slot.invalidate();
                stage.get()
            });
            assert_eq!((later, stage.peek()), (2, Some(2)));
        });
    }
}

#[test]
fn a_late_result_is_dropped() {
    check(4, || {
        let stage = Stage::new(Policy::new().abandon_after(HOUR));
        let late = |stage: &Stage| stage.get_held(Ok(Fetched::forever(9)));
        let (late, next) = race(&stage, late, |stage| {
            stage.started.wait();
            stage.clock.advance(HOUR);
            stage.resume.open();
            stage.get()
        });
        assert_ne!(late, Some(9));
        assert_eq!((next, stage.peek(), stage.slot.status().failed_fetches), (1, Some(1), 1));
    });
}

#[test]
fn a_renewal_does_not_undo_a_set() {
    check(4, || {
        let stage = Stage::stale();
        let renew = |stage: &Stage| stage.slot.set(Fetched::unchanged(HOUR));
        race(&stage, renew, |stage| stage.slot.set(Fetched::forever(9)));
        assert_eq!(stage.peek(), Some(9));
    });
}
