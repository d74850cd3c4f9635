//! What is logged, and what is never shown.

use std::fmt;
use std::time::UNIX_EPOCH;

use ::log::Level::{Error, Warn};
use freshslot::{Access, Fetched, Policy, Slot};

use crate::support::log::Lines;
use crate::support::*;

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn a_hidden_failure_is_a_warning_and_from_the_third_an_error() {
    each(Policy::new(), |rig| {
        let cause = format!("hidden by {:?}", rig.kind);
        let lines = Lines::with(&cause);
        rig.script(move |_, _| Err(cause.clone().into()));
        assert!(rig.read().is_err());
        rig.reported(1);
        assert!(lines.levels().is_empty(), "the caller was told");

        rig.set(Fetched::new(7, ZERO));
        for calls in 2..6 {
            assert!(rig.fetches_after(MINUTE));
            rig.reported(calls);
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
