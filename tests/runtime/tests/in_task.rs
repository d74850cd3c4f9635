//! `in_task` on tokio (both flavours, and paused) and smol: the model test, the stress run, and
//! what only a real runtime shows.

#[path = "../../common/model.rs"]
mod model;
#[path = "../../api/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the model needs only a part")]
mod support;

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use freshslot::{Attempt, Error, Fetched, ManualClock, Policy, Slot};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::{Instant, advance, sleep, timeout};

use self::support::{HOUR, Kind, MINUTE, SECOND};

#[test]
fn it_follows_the_model_on_each_runtime() {
    for spawn in freshslot_runtime_tests::SPAWNERS {
        (0..50).for_each(|seed| model::run(Kind::in_task(spawn), seed));
    }
}

fn paused() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

fn tokios_clock() -> ManualClock {
    let (runtime, start) = (Handle::current(), Instant::now());
    ManualClock::following(move || {
        let _inside = runtime.enter();
        start.elapsed()
    })
}

#[test]
fn a_value_expires_in_paused_time_and_no_timeout_fires_falsely() {
    paused().block_on(async {
        let (slot, mut fetches) = (Slot::new().with_policy(Policy::token()), 0);
        let (token, task) = slot.with_clock(tokios_clock()).in_task(async move |_| {
            sleep(SECOND).await;
            fetches += 1;
            Ok(Fetched::new(fetches, HOUR))
        });
        tokio::spawn(task);
        for expected in 1..=200 {
            assert_eq!(*timeout(2 * SECOND, token.get_async()).await.unwrap().unwrap(), expected);
            advance(HOUR / 2).await;
            assert_eq!(*token.get_async().await.unwrap(), expected);
            advance(2 * HOUR).await;
        }
    });
}

/// It shows the paused time only inside the runtime.
fn tokios_clock_without_a_handle() -> ManualClock {
    let start = Instant::now();
    ManualClock::following(move || start.elapsed())
}

#[test]
fn keep_fresh_follows_paused_time() {
    for clock in [tokios_clock, tokios_clock_without_a_handle] {
        paused().block_on(async {
            let (tell, mut told) = tokio::sync::mpsc::unbounded_channel();
            let (slot, task) = Slot::new().with_clock(clock()).in_task(async move |_| {
                tell.send(Instant::now())?;
                Ok(Fetched::new((), HOUR))
            });
            tokio::spawn(task);
            let (_slot, start) = (slot.keep_fresh(), Instant::now());
            for hours in 0..3 {
                assert_eq!(told.recv().await, Some(start + hours * HOUR));
                advance(HOUR).await;
            }
        });
    }
}

#[test]
fn abandon_after_follows_paused_time() {
    for clock in [tokios_clock, tokios_clock_without_a_handle] {
        paused().block_on(async {
            let policy = Policy::new().abandon_after(HOUR);
            let slot = Slot::<()>::new().with_policy(policy).with_clock(clock());
            let fetcher = async |_: &Attempt<'_, ()>| {
                tokio::spawn(advance(HOUR));
                std::future::pending().await
            };
            assert!(matches!(slot.get_async(fetcher).await, Err(Error::Abandoned)));
        });
    }
}

#[test]
fn a_runtime_that_stops_shuts_the_slot_down() {
    let (runtime, fetches) =
        (Builder::new_multi_thread().build().unwrap(), Arc::new(AtomicU32::new(0)));
    let counter = Arc::clone(&fetches);
    let (slot, task) = Slot::new()
        .in_task(async move |_| Ok(Fetched::new(counter.fetch_add(1, SeqCst), Duration::ZERO)));
    runtime.spawn(task);
    assert_eq!(*slot.get().unwrap(), 0);
    drop(runtime);
    assert_eq!(*slot.get().unwrap(), 0);
    slot.invalidate();
    assert!(matches!(slot.get(), Err(Error::Shutdown)));
    assert_eq!(fetches.load(SeqCst), 1);
}

#[test]
fn an_old_value_is_dropped_inside_the_runtime() {
    struct Connection(mpsc::Sender<bool>);
    impl Drop for Connection {
        fn drop(&mut self) {
            _ = self.0.send(Handle::try_current().is_ok());
        }
    }
    let (runtime, (tell, told)) = (Builder::new_multi_thread().build().unwrap(), mpsc::channel());
    let slot = Slot::new();
    slot.set(Fetched::forever(Connection(tell.clone())));
    let (slot, task) = slot.in_task(async move |_| Ok(Fetched::forever(Connection(tell.clone()))));
    slot.trigger();
    runtime.spawn(task);
    assert_eq!(told.recv_timeout(MINUTE), Ok(true));
}
