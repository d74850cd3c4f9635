//! A reload: the result of a fetch that began after the call, whatever holds other fetches back.

use freshslot::{Access, Error, Fetched, Policy, Slot, Snapshot, TryError};

use crate::support::*;

const RELOAD: Access = Access::new().reload();

#[test]
fn a_file_that_is_mended_after_a_failed_reload_is_taken_at_once() {
    each(Policy::new(), |fixture| {
        fixture.set(Fetched::new(7, HOUR));
        fixture.go_down();
        assert_eq!(fixture.read_with(RELOAD), Err("fetch failed: down".into()));
        assert_eq!((fixture.reported(1), fixture.status().consecutive_failures), (vec![1], 1));
        assert_eq!(Snapshot::remaining(&fixture.get().unwrap()), Some(HOUR));

        fixture.clock.advance(3 * SECOND);
        fixture.serve_for(HOUR);
        assert_eq!((fixture.read_with(RELOAD), fixture.read()), (Ok(2), Ok(2)));
        assert_eq!(fixture.status().consecutive_failures, 0);
    });
}

#[test]
fn no_retry_after_or_min_interval_holds_it_back() {
    each(Policy::token().min_interval(HOUR), |fixture| {
        fixture.script(|attempt, _| {
            attempt.retry_after(HOUR);
            Err("429".into())
        });
        assert!(fixture.read().is_err());
        fixture.serve_for(HOUR);
        assert_eq!(fixture.read_with(RELOAD), Ok(2));
        assert_eq!(fixture.read_with(Access::new().max_age(ZERO)), Ok(3));
        assert_eq!(fixture.read_with(RELOAD), Ok(4));
    });
}

#[test]
fn it_waits_out_a_running_fetch_and_takes_neither_its_value_nor_its_error() {
    for fails in [false, true] {
        each(Policy::new().fail_fast(true), |fixture| {
            let (running, reload) = (fixture.hold_fetch(), fixture.waiter(RELOAD));
            assert_eq!(fixture.fetches(), 1);
            _ = running.end(if fails { Err("earlier".into()) } else { Ok(Fetched::forever(9)) });
            assert_eq!((reload.join().unwrap().unwrap(), fixture.fetches()), (2, 2));
        });
    }
}

#[test]
fn a_value_that_is_set_meanwhile_answers_it() {
    each(Policy::new(), |fixture| {
        let (running, reload) = (fixture.hold_fetch(), fixture.waiter(RELOAD));
        fixture.set(Fetched::forever(7));
        assert_eq!(reload.join().unwrap().unwrap(), 7);
        assert_eq!(running.end(Ok(Fetched::forever(9))), Ok(7));
    });
}

#[test]
fn the_held_value_does_not_answer_a_timeout_or_a_call_that_would_give_up() {
    each(Policy::new(), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        let running = fixture.hold_fetch();
        assert!(matches!(fixture.get_with(RELOAD.timeout(ZERO)), Err(Error::Timeout)));
        assert_eq!(running.end(Err("earlier".into())), Ok(7));
        fixture.go_down();
        assert_eq!(fixture.read_with(RELOAD.give_up_after(1)), Err("fetch failed: down".into()));
    });
}

#[test]
fn a_typed_reload_gets_its_own_error_though_a_value_is_held() {
    each_inline(Policy::token(), |fixture| {
        fixture.set(Fetched::new(7, HOUR));
        fixture.go_down();
        for _ in 0..3 {
            assert!(
                matches!(fixture.try_get_with(RELOAD), Err(TryError::Fetcher(own)) if own == "down")
            );
        }
    });
}

#[test]
fn the_methods_are_get_with() {
    let slot = Slot::new();
    slot.set(Fetched::forever(1));
    let from_inside = |_: &freshslot::Attempt<'_, u32>| {
        assert!(matches!(slot.reload(|_| unreachable!()), Err(Error::Reentrant)));
        Ok(Fetched::forever(2))
    };
    assert_eq!(*slot.reload(from_inside).unwrap(), 2);

    let slot = slot.in_background(|attempt| Ok(Fetched::forever(attempt.previous().unwrap() + 1)));
    assert_eq!(*slot.reload().unwrap(), 3);
    slot.shutdown();
    assert!(matches!(slot.reload(), Err(Error::Shutdown)));
}
