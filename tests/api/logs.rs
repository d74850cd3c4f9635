//! What is logged, and what is never shown.

use std::fmt;
use std::time::UNIX_EPOCH;

use ::log::Level::{Debug, Error, Info, Warn};
use freshslot::{Access, Fetched, Policy, Slot};

use crate::support::log::Lines;
use crate::support::*;

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn a_hidden_failure_is_a_warning_and_from_the_third_an_error() {
    each(Policy::new(), |fixture| {
        let cause = format!("hidden by {:?}", fixture.kind);
        let lines = Lines::with(&cause);
        fixture.script(move |_, _| Err(cause.clone().into()));
        assert!(fixture.read().is_err());
        fixture.reported(1);
        assert!(lines.levels().is_empty(), "the caller was told");

        fixture.set(Fetched::new(7, ZERO));
        for calls in 2..6 {
            assert!(fixture.fetches_after(MINUTE));
            fixture.reported(calls);
        }
        assert_eq!(lines.levels(), [Warn, Warn, Error, Error]);
    });
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn a_failure_that_nobody_waits_for_is_logged() {
    let lines = Lines::with("unheard");
    let slot = Slot::<u32>::new().in_background(|_| Err("unheard".into()));
    slot.trigger();
    eventually(|| lines.levels() == [Warn]);
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn only_a_deadline_already_past_is_logged() {
    struct Late;
    let (lines, slot) = (Lines::with("::Late"), Slot::new());
    slot.set(Fetched::new(Late, ZERO));
    slot.set(Fetched::until(Late, std::time::SystemTime::now() + HOUR));
    assert!(lines.levels().is_empty());
    slot.set(Fetched::until(Late, UNIX_EPOCH));
    assert_eq!(lines.levels(), [Warn]);
    assert!(lines.text().contains("past its deadline"));
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn lines_carry_the_name_and_one_ends_a_run_of_logged_failures() {
    let (lines, slot) = (Lines::with("eu flags"), Slot::new().with_name("eu flags"));
    let fetch = |result: Outcome| _ = slot.get(|_| result);
    fetch(Err("told".into()));
    fetch(Ok(Fetched::new(1, ZERO)));
    assert!(lines.levels().is_empty(), "nothing was logged, so nothing recovers");

    fetch(Err("down".into()));
    slot.expire();
    (0..2).for_each(|_| fetch(Ok(Fetched::unchanged(ZERO))));
    slot.invalidate();
    slot.set(Fetched::unchanged(HOUR));
    assert_eq!(lines.levels(), [Warn, Info, Warn]);
    assert_eq!(
        lines.text(),
        "refreshing eu flags (1 in a row): fetch failed: down\n\
         refreshing eu flags works again\n\
         `set` did nothing: there is no eu flags to renew\n"
    );
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn a_failure_that_only_a_timeout_logged_has_a_line_for_its_end() {
    let (lines, slot) = (Lines::with("slow flags"), Slot::new().with_name("slow flags"));
    assert!(slot.get(|_| Err("told".into())).is_err());
    let fetched = slot.get(|_| {
        let hasty = |_| slot.get_with(Access::new().timeout(ZERO), |_| unreachable!()).is_err();
        assert_eq!(at_once(1, hasty), [true]);
        Ok(Fetched::forever(1))
    });
    assert!(fetched.is_ok());
    assert_eq!(lines.levels(), [Warn, Info]);
}

#[test]
fn debug_output_says_whether_a_fetch_runs() {
    let slot = Slot::new();
    let during = slot.get(|_| Ok(Fetched::forever(format!("{slot:?}")))).unwrap();
    assert!(during.contains("refreshing: true"));
    assert!(format!("{slot:?}").contains("refreshing: false"));
}

#[test]
fn debug_output_carries_the_name_or_else_the_type() {
    assert!(format!("{:?}", Slot::<u128>::new()).contains("u128"));
    let slot = Slot::<u8>::new().with_name("eu flags").in_background(|_| unreachable!());
    assert!(format!("{slot:?}").contains("eu flags"));
    #[cfg(feature = "keyed")]
    {
        let cache = freshslot::Cache::<u8, u128>::new(1);
        assert!(format!("{cache:?}").contains("u128"));
        assert!(format!("{:?}", cache.with_name("users")).contains("users"));
    }
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn a_timeout_says_why() {
    each_background(Policy::new(), |fixture| {
        let cause = format!("timed out over {:?}", fixture.kind);
        let lines = Lines::with(format!("the last failure: fetch failed: {cause}"));
        fixture.script(move |_, _| Err(cause.clone().into()));
        let waiter = fixture.waiter(Access::new().give_up_after(9).timeout(SECOND * 3));
        fixture.reported(1);
        fixture.clock.advance(SECOND * 3);
        assert!(matches!(waiter.join().unwrap(), Err(freshslot::Error::Timeout)));
        assert!(fixture.call(Access::new().give_up_after(9).timeout(ZERO)).is_err());
        assert_eq!(lines.levels(), [Warn, Debug], "one warning for each failure");
    });
}

#[test]
fn no_debug_output_or_log_line_shows_a_value() {
    #[derive(Debug)]
    struct ParseError(#[expect(dead_code, reason = "only `Debug` shows it")] &'static str);
    impl fmt::Display for ParseError {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("bad syntax")
        }
    }
    impl std::error::Error for ParseError {}

    const SECRET: &str = "s3cr3t";
    let (lines, slot) = (Lines::with(SECRET), Slot::new());
    let mut shown = vec![format!("{:?} {:?}", Fetched::forever(SECRET), Access::new())];
    slot.set(Fetched::new(SECRET, ZERO));
    let held = slot.get(|attempt| {
        shown.push(format!("{attempt:?}"));
        Err(ParseError(SECRET).into())
    });
    shown.push(format!("{held:?} {slot:?} {:?} {:?}", slot.reader(), slot.status()));
    let slot = slot.in_background(|_| unreachable!());
    shown.push(format!("{slot:?} {:?}", slot.reader()));
    #[cfg(feature = "keyed")]
    {
        let cache = freshslot::Cache::new(1);
        cache.set(SECRET, Fetched::forever(SECRET));
        shown.push(format!("{:?}", cache.in_background(|_, _| unreachable!())));
    }
    let shown = shown.concat() + &lines.text();
    assert!(!shown.contains(SECRET), "{shown}");
    for name in ["bad syntax", "Fetched", "Access", "Attempt", "Snapshot", "BackgroundReader"] {
        assert!(shown.contains(name), "{shown}");
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Caused(&'static str, #[source] Option<Box<Caused>>);

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn the_causes_of_a_failure_are_logged_on_request_and_each_once() {
    for (policy, causes) in [(Policy::new(), ""), (Policy::new().log_causes(true), ": expired")] {
        each(policy, |fixture| {
            let lines = Lines::with("could not download");
            fixture.set(Fetched::new(7, ZERO));
            fixture.script(|_, _| {
                let inner = Caused("TLS", Some(Box::new(Caused("expired", None))));
                Err(Caused("could not download by TLS", Some(Box::new(inner))).into())
            });
            assert_eq!((fixture.read(), fixture.reported(1)), (Ok(7), vec![1]));
            let line = "refreshing u32 (1 in a row): fetch failed: could not download by TLS";
            assert_eq!(lines.text(), format!("{line}{causes}\n"));
        });
    }
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn without_log_failures_only_the_hook_hears_of_failures_timeouts_and_recovery() {
    for (is_on, levels) in [(true, &[Warn, Warn, Info][..]), (false, &[])] {
        let (lines, (failed, failures)) = (Lines::with("hushed"), std::sync::mpsc::channel());
        let slot = Slot::new().with_name("hushed").with_policy(Policy::new().log_failures(is_on));
        let slot = slot.with_fallback(|| 0).on_error(move |_, n| failed.send(n).unwrap());
        assert!(slot.get(|_| Err("down".into())).is_ok());
        let recovered = slot.reload(|_| {
            let hasty = || slot.get_with(Access::new().reload().timeout(ZERO), |_| unreachable!());
            assert!(at_once(1, |_| hasty().is_err())[0]);
            Ok(Fetched::forever(7))
        });
        assert_eq!((*recovered.unwrap(), failures.try_recv()), (7, Ok(1)));
        assert_eq!(lines.levels(), levels);
    }
}
