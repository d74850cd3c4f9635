//! Async calls and `in_task`, on the host's timers.

use std::cell::Cell;
use std::rc::Rc;

use freshslot::{Access, Cache, Error, Fetched, ManualClock, Policy, Slot};
use wasm_bindgen::prelude::wasm_bindgen;
use wasm_bindgen_futures::spawn_local;

use crate::support::*;

#[wasm_bindgen]
pub async fn tasks_share_one_fetch() {
    static SLOT: Slot<u32> = Slot::new();
    let sum = Rc::new(Cell::new(0));
    for sum in vec![Rc::clone(&sum); 100] {
        spawn_local(async move {
            let value = SLOT.get_async(async |attempt| {
                sleep(5).await;
                next(attempt, HOUR)
            });
            let value = *value.await.unwrap();
            sum.set(sum.get() + value);
        });
    }
    eventually(|| sum.get() >= 100).await;
    assert_eq!((sum.get(), SLOT.status().fetches), (100, 1));
}

#[wasm_bindgen]
pub async fn a_wait_times_out() {
    let (slot, cache) = (Slot::new(), Cache::<u32, u32>::new(1));
    let _fetches = (start(slot.get_async(hang)), start(cache.get_async(&1, hang)));
    // It is longer than one nap of an alarm.
    let access = Access::new().timeout(55 * MOMENT);
    assert!(matches!(slot.get_with_async(access, hang).await, Err(Error::Timeout)));
    let access = Access::new().timeout(MOMENT);
    assert!(matches!(cache.get_with_async(&1, access, hang).await, Err(Error::Timeout)));
}

#[wasm_bindgen]
pub async fn a_fetch_is_abandoned() {
    let slot = Slot::new().with_policy(Policy::new().abandon_after(MOMENT));
    assert!(matches!(slot.get_async(hang).await, Err(Error::Abandoned)));

    let (slot, task) = Slot::new().with_policy(Policy::new().abandon_after(MOMENT)).in_task(hang);
    spawn_local(task);
    assert!(matches!(slot.get_async().await, Err(Error::Abandoned)));
}

/// The host's promises are not `Send`, and nor is this fetcher.
#[wasm_bindgen]
pub async fn a_tasks_fetch_outlives_its_caller() {
    let may_end = Rc::new(Cell::new(false));
    let seen = Rc::clone(&may_end);
    let (slot, task) = Slot::new().in_task(async move |attempt| {
        eventually(|| seen.get()).await;
        next(attempt, HOUR)
    });
    spawn_local(task);
    let answer = slot.get_with_async(Access::new().timeout(MOMENT)).await;
    assert!(matches!(answer, Err(Error::Timeout)));
    may_end.set(true);
    assert_eq!((*slot.get_async().await.unwrap(), *slot.get().unwrap()), (1, 1));
    assert_eq!(slot.status().fetches, 1);
}

#[wasm_bindgen]
pub async fn keep_fresh_needs_no_reader_and_ends_with_the_last_handle() {
    let (slot, task) = Slot::new().in_task(async |attempt| next(attempt, MOMENT));
    let slot = slot.keep_fresh();
    spawn_local(async move { eventually(|| slot.peek().is_some_and(|value| *value >= 5)).await });
    task.await;
}

#[wasm_bindgen]
pub async fn keep_fresh_follows_a_manual_clock() {
    let clock = ManualClock::new();
    let (slot, task) = Slot::new().with_clock(clock.clone()).in_task(async |at| next(at, HOUR));
    let slot = slot.keep_fresh();
    spawn_local(task);
    for fetches in 1..4 {
        eventually(|| slot.status().fetches >= fetches).await;
        sleep(30).await;
        assert_eq!(*slot.peek().unwrap(), fetches as u32);
        clock.advance(HOUR);
    }
}

/// The host's timers may stand still in a suspend.
#[wasm_bindgen]
pub async fn keep_fresh_notices_a_suspend() {
    let (slot, task) = Slot::new().in_task(async |attempt| next(attempt, HOUR));
    let slot = slot.keep_fresh();
    spawn_local(task);
    assert_eq!(*slot.get_async().await.unwrap(), 1);
    sleep(30).await;
    step_wall_clock(3_600_000);
    eventually(|| *slot.peek().unwrap() == 2).await;
}

/// `hosts/node.mjs` fails it unless Node exits with the slot still alive.
#[wasm_bindgen]
pub async fn a_value_that_never_expires_needs_no_timer() {
    let (slot, task) = Slot::new().in_task(async |_| Ok(Fetched::forever(1)));
    let slot = Box::leak(Box::new(slot.keep_fresh()));
    spawn_local(task);
    assert_eq!(*slot.get_async().await.unwrap(), 1);
}
