//! When the origin fails: shared pauses and stale records. And what becomes of a rejected value.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use freshslot::{Access, Backoff, Fetched, Layer, Policy, Snapshot, Store};

use super::each_with;
use crate::layer::{connect, connect_with, connect_with_attempt, layer, peer, peer_with};
use crate::support::*;

fn fail_with_retry_after(fixture: &Fixture, layer: &Layer<u32>, pause: Duration) {
    connect_with_attempt(fixture, layer, move |attempt| {
        attempt.retry_after(pause);
        Err("s3cr3t is down".into())
    });
}

/// Stores a record of `value` that has just expired.
fn store_expired_record(layer: &Layer<u32>, value: u32) {
    let fixture = peer(layer, 0);
    connect_with(&fixture, layer, move |_| Ok(Fetched::new(value, ZERO)));
    assert_eq!(fixture.read_with(Access::new().max_age(ZERO)), Ok(value));
}

on_every_store! {
    fn no_process_calls_an_origin_that_asked_one_for_quiet(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            let (layer, first) = (layer.clone().share_pauses(), peer(&layer, 0));
            fail_with_retry_after(&first, &layer, HOUR);
            assert!(first.read().unwrap_err().ends_with("is down"));

            connect(&fixture, &layer, 1);
            let error = fixture.read().unwrap_err();
            assert!(error.contains("the fleet has paused") && !error.contains("s3cr3t"), "{error}");
            assert!((HOUR - MINUTE..=HOUR).contains(&fixture.status().retry_in.unwrap()));
            assert!(!fixture.fetches_after(HOUR - MINUTE));

            let holding = peer(&layer, 2);
            holding.set(Fetched::new(7, ZERO));
            assert_eq!((holding.read(), holding.held()), (Ok(7), Some(7)));
        });
    }

    fn a_pause_is_shared_only_between_layers_that_ask_for_that(store) {
        for (failing, reading) in [(false, true), (true, false)] {
            let plain = layer(store);
            let shares = |on| if on { plain.clone().share_pauses() } else { plain.clone() };
            let first = peer(&plain, 0);
            fail_with_retry_after(&first, &shares(failing), HOUR);
            assert!(first.read().is_err());
            assert_eq!(peer(&shares(reading), 1).read(), Ok(1));
            plain.invalidate("key").unwrap();
        }
    }

    fn the_backoff_grows_with_the_fleets_failures_until_a_fetch_works(store) {
        let layer = layer(store).share_pauses();
        let policy = Policy::new().backoff(Backoff::custom(|n| if n < 3 { ZERO } else { HOUR }));
        let counts = Arc::new(Mutex::new(Vec::new()));
        let fail = || {
            let (fixture, counts) = (peer_with(policy), Arc::clone(&counts));
            connect_with_attempt(&fixture, &layer, move |attempt| {
                counts.lock().unwrap().push(attempt.failures());
                Err("down".into())
            });
            fixture.read_with(Access::new().max_age(ZERO)).unwrap_err()
        };
        (0..2).for_each(|_| assert!(fail().ends_with("down")));
        store_expired_record(&layer, 1);
        (0..3).for_each(|_| assert!(fail().ends_with("down")));
        assert!(fail().contains("(3 in a row)"));
        assert_eq!(*counts.lock().unwrap(), [0, 1, 0, 1, 2]);
    }

    fn a_pause_ends_by_itself_or_by_set_but_not_by_invalidate(store) {
        let (layer, policy) = (layer(store).share_pauses(), Policy::new().backoff(Backoff::fixed(ZERO)));
        let (forced, first) = (Access::new().max_age(ZERO), peer_with(policy));
        fail_with_retry_after(&first, &layer, SECOND / 20);
        assert!(first.read().is_err());
        thread::sleep(SECOND / 10);
        assert_eq!(peer(&layer, 1).read(), Ok(1));

        let second = peer_with(policy);
        fail_with_retry_after(&second, &layer, Duration::MAX);
        assert!(second.read_with(forced).is_err());
        assert_eq!(peer(&layer, 2).read(), Ok(1), "a record is served during a pause");
        layer.invalidate("key").unwrap();
        assert!(peer(&layer, 3).read().unwrap_err().contains("paused"));
        layer.set("key", Fetched::forever(4)).unwrap();
        assert_eq!(peer(&layer, 5).read_with(forced), Ok(5));
    }

    fn a_shared_backoff_ends_when_the_value_does(store) {
        let layer = layer(store).share_pauses();
        let fixture = peer_with(Policy::new().stale_if_error(SECOND / 20).backoff(Backoff::fixed(HOUR)));
        fixture.set(Fetched::new(1, ZERO));
        fail_with_retry_after(&fixture, &layer, ZERO);
        assert_eq!(fixture.read(), Ok(1));
        thread::sleep(SECOND / 10);
        assert_eq!(peer(&layer, 2).read(), Ok(2));
    }

    fn a_process_that_starts_during_an_outage_serves_the_expired_record(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            store_expired_record(&layer, 1);
            connect_with(&fixture, &layer, |_| Err("down".into()));
            let value = fixture.get().unwrap();
            assert_eq!((*value, Snapshot::is_stale(&value), fixture.reported(1)), (1, true, vec![1]));
            let status = fixture.status();
            assert_eq!((status.failed_fetches, status.consecutive_failures), (1, 1));
            assert_eq!(status.last_error.unwrap().to_string(), "fetch failed: down");

            fixture.assert_next_fetch_in(5 * SECOND);
            assert_eq!((fixture.read(), fixture.reported(2)), (Ok(1), vec![1, 2]));
            connect(&fixture, &layer, 2);
            assert!(fixture.fetches_after(5 * SECOND));
            assert_eq!(fixture.held(), Some(2));
        });
    }

    fn the_expired_record_does_not_replace_a_value_that_was_set_meanwhile(store) {
        let (layer, slot) = (layer(store), freshslot::Slot::new());
        store_expired_record(&layer, 1);
        let answer = slot.get(|attempt| {
            crate::layer::Caller::current().fetch(&layer, attempt, |_| {
                slot.set(Fetched::forever(2));
                Err("down".into())
            })
        });
        assert_eq!((*answer.unwrap(), *slot.peek().unwrap()), (2, 2));
    }

    fn the_expired_record_is_served_during_a_shared_pause(store) {
        let (layer, first) = (layer(store).share_pauses(), peer_with(Policy::token()));
        store_expired_record(&layer, 1);
        fail_with_retry_after(&first, &layer, HOUR);
        assert!(first.read().is_err());
        assert_eq!(peer(&layer, 2).read(), Ok(1));
    }

    fn an_expired_record_is_not_served_against_the_policy_a_rule_or_a_withdrawal(store) {
        let layer = layer(store);
        store_expired_record(&layer, 1);
        let failing = |policy| {
            let fixture = peer_with(policy);
            connect_with(&fixture, &layer, |_| Err("down".into()));
            fixture
        };
        assert!(failing(Policy::token()).read().is_err());
        assert!(failing(Policy::new()).read_with(Access::new().min_ttl(SECOND)).is_err());

        let fixture = failing(Policy::new());
        assert!(fixture.reject(&fixture.get().unwrap()) && fixture.read().is_err());
        fixture.invalidate();
        assert!(fixture.read().is_err());

        let gone = peer(&layer, 0);
        connect_with_attempt(&gone, &layer, |attempt| {
            attempt.discard_previous();
            Err("404".into())
        });
        assert!(gone.read().is_err() && gone.held().is_none());
    }

    fn an_expired_record_that_was_withdrawn_during_the_failed_fetch_is_not_served(store) {
        let layer = layer(store);
        for replacement in [Some(2), None] {
            store_expired_record(&layer, 1);
            let (fixture, theirs) = (peer(&layer, 0), layer.clone());
            connect_with(&fixture, &layer, move |_| {
                match replacement {
                    Some(value) => theirs.set("key", Fetched::forever(value))?,
                    None => theirs.invalidate("key")?,
                }
                Err("down".into())
            });
            assert_eq!((fixture.read().ok(), fixture.status().failed_fetches), (replacement, 1));
        }
    }

    fn a_rejected_value_is_not_written_back(store) {
        for while_fetching in [false, true] {
            each_with(store, Policy::new(), |fixture, layer| {
                let other = peer(&layer, 2);
                connect(&fixture, &layer, 1);
                assert_eq!((fixture.read(), other.read()), (Ok(1), Ok(1)));
                let (same, token) = (fixture.clone(), fixture.peek().unwrap());
                assert!(while_fetching || fixture.reject(&token));
                connect_with(&fixture, &layer, move |_| {
                    if while_fetching && !same.reject(&token) {
                        return Err("only the first fetch is of interest".into());
                    }
                    Ok(Fetched::unchanged(HOUR))
                });
                assert!(fixture.fetches_after(HOUR));
                // The script holds the fixture.
                fixture.go_down();
                assert!(other.reject(&other.peek().unwrap()));
                assert_eq!(other.read(), Ok(2));
            });
        }
    }

    fn a_rejected_value_that_another_renewed_is_neither_written_back_nor_served_as_stale(store) {
        let (layer, fixture) = (layer(store), peer(&layer(store), 1));
        assert!(fixture.reject(&fixture.get().unwrap()));
        layer.set("key", Fetched::unchanged(ZERO)).unwrap();
        connect_with(&fixture, &layer, |_| Err("down".into()));
        assert!(fixture.read().is_err());
        connect_with(&fixture, &layer, |_| Ok(Fetched::unchanged(HOUR)));
        assert_eq!((fixture.read(), peer(&layer, 2).read()), (Ok(1), Ok(2)));
    }
}

#[test]
#[cfg(feature = "keyed")]
fn a_rejected_value_that_was_evicted_is_neither_served_as_stale_nor_written_back() {
    let (layer, cache) = (layer(&freshslot::MemoryStore::new()), freshslot::Cache::new(1));
    let read = |fetch: fn() -> Outcome| cache.get(&0, |at| layer.fetch("key", at, |_| fetch()));
    let (token, other) = (read(|| Ok(Fetched::forever(1))).unwrap(), peer(&layer, 2));
    assert!(other.reject(&other.get().unwrap()) && cache.reject(&0, &token));
    cache.set(1, Fetched::forever(0));
    assert!(read(|| Err("down".into())).is_err());
    assert!(read(|| Ok(Fetched::unchanged(HOUR))).is_ok());
    assert_eq!(other.read(), Ok(2));
}
