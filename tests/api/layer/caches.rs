//! Shared values that leave a cache, and what it remembers of a rejected one.

use std::sync::{Arc, Mutex};

use freshslot::{Attempt, Cache, Eviction, EvictionCause, Fetched, Layer, MemoryStore, Snapshot};

use super::{layer, peer};
use crate::support::*;

type Fetcher = fn() -> Outcome;

/// How the rejected value leaves.
#[derive(Clone, Copy, Debug)]
enum Removal {
    NoRoom,
    Purge,
    Clear,
    /// A value that the store never gets replaces it, and that one is evicted.
    Replace,
}

/// Rejects and removes a shared 1, and then reads its key once with each of `fetchers`.
macro_rules! read_after_removal {
    ($cache:ident, $get:expr, $next:ident, $removal:ident, $fetchers:ident) => {{
        let token: Snapshot<u32> = $get.unwrap();
        assert!(*token == 1 && $cache.reject(&0, &token));
        match $removal {
            Removal::NoRoom => [0, 1].into_iter().for_each(|room| $cache.set_capacity(room)),
            Removal::Purge => _ = $cache.purge(),
            Removal::Clear => $cache.clear(),
            Removal::Replace => {
                $cache.set(0, Fetched::forever(9));
                [0, 1].into_iter().for_each(|room| $cache.set_capacity(room));
            }
        }
        eventually(|| $cache.is_empty());
        let read = |&fetcher: &Fetcher| {
            *$next.lock().unwrap() = fetcher;
            $get.ok().map(|value| *value)
        };
        $fetchers.iter().map(read).collect::<Vec<_>>()
    }};
}

/// Runs `fetchers` on each type of cache, and gives `check` the answers.
fn each_cache(fetchers: &[Fetcher], check: impl Fn(&Layer<u32>, &[Option<u32>]) -> bool) {
    for eviction in [Eviction::Recency, Eviction::Frequency] {
        for removal in [Removal::NoRoom, Removal::Purge, Removal::Clear, Removal::Replace] {
            for background in [false, true] {
                let layer = layer(&MemoryStore::new());
                assert_eq!(peer(&layer, 1).read(), Ok(1));
                let next = Arc::new(Mutex::<Fetcher>::new(|| unreachable!()));
                let (theirs, fetcher) = (layer.clone(), Arc::clone(&next));
                let fetch = move |attempt: &Attempt<'_, u32>| {
                    theirs.fetch("key", attempt, |_| fetcher.lock().unwrap()())
                };
                let mut cache = Cache::<u32, u32>::new(1).with_eviction(eviction);
                if let Removal::Purge = removal {
                    cache = cache.keep_unusable(ZERO);
                }
                let answers = if background {
                    let cache = cache.in_background(move |_, attempt| fetch(attempt));
                    read_after_removal!(cache, cache.get(&0), next, removal, fetchers)
                } else {
                    read_after_removal!(cache, cache.get(&0, &fetch), next, removal, fetchers)
                };
                let case = format!("{eviction:?}, {removal:?}, background: {background}");
                assert!(check(&layer, &answers), "{answers:?} with {case}");
            }
        }
    }
}

#[test]
fn an_evicted_rejected_value_is_not_taken_again() {
    each_cache(&[|| Ok(Fetched::forever(2))], |layer, answers| {
        answers == [Some(2)] && peer(layer, 3).read() == Ok(2)
    });
}

#[test]
fn an_evicted_rejected_value_is_not_served_as_stale() {
    each_cache(&[|| Err("down".into()), || Ok(Fetched::forever(2))], |_, answers| {
        answers == [None, Some(2)]
    });
}

/// The record that was there expires in an hour. One that was written back never would.
#[test]
fn an_evicted_rejected_value_is_not_written_back() {
    each_cache(&[|| Ok(Fetched::unchanged(std::time::Duration::MAX))], |layer, answers| {
        answers == [Some(1)] && Snapshot::remaining(&peer(layer, 2).get().unwrap()).is_some()
    });
}

#[test]
fn a_shared_value_that_is_replaced_is_reported() {
    let (layer, (tell, told)) = (layer(&MemoryStore::new()), std::sync::mpsc::channel());
    let cache = Cache::new(1).on_evict(move |_, &value, cause| tell.send((value, cause)).unwrap());
    for value in [1, 2] {
        let read = cache.get(&0, |at| layer.fetch("key", at, |_| Ok(Fetched::new(value, ZERO))));
        assert_eq!(*read.unwrap(), value);
    }
    assert_eq!(Vec::from_iter(told.try_iter()), [(1, EvictionCause::Replaced)]);
}

#[test]
fn a_rejected_value_that_is_overwritten_costs_no_other_key_its_record() {
    let (layer, cache) = (layer(&MemoryStore::new()), Cache::<String, u32>::new(2));
    let get = |key: &str, value| {
        cache.get(key, |at| layer.fetch(key, at, |_| Ok(Fetched::forever(value)))).unwrap()
    };
    layer.set("other", Fetched::forever(7)).unwrap();
    assert!(cache.reject("key", &get("key", 1)));
    assert_eq!((*get("key", 2), *get("other", 8)), (2, 7));
}
