//! `try_get_with` and its async form: a fetcher's own error type, and waiters that take turns.

use std::cell::Cell;
use std::error::Error as _;
use std::fmt;
use std::rc::Rc;
use std::sync::{Mutex, mpsc};

use freshslot::{Access, Error, Fetched, Policy, Slot, TryError};

use crate::support::heap::allocations;
use crate::support::*;

/// It is not `Send`, `Clone`, `Debug`, `Error` or `'static`.
struct Bare<'a>(Rc<Cell<&'a str>>);

impl fmt::Display for Bare<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.get())
    }
}

fn typed_waiter(fixture: &Fixture) -> std::thread::JoinHandle<Result<u32, TryError<String>>> {
    let fixture = fixture.clone();
    waiter(move || fixture.try_get_with(Access::new()).map(|value| *value))
}

#[test]
fn the_caller_gets_its_error_by_value_and_the_slot_keeps_the_text() {
    let (slot, text) = (Slot::<u32>::new(), String::from("denied"));
    let cause = Rc::new(Cell::new(text.as_str()));
    let error = slot.try_get_with(Access::new(), |_| Err(Bare(Rc::clone(&cause)))).unwrap_err();
    assert_eq!(format!("{error} {error:?}"), "denied Fetcher(denied)");
    assert!(matches!(error, TryError::Fetcher(Bare(own)) if Rc::ptr_eq(&own, &cause)));
    assert_eq!(slot.status().last_error.unwrap().to_string(), "fetch failed: denied");
}

#[test]
#[cfg(feature = "async")]
fn the_future_is_send_even_if_the_error_is_not() {
    let slot = Slot::<u32>::new();
    let call = async {
        let answer =
            slot.try_get_with_async(Access::new(), async |_| Err(Bare(Rc::new("no".into())))).await;
        answer.unwrap_err().to_string()
    };
    let answer = std::thread::scope(|scope| scope.spawn(|| pollster::block_on(call)).join());
    assert_eq!(answer.unwrap(), "no");
}

#[test]
fn it_is_an_error_with_the_source_of_the_one_inside() {
    let inner = Slot::<u32>::new().get(|_| Err(fmt::Error.into())).unwrap_err();
    for error in [TryError::Fetcher(inner.clone()), TryError::Slot(inner.clone())] {
        assert_eq!(error.to_string(), inner.to_string());
        assert!(error.source().unwrap().is::<fmt::Error>());
    }
}

#[test]
fn a_usable_value_hides_the_error_and_is_read_without_allocating() {
    each_inline(Policy::new(), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        fixture.go_down();
        let read = || assert_eq!(*fixture.try_get_with(Access::new()).unwrap(), 7);
        read();
        assert_eq!((fixture.reported(1), allocations(read)), (vec![1], 0));
    });
}

#[test]
fn waiters_take_turns_until_one_succeeds() {
    each_inline(Policy::new(), |fixture| {
        // The good value comes last, or it could hide an error whose caller has yet to return.
        let (succeed, may_succeed) = mpsc::channel();
        let may_succeed = Mutex::new(may_succeed);
        fixture.script(move |_, n| match n {
            4 => Ok(may_succeed.lock().unwrap().recv()?),
            _ => Err(format!("no {n}").into()),
        });
        let (first, plain) = (fixture.hold_fetch(), fixture.waiter(Access::new()));
        let typed: Vec<_> = (0..4).map(|_| typed_waiter(&fixture)).collect();
        let first = std::thread::spawn(move || first.end(Err("no 1".into())));
        assert!(matches!(plain.join().unwrap(), Err(Error::Fetch(_))));
        eventually(|| typed.iter().filter(|call| call.is_finished()).count() == 2);
        succeed.send(Fetched::forever(4)).unwrap();
        _ = first.join().unwrap();

        let mut answers: Vec<_> =
            typed.into_iter().map(|call| format!("{:?}", call.join().unwrap())).collect();
        answers.sort();
        assert_eq!(answers, ["Err(Fetcher(no 2))", "Err(Fetcher(no 3))", "Ok(4)", "Ok(4)"]);
        assert_eq!(fixture.fetches(), 4);
    });
}

#[test]
fn the_token_policy_still_stops_a_storm() {
    each_inline(Policy::token(), |fixture| {
        fixture.go_down();
        let first = fixture.hold_fetch();
        let typed: Vec<_> = (0..8).map(|_| typed_waiter(&fixture)).collect();
        _ = first.end(Err("down".into()));
        let errors: Vec<_> = typed.into_iter().map(|it| it.join().unwrap().unwrap_err()).collect();
        let refused = errors.iter().filter(|it| matches!(it, TryError::Slot(Error::Fetch(_))));
        // Its backoff allows one retry at once.
        assert_eq!((refused.count(), fixture.fetches()), (7, 2));
    });
}

#[test]
fn retry_after_refuses_a_waiter_its_turn() {
    each_inline(Policy::new(), |fixture| {
        let (first, typed) = (fixture.hold_fetch(), typed_waiter(&fixture));
        first.ask(|attempt| attempt.retry_after(HOUR));
        _ = first.end(Err("429".into()));
        let error = typed.join().unwrap().unwrap_err();
        assert_eq!(format!("{error:?}"), "Slot(Fetch(429))");
        assert_eq!(fixture.fetches(), 1);
    });
}

#[test]
fn a_failure_that_is_not_the_fetchers_is_the_slots() {
    each_inline(Policy::new().abandon_after(MINUTE), |fixture| {
        fixture.script(|_, _| Ok(Fetched::unchanged(HOUR)));
        assert!(matches!(
            fixture.try_get_with(Access::new()),
            Err(TryError::Slot(Error::Fetch(_)))
        ));
        let clock = fixture.clock.clone();
        fixture.script(move |_, _| {
            clock.advance(MINUTE);
            Err("late".into())
        });
        assert!(matches!(
            fixture.try_get_with(Access::new()),
            Err(TryError::Slot(Error::Abandoned))
        ));
    });
}

/// The system's clock moves between a call's start and its turn, which a `ManualClock` would hide.
#[test]
fn with_no_pause_in_force_no_call_is_refused_its_turn() {
    let slot = Slot::<u32>::new();
    at_once(4, |id| {
        for _ in 0..5000 {
            let answer = slot.try_get_with(Access::new(), |_| Err(id));
            assert!(matches!(answer, Err(TryError::Fetcher(own)) if own == id), "{answer:?}");
        }
    });
}
