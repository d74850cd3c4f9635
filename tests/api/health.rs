//! What `status` shows, and how `keep_fresh` deals with fetches that fail or hang.

use std::sync::{Mutex, mpsc};

use ::log::Level::Warn;
use freshslot::{Access, BackgroundSlot, Fetched, ManualClock, Policy, Slot};

use crate::support::log::Lines;
use crate::support::*;

#[test]
fn one_status_follows_a_value_through_a_refresh_that_fails() {
    each(Policy::new().refresh_early(10 * SECOND), |fixture| {
        let row = || {
            let status = fixture.status();
            assert_eq!((status.name, status.is_fallback), ("u32", false));
            [status.age, status.remaining, status.refresh_in, status.refreshing_for]
                .map(|time| time.map(|time| time.as_secs()))
        };
        assert_eq!(row(), [None, None, Some(0), None]);
        fixture.set(Fetched::new(7, MINUTE));
        fixture.clock.advance(20 * SECOND);
        assert_eq!(row(), [Some(20), Some(40), Some(30), None]);
        fixture.clock.advance(35 * SECOND);
        assert_eq!(row(), [Some(55), Some(5), Some(0), None]);

        let running = fixture.hold_fetch();
        fixture.clock.advance(15 * SECOND);
        assert_eq!(row(), [Some(70), Some(0), None, Some(15)]);
        _ = running.end(Err("down".into()));
        assert_eq!(row(), [Some(70), Some(0), Some(5), None]);
        fixture.set(Fetched::forever(8));
        assert_eq!(row(), [Some(0), None, None, None]);
    });
}

#[test]
fn no_refresh_is_to_come_after_a_shutdown() {
    each_background(Policy::new(), |fixture| {
        fixture.shutdown();
        assert_eq!(fixture.status().refresh_in, None);
    });
}

/// Runs `test` on a `keep_fresh` slot with threads, and on one with a task. Each fetch gives the
/// next outcome that the test sends.
fn each_kept(
    name: &'static str,
    test: impl Fn(BackgroundSlot<u32>, &ManualClock, mpsc::Sender<Outcome>) + Send,
) {
    let clock = ManualClock::new();
    let new = || {
        let slot = Slot::new().with_name(name).with_clock(clock.clone());
        slot.set(Fetched::forever(7));
        slot
    };
    let (send, outcomes) = mpsc::channel();
    let outcomes = Mutex::new(outcomes);
    test(new().in_background(move |_| outcomes.lock().unwrap().recv()?).keep_fresh(), &clock, send);

    #[cfg(feature = "async")]
    {
        let (send, outcomes) = mpsc::channel();
        // The fetch does not wake its task, so one that finds no outcome hangs.
        let (slot, task) = new().in_task(async move |_| match outcomes.try_recv() {
            Ok(outcome) => outcome,
            Err(_) => std::future::pending().await,
        });
        std::thread::scope(|scope| {
            scope.spawn(move || test(slot.keep_fresh(), &clock, send));
            pollster::block_on(task);
        });
    }
}

#[test]
fn keep_fresh_retries_a_failed_fetch_though_the_value_is_fresh() {
    each_kept("retried", |slot, clock, send| {
        for outcome in [Err("a typo".into()), Err("again".into()), Ok(Fetched::forever(8))] {
            send.send(outcome).unwrap();
        }
        assert!(slot.get_with(Access::new().max_age(ZERO)).is_err());
        for failures in [1, 2] {
            eventually(|| slot.status().consecutive_failures == failures);
            assert_eq!(slot.status().refresh_in, Some(5 * SECOND));
            clock.advance(5 * SECOND);
        }
        eventually(|| slot.peek().as_deref() == Some(&8));
        assert_eq!((slot.status().fetches, slot.status().refresh_in), (3, None));
    });
}

#[test]
#[cfg_attr(not(feature = "log"), ignore = "needs the feature `log`")]
fn keep_fresh_warns_once_of_a_fetch_that_hangs() {
    each_kept("hung poll", |slot, clock, _send| {
        let lines = Lines::with("hung poll");
        slot.trigger();
        eventually(|| slot.status().refreshing_for.is_some());
        clock.advance(MINUTE);
        eventually(|| lines.levels() == [Warn]);
        assert_eq!(lines.text(), "refreshing hung poll has taken 60 s so far, and may be hung\n");

        clock.advance(24 * HOUR);
        // This looks for a slow fetch at once, as the alarm would.
        let slot = slot.keep_fresh();
        assert_eq!(slot.status().refreshing_for, Some(24 * HOUR + MINUTE));
        assert_eq!(lines.levels(), [Warn]);
        slot.shutdown();
    });
}
