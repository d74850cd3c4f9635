//! Two ways to test code that reads a global.
//!
//! - [`use_the_static`] takes a lock and calls `reset()`. It needs no change to the program, and
//!   the threads that a test starts see the same slot. The tests run one at a time, in real time.
//! - [`use_own_slot`] gives the test's thread a slot to itself, with a `ManualClock`. The tests run
//!   in parallel and move time by hand, but other threads do not see that slot.

use std::cell::Cell;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use freshslot::{ManualClock, Slot, Snapshot};

use super::File;
use crate::config::{CONFIG, Config, PATH, RECHECK, config, health, new_slot, reload, status};
use crate::start;

type SlotAndPath = (&'static Slot<Config>, &'static Path);

thread_local!(static OWN: Cell<Option<SlotAndPath>> = const { Cell::new(None) });

pub fn slot_and_path() -> SlotAndPath {
    OWN.get().unwrap_or_else(|| (&CONFIG, PATH.get().expect("the test has chosen a slot")))
}

/// The file comes first, so that it is removed before the lock is released.
fn use_the_static() -> (File, MutexGuard<'static, ()>) {
    static LOCK: Mutex<()> = Mutex::new(());
    // One test that fails must not fail the others.
    let (turn, file) = (LOCK.lock().unwrap_or_else(PoisonError::into_inner), File::new("static"));
    PATH.get_or_init(|| file.0.clone());
    CONFIG.reset();
    (file, turn)
}

fn use_own_slot(path: &Path) -> ManualClock {
    let clock = ManualClock::new();
    let slot = Box::leak(Box::new(new_slot().with_clock(clock.clone())));
    OWN.set(Some((slot, Box::leak(path.into()))));
    clock
}

#[test]
fn a_good_file_wins_over_the_default() {
    let test = use_the_static();
    test.0.write("port = 1");
    start(true).unwrap();
    assert_eq!((config().port, config().workers, status().failed_fetches), (1, 4, 0));
}

#[test]
fn a_missing_or_broken_file_stops_the_start_with_its_name_and_the_cause() {
    let test = use_the_static();
    let name = test.0.0.display().to_string();
    let missing = start(false).unwrap_err().to_string();
    assert!(missing.contains(&name) && missing.contains("os error 2"), "{missing}");
    test.0.write("\nport = 70000");
    let broken = start(false).unwrap_err().to_string();
    assert!(
        broken.contains(&name) && broken.contains("line 2") && broken.contains("u16"),
        "{broken}"
    );
    assert_eq!(status().failed_fetches, 2);
}

#[test]
#[cfg(unix)]
fn each_sighup_reports_its_own_result() {
    let (test, (report, reports)) = (use_the_static(), std::sync::mpsc::channel());
    crate::reload_on_sighup(move |line| report.send(line).unwrap()).unwrap();
    let sighup = |text| {
        test.0.write(text);
        signal_hook::low_level::raise(signal_hook::consts::SIGHUP).unwrap();
        (reports.recv().unwrap(), config().port)
    };
    assert_eq!(sighup("port = 1"), ("SIGHUP: reloaded".into(), 1));
    let (line, port) = sighup("port = ");
    assert!(
        line.starts_with("SIGHUP: not reloaded") && line.contains("line 1") && port == 1,
        "{line}"
    );
    assert_eq!(sighup("port = 2"), ("SIGHUP: reloaded".into(), 2));
}

#[test]
fn an_edit_is_taken_and_a_broken_file_is_not() {
    let file = File::new("edited");
    let clock = use_own_slot(&file.0);
    let after = |text| {
        file.write(text);
        clock.advance(RECHECK);
        config()
    };
    let first = after("port = 1");
    assert!(Snapshot::ptr_eq(&first, &after("port = 1 # the same")));
    assert_eq!([after("port = 2").port, after("port = 'two'").port], [2, 2]);
    let line = health(&status());
    assert!(
        line.starts_with("config: read 500.0ms ago, next read in 500.0ms, failing (1 in a row)"),
        "{line}"
    );
    assert_eq!(after("port = 3").port, 3);
    assert_eq!(health(&status()), "config: read 0.0ns ago, next read in 500.0ms");
}

#[test]
fn with_the_flag_the_default_serves_until_the_file_is_good() {
    let file = File::new("late");
    use_own_slot(&file.0);
    start(true).unwrap();
    assert_eq!(*config(), Config::default());
    assert!(health(&status()).starts_with("config: the built-in default"));
    file.write("port = 1");
    assert_eq!((config().port, reload().unwrap().port, config().port), (8080, 1, 1));
}

/// Kubernetes points `..data` at a new directory and removes the old one.
#[test]
#[cfg(unix)]
fn a_swapped_symlink_is_followed_though_size_and_date_are_the_same() {
    use std::fs;
    use std::os::unix::fs::symlink;

    let directory = File::new("mounted");
    let (at, clock) =
        (|name: &str| directory.0.join(name), use_own_slot(&directory.0.join("app.toml")));
    let publish = |version: &str| {
        fs::create_dir_all(at(version)).unwrap();
        let path = at(version).join("app.toml");
        fs::write(&path, format!("port = {version}")).unwrap();
        fs::File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        symlink(version, at("..data_tmp")).unwrap();
        fs::rename(at("..data_tmp"), at("..data")).unwrap();
    };
    publish("1");
    symlink("..data/app.toml", at("app.toml")).unwrap();
    assert_eq!(config().port, 1);
    publish("2");
    fs::remove_dir_all(at("1")).unwrap();
    clock.advance(RECHECK);
    assert_eq!((config().port, status().failed_fetches), (2, 0));
}
