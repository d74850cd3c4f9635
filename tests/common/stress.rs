//! 32 threads against one type on the real clock, with tiny TTLs, fetchers that fail, panic and
//! stall, and changes from outside. Half of the threads await their calls, and drop some of them.
//! `FRESHSLOT_STRESS_SECONDS` sets the length of the whole run.

#[cfg(feature = "keyed")]
#[path = "many_keys.rs"]
pub mod many_keys;

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use freshslot::{Access, Attempt, Backoff, BoxError, Error, Fetched, Policy};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::any_type::{AnyType, Kind};

const THREADS: u64 = 32;
/// Between two phases all threads have stopped, which is when the heap is measured.
const PHASES: u32 = 5;
const STUCK: Duration = Duration::from_secs(60);

static HEAP: AtomicIsize = AtomicIsize::new(0);

struct Counter;

#[global_allocator]
static ALLOCATOR: Counter = Counter;

// SAFETY: both methods hand their arguments on to `System` as they are.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP.fetch_add(layout.size() as isize, Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP.fetch_sub(layout.size() as isize, Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[derive(Default)]
struct Tally {
    calls: AtomicU64,
    fetches: AtomicU64,
    sets: AtomicU64,
    values: AtomicU64,
    fetching: AtomicBool,
    setting: Mutex<()>,
    alive: Mutex<HashSet<u64>>,
    /// Faults seen where a panic would be taken for the fetcher's own.
    faults: Mutex<HashSet<&'static str>>,
}

struct Value {
    id: u64,
    /// The number of its fetch, or 0 if it was set.
    fetch: u64,
    /// The number of its `set`, or of the last one begun before its fetch.
    set: u64,
    /// `None` in the fallback.
    tally: Option<Arc<Tally>>,
}

impl Drop for Value {
    fn drop(&mut self) {
        let Some(tally) = &self.tally else { return };
        if !tally.alive.lock().unwrap().remove(&self.id) {
            tally.faults.lock().unwrap().insert("a value was dropped twice");
        }
    }
}

fn micros(rng: &mut SmallRng, up_to: u64) -> Duration {
    Duration::from_micros(rng.random_range(0..=up_to))
}

fn value(tally: &Arc<Tally>, fetch: u64, set: u64, ttl: Duration) -> Fetched<Value> {
    let id = tally.values.fetch_add(1, Relaxed);
    tally.alive.lock().unwrap().insert(id);
    Fetched::new(Value { id, fetch, set, tally: Some(Arc::clone(tally)) }, ttl)
}

fn fetch(tally: &Arc<Tally>, attempt: &Attempt<'_, Value>) -> Result<Fetched<Value>, BoxError> {
    if tally.fetching.swap(true, SeqCst) {
        tally.faults.lock().unwrap().insert("two fetchers overlapped");
    }
    let (number, set) = (tally.fetches.fetch_add(1, SeqCst) + 1, tally.sets.load(SeqCst));
    if attempt.previous().is_some_and(|previous| previous.tally.is_none()) {
        tally.faults.lock().unwrap().insert("a fetcher was given the fallback");
    }
    let mut rng = SmallRng::seed_from_u64(number);
    if rng.random_ratio(1, 20) {
        thread::sleep(micros(&mut rng, 2000));
    }
    tally.fetching.store(false, SeqCst);
    match rng.random_range(0..20) {
        0 => resume_unwind(Box::new(())),
        1 => {
            attempt.retry_after(micros(&mut rng, 200));
            Err("busy".into())
        }
        2 | 3 => Err("down".into()),
        4 | 5 => Ok(Fetched::unchanged(micros(&mut rng, 100))),
        _ => Ok(value(tally, number, set, micros(&mut rng, 100))),
    }
}

fn hammer(kind: Kind, slot: &dyn AnyType<Value>, tally: &Arc<Tally>, seed: u64, until: Instant) {
    let mut rng = SmallRng::seed_from_u64(seed);
    let (mut last_fetch, mut last_set) = (0, 0);
    while Instant::now() < until {
        tally.calls.fetch_add(1, Relaxed);
        let (choice, fetches_before) = (rng.random_range(0..400), tally.fetches.load(SeqCst));
        let is_reload = matches!(choice, 16..20);
        let access = match choice {
            0 | 20 => {
                let _in_order = tally.setting.lock().unwrap();
                let new =
                    value(tally, 0, tally.sets.fetch_add(1, SeqCst) + 1, micros(&mut rng, 100));
                match slot.peek().filter(|_| choice == 20 && !kind.keyed) {
                    Some(seen) => _ = slot.set_if(&seen, new),
                    None => slot.set(new),
                }
                continue;
            }
            21 if !kind.keyed => {
                slot.reset();
                continue;
            }
            _ if is_reload => Some(Access::new().reload()),
            change @ 1..4 => {
                match change {
                    1 => slot.expire(),
                    2 => slot.invalidate(),
                    _ => _ = slot.peek().map(|held| slot.reject(&held)),
                }
                continue;
            }
            4..8 => Some(Access::new().max_age(Duration::ZERO)),
            8..12 => Some(Access::new().min_ttl(micros(&mut rng, 50)).give_up_after(2)),
            12..16 => Some(Access::new().timeout(micros(&mut rng, 200))),
            _ => None,
        };
        let polls = if rng.random_ratio(1, 8) { rng.random_range(1..4) } else { usize::MAX };
        let read = || match access {
            _ if seed % 2 == 1 => slot.await_with(access.unwrap_or_default(), polls),
            Some(access) => Some(slot.get_with(access)),
            None => Some(slot.get()),
        };
        let Some(answer) = catch_unwind(AssertUnwindSafe(read)).transpose() else { continue };
        match answer {
            Ok(Ok(seen)) if seen.tally.is_none() => {
                assert!(!is_reload, "a reload got the fallback")
            }
            Ok(Ok(seen)) => {
                let is_new = seen.fetch == 0 || tally.fetches.load(SeqCst) > fetches_before;
                assert!(is_new || !is_reload, "a reload got a value with no new fetch");
                assert!(seen.set >= last_set, "went back past a set");
                assert!(seen.fetch >= last_fetch || seen.fetch == 0, "went back to an older fetch");
                last_fetch = last_fetch.max(seen.fetch);
                if seen.fetch == 0 {
                    last_set = seen.set;
                }
            }
            Ok(Err(Error::Fetch(_) | Error::Unsatisfied { .. } | Error::Timeout)) => {}
            Ok(Err(error)) => panic!("{error}"),
            Err(panic) => assert!(panic.is::<()>(), "a panic that was not the fetcher's"),
        }
    }
}

/// A slot has a fallback for half of the time.
pub fn run(kind: Kind, length: Duration) {
    if kind.keyed {
        return run_with(kind, None, length);
    }
    run_with(kind, None, length / 2);
    run_with(kind, Some(|| Value { id: 0, fetch: 0, set: 0, tally: None }), length / 2);
}

fn run_with(kind: Kind, fallback: Option<fn() -> Value>, length: Duration) {
    let (tally, tiny) = (Arc::<Tally>::default(), Duration::from_micros);
    let policy = Policy::new()
        .stale_while_refreshing(tiny(50))
        .stale_if_error(tiny(200))
        .refresh_early(tiny(20))
        .backoff(Backoff::fibonacci(tiny(20), tiny(200)))
        .min_interval(tiny(10));
    let theirs = Arc::clone(&tally);
    let slot: Arc<dyn AnyType<Value>> = kind
        .build_with_fallback(
            policy,
            None,
            fallback,
            Arc::new(move |attempt| fetch(&theirs, attempt)),
            |_, _| (),
        )
        .into();

    let phase = |phase: u32| {
        let (until, (running, ended)) = (Instant::now() + length / PHASES, mpsc::channel::<()>());
        let spawn = |index| {
            let (slot, tally, running) = (Arc::clone(&slot), Arc::clone(&tally), running.clone());
            thread::spawn(move || {
                let _running = running;
                hammer(kind, &*slot, &tally, u64::from(phase) * THREADS + index, until);
            })
        };
        let threads: Vec<_> = (0..THREADS).map(spawn).collect();
        drop(running);
        let end = ended.recv_timeout(length + STUCK);
        assert_eq!(end, Err(mpsc::RecvTimeoutError::Disconnected), "a waiter is stuck");
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        wait_until(|| !slot.status().refreshing, "a fetch is stuck");
        HEAP.load(Relaxed) / 1024
    };
    let heap: Vec<_> = (0..PHASES).map(phase).collect();
    drop(slot);
    wait_until(|| tally.alive.lock().unwrap().is_empty(), "a value was never dropped");

    let [calls, fetches, values] =
        [&tally.calls, &tally.fetches, &tally.values].map(|n| n.load(Relaxed));
    println!("{kind:?}: {calls} calls, {fetches} fetches, {values} values, heap {heap:?} KiB");
    assert_eq!(*tally.faults.lock().unwrap(), HashSet::new());
    assert!(fetches > 0 && heap.iter().all(|kib| *kib < heap[0] + 256), "the heap grew");
}

fn wait_until(condition: impl Fn() -> bool, otherwise: &str) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < STUCK, "{otherwise}");
        thread::yield_now();
    }
}

/// How long the whole run is to take.
pub fn length() -> Duration {
    Duration::from_secs(std::env::var("FRESHSLOT_STRESS_SECONDS").map_or(4, |text| {
        text.parse().expect("FRESHSLOT_STRESS_SECONDS is a whole number of seconds")
    }))
}
