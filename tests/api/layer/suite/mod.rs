//! One set of tests for every store, and for `fetch` and `fetch_async` alike.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use freshslot::{
    Access, Action, BoxError, Codec, Error, Fetched, Json, Layer, Policy, Slot, Snapshot, Store,
};

use super::{Caller, connect, connect_with, layer, peer};
use crate::support::log::Lines;
use crate::support::*;

macro_rules! on_every_store {
    ($(fn $name:ident($store:ident) $body:block)*) => {
        $(fn $name($store: &(impl Store + Clone)) $body)*

        mod memory {
            $(#[test]
            fn $name() {
                super::$name(&freshslot::MemoryStore::new());
            })*
        }

        #[cfg(feature = "async")]
        mod memory_async {
            $(#[test]
            fn $name() {
                crate::layer::CALLER.set(crate::layer::Caller::Task);
                super::$name(&freshslot::MemoryStore::new());
            })*
        }

        #[cfg(feature = "file")]
        mod file {
            $(#[test]
            fn $name() {
                super::$name(&crate::layer::directory::Directory::new().store());
            })*
        }

        #[cfg(all(unix, feature = "redis"))]
        crate::layer::redis::on_every_redis!($($name)*);

        /// Redis does not run on Windows, so `.ci/targets` starts one outside it.
        #[cfg(all(windows, feature = "redis"))]
        mod given_redis {
            $(#[test]
            #[cfg_attr(not(freshslot_emulated), ignore = "needs a URL in FRESHSLOT_TEST_REDIS")]
            fn $name() {
                super::$name(&crate::layer::suite::given_redis());
            })*
        }
    };
}

mod changes;
mod failures;
mod leases;
mod reloads;
mod rotating;

/// An empty database of the server that the tests were given.
#[cfg(all(windows, feature = "redis"))]
fn given_redis() -> freshslot::RedisStore {
    static DATABASES: AtomicU32 = AtomicU32::new(0);
    let server = std::env::var("FRESHSLOT_TEST_REDIS").unwrap();
    let url = format!("{server}/{}", DATABASES.fetch_add(1, SeqCst));
    freshslot::RedisStore::open(url).unwrap().timeout(MINUTE)
}

/// A namespace that no other test has, even in its log lines.
fn new_namespace() -> String {
    static NAMESPACES: AtomicU32 = AtomicU32::new(0);
    format!("namespace-{}.", NAMESPACES.fetch_add(1, SeqCst))
}

/// Runs `test` with each type, each in a namespace of its own.
fn each_with(store: &(impl Store + Clone), policy: Policy, test: impl Fn(Fixture, Layer<u32>)) {
    each(policy, |fixture| test(fixture, Layer::new(store.clone(), new_namespace(), Json)));
}

/// A peer that has the lease, and keeps it until its `finish`.
struct Holder(mpsc::Sender<u32>, JoinHandle<()>);

impl Holder {
    fn new(layer: &Layer<u32>) -> Self {
        let ((started, has_started), (finish, finished)) = (mpsc::channel(), mpsc::channel());
        let (layer, caller) = (layer.clone(), Caller::current());
        let holder = thread::spawn(move || {
            let fetch = |_: &freshslot::Attempt<'_, u32>| {
                started.send(())?;
                Ok(Fetched::new(finished.recv()?, HOUR))
            };
            _ = Slot::new()
                .get_with(Access::new().max_age(ZERO), |at| caller.fetch(&layer, at, fetch));
        });
        has_started.recv().unwrap();
        Self(finish, holder)
    }

    fn finish(self, value: u32) {
        self.0.send(value).unwrap();
        self.1.join().unwrap();
    }
}

/// Plain bytes, which calls a hook on each decode. An empty value cannot be encoded.
struct Raw<F>(F);

impl<F: Fn()> Codec<Vec<u8>> for Raw<F> {
    fn encode(&self, value: &Vec<u8>) -> Result<Vec<u8>, BoxError> {
        if value.is_empty() { Err("nothing to encode".into()) } else { Ok(value.clone()) }
    }

    fn decode(&self, bytes: &[u8]) -> Result<Vec<u8>, BoxError> {
        self.0();
        Ok(bytes.to_vec())
    }
}

/// What a new process gets, if its own fetch would give `value`.
fn cold<T: Clone>(layer: &Layer<T>, key: impl AsRef<[u8]>, value: T) -> Result<T, Error> {
    let value = Slot::new().get(|at| layer.fetch(key, at, |_| Ok(Fetched::new(value, HOUR))))?;
    Ok(T::clone(&value))
}

on_every_store! {
    fn every_process_sees_the_same_value_and_expiry(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            assert_eq!(peer(&layer, 1).read(), Ok(1));
            thread::sleep(SECOND / 50);
            connect(&fixture, &layer, 2);
            let value = fixture.get().unwrap();
            assert_eq!(*value, 1);
            assert!((HOUR - MINUTE..=HOUR - SECOND / 50).contains(&Snapshot::remaining(&value).unwrap()));
            assert!((SECOND / 50..MINUTE).contains(&Snapshot::age(&value)));
        });
    }

    fn a_value_may_never_expire(store) {
        let (layer, first) = (layer(store), peer(&layer(store), 0));
        connect_with(&first, &layer, |_| Ok(Fetched::forever(1)));
        assert_eq!(first.read(), Ok(1));
        let shared = peer(&layer, 2).get().unwrap();
        assert_eq!((*shared, Snapshot::remaining(&shared)), (1, None));
    }

    fn namespaces_and_keys_never_collide(store) {
        let names: [(&[u8], &[u8]); 6] =
            [(b"a:b", b"c"), (b"a", b"b:c"), (b"", b"a:b:c"), (b"a:b:c", b""), (b"}\0", b"\xff{"), (b"", b"")];
        for own_fetch_adds in [0, 100] {
            for (index, (namespace, key)) in names.into_iter().enumerate() {
                let layer = Layer::new(store.clone(), namespace, Json);
                assert_eq!(cold(&layer, key, index + own_fetch_adds).unwrap(), index);
            }
        }
    }

    fn a_refresh_takes_a_record_only_if_it_is_newer(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            let other = peer(&layer, 2);
            connect(&fixture, &layer, 1);
            assert_eq!((fixture.read(), other.read()), (Ok(1), Ok(1)));
            assert!(other.fetches_after(HOUR) && fixture.fetches_after(HOUR));
            assert_eq!((other.held(), fixture.held()), (Some(2), Some(2)));
            assert!(fixture.fetches_after(HOUR));
            assert_eq!(fixture.held(), Some(1));
        });
    }

    fn a_record_from_before_a_set_is_not_newer(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            assert_eq!(peer(&layer, 1).read(), Ok(1));
            connect(&fixture, &layer, 3);
            fixture.set(Fetched::new(2, ZERO));
            assert!(fixture.fetches_after(ZERO));
            assert_eq!(fixture.held(), Some(3));
        });
    }

    fn a_calls_rules_apply_to_the_record(store) {
        let rules = [(Access::new().min_ttl(MINUTE), 1), (Access::new().min_ttl(HOUR), 2), (Access::new().max_age(ZERO), 2)];
        for (access, expected) in rules {
            each_with(store, Policy::new(), |fixture, layer| {
                assert_eq!(peer(&layer, 1).read(), Ok(1));
                connect_with(&fixture, &layer, |_| Ok(Fetched::new(2, 2 * HOUR)));
                assert_eq!((fixture.read_with(access), peer(&layer, 3).read()), (Ok(expected), Ok(expected)));
            });
        }
    }

    fn a_custom_rule_asks_only_for_a_newer_record(store) {
        let (layer, slot) = (layer(store), Slot::new());
        slot.set(Fetched::forever(1));
        thread::sleep(SECOND / 50);
        assert_eq!(peer(&layer, 2).read(), Ok(2));
        let two = Access::new().decide(|n: &Snapshot<u32>| if **n == 2 { Action::Use } else { Action::Wait });
        assert_eq!(*slot.get_with(two, |at| layer.fetch("key", at, |_| unreachable!())).unwrap(), 2);
    }

    fn a_fleet_that_rejects_one_value_fetches_once(store) {
        each_with(store, Policy::token(), |fixture, layer| {
            let first = peer(&layer, 1);
            connect(&fixture, &layer, 2);
            assert_eq!((first.read(), fixture.read()), (Ok(1), Ok(1)));
            assert!(first.reject(&first.peek().unwrap()) && fixture.reject(&fixture.peek().unwrap()));
            assert_eq!((fixture.read(), first.read()), (Ok(2), Ok(2)));
        });
    }

    fn after_expire_or_invalidate_no_earlier_record_will_do(store) {
        for change in [|fixture: &Fixture| fixture.expire(), |fixture: &Fixture| fixture.invalidate()] {
            for held in [false, true] {
                each_with(store, Policy::new(), |fixture, layer| {
                    let other = peer(&layer, 1);
                    connect(&fixture, &layer, 2);
                    assert!(other.read() == Ok(1) && (!held || fixture.read() == Ok(1)));
                    assert!(other.fetches_after(HOUR));
                    change(&fixture);
                    assert!(fixture.fetches_after(ZERO));
                    assert_eq!(fixture.held(), Some(2));
                });
            }
        }
    }

    fn an_invalidate_between_the_reply_and_the_publish_holds(store) {
        let slot = std::sync::Arc::new(Slot::new());
        let theirs = std::sync::Arc::clone(&slot);
        let layer = Layer::new(store.clone(), "test", Raw(move || theirs.invalidate()));
        cold(&layer, "key", vec![1]).unwrap();
        let read = || slot.get(|at| layer.fetch("key", at, |_| Ok(Fetched::forever(vec![2]))));
        assert_eq!((read().unwrap()[0], read().unwrap()[0]), (1, 2));
    }

    fn a_rotated_refresh_token_reaches_the_next_process_to_fetch(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            let other = peer(&layer, 0);
            for fixture in [&fixture, &other] {
                connect_with(fixture, &layer, |previous| Ok(Fetched::new(previous.unwrap_or(0) + 1, ZERO)));
            }
            for (turn, fixture) in (1..).zip([&fixture, &other, &other, &fixture, &other, &fixture]) {
                if turn == 4 {
                    assert!(fixture.reject(&fixture.peek().unwrap()));
                }
                assert!(fixture.fetches_after(ZERO));
                assert_eq!(fixture.held(), Some(turn));
            }
        });
    }

    fn a_record_goes_after_its_grace(store) {
        let layer = layer(store).grace(ZERO);
        let next = |ttl| {
            let fixture = peer(&layer, 0);
            connect_with(&fixture, &layer, move |previous| Ok(Fetched::new(previous.unwrap_or(0) + 1, ttl)));
            fixture.read()
        };
        assert_eq!(next(SECOND / 100), Ok(1));
        thread::sleep(SECOND / 20);
        assert_eq!(next(HOUR), Ok(1));
    }

    fn unchanged_renews_the_newest_value_for_the_fleet(store) {
        let (layer, fixture, other) = (layer(store), peer(&layer(store), 0), peer(&layer(store), 0));
        connect_with(&other, &layer, |_| Ok(Fetched::new(2, ZERO)));
        connect_with(&fixture, &layer, |_| Ok(Fetched::unchanged(HOUR)));
        assert!(fixture.read().unwrap_err().contains("no previous value"));
        assert_eq!((other.read(), fixture.read(), peer(&layer, 3).read()), (Ok(2), Ok(2), Ok(2)));
    }

    fn unchanged_renews_a_value_of_this_process_for_the_fleet(store) {
        let (layer, fixture) = (layer(store), peer(&layer(store), 0));
        connect_with(&fixture, &layer, |previous| match previous {
            None => Ok(Fetched::new(1, ZERO)),
            Some(_) => Ok(Fetched::unchanged(HOUR)),
        });
        assert_eq!((fixture.read(), fixture.read(), peer(&layer, 2).read()), (Ok(1), Ok(1), Ok(1)));
    }

    fn while_another_fetches_a_held_value_is_served_and_nothing_fails(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            fixture.set(Fetched::new(1, ZERO));
            thread::sleep(SECOND / 50);
            let holder = Holder::new(&layer);
            connect(&fixture, &layer, 3);
            assert_eq!([fixture.call(Access::new()), fixture.call(Access::new())], [Ok(1), Ok(1)]);
            holder.finish(2);
            eventually(|| fixture.read() == Ok(2));
            assert_eq!(fixture.status().failed_fetches, 0);
        });
    }

    fn with_nothing_held_a_process_waits_for_the_record_within_its_timeout(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            let holder = Holder::new(&layer);
            connect(&fixture, &layer, 3);
            assert!(matches!(fixture.get_with(Access::new().timeout(SECOND / 50)), Err(Error::Timeout)));
            let waiter = fixture.waiter(Access::new());
            holder.finish(2);
            assert_eq!((waiter.join().unwrap().unwrap(), fixture.status().failed_fetches), (2, 0));
        });
    }

    fn while_another_fetches_the_store_is_not_asked_on_every_read(store) {
        let (layer, slot) = (layer(store), Slot::new());
        slot.set(Fetched::new(1, ZERO));
        let (holder, start) = (Holder::new(&layer), Instant::now());
        (0..1000).for_each(|_| assert!(slot.get(|at| layer.fetch("key", at, |_| unreachable!())).is_ok()));
        assert!(u128::from(slot.status().fetches) <= 1 + start.elapsed().as_millis() / 50);
        holder.finish(2);
    }

    fn an_expire_during_a_fetch_rules_out_the_records_before_it(store) {
        let (layer, slot) = (layer(store), Slot::new());
        let first = slot.get(|_| {
            thread::sleep(SECOND / 50);
            assert_eq!(peer(&layer, 2).read(), Ok(2));
            slot.expire();
            Ok(Fetched::forever(1))
        });
        let second = slot.get(|at| layer.fetch("key", at, |_| Ok(Fetched::forever(3))));
        assert_eq!((*first.unwrap(), *second.unwrap()), (1, 3));
    }

    fn a_late_holder_does_not_overwrite_a_newer_record(store) {
        let layer = layer(store);
        let late = Holder::new(&layer.clone().lease(SECOND / 50));
        assert_eq!(peer(&layer, 2).read(), Ok(2));
        late.finish(1);
        assert_eq!(peer(&layer, 3).read(), Ok(2));
    }

    fn a_late_holder_does_not_free_anothers_lease(store) {
        let layer = layer(store).lease(Duration::MAX);
        let late = Holder::new(&layer.clone().lease(SECOND / 50));
        let next = Holder::new(&layer);
        late.finish(1);
        let no_wait = Access::new().max_age(ZERO).timeout(SECOND / 50);
        assert!(matches!(peer(&layer, 3).get_with(no_wait), Err(Error::Timeout)));
        next.finish(2);
        assert_eq!(peer(&layer, 3).read(), Ok(2));
    }

    fn a_fetch_that_fails_or_panics_or_cannot_be_encoded_frees_the_lease(store) {
        let layer = Layer::new(store.clone(), "test", Raw(|| ())).lease(Duration::MAX);
        let read = |fetch: fn() -> Outcome<Vec<u8>>| {
            Slot::new().get_with(Access::new().timeout(ZERO), |at| layer.fetch("key", at, |_| fetch()))
        };
        assert!(read(|| Err("down".into())).unwrap_err().to_string().ends_with("down"));
        assert!(panics(|| read(|| panic_quietly())));
        assert!(read(|| Ok(Fetched::forever(vec![]))).unwrap_err().to_string().ends_with("to encode"));
        assert_eq!(*read(|| Ok(Fetched::forever(vec![1]))).unwrap(), [1]);
    }

    fn a_record_of_an_older_schema_is_a_miss_and_is_replaced(store) {
        let namespace = new_namespace();
        let lines = Lines::with(&namespace);
        cold(&Layer::new(store.clone(), &namespace, Json), "key", "s3cr3t".to_owned()).unwrap();
        let layer = Layer::new(store.clone(), &namespace, Json);
        assert_eq!([2, 3].map(|n| cold(&layer, "key", n).unwrap()), [2, 2]);
        assert_eq!(lines.levels().len(), usize::from(cfg!(feature = "log")));
        assert!(!lines.text().contains("s3cr3t"));
        assert_eq!(lines.text().contains("use a namespace for each schema"), cfg!(feature = "log"));
        assert_eq!(cold(&Layer::new(store.clone(), &namespace, Json), "key", "old".to_owned()).unwrap(), "old");
    }

    fn a_value_over_the_limit_is_served_locally(store) {
        let namespace = new_namespace();
        let (lines, layer) = (Lines::with(&namespace), Layer::new(store.clone(), &namespace, Raw(|| ())));
        let sizes = [(4 << 20) + 1, 4 << 20, 1].map(|size| cold(&layer, "key", vec![0; size]).unwrap().len());
        assert_eq!(sizes, [(4 << 20) + 1, 4 << 20, 4 << 20]);
        assert_eq!(lines.text().contains("too large"), cfg!(feature = "log"));
    }

    fn a_key_over_the_limit_is_served_locally_with_no_copy_and_no_outage(store) {
        let (namespace, key) = (new_namespace(), b"s3cr3t".repeat(2 << 20));
        let (lines, layer) = (Lines::with(&namespace), Layer::new(store.clone(), &namespace, Json));
        let most = heap::largest_allocation(|| assert_eq!([1, 2].map(|n| cold(&layer, &key, n).unwrap()), [1, 2]));
        assert!(most < 1 << 20, "{most} bytes");
        assert_eq!(lines.text().contains("the key is too large"), cfg!(feature = "log"));
        assert!(!lines.text().contains("s3cr3t"));
        for key in [&key[..4 << 20], b"key"] {
            assert_eq!([3, 4].map(|n| cold(&layer, key, n).unwrap()), [3, 3]);
        }
    }

    fn a_host_whose_clock_is_an_hour_off_harms_no_other(store) {
        for skew in [freshslot::ManualClock::advance, freshslot::ManualClock::step_back] {
            for by_date in [false, true] {
                each_with(store, Policy::new(), |fixture, layer| {
                    skew(&fixture.clock, HOUR);
                    connect_with(&fixture, &layer, move |_| match by_date {
                        true => Ok(Fetched::until(1, SystemTime::now() + 10 * MINUTE)),
                        false => Ok(Fetched::new(1, 10 * MINUTE)),
                    });
                    let other = peer(&layer, 2);
                    for value in [fixture.get().unwrap(), other.get().unwrap()] {
                        assert_eq!(*value, 1);
                        assert!((9 * MINUTE..=10 * MINUTE).contains(&Snapshot::remaining(&value).unwrap()));
                    }
                    assert!(other.fetches_after(10 * MINUTE) && fixture.fetches_after(10 * MINUTE));
                    assert_eq!((other.held(), fixture.held()), (Some(2), Some(2)));
                });
            }
        }
    }
}

#[test]
#[cfg(feature = "keyed")]
fn a_cache_takes_no_record_back_after_clear_or_after_evicting_a_rejected_value() {
    let layer = layer(&freshslot::MemoryStore::new());
    let cache = freshslot::Cache::new(1);
    let read = |n| cache.get(&0, |at| layer.fetch("key", at, |_| Ok(Fetched::forever(n)))).unwrap();
    assert_eq!(*read(1), 1);
    cache.set(1, Fetched::forever(0));
    assert_eq!(*read(2), 1, "a plain eviction leaves the record good");
    cache.clear();
    assert!(cache.reject(&0, &read(3)));
    cache.set(1, Fetched::forever(0));
    assert_eq!(*read(4), 4);
}
