//! What follows a failed fetch.

use std::error::Error as _;
use std::io;
use std::sync::{LazyLock, Mutex, mpsc};
use std::time::Duration;

use freshslot::{Backoff, Error, Fetched, ManualClock, Policy, Slot};

use crate::support::*;

fn down() -> Result<u32, String> {
    Err("fetch failed: down".into())
}

#[test]
fn a_failed_first_fetch_is_not_kept() {
    each(Policy::new(), |rig| {
        rig.go_down();
        assert_eq!(rig.read(), down());
        rig.serve_for(MINUTE);
        assert_eq!(rig.read(), Ok(2));
    });
}

#[test]
fn the_source_is_the_fetchers_own_error() {
    each(Policy::new(), |rig| {
        rig.script(|_, _| Err(io::Error::from(io::ErrorKind::NotFound).into()));
        let error = rig.get().unwrap_err();
        assert!(matches!(error, Error::Fetch(_)));
        let source = error.source().unwrap().downcast_ref::<io::Error>();
        assert_eq!(source.unwrap().kind(), io::ErrorKind::NotFound);
    });
}

#[test]
fn after_a_failed_refresh_everyone_keeps_the_old_value_for_the_pause() {
    each(Policy::new(), |rig| {
        rig.set(Fetched::new(7, ZERO));
        rig.go_down();
        assert_eq!([rig.read(), rig.read()], [Ok(7), Ok(7)]);
        rig.assert_next_fetch_in(5 * SECOND);
    });
}

#[test]
fn failures_in_a_row_reach_the_fetcher_the_hook_and_the_status() {
    each(Policy::new().backoff(Backoff::exponential(SECOND, 2.0, HOUR)), |rig| {
        rig.set(Fetched::new(7, ZERO));
        rig.script(|attempt, _| Err(format!("after {}", attempt.failures()).into()));
        assert!(rig.fetches_after(ZERO));
        for (calls, seconds) in [(1, 1), (2, 2)] {
            rig.reported(calls);
            rig.assert_next_fetch_in(seconds * SECOND);
        }
        assert_eq!(rig.reported(3), [1, 2, 3]);
        rig.clock.advance(SECOND);
        let status = rig.status();
        assert_eq!((status.consecutive_failures, status.retry_in), (3, Some(3 * SECOND)));
        assert_eq!(status.last_error.unwrap().to_string(), "fetch failed: after 2");
        rig.clock.advance(3 * SECOND);
        assert_eq!(rig.status().retry_in, None);

        rig.serve_for(MINUTE);
        assert!(rig.fetches_after(ZERO));
        let status = rig.status();
        assert_eq!((status.fetches, status.failed_fetches, status.consecutive_failures), (4, 3, 0));
        assert!(status.last_error.is_none());
    });
}

#[test]
fn stale_if_error_counts_from_expiry_and_no_failure_moves_it() {
    let policy = Policy::new().stale_while_refreshing(ZERO).stale_if_error(MINUTE);
    each(policy, |rig| {
        rig.set(Fetched::new(7, ZERO));
        rig.go_down();
        for _ in 0..6 {
            assert_eq!(rig.read(), Ok(7));
            rig.clock.advance(10 * SECOND);
        }
        assert_eq!((rig.read(), rig.held()), (down(), Some(7)));
    });
}

#[test]
fn stale_if_error_stays_in_force_until_a_good_fetch() {
    each(Policy::new().stale_if_error(ZERO), |rig| {
        rig.set(Fetched::new(7, ZERO));
        rig.go_down();
        _ = rig.read();
        assert_eq!(rig.read(), down());
        rig.expire();
        assert_eq!(rig.read(), down());

        rig.serve_for(ZERO);
        let good = rig.read();
        let refresh = rig.hold_fetch();
        assert_eq!(rig.call(Default::default()), good);
        _ = refresh.end(Ok(Fetched::forever(8)));
    });
}

#[test]
fn a_failed_early_refresh_fails_no_call_and_its_pause_ends_with_the_value() {
    each(Policy::token().jitter(ZERO).backoff(Backoff::fixed(HOUR)), |rig| {
        rig.set(Fetched::new(7, HOUR));
        rig.go_down();
        rig.clock.advance(HOUR - 310 * SECOND);
        assert_eq!((rig.read(), rig.fetches()), (Ok(7), 1));
        rig.assert_next_fetch_in(300 * SECOND);
        assert_eq!(rig.read(), down());
        rig.assert_next_fetch_in(HOUR);
    });
}

#[test]
fn fail_fast_gives_the_last_error_during_the_pause() {
    each(Policy::new().fail_fast(true), |rig| {
        rig.go_down();
        assert_eq!((rig.read(), rig.read(), rig.fetches()), (down(), down(), 1));
        rig.assert_next_fetch_in(5 * SECOND);
    });
}

#[test]
fn retry_after_binds_whatever_the_policy() {
    for held in [false, true] {
        each(Policy::new().stale_if_error(SECOND), |rig| {
            if held {
                rig.set(Fetched::new(7, ZERO));
            }
            rig.script(|attempt, _| {
                attempt.retry_after(30 * SECOND);
                attempt.retry_after(SECOND);
                Err("down".into())
            });
            assert_eq!(rig.read(), if held { Ok(7) } else { down() });
            rig.assert_next_fetch_in(30 * SECOND);
        });
    }
}

#[test]
fn retry_after_means_nothing_if_the_attempt_works() {
    each(Policy::new(), |rig| {
        rig.script(|attempt, number| {
            attempt.retry_after(HOUR);
            Ok(Fetched::new(number, MINUTE))
        });
        assert_eq!(rig.read(), Ok(1));
        rig.assert_next_fetch_in(MINUTE);
    });
}

#[test]
fn retry_after_binds_even_from_a_cancelled_attempt() {
    each(Policy::new(), |rig| {
        let fetch = rig.hold_fetch();
        rig.set(Fetched::new(7, ZERO));
        fetch.ask(|attempt| attempt.retry_after(HOUR));
        assert!(fetch.ask(|attempt| attempt.is_cancelled()));
        assert_eq!(fetch.end(Err("busy".into())), Ok(7));
        rig.assert_next_fetch_in(HOUR);
    });
}

#[test]
fn a_custom_backoff_may_read_its_slot() {
    static CURRENT: Mutex<Option<Rig>> = Mutex::new(None);
    fn curve(failures: u32) -> Duration {
        let rig = CURRENT.lock().unwrap().clone().unwrap();
        assert_eq!(rig.status().consecutive_failures, failures - 1);
        assert!(matches!(rig.get(), Err(Error::Reentrant)));
        failures * HOUR
    }
    each(Policy::new().backoff(Backoff::custom(curve)).abandon_after(MINUTE), |rig| {
        *CURRENT.lock().unwrap() = Some(rig.clone());
        rig.go_down();
        assert_eq!((rig.read(), rig.status().retry_in), (down(), Some(HOUR)));
        rig.clock.advance(HOUR);
        let hung = rig.hold_fetch();
        rig.clock.advance(MINUTE);
        assert_eq!(rig.status().retry_in, Some(2 * HOUR));
        _ = hung.end(Err("down".into()));
    });
}

#[test]
fn the_pause_goes_by_the_failures_at_the_end_of_the_fetch() {
    each(Policy::new().backoff(Backoff::exponential(SECOND, 10.0, HOUR)), |rig| {
        rig.go_down();
        assert_eq!([rig.read(), rig.read()], [down(), down()]);
        let fetch = rig.hold_fetch();
        rig.expire();
        assert_eq!((fetch.end(Err("down".into())), rig.status().retry_in), (down(), Some(SECOND)));
    });
}

#[test]
fn a_custom_backoff_may_read_the_slot_whose_fetcher_called_its_own() {
    static OUTER: Slot<u32> = Slot::new();
    fn curve(_: u32) -> Duration {
        assert!(matches!(OUTER.get(|_| unreachable!()), Err(Error::Reentrant)));
        HOUR
    }
    let inner = Slot::<u32>::new().with_policy(Policy::new().backoff(Backoff::custom(curve)));
    assert!(OUTER.get(|_| Ok(Fetched::forever(*inner.get(|_| Err("down".into()))?))).is_err());
    assert!(inner.status().retry_in > Some(MINUTE));
}

#[test]
fn a_value_that_the_error_hook_sets_answers_the_call_however_short_its_life() {
    static SLOT: LazyLock<Slot<u32>> = LazyLock::new(|| {
        Slot::new().with_policy(Policy::token()).on_error(|_, _| SLOT.set(Fetched::new(7, ZERO)))
    });
    assert_eq!(*SLOT.get(|_| Err("down".into())).unwrap(), 7);
}

#[test]
fn a_slow_error_hook_after_an_abandoned_fetch_holds_up_no_refresh() {
    let ((entered, has_entered), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let (clock, resumed) = (ManualClock::new(), Mutex::new(resumed));
    let slot = Slot::new().with_policy(Policy::new().abandon_after(MINUTE));
    let slot = slot.with_clock(clock.clone()).on_error(move |_, _| {
        entered.send(()).unwrap();
        _ = resumed.lock().unwrap().recv();
    });
    slot.set(Fetched::new(1, ZERO));
    std::thread::scope(|scope| {
        let hung = slot.get(|_| {
            clock.advance(HOUR);
            scope.spawn(|| slot.get(|_| unreachable!()).is_ok());
            has_entered.recv()?;
            assert_eq!(*slot.get(|_| Ok(Fetched::forever(2)))?, 2);
            Err("late".into())
        });
        drop(resume);
        assert_eq!(*hung.unwrap(), 2);
    });
}
