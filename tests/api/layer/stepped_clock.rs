//! The wall clock of the test's own process steps, and that of Redis does not.

use std::process::Command;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, fs, process, thread};

use freshslot::{Access, Backoff, BoxError, Fetched, Layer, Policy, Slot, Snapshot};

use super::server::Server;
use super::{layer, peer};
use crate::support::*;

const DAY: i64 = 24 * 3600;

/// A library that adds `seconds_ahead` to each reading of the wall clock.
const LIBRARY: &str = "
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
_Atomic long long seconds_ahead;
int clock_gettime(clockid_t id, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, id, now);
    if (id == CLOCK_REALTIME || id == CLOCK_REALTIME_COARSE) now->tv_sec += seconds_ahead;
    return result;
}
time_t time(time_t *place) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    return place ? *place = now.tv_sec : now.tv_sec;
}";

fn seconds_ahead() -> Option<&'static AtomicI64> {
    // SAFETY: the name ends in a zero, and only the library has that symbol, as an atomic of 64
    // bits.
    unsafe {
        libc::dlsym(libc::RTLD_DEFAULT, c"seconds_ahead".as_ptr()).cast::<AtomicI64>().as_ref()
    }
}

/// Runs `test` in a process that has the library, twice. It gets an empty server and a function
/// that steps the clock by a day: forward the first time, and back the second.
fn with_each_step(test: impl Fn(Layer<u32>, &dyn Fn())) {
    if let Some(ahead) = seconds_ahead() {
        for step in [DAY, -DAY] {
            // The pause keeps what comes before and after the step apart by more than a round trip.
            test(layer(&Server::start(&[]).store()), &|| {
                thread::sleep(SECOND / 10);
                ahead.fetch_add(step, SeqCst);
            });
        }
        return;
    }
    let name =
        format!("clock-{}-{:?}", process::id(), thread::current().id()).replace(['(', ')'], "");
    let [source, library] =
        ["c", "so"].map(|end| format!("{}/{name}.{end}", env!("CARGO_TARGET_TMPDIR")));
    fs::write(&source, LIBRARY).unwrap();
    let built = Command::new("cc").args(["-shared", "-fPIC", &source, "-o", &library]).status();
    assert!(built.expect("cc is installed").success() && env::var_os("TEST_STEPS").is_none());
    let output = this_test_again(&test).env("LD_PRELOAD", &library).env("TEST_STEPS", "1").output();
    _ = [source, library].map(fs::remove_file);
    let output = output.unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains(" 1 passed"), "{out}{err}");
}

fn read(
    slot: &Slot<u32>,
    layer: &Layer<u32>,
    fetch: impl FnOnce(Option<u32>) -> Outcome,
) -> Option<u32> {
    let value = slot.get(|at| layer.fetch("key", at, |at| fetch(at.previous().copied())));
    value.ok().map(|value| *value)
}

#[test]
#[ignore = "needs redis-server"]
fn a_step_during_a_fetch_that_fails_pauses_the_fleet_for_the_backoff() {
    with_each_step(|layer, step| {
        let layer = layer.share_pauses();
        let slot = Slot::new().with_policy(Policy::new().backoff(Backoff::fixed(HOUR)));
        let fail = |_| {
            step();
            Err(BoxError::from("down"))
        };
        assert_eq!(read(&slot, &layer, fail), None);
        let other = peer(&layer, 1);
        assert!(other.read().is_err());
        assert!((HOUR - MINUTE..=HOUR).contains(&other.status().retry_in.unwrap()));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_step_during_a_fetch_leaves_its_record_the_whole_lifetime() {
    with_each_step(|layer, step| {
        for policy in [Policy::new(), Policy::new().ttl_from_start(true)] {
            layer.invalidate("key").unwrap();
            let fetch = |_| {
                step();
                Ok(Fetched::new(1, HOUR))
            };
            assert_eq!(read(&Slot::new().with_policy(policy), &layer, fetch), Some(1));
            let value = peer(&layer, 2).get().unwrap();
            assert_eq!(*value, 1);
            assert!((HOUR - MINUTE..=HOUR).contains(&Snapshot::remaining(&value).unwrap()));
        }
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_step_keeps_the_order_of_a_slots_own_change_and_a_record() {
    with_each_step(|layer, step| {
        let changes: [fn(&Slot<u32>); 3] =
            [Slot::invalidate, Slot::expire, |slot| slot.set(Fetched::new(7, ZERO))];
        for (change, record_is_newer) in changes.iter().flat_map(|it| [(it, false), (it, true)]) {
            let slot = Slot::new();
            layer.set("key", Fetched::forever(1)).unwrap();
            change(&slot);
            if record_is_newer {
                thread::sleep(SECOND / 2);
                layer.set("key", Fetched::forever(2)).unwrap();
            }
            step();
            let expected = if record_is_newer { 2 } else { 3 };
            assert_eq!(read(&slot, &layer, |_| Ok(Fetched::forever(3))), Some(expected));
        }
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_step_makes_no_record_newer_than_a_call_and_no_logout_newer_than_a_set() {
    with_each_step(|layer, step| {
        let slot = Slot::new();
        layer.set("key", Fetched::forever(1)).unwrap();
        let value = slot.get_with(Access::new().max_age(ZERO), |attempt| {
            step();
            layer.fetch("key", attempt, |_| Ok(Fetched::forever(2)))
        });
        assert_eq!(*value.unwrap(), 2);

        layer.invalidate("key").unwrap();
        slot.set(Fetched::new(7, ZERO));
        step();
        assert_eq!(
            read(&slot, &layer, |previous| Ok(Fetched::forever(previous.unwrap_or(0) + 1))),
            Some(8)
        );
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_step_ends_no_lease_whose_renewals_have_a_limit() {
    with_each_step(|layer, step| {
        let layer = layer.rotating().lease(SECOND).renew_lease(HOUR);
        let slot = Slot::new().with_policy(Policy::new().abandon_after(HOUR));
        read(&slot, &layer, |_| {
            step();
            let rival = peer(&layer, 2).get_with(Access::new().timeout(3 * SECOND));
            assert!(matches!(rival, Err(freshslot::Error::Timeout)));
            Ok(Fetched::forever(1))
        });
        assert_eq!(peer(&layer, 3).read(), Ok(1));
    });
}
