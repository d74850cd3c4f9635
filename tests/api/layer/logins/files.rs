//! On `FileStore`. Each process opens the directory for itself, so they share nothing else.

#![cfg_attr(not(target_os = "linux"), allow(unused_imports))]

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader};
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, thread};

use freshslot::{Access, Error, Fetched, FileStore, Json, Layer, Slot};

use super::{Issuer, assert_is_refused, blocking_and_async, log_in};
use crate::layer::directory::Directory;
use crate::layer::on_files::STEM;
use crate::layer::{layer, peer};
use crate::support::*;

fn rotating(directory: &Directory) -> Layer<u32> {
    layer(&directory.store()).rotating()
}

/// A store does not use a directory that others may write to.
#[cfg(unix)]
fn set_down(directory: &Directory, is_down: bool) {
    let mode = if is_down { 0o777 } else { 0o700 };
    fs::set_permissions(&directory.0, Permissions::from_mode(mode)).unwrap();
}

/// While a directory stands where its temporary file goes, the test's key can be read but not
/// written, even by root.
fn obstacle(directory: &Directory) -> PathBuf {
    directory.0.join(format!("{}.tmp", &STEM[..2]))
}

#[test]
fn a_run_that_finds_its_store_read_only_spends_nothing() {
    blocking_and_async(|| {
        let (directory, issuer) = (Directory::new(), Issuer::default());
        log_in(&rotating(&directory), 1);
        fs::create_dir(obstacle(&directory)).unwrap();
        let layer = rotating(&directory);
        assert_is_refused(&issuer.process(&layer));
        layer.flush(ZERO).unwrap();

        fs::remove_dir(obstacle(&directory)).unwrap();
        assert_eq!(
            (issuer.process(&rotating(&directory)).read(), issuer.spent()),
            (Ok(2), vec![1])
        );
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_disk_that_fills_during_a_fetch_keeps_the_lease_until_the_value_is_stored() {
    use crate::layer::on_files::limit_file_size;

    process::alone(|| {
        blocking_and_async(|| {
            let (directory, issuer) = (Directory::new(), Issuer::default());
            let (holder, other) = (rotating(&directory), issuer.process(&rotating(&directory)));
            log_in(&holder, 1);
            assert_eq!(issuer.process_with(&holder, || limit_file_size(0)).read(), Ok(2));
            let error = holder.clone().flush(SECOND / 20).unwrap_err().to_string();
            assert!(
                error.starts_with("1 value is not stored after 50ms: the file store"),
                "{error}"
            );
            assert!(matches!(other.get_with(Access::new().timeout(ZERO)), Err(Error::Timeout)));
            assert_is_refused(&issuer.process(&holder));

            limit_file_size(libc::RLIM_INFINITY);
            holder.flush(MINUTE).unwrap();
            assert_eq!((other.read(), issuer.spent()), (Ok(3), vec![1, 2]));
        });
    });
}
crate::ignored_unless!(
    target_os = "linux",
    a_disk_that_fills_during_a_fetch_keeps_the_lease_until_the_value_is_stored,
    "needs `setrlimit`"
);

#[test]
fn a_write_that_failed_is_tried_again_unless_the_fleet_has_moved_on() {
    type Change = fn(&Layer<u32>);
    let changes: [(Change, _); 3] = [
        (|_| (), Ok(2)),
        (|layer| log_in(layer, 10), Ok(10)),
        (|layer| layer.invalidate("key").unwrap(), Err("fetch failed: none".to_owned())),
    ];
    for (change, stored) in changes {
        blocking_and_async(|| {
            let (directory, issuer) = (Directory::new(), Issuer::default());
            let [holder, other] = [(); 2].map(|()| layer(&directory.store()));
            log_in(&other, 1);
            let (theirs, path) = (other.clone(), obstacle(&directory));
            let meanwhile = move || {
                change(&theirs);
                fs::create_dir(&path).unwrap();
            };
            assert_eq!(issuer.process_with(&holder, meanwhile).read(), Ok(2));
            fs::remove_dir(obstacle(&directory)).unwrap();

            // Asks for the record, even an expired one, and writes nothing.
            let read = || {
                let fetch = |at: &freshslot::Attempt<'_, u32>| {
                    other.fetch("key", at, |_| Err("none".into()))
                };
                Slot::new().get(fetch).map(|value| *value).map_err(|error| error.to_string())
            };
            if stored == Ok(2) {
                drop(holder);
                eventually(|| read() == stored);
            } else {
                holder.flush(MINUTE).unwrap();
                assert_eq!(read(), stored);
            }
        });
    }
}

#[test]
#[cfg(unix)]
fn flush_stores_a_value_that_was_fetched_with_the_store_down() {
    let directory = Directory::new();
    let [ours, theirs] = [(); 2].map(|()| layer(&directory.store()));
    set_down(&directory, true);
    assert_eq!(peer(&ours, 1).read(), Ok(1));
    assert!(ours.flush(SECOND / 50).is_err());
    set_down(&directory, false);
    ours.flush(MINUTE).unwrap();
    assert_eq!(peer(&theirs, 2).read(), Ok(1));
}
crate::ignored_unless!(
    unix,
    flush_stores_a_value_that_was_fetched_with_the_store_down,
    "needs file modes"
);

#[test]
#[cfg(unix)]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn the_values_that_wait_for_a_store_are_bounded_and_flush_tells_of_those_that_went() {
    let (directory, value) = (Directory::new(), "x".repeat(1 << 20));
    let layer: Layer<String> = Layer::new(directory.store(), "test", Json);
    let fetches = AtomicU32::new(0);
    let read = |key: u32| {
        let fetch = |_: &freshslot::Attempt<'_, String>| {
            fetches.fetch_add(1, SeqCst);
            Ok(Fetched::forever(value.clone()))
        };
        Slot::new().get(|at| layer.fetch(key.to_string(), at, fetch)).unwrap();
    };
    set_down(&directory, true);
    (0..17).for_each(read);
    set_down(&directory, false);
    assert!(layer.flush(MINUTE).unwrap_err().to_string().contains("too many waited"));
    layer.flush(ZERO).unwrap();
    let fetches_anew = |key| {
        fetches.load(SeqCst) < {
            read(key);
            fetches.load(SeqCst)
        }
    };
    assert_eq!([0, 16].map(fetches_anew), [true, false]);
}
crate::ignored_unless!(
    unix,
    the_values_that_wait_for_a_store_are_bounded_and_flush_tells_of_those_that_went,
    "needs file modes"
);

#[test]
#[cfg(unix)]
fn a_logout_that_a_process_has_seen_holds_while_the_store_is_down() {
    for is_its_own in [false, true] {
        blocking_and_async(|| {
            let (directory, issuer) = (Directory::new(), Issuer::default());
            let [ours, theirs] = [(); 2].map(|()| layer(&directory.store()));
            let daemon = issuer.process(&ours);
            log_in(&theirs, 1);
            assert_eq!(daemon.read(), Ok(2));
            (if is_its_own { &ours } else { &theirs }).invalidate("key").unwrap();
            assert!(is_its_own || daemon.read().is_err());
            for is_down in [true, false] {
                set_down(&directory, is_down);
                assert_eq!(daemon.read(), Err("fetch failed: logged out".into()));
            }
            assert_eq!(issuer.spent(), [1]);
        });
    }
}
crate::ignored_unless!(
    unix,
    a_logout_that_a_process_has_seen_holds_while_the_store_is_down,
    "needs file modes"
);

#[test]
#[cfg(unix)]
fn what_a_process_fetched_while_cut_off_undoes_no_logout_and_replaces_no_login() {
    for (logs_out, logs_in) in [(true, false), (true, true), (false, true)] {
        blocking_and_async(|| {
            let (directory, issuer) = (Directory::new(), Issuer::default());
            let [ours, theirs] = [(); 2].map(|()| layer(&directory.store()));
            let daemon = issuer.process(&ours);
            log_in(&theirs, 1);
            assert_eq!(daemon.read(), Ok(2));
            logs_out.then(|| theirs.invalidate("key").unwrap());
            logs_in.then(|| log_in(&theirs, 10));

            set_down(&directory, true);
            assert_eq!([daemon.read(), daemon.read()], [Ok(3), Ok(4)]);
            set_down(&directory, false);
            ours.flush(MINUTE).unwrap();
            let reads = [daemon.read().ok(), issuer.process(&theirs).read().ok()];
            assert_eq!(reads, [11, 12].map(|token| logs_in.then_some(token)));
        });
    }
}
crate::ignored_unless!(
    unix,
    what_a_process_fetched_while_cut_off_undoes_no_logout_and_replaces_no_login,
    "needs file modes"
);

#[test]
fn a_login_and_a_logout_are_kept_for_good_unless_there_is_a_grace() {
    let directory = Directory::new();
    let never_expires = |extension: &str| {
        fs::read(directory.0.join(format!("{STEM}.{extension}"))).unwrap()[4..12] == [0xff; 8]
    };
    for (layer, for_good) in
        [(rotating(&directory).grace(HOUR), false), (rotating(&directory), true)]
    {
        log_in(&layer, 1);
        assert_eq!(never_expires("record"), for_good);
        assert_eq!(
            (Issuer::default().process(&layer).read(), never_expires("record")),
            (Ok(2), for_good)
        );
        layer.invalidate("key").unwrap();
        assert_eq!(never_expires("invalidated"), for_good);
    }
}

#[test]
#[cfg(unix)]
fn a_holder_that_is_stopped_keeps_its_lease_and_one_that_dies_does_not() {
    let hold = || {
        let store = FileStore::open(env::var_os("LOGINS_DIRECTORY")?).unwrap();
        let wait_for_the_test = || {
            println!("holding");
            io::stdin().read_line(&mut String::new()).unwrap();
        };
        let layer = layer(&store).lease(SECOND / 50).rotating();
        Issuer::default().process_with(&layer, wait_for_the_test).read().ok()
    };
    if hold().is_some() {
        return;
    }
    for (last_signal, next) in [(libc::SIGCONT, 3), (libc::SIGKILL, 2)] {
        let directory = Directory::new();
        let other = Issuer::default().process(&rotating(&directory));
        log_in(&rotating(&directory), 1);
        let mut command = this_test_again(&hold);
        command.env("LOGINS_DIRECTORY", &directory.0).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with("holding")));
        // SAFETY: the child has not been waited for, so the id is still its own.
        let signal = |signal| assert_eq!(unsafe { libc::kill(child.id() as _, signal) }, 0);

        signal(libc::SIGSTOP);
        thread::sleep(SECOND / 10);
        let while_stopped = other.get_with(Access::new().timeout(SECOND / 10));
        signal(last_signal);
        child.wait().unwrap();
        assert!(matches!(while_stopped, Err(Error::Timeout)));
        assert_eq!(other.read(), Ok(next));
    }
}
crate::ignored_unless!(
    unix,
    a_holder_that_is_stopped_keeps_its_lease_and_one_that_dies_does_not,
    "needs `SIGSTOP`"
);

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn flush_makes_the_write_itself_if_no_thread_can_start() {
    super::without_threads(|| {
        let (directory, issuer) = (Directory::new(), Issuer::default());
        let (holder, path) = (rotating(&directory), obstacle(&directory));
        log_in(&holder, 1);
        assert_eq!(
            issuer.process_with(&holder, move || fs::create_dir(&path).unwrap()).read(),
            Ok(2)
        );
        let error = holder.flush(SECOND / 2).unwrap_err().to_string();
        assert!(error.contains("the file store"), "{error}");

        fs::remove_dir(obstacle(&directory)).unwrap();
        holder.flush(MINUTE).unwrap();
        assert_eq!(
            (issuer.process(&rotating(&directory)).read(), issuer.spent()),
            (Ok(3), vec![1, 2])
        );
    });
}

#[test]
#[cfg_attr(windows, ignore = "under Wine, the next run does not always end in a timeout")]
fn a_discard_that_fails_keeps_the_lease_and_is_made_by_flush() {
    blocking_and_async(|| {
        let (directory, issuer) = (Directory::new(), Issuer::default());
        let (holder, path) = (rotating(&directory), obstacle(&directory));
        log_in(&holder, 1);
        let refused = peer(&holder, 0);
        crate::layer::connect_with_attempt(&refused, &holder, move |attempt| {
            fs::create_dir(&path)?;
            attempt.discard_previous();
            Err("invalid_grant".into())
        });
        assert!(refused.read().is_err() && holder.flush(ZERO).is_err());
        let next_run = issuer.process(&rotating(&directory));
        assert!(matches!(next_run.get_with(Access::new().timeout(ZERO)), Err(Error::Timeout)));

        fs::remove_dir(obstacle(&directory)).unwrap();
        holder.flush(MINUTE).unwrap();
        assert_eq!(
            (next_run.read(), issuer.spent()),
            (Err("fetch failed: logged out".into()), vec![])
        );
    });
}

#[test]
fn a_discard_does_not_cost_the_successor_that_waits_for_the_store() {
    let (directory, issuer) = (Directory::new(), Issuer::default());
    let holder = rotating(&directory).lease(SECOND / 2).renew_lease(SECOND / 2);
    log_in(&holder, 1);
    // It gets the lease when the first fetch has outlasted that, and sends the same token.
    let (second, path) = (peer(&holder, 0), obstacle(&directory));
    crate::layer::connect_with_attempt(&second, &holder, move |attempt| {
        fs::create_dir(&path)?;
        attempt.discard_previous();
        Err("invalid_grant".into())
    });
    let first = issuer.process_with(&holder, move || {
        assert!(second.read().unwrap_err().ends_with("invalid_grant"))
    });
    assert_eq!(first.read(), Ok(2));

    fs::remove_dir(obstacle(&directory)).unwrap();
    holder.flush(MINUTE).unwrap();
    assert_eq!(issuer.process(&rotating(&directory)).read(), Ok(3));
}
