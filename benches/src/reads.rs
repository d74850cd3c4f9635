//! Reading one value that has a one-hour TTL on the real clock. Each read is a call that is
//! not inlined, for the peers too, unless its name says that it is in a loop.

use std::cell::RefCell;
use std::hint::black_box;
use std::sync::{Arc, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use freshslot::{
    Access, Attempt, Backoff, BoxError, Error, Fetched, Policy, Reader, Slot, Snapshot,
};

use crate::experts::{self, ARC_SWAP, HAZARC, LOAD_AND_TIME, LOCAL_CACHE, TIME};
use crate::harness::{Bench, handle};
use crate::{TTL, chart};

pub const GET: &str = "Slot::get";
const WRAPPED: &str = "Slot::get behind fn config()";
const GET_LOOP: &str = "Slot::get in a loop";
const READER_LOOP: &str = "reader.get in a loop";
const LOCK_LOOP: &str = "RwLock in a loop";
pub const READER: &str = "reader.get";
const LOCAL: &str = "reader.get in thread_local!";
const PEEK: &str = "reader.peek, kept fresh";
pub const LOCK: &str = "RwLock<Arc<T>> + Instant";
const CACHED: &str = "cached #[once]";
const QUICK: &str = "quick_cache + Instant";
const MOKA: &str = "moka";

static SLOT: Slot<u64> = Slot::new();

thread_local! {
    pub static LOCAL_READER: RefCell<Reader<'static, u64>> = RefCell::new(SLOT.reader());
}

pub fn fetch(_: &Attempt<'_, u64>) -> Result<Fetched<u64>, BoxError> {
    Ok(Fetched::new(7, TTL))
}

#[inline(never)]
fn config() -> Result<Snapshot<u64>, Error> {
    SLOT.get(fetch)
}

/// Makes `calls` calls of a handler that has state of its own.
pub fn handle_each(calls: usize, mut read: impl FnMut() -> u64) {
    (0..calls).for_each(|_| take(handle(black_box(&mut read))));
}

fn take(value: u64) {
    black_box(value);
}

#[cached::macros::once(ttl_secs = 3600)]
fn once() -> Arc<u64> {
    Arc::new(7)
}

/// The five lines that people write.
pub struct Locked(pub RwLock<(Arc<u64>, Instant)>);

impl Locked {
    pub fn new() -> Self {
        Self(RwLock::new((Arc::new(7), Instant::now() + TTL)))
    }

    pub fn get(&self, fetch: impl FnOnce() -> u64) -> Arc<u64> {
        let held = self.0.read().unwrap();
        if Instant::now() < held.1 {
            return Arc::clone(&held.0);
        }
        drop(held);
        let mut held = self.0.write().unwrap();
        if Instant::now() >= held.1 {
            *held = (Arc::new(fetch()), Instant::now() + TTL);
        }
        Arc::clone(&held.0)
    }
}

/// The ways to read a slot that have an expert's counterpart.
fn add_ours<'a>(bench: &mut Bench<'a>, slot: &'a Slot<u64>) {
    bench.add_handler(GET, move || *slot.get(fetch).unwrap());
    bench.add_handler(WRAPPED, || *config().unwrap());
    bench.add_loop(READER, move |calls, _| {
        let mut reader = slot.reader();
        handle_each(calls, move || *reader.get(fetch).unwrap());
    });
    bench.add_handler(LOCAL, || LOCAL_READER.with_borrow_mut(|reader| *reader.get(fetch).unwrap()));
}

/// A fresh value, against every peer.
pub fn run() {
    let (slot, locked) = (Slot::new(), Locked::new());
    let background = Slot::new().in_background(fetch).keep_fresh();
    background.get().unwrap();
    let moka = moka::sync::Cache::builder().time_to_live(TTL).build();
    let quick = quick_cache::sync::Cache::new(16);
    quick.insert(0, (Arc::new(7), Instant::now() + TTL));

    let mut bench = Bench::new();
    add_ours(&mut bench, &slot);
    bench.add_loop(PEEK, |calls, _| {
        let mut reader = background.reader();
        handle_each(calls, move || *reader.peek().unwrap());
    });
    experts::add(&mut bench);
    bench.add_handler(LOCK, || *locked.get(|| 7));
    bench.add_handler(CACHED, || *once());
    bench.add_handler(QUICK, || *quick.get(&0).filter(|held| Instant::now() < held.1).unwrap().0);
    bench.add_handler(MOKA, || *moka.get_with(0, || Arc::new(7)));

    bench.add(GET_LOOP, || take(*slot.get(fetch).unwrap()));
    bench.add_loop(READER_LOOP, |calls, _| {
        let mut reader = slot.reader();
        (0..calls).for_each(|_| take(*reader.get(fetch).unwrap()));
    });
    bench.add(LOCK_LOOP, || take(*locked.get(|| 7)));

    let times = bench.print_times("one value");
    bench.print_heading("speed-up over RwLock");
    for name in [GET, WRAPPED, READER, LOCAL, PEEK] {
        bench.print_speedup(name, name, &[LOCK]);
    }
    for name in [GET_LOOP, READER_LOOP] {
        bench.print_speedup(name, name, &[LOCK_LOOP]);
    }
    if std::env::args().any(|argument| argument == "--chart") {
        let peers = [LOCAL_CACHE, HAZARC, ARC_SWAP, LOCK, CACHED, QUICK, MOKA];
        chart::draw(&times, &[LOCAL, GET], &peers);
    }
}

/// A fresh value, against what an expert would write and the least that a read could cost.
pub fn run_experts() {
    let slot = Slot::new();
    let mut bench = Bench::new().sample_time(Duration::from_millis(1)).rounds(61);
    add_ours(&mut bench, &slot);
    experts::add(&mut bench);
    bench.print_heading("speed-up over an expert's read");
    for (ours, peer) in [
        (GET, LOAD_AND_TIME),
        (WRAPPED, LOAD_AND_TIME),
        (GET, ARC_SWAP),
        (GET, HAZARC),
        (LOCAL, LOCAL_CACHE),
        (READER, TIME),
    ] {
        bench.print_speedup(&format!("{ours} over {peer}"), ours, &[peer]);
    }
}

/// Stale values and the other ways to read, against `Slot::get` of a fresh value.
pub fn run_variants() {
    const TYPED: &str = "Slot::try_get_with";
    const RULES: Access = Access::new().min_ttl(Duration::from_secs(60)).max_age(TTL);

    // With no stale limit, a read during a refresh would have no deadline, and read no clock.
    let policy = Policy::new().backoff(Backoff::fixed(TTL)).stale_while_refreshing(TTL);
    let slots = [TTL, Duration::ZERO, Duration::ZERO, Duration::MAX].map(|ttl| {
        let slot = Slot::new().with_policy(policy);
        slot.set(Fetched::new(7, ttl));
        slot
    });
    let [fresh, refreshing, backing_off, forever] = &slots;
    backing_off.get(|_| Err("down".into())).unwrap();
    let background = Slot::new().in_background(fetch);
    let [with_fallback, falling_back] =
        [(); 2].map(|()| Slot::new().with_policy(policy).with_fallback(|| 0));
    assert_eq!(*with_fallback.get(fetch).unwrap(), 7);
    assert_eq!(*falling_back.get(|_| Err("down".into())).unwrap(), 0);

    thread::scope(|scope| {
        let (started, has_started) = mpsc::channel();
        let (_finish, may_finish) = mpsc::channel::<()>();
        scope.spawn(move || {
            refreshing.get(|attempt| {
                started.send(())?;
                _ = may_finish.recv();
                fetch(attempt)
            })
        });
        has_started.recv().unwrap();

        let names = [
            "Slot::get, stale during a refresh",
            "Slot::get, stale during backoff",
            "Slot::get, never expires",
            "Slot::get_with",
            "BackgroundSlot::get",
            "BackgroundSlot::get_with",
            "Slot::get, with a fallback that is not in use",
            "Slot::get of the fallback, in an outage",
        ];
        let mut bench = Bench::new();
        let gets = [
            (GET, fresh),
            (names[0], refreshing),
            (names[1], backing_off),
            (names[2], forever),
            (names[6], &with_fallback),
            (names[7], &falling_back),
        ];
        for (name, slot) in gets {
            bench.add_handler(name, move || *slot.get(fetch).unwrap());
        }
        bench.add_handler(names[3], || *fresh.get_with(RULES, fetch).unwrap());
        bench.add_handler(names[4], || *background.get().unwrap());
        bench.add_handler(names[5], || *background.get_with(RULES).unwrap());
        bench.add_handler(TYPED, || *fresh.try_get_with(RULES, fetch).unwrap());

        bench.print_heading("cost against Slot::get of a fresh value");
        for name in names {
            bench.print_cost(name, name, GET);
        }
        bench.print_cost("try_get_with, against get_with", TYPED, names[3]);
    });
    assert!(falling_back.status().is_fallback);
}
