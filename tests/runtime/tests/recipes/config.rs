//! The recipes for a config, and for flags that are patched.

use std::sync::Barrier;
use std::thread;

use freshslot::{ManualClock, Slot, Snapshot};

use crate::shown::patches::{Flags, patch};
use crate::{DAY, MINUTE, Origin};

#[test]
fn after_an_idle_day_the_first_caller_reads_the_file_and_an_outage_keeps_the_last_config() {
    let (file, clock) = (Origin::new("old"), ManualClock::new());
    let config = Slot::new().with_clock(clock.clone());
    assert_eq!(*config.get(file.fetcher()).unwrap(), "old");

    file.serve("new");
    clock.advance(DAY);
    assert_eq!(*config.get(file.fetcher()).unwrap(), "new");

    file.go_down();
    clock.advance(30 * DAY);
    assert_eq!(*config.get(file.fetcher()).unwrap(), "new");
    assert!(config.status().last_error.is_some());
}

#[test]
fn after_an_idle_day_a_background_slot_first_gives_the_old_config() {
    let (file, clock) = (Origin::new("old"), ManualClock::new());
    let config = Slot::new().with_clock(clock.clone()).in_background(file.fetcher());
    assert_eq!(*config.get().unwrap(), "old");

    file.serve("new");
    clock.advance(DAY);
    assert_eq!(*config.get().unwrap(), "old");
}

#[test]
fn a_patch_that_two_threads_apply_is_applied_once_and_none_is_lost() {
    let flags = Slot::new().in_background(Origin::new(Flags::default()).fetcher());
    flags.get().unwrap();
    let start = Barrier::new(2);
    let apply_all = || {
        start.wait();
        (1..=200).for_each(|version| patch(&flags, version, &version.to_string(), true));
    };
    thread::scope(|scope| _ = [scope.spawn(apply_all), scope.spawn(apply_all)]);

    let held = flags.get().unwrap();
    assert_eq!((held.version, held.values.len(), flags.status().fetches), (200, 200, 1));
}

#[test]
fn a_missed_patch_or_a_silent_stream_makes_the_flags_stale() {
    let (server, clock) = (Origin::new(Flags::default()), ManualClock::new());
    let flags = Slot::new().with_clock(clock.clone()).in_background(server.fetcher());
    let held = || flags.peek().map(|held| (held.version, Snapshot::is_stale(&held))).unwrap();
    flags.get().unwrap();

    patch(&flags, 1, "dark", true);
    assert_eq!(held(), (1, false));
    clock.advance(5 * MINUTE);
    assert_eq!(held(), (1, true));

    patch(&flags, 2, "dark", false);
    patch(&flags, 4, "dark", true);
    assert_eq!(held(), (2, true));

    server.go_down();
    assert!(flags.reload().is_err());
    assert!(!flags.get().unwrap().values["dark"]);
}
