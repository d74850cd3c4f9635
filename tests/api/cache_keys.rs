//! A cache's keys: where their code runs, when they are dropped, and a table that grows under them.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex, OnceLock, Weak, mpsc};
use std::thread;

use freshslot::{Cache, Eviction, Fetched, Policy};

use crate::support::heap::growth;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Hash,
    /// With the number of the other key.
    Eq(u32),
    Drop,
}

type KeyHook = Arc<dyn Fn(u32, Call) + Send + Sync>;

/// All such keys have one hash, and tell a hook of each call.
#[derive(Clone)]
struct Key(u32, KeyHook);

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {
        self.1(self.0, Call::Hash);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.1(self.0, Call::Eq(other.0));
        self.0 == other.0
    }
}

impl Eq for Key {}

impl Drop for Key {
    fn drop(&mut self) {
        self.1(self.0, Call::Drop);
    }
}

fn plain(number: u32) -> Key {
    Key(number, Arc::new(|_, _| ()))
}

fn load(cache: &Cache<Key, u32>, key: &Key) -> u32 {
    *cache.get(key, |_| Ok(Fetched::forever(key.0))).unwrap()
}

#[test]
fn no_code_of_a_key_runs_under_the_lock_of_the_cache() {
    let this = Arc::new(OnceLock::<Weak<Cache<Key, u32>>>::new());
    let cache = Arc::new(Cache::new(60));
    this.set(Arc::downgrade(&cache)).unwrap();
    // `len` takes that lock, so it would never return.
    let hook: KeyHook =
        Arc::new(move |_, _| _ = this.get().unwrap().upgrade().map(|cache| cache.len()));
    let key = |number| Key(number, Arc::clone(&hook));
    for number in 0..200 {
        assert_eq!(load(&cache, &key(number)), number);
        assert!(cache.get(&key(1000 + number % 5), |_| Err("down".into())).is_err());
        cache.set(key(number / 2), Fetched::forever(number / 2));
        cache.invalidate(&key(number / 3));
    }
    assert!(cache.iter().all(|(key, value)| key.0 == *value));
    cache.clear();
    assert!(cache.is_empty());
}

#[test]
fn a_key_whose_code_panics_leaves_the_cache_working() {
    for call in [Call::Hash, Call::Eq(2), Call::Drop] {
        let (cache, armed) = (Cache::new(1), Arc::new(AtomicBool::new(false)));
        let theirs = Arc::clone(&armed);
        let hook = move |_, made| {
            if made == call && theirs.swap(false, SeqCst) {
                panic_quietly()
            }
        };
        let fragile = Key(1, Arc::new(hook));
        load(&cache, &fragile);
        armed.store(true, SeqCst);
        assert!(panics(|| load(&cache, &fragile) + load(&cache, &plain(2))));
        assert_eq!((load(&cache, &plain(3)), cache.len(), cache.iter().count()), (3, 1, 1));
    }
}

#[test]
fn a_panic_in_dropping_the_key_given_to_set_pins_no_key_in_the_cache() {
    let (cache, first) = (Cache::new(1), plain(1));
    load(&cache, &first);
    let fragile = Key(1, Arc::new(|_, call| _ = (call == Call::Drop).then(|| panic_quietly())));
    assert!(panics(|| cache.set(fragile, Fetched::forever(2))));
    cache.invalidate(&first);
    assert_eq!(Arc::strong_count(&first.1), 1);
}

#[test]
fn a_hit_that_was_comparing_a_key_as_it_left_does_not_drop_it() {
    let (cache, value) = (Cache::new(10), Arc::new(()));
    let ((tell, told), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let (resumed, dropped_on) = (Mutex::new(resumed), Arc::new(Mutex::new(None)));
    let (main, theirs) = (thread::current().id(), Arc::clone(&dropped_on));
    let hook = move |_, call| match call {
        Call::Eq(_) if thread::current().id() != main => {
            tell.send(()).unwrap();
            _ = resumed.lock().unwrap().recv();
        }
        Call::Drop => *theirs.lock().unwrap() = Some(thread::current().id()),
        _ => {}
    };
    cache.set(Key(1, Arc::new(hook)), Fetched::forever(Arc::clone(&value)));
    cache.set(plain(2), Fetched::forever(Arc::default()));
    thread::scope(|scope| {
        scope.spawn(|| cache.get(&plain(2), |_| unreachable!()).map(drop).unwrap());
        told.recv().unwrap();
        cache.invalidate(&plain(1));
        assert_eq!(Arc::strong_count(&value), 1, "the value does not wait for the hit");
        drop(resume);
    });
    assert_eq!(*dropped_on.lock().unwrap(), None);
    cache.set(plain(3), Fetched::forever(Arc::default()));
    assert_eq!(*dropped_on.lock().unwrap(), Some(main));
}

#[test]
fn a_key_is_dropped_by_the_call_that_removes_it() {
    type Keyed = Cache<Arc<u32>, u32>;
    let removals: [fn(&Keyed); 4] = [
        |cache| cache.set(Arc::new(2), Fetched::forever(2)),
        |cache| cache.invalidate(&1),
        |cache| cache.set_capacity(0),
        Cache::clear,
    ];
    for remove in removals {
        let (cache, key) = (Cache::new(1), Arc::new(1));
        cache.get(&key, |_| Ok(Fetched::forever(1))).unwrap();
        remove(&cache);
        assert_eq!(Arc::strong_count(&key), 1);
    }
}

#[test]
fn keys_may_borrow_and_an_iterator_may_outlive_its_cache() {
    let text = String::from("a b");
    let cache = Cache::<&str, usize>::new(10);
    text.split(' ').for_each(|word| cache.set(word, Fetched::forever(word.len())));
    let entries = cache.iter();
    cache.invalidate("a");
    drop(cache);
    assert_eq!(entries.map(|(word, len)| (word, *len)).collect::<Vec<_>>(), [("b", 1)]);
}

#[test]
fn no_key_is_missed_or_doubled_while_the_table_grows() {
    const KEYS: u32 = 10_000;
    let (cache, fetches) = (Cache::<u32, u32>::new(u64::MAX), AtomicU32::new(0));
    at_once(4, |thread| {
        for key in 0..KEYS {
            let fetched = cache.get(&key, |_| {
                fetches.fetch_add(1, SeqCst);
                Ok(Fetched::forever(key))
            });
            assert_eq!((*fetched.unwrap(), *cache.peek(&(key / 2)).unwrap()), (key, key / 2));
            if thread == 0 && key % 1000 == 0 {
                assert_eq!(cache.iter().filter(|(it, _)| *it <= key).count(), key as usize + 1);
            }
        }
    });
    assert_eq!((fetches.into_inner(), cache.len()), (KEYS, KEYS as usize));
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn a_full_cache_takes_at_most_160_bytes_for_each_small_entry() {
    const KEYS: u64 = 20_000;
    for eviction in [Eviction::Recency, Eviction::Frequency] {
        let cache = Cache::<u64, u64>::new(KEYS).with_eviction(eviction);
        let read = |key| _ = cache.get(&key, |_| Ok(Fetched::new(key, HOUR))).unwrap();
        let bytes = growth(|| (0..KEYS + KEYS / 2).for_each(read));
        assert!(bytes as u64 <= 160 * KEYS, "{eviction:?}: {bytes}");
    }
}

/// A call that moved a collection of all the keys would stall, and would be seen to allocate.
#[test]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn no_call_grows_the_cache_by_much_whether_keys_load_or_fail() {
    let cache = Cache::<u32, u32>::new(1_000_000);
    let read = |key| {
        _ = cache.get(&key, |_| match key % 4 {
            0 => Ok(Fetched::forever(key)),
            _ => Err("down".into()),
        });
    };
    let most = (0..20_000).map(|key| growth(|| read(key))).max().unwrap();
    assert!(most < 512 << 10, "{most}");
}

#[test]
fn as_many_failing_keys_as_the_capacity_keep_their_pause() {
    let policy = Policy::new().fail_fast(true).backoff(freshslot::Backoff::fixed(HOUR));
    let fetches_in_three_rounds = |cache: Cache<u32, u32>, keys| {
        let (cache, mut fetches) = (cache.with_policy(policy), 0);
        for key in (0..3).flat_map(|_| 0..keys) {
            let failed = cache.get(&key, |_| {
                fetches += 1;
                Err("down".into())
            });
            assert!(failed.is_err());
        }
        fetches
    };
    assert_eq!(fetches_in_three_rounds(Cache::new(10_000), 2000), 2000);
    assert_eq!(fetches_in_three_rounds(Cache::new(2000), 2000), 2000);
    assert_eq!(fetches_in_three_rounds(Cache::new(1), 1024), 1024);
    // A capacity in bytes says nothing of how many keys there are.
    assert_eq!(fetches_in_three_rounds(Cache::new(1 << 30).with_weigher(|_, _| 1), 1025), 3075);
}

#[test]
fn a_cache_works_and_is_dropped_while_its_thread_exits() {
    struct AtExit(Cache<String, u32>, mpsc::Sender<usize>);
    impl Drop for AtExit {
        fn drop(&mut self) {
            use_it(&self.0);
            self.1.send(self.0.iter().count()).unwrap();
        }
    }
    fn use_it(cache: &Cache<String, u32>) {
        cache.clear();
        for n in 0..300 {
            assert_eq!(*cache.get(&n.to_string(), |_| Ok(Fetched::new(n, HOUR))).unwrap(), n);
        }
    }
    thread_local! {
        static FIRST: RefCell<Option<AtExit>> = const { RefCell::new(None) };
        static LAST: RefCell<Option<AtExit>> = const { RefCell::new(None) };
    }
    let (tell, told) = mpsc::channel();
    let exits = thread::spawn(move || {
        // One of the two outlives whatever state a cache keeps for the thread.
        FIRST.with(|_| ());
        use_it(&Cache::new(100));
        FIRST.set(Some(AtExit(Cache::new(100), tell.clone())));
        LAST.set(Some(AtExit(Cache::new(100), tell)));
    });
    exits.join().unwrap();
    assert_eq!(told.iter().collect::<Vec<_>>(), [100, 100]);
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn a_cache_that_has_shrunk_gives_its_memory_back_and_grows_again() {
    const KEYS: u32 = 60_000;
    type Shrink = fn(&Cache<u32, u32>);
    let shrinks: [(Eviction, Shrink); 2] = [
        (Eviction::Recency, |cache| cache.set_capacity(10)),
        (Eviction::Frequency, |cache| {
            (0..KEYS).filter(|key| key % (KEYS / 10) != 0).for_each(|key| cache.invalidate(&key));
        }),
    ];
    for (eviction, shrink) in shrinks {
        let cache = Cache::new(KEYS.into()).with_eviction(eviction);
        let fill = |keys| (0..keys).for_each(|key| cache.set(key, Fetched::forever(key)));
        let kept = growth(|| fill(KEYS)) + growth(|| shrink(&cache));
        assert!(kept < 400 << 10, "{eviction:?}: {kept}");
        assert_eq!(cache.iter().filter(|(key, value)| *key == **value).count(), 10);
        cache.set_capacity(1000);
        fill(2000);
        assert_eq!(cache.iter().filter(|(key, value)| *key == **value).count(), 1000);
    }
}

/// A key with no destructor may stay in the table's memory after it has left, until another key
/// brings a value to its place.
#[test]
fn a_read_counts_as_a_use_though_a_failing_key_has_the_place_that_its_key_once_had() {
    #[derive(Clone, Debug, PartialEq, Eq)]
    struct Colliding(char);

    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }

    let cache = Cache::new(2);
    let set = |name| cache.set(Colliding(name), Fetched::forever(()));
    "abc".chars().for_each(set);
    assert!(cache.get(&Colliding('f'), |_| Err("down".into())).is_err());
    "ac".chars().for_each(set);

    cache.get(&Colliding('a'), |_| unreachable!()).unwrap();
    set('d');
    assert_eq!(['a', 'c'].map(|name| cache.peek(&Colliding(name)).is_some()), [true, false]);
}
