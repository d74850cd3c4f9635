//! Expiry by the host's clocks.

use std::collections::HashSet;
use std::time::{Duration, UNIX_EPOCH};

use freshslot::{Backoff, Cache, Fetched, ManualClock, Policy, Slot, Snapshot};
use wasm_bindgen::prelude::wasm_bindgen;

use crate::support::*;

#[wasm_bindgen]
pub async fn a_value_is_served_until_it_expires() {
    static SLOT: Slot<u32> = Slot::new();
    assert_eq!(*SLOT.get(|attempt| next(attempt, MOMENT)).unwrap(), 1);
    sleep(30).await;
    assert_eq!(*SLOT.get(|attempt| next(attempt, HOUR)).unwrap(), 2);
    sleep(30).await;
    assert_eq!(*SLOT.get(|attempt| next(attempt, HOUR)).unwrap(), 2);
}

#[wasm_bindgen]
pub async fn a_cache_expires_and_evicts() {
    let cache = Cache::<u32, u32>::new(100);
    assert_eq!(*cache.get(&0, |attempt| next(attempt, MOMENT)).unwrap(), 1);
    sleep(30).await;
    assert_eq!(*cache.get(&0, |_| Ok(Fetched::forever(2))).unwrap(), 2);
    for key in 1..1000 {
        let value = cache.get_async(&key, async |_| Ok(Fetched::new(key, HOUR))).await;
        assert_eq!(*value.unwrap(), key);
    }
    assert_eq!(cache.len(), 100);
}

#[wasm_bindgen]
pub fn a_date_goes_by_the_hosts_wall_clock() {
    let (slot, now) = (Slot::new(), UNIX_EPOCH + Duration::from_millis(date_now() as u64));
    slot.set(Fetched::until(1, now + HOUR));
    let remaining = Snapshot::remaining(&slot.peek().unwrap()).unwrap();
    assert!(HOUR / 2 < remaining && remaining <= HOUR, "{remaining:?}");
    assert!(ManualClock::new().now().duration_since(now).unwrap() < HOUR / 2);
}

#[wasm_bindgen]
pub async fn a_suspend_counts_and_a_step_back_does_not() {
    let slot = Slot::new();
    assert_eq!(*slot.get(|attempt| next(attempt, HOUR)).unwrap(), 1);
    // `Date.now` is rounded down, so a step of exactly an hour can end just short of the expiry.
    step_wall_clock(3_601_000);
    assert_eq!(*slot.get(|attempt| next(attempt, MOMENT)).unwrap(), 2);
    step_wall_clock(-7_200_000);
    sleep(30).await;
    assert_eq!(*slot.get(|attempt| next(attempt, HOUR)).unwrap(), 3);
}

fn keeps_time_with_clocks_rounded_to(grain: f64) {
    round_clocks(grain);
    let (slot, start) = (Slot::new(), date_now());
    slot.set(Fetched::forever(1));
    let age = || Snapshot::age(&slot.peek().unwrap()).as_millis() as f64;
    while date_now() < start + 1000.0 * grain {
        age();
    }
    assert!((age() / grain - 1000.0).abs() <= 3.0, "{} ms", age());
}

#[wasm_bindgen]
pub fn clocks_rounded_to_a_millisecond_do_not_run_fast() {
    keeps_time_with_clocks_rounded_to(1.0);
}

#[wasm_bindgen]
pub fn clocks_rounded_to_a_tenth_of_a_second_do_not_run_fast() {
    keeps_time_with_clocks_rounded_to(100.0);
}

#[wasm_bindgen]
pub fn backoff_has_jitter() {
    let pause = |_| {
        let policy = Policy::new().backoff(Backoff::fixed(HOUR).jitter(0.5));
        let slot = Slot::<u32>::new().with_policy(policy).with_clock(ManualClock::new());
        slot.get(|_| Err("down".into())).unwrap_err();
        slot.status().retry_in.unwrap()
    };
    assert!((0..100).map(pause).collect::<HashSet<_>>().len() > 50);
}
