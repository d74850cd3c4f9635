//! The feature `metrics`, against a real recorder.

use std::collections::BTreeMap;
use std::future::pending;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use freshslot::{Access, Cache, Fetched, ManualClock, Policy, Slot};
use futures::FutureExt;
use metrics_util::debugging::{DebugValue, DebuggingRecorder};

const SECOND: Duration = Duration::from_secs(1);

/// What `work` records on this thread, by name and labels. A histogram gives its sum.
fn recorded(work: impl FnOnce()) -> BTreeMap<String, f64> {
    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, work);
    let metrics = recorder.snapshotter().snapshot().into_vec().into_iter();
    let metrics = metrics.map(|(key, _, _, value)| {
        let labels: Vec<_> =
            key.key().labels().map(|l| format!("{}={}", l.key(), l.value())).collect();
        let value = match value {
            DebugValue::Counter(count) => count as f64,
            DebugValue::Gauge(value) => value.into_inner(),
            DebugValue::Histogram(samples) => samples.iter().map(|it| it.into_inner()).sum(),
        };
        (format!("{}{{{}}}", key.key().name(), labels.join(",")), value)
    });
    metrics.collect()
}

fn now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

#[test]
fn each_fetch_counts_once_under_its_outcome() {
    let (clock, before) = (ManualClock::new(), now());
    let slot = Slot::new().with_name("token").with_clock(clock.clone());
    let slot = slot.with_policy(Policy::new().abandon_after(10 * SECOND));
    let fetch = |takes, result| {
        slot.expire();
        _ = slot.get(|_| {
            clock.advance(takes * SECOND);
            result
        });
    };
    let mut metrics = recorded(|| {
        let mut hung = Box::pin(slot.get_async(async |_| pending().await));
        assert!((&mut hung).now_or_never().is_none());
        assert!(slot.get_with(Access::new().timeout(SECOND / 100), |_| unreachable!()).is_err());
        drop(hung);

        fetch(1, Ok(Fetched::forever(1)));
        fetch(2, Ok(Fetched::forever(2)));
        fetch(3, Ok(Fetched::unchanged(SECOND)));
        fetch(4, Err("down".into()));
        fetch(60, Ok(Fetched::forever(3)));
        slot.expire();
        _ = slot.get(|_| {
            slot.set(Fetched::forever(4));
            Ok(Fetched::forever(5))
        });
    });
    let success = metrics.remove("freshslot_last_success_timestamp_seconds{name=token}").unwrap();
    assert!((before..=now()).contains(&success));
    let expected = [
        ("freshslot_fetch_duration_seconds{name=token}", 20.0),
        ("freshslot_fetches_total{name=token,outcome=abandoned}", 1.0),
        ("freshslot_fetches_total{name=token,outcome=cancelled}", 1.0),
        ("freshslot_fetches_total{name=token,outcome=dropped}", 1.0),
        ("freshslot_fetches_total{name=token,outcome=error}", 1.0),
        ("freshslot_fetches_total{name=token,outcome=ok}", 2.0),
        ("freshslot_fetches_total{name=token,outcome=unchanged}", 1.0),
        ("freshslot_waits_total{name=token}", 1.0),
    ];
    assert_eq!(metrics, expected.map(|(name, value)| (name.to_owned(), value)).into());
}

#[test]
fn evictions_count_by_cause_and_a_hit_records_nothing() {
    let cache = Cache::<u8, u32>::new(1);
    let metrics = recorded(|| {
        [1, 1, 2, 3].into_iter().for_each(|key| cache.set(key, Fetched::forever(7)));
        cache.invalidate(&3);
    });
    let expected =
        [("capacity", 2.0), ("invalidated", 1.0), ("replaced", 1.0)].map(|(cause, count)| {
            (format!("freshslot_evictions_total{{name=u32,cause={cause}}}"), count)
        });
    assert_eq!(metrics, expected.into());

    cache.set(1, Fetched::new(7, 3600 * SECOND));
    assert!(recorded(|| assert!(cache.get(&1, |_| unreachable!()).is_ok())).is_empty());
}

#[test]
#[cfg(unix)]
fn a_request_to_a_store_counts_only_if_it_fails() {
    use freshslot::{FileStore, Json, Layer};

    let path = format!("{}/metrics-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let layer = Layer::new(FileStore::open(&path).unwrap(), "test", Json);
    let errors = || {
        let slot = Slot::new().with_name("token");
        let read = || slot.get(|attempt| layer.fetch("key", attempt, |_| Ok(Fetched::forever(1))));
        recorded(|| assert!(read().is_ok())).remove("freshslot_store_errors_total{name=token}")
    };
    assert_eq!(errors(), None);
    std::fs::remove_dir_all(&path).unwrap();
    std::fs::write(&path, "no longer a directory").unwrap();
    assert_eq!(errors(), Some(1.0));
    std::fs::remove_file(&path).unwrap();
}
