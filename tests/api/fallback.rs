//! `with_fallback`: a default that stands in after a failure, and never before one.

use std::cell::Cell;
use std::sync::mpsc;

use freshslot::{Access, Error, Fetched, ManualClock, Policy, Slot, Snapshot};

use crate::support::heap::allocations;
use crate::support::log::Lines;
use crate::support::*;

const DOWN: &str = "fetch failed: down";

#[test]
fn a_good_fetch_wins_over_the_fallback_however_slow_it_is() {
    each_with_fallback(Policy::new(), |fixture| {
        let (running, waiter) = (fixture.hold_fetch(), fixture.waiter(Access::new()));
        assert_eq!(fixture.held(), None);
        assert!(matches!(fixture.get_with(Access::new().timeout(ZERO)), Err(Error::Timeout)));
        assert_eq!(running.end(Ok(Fetched::forever(7))), Ok(7));
        assert_eq!((waiter.join().unwrap().unwrap(), fixture.status().is_fallback), (7, false));
    });
}

#[test]
fn it_answers_the_caller_and_the_waiters_and_is_retried_after_each_pause() {
    each_with_fallback(
        Policy::new().stale_if_error(ZERO).stale_while_refreshing(ZERO),
        |fixture| {
            fixture.go_down();
            let (running, waiter) = (fixture.hold_fetch(), fixture.waiter(Access::new()));
            assert_eq!(running.end(Err("down".into())), Ok(FALLBACK));
            assert_eq!(waiter.join().unwrap().unwrap(), FALLBACK);
            let (first, status) = (fixture.get().unwrap(), fixture.status());
            assert!(status.is_fallback && status.present && Snapshot::is_stale(&first));
            assert_eq!(status.last_error.unwrap().to_string(), DOWN);
            assert_eq!(allocations(|| assert_eq!(*fixture.get().unwrap(), FALLBACK)), 0);

            for failures in 1..4 {
                fixture.reported(failures);
                fixture.assert_next_fetch_in(5 * SECOND);
                assert!(Snapshot::ptr_eq(&first, &fixture.get().unwrap()));
            }
            assert_eq!(fixture.reported(4), [1, 2, 3, 4]);
            fixture.serve_for(HOUR);
            assert!(fixture.fetches_after(HOUR));
            assert_eq!((fixture.read(), fixture.status().is_fallback), (Ok(5), false));
        },
    );
}

#[test]
fn a_usable_value_comes_first_and_an_unusable_one_stays_the_previous() {
    each_with_fallback(Policy::new().stale_if_error(MINUTE), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        fixture.go_down();
        assert_eq!((fixture.read(), fixture.held()), (Ok(7), Some(7)));
        fixture.clock.advance(MINUTE);
        assert_eq!(fixture.read(), Ok(FALLBACK));

        fixture.script(|attempt, _| match attempt.previous() {
            Some(7) => Ok(Fetched::unchanged(HOUR)),
            other => Err(format!("{other:?}").into()),
        });
        assert!(fixture.fetches_after(MINUTE));
        assert_eq!(fixture.read(), Ok(7));
    });
}

#[test]
fn nothing_makes_it_the_previous_value_or_a_real_one() {
    each_with_fallback(Policy::new(), |fixture| {
        fixture.script(|attempt, _| Err(format!("{:?}", attempt.previous()).into()));
        let changes: [fn(&Fixture); 3] = [
            |fixture| fixture.expire(),
            |fixture| fixture.set(Fetched::unchanged(HOUR)),
            |fixture| assert!(!fixture.reject(&fixture.peek().unwrap())),
        ];
        for change in changes {
            assert_eq!(fixture.read(), Ok(FALLBACK));
            change(&fixture);
            assert!(fixture.fetches_after(MINUTE));
            let status = fixture.status();
            assert!(status.is_fallback);
            assert_eq!(status.last_error.unwrap().to_string(), "fetch failed: None");
        }
    });
}

#[test]
fn a_value_that_runs_out_or_is_rejected_during_a_pause_gives_way_to_it() {
    for is_rejected in [false, true] {
        each_with_fallback(Policy::new().stale_if_error(MINUTE), |fixture| {
            fixture.set(Fetched::new(7, ZERO));
            fixture.script(|attempt, _| {
                attempt.retry_after(HOUR);
                Err("429".into())
            });
            assert_eq!(fixture.read(), Ok(7));
            match is_rejected {
                true => assert!(fixture.reject(&fixture.peek().unwrap())),
                false => fixture.clock.advance(MINUTE),
            }
            assert_eq!((fixture.read(), fixture.held()), (Ok(FALLBACK), Some(FALLBACK)));
            assert_eq!(fixture.fetches(), 1);
        });
    }
}

#[test]
fn a_reload_and_a_call_that_refuses_it_get_the_error() {
    let rules = [Access::new().reload(), Access::new().max_age(ZERO), Access::new().min_ttl(ZERO)];
    for access in rules.map(Access::accept_fetched) {
        each_with_fallback(Policy::new(), |fixture| {
            let clock = fixture.clock.clone();
            fixture.script(move |_, _| {
                clock.advance(SECOND);
                Err("down".into())
            });
            assert_eq!(
                (fixture.read_with(access), fixture.held()),
                (Err(DOWN.into()), Some(FALLBACK))
            );
            assert_eq!(fixture.read_with(access), Err(DOWN.into()));
        });
    }
}

#[test]
fn a_fetch_that_fails_after_invalidate_leaves_it_to_its_own_callers() {
    each_with_fallback(Policy::new(), |fixture| {
        let (running, lines) = (fixture.hold_fetch(), Lines::with("down after invalidate"));
        fixture.invalidate();
        assert_eq!(running.end(Err("down after invalidate".into())), Ok(FALLBACK));
        assert_eq!((fixture.held(), fixture.reported(1)), (None, vec![1]));
        assert_eq!(lines.levels().len(), usize::from(cfg!(feature = "log")));
        assert_eq!(fixture.read(), Ok(2));
    });
}

#[test]
fn it_stands_in_for_an_abandoned_fetch_and_for_a_typed_error() {
    each_with_fallback(Policy::new().abandon_after(MINUTE), |fixture| {
        if !fixture.kind.background {
            fixture.go_down();
            assert_eq!(*fixture.try_get_with(Access::new()).unwrap(), FALLBACK);
            fixture.invalidate();
        }
        let clock = fixture.clock.clone();
        fixture.script(move |_, _| {
            clock.advance(MINUTE);
            Ok(Fetched::forever(7))
        });
        assert_eq!((fixture.read(), fixture.held()), (Ok(FALLBACK), Some(FALLBACK)));
    });
}

#[test]
fn it_is_made_once_for_an_outage_and_on_change_hears_of_it_once() {
    thread_local!(static MADE: Cell<u32> = const { Cell::new(0) });
    let (clock, (changed, changes)) = (ManualClock::new(), mpsc::channel());
    let slot = Slot::new()
        .with_policy(Policy::new().stale_if_error(MINUTE))
        .with_clock(clock.clone())
        .with_fallback(|| MADE.replace(MADE.get() + 1))
        .on_change(move |new| changed.send(**new).unwrap());
    let fail = |discards: bool| {
        clock.advance(MINUTE / 2);
        let answer = slot.get(|attempt| {
            if discards {
                attempt.discard_previous();
            }
            Err("down".into())
        });
        *answer.unwrap()
    };
    slot.set(Fetched::new(7, ZERO));
    assert_eq!((fail(false), MADE.get()), (7, 0));
    assert_eq!([fail(false), fail(false)], [0, 0]);
    assert_eq!(*slot.reload(|_| Ok(Fetched::unchanged(ZERO))).unwrap(), 7);
    assert_eq!([fail(true), fail(true)], [1, 1]);
    assert_eq!(changes.try_iter().collect::<Vec<_>>(), [7, 0, 7, 1]);
}

#[test]
fn a_panic_in_its_function_wedges_nothing_and_the_failure_counts() {
    let slot = Slot::<u32>::new().with_fallback(|| panic_quietly());
    assert!(panics(|| slot.get(|_| Err("down".into()))));
    let status = slot.status();
    assert_eq!((status.refreshing, status.present, status.failed_fetches), (false, false, 1));
    assert_eq!(*slot.get(|_| Ok(Fetched::forever(7))).unwrap(), 7);
}

#[test]
fn its_function_may_read_the_slot() {
    static SLOT: Slot<u32> = Slot::new()
        .with_policy(Policy::new().fail_fast(true))
        .with_fallback(|| SLOT.get(|_| unreachable!()).map_or(5, |inner| *inner));
    assert_eq!(*SLOT.get(|_| Err("down".into())).unwrap(), 5);

    SLOT.set(Fetched::new(7, ZERO));
    let stale = SLOT.get(|attempt| {
        attempt.retry_after(HOUR);
        Err("down".into())
    });
    assert!(SLOT.reject(&stale.unwrap()));
    assert_eq!(*SLOT.get(|_| unreachable!()).unwrap(), 5);
}
