//! What needs a thread says so, and neither panics nor hangs.

use std::fmt::Debug;
use std::io::ErrorKind;
use std::time::Duration;

use freshslot::{Cache, Error, Fetched, FileStore, Json, Layer, MemoryStore, Policy, Slot};
use wasm_bindgen::prelude::wasm_bindgen;
use wasm_bindgen_futures::spawn_local;

use crate::support::*;

const NO_THREAD: &str = "could not start a background thread: operation not supported";
const CANNOT_BLOCK: &str = "this target cannot block; use the async form";

#[track_caller]
fn assert_fails(result: Result<impl Debug, Error>, text: &str) {
    let error = result.unwrap_err().to_string();
    assert!(error.contains(text), "{error}");
}

#[wasm_bindgen]
pub async fn a_background_fetch_fails() {
    let slot = Slot::new().in_background(|attempt| next(attempt, HOUR));
    assert_fails(slot.get(), NO_THREAD);
    assert_fails(slot.get_async().await, NO_THREAD);
    assert!(slot.shutdown_timeout(HOUR));

    let cache = Cache::<u32, u32>::new(10).in_background(|_, attempt| next(attempt, HOUR));
    assert_fails(cache.get(&1), NO_THREAD);
    assert_fails(cache.get_async(&2).await, NO_THREAD);
}

#[wasm_bindgen]
pub async fn keep_fresh_on_a_thread_fails() {
    let slot = Slot::new().in_background(|attempt| next(attempt, HOUR));
    slot.set(Fetched::new(1, MOMENT));
    let slot = slot.keep_fresh();
    eventually(|| slot.status().failed_fetches > 0).await;
    assert!(slot.status().last_error.unwrap().to_string().contains(NO_THREAD));
}

#[wasm_bindgen]
pub async fn a_blocking_call_does_not_wait_for_a_task() {
    let (slot, cache) = (Slot::new(), Cache::<u32, u32>::new(1));
    let fetches = (start(slot.get_async(hang)), start(cache.get_async(&1, hang)));
    assert_fails(slot.get(|attempt| next(attempt, HOUR)), CANNOT_BLOCK);
    assert_fails(cache.get(&1, |attempt| next(attempt, HOUR)), CANNOT_BLOCK);
    drop(fetches);
    assert_eq!(*slot.get(|attempt| next(attempt, HOUR)).unwrap(), 1);

    let (slot, task) = slot.in_task(async |_| Ok(Fetched::forever(2)));
    spawn_local(task);
    slot.invalidate();
    assert_fails(slot.get(), CANNOT_BLOCK);
    eventually(|| slot.get().is_ok_and(|value| *value == 2)).await;
}

#[wasm_bindgen]
pub fn a_call_that_cannot_wait_is_served_what_its_policy_allows_after_an_error() {
    let policy = Policy::new().stale_while_refreshing(Duration::ZERO).stale_if_error(HOUR);
    let slot = Slot::new().with_policy(policy);
    slot.set(Fetched::new(7, Duration::ZERO));
    let _fetch = start(slot.get_async(hang));
    assert_eq!(*slot.get(|attempt| next(attempt, HOUR)).unwrap(), 7);
}

#[wasm_bindgen]
pub async fn a_shutdown_does_not_wait_for_a_task() {
    let (slot, task) = Slot::new().in_task(hang);
    slot.trigger();
    let task = start(task);
    assert!(!slot.shutdown_timeout(HOUR));
    task.await;
    assert!(matches!(slot.get(), Err(Error::Shutdown)));
}

#[wasm_bindgen]
pub fn there_is_no_file_store() {
    assert_eq!(FileStore::open("/tokens").unwrap_err().kind(), ErrorKind::Unsupported);
}

#[wasm_bindgen]
pub async fn a_layers_store_is_always_down() {
    let layer: Layer<u32> = Layer::new(MemoryStore::new(), "test", Json);
    let fetch =
        |layer: &Layer<u32>| Slot::new().get(|at| layer.fetch("key", at, |at| next(at, HOUR)));
    assert_eq!(*fetch(&layer).unwrap(), 1);
    assert_fails(fetch(&layer.clone().rotating()), "a `Layer` needs threads");
    assert!(layer.invalidate("key").is_err() && layer.flush(HOUR).is_err());

    let slot = Slot::new();
    let value =
        slot.get_async(async |at| layer.fetch_async("key", at, async |at| next(at, HOUR)).await);
    assert_eq!(*value.await.unwrap(), 1);
}
