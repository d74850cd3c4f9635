//! Reading one value that has a one-hour TTL on the real clock.

use std::cell::RefCell;
use std::hint::black_box;
use std::sync::{Arc, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use freshslot::{Access, Attempt, Backoff, BoxError, Fetched, Policy, Reader, Slot};

use crate::baseline::{self, LOAD_AND_TIME, TIME};
use crate::harness::Bench;
use crate::{TTL, chart, has_release};

const GET: &str = "Slot::get";
const READER: &str = "reader.get";
const LOCAL: &str = "reader.get in thread_local!";
const PEEK: &str = "reader.peek, kept fresh";
const RELEASED_GET: &str = "released Slot::get";
const RELEASED_READER: &str = "released reader.get";
const LOCK: &str = "RwLock<Arc<T>> + Instant";
const CACHED: &str = "cached #[once]";
const QUICK: &str = "quick_cache + Instant";
const MOKA: &str = "moka";

static SLOT: Slot<u64> = Slot::new();

thread_local! {
    static LOCAL_READER: RefCell<Reader<'static, u64>> = RefCell::new(SLOT.reader());
}

fn fetch(_: &Attempt<'_, u64>) -> Result<Fetched<u64>, BoxError> {
    Ok(Fetched::new(7, TTL))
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

/// A fresh value, against the peers and the baselines.
pub fn run() {
    let (slot, old) = (Slot::new(), released::Slot::new());
    let background = Slot::new().in_background(fetch).keep_fresh();
    background.get().unwrap();
    let locked = Locked(RwLock::new((Arc::new(7), Instant::now() + TTL)));
    let moka = moka::sync::Cache::builder().time_to_live(TTL).build();
    let quick = quick_cache::sync::Cache::new(16);
    quick.insert(0, (Arc::new(7), Instant::now() + TTL));

    let mut bench = Bench::new();
    bench.add(GET, || take(*slot.get(fetch).unwrap()));
    bench.add_loop(READER, |calls, _| {
        let mut reader = slot.reader();
        (0..calls).for_each(|_| take(*reader.get(fetch).unwrap()));
    });
    bench.add(LOCAL, || take(LOCAL_READER.with_borrow_mut(|reader| *reader.get(fetch).unwrap())));
    bench.add_loop(PEEK, |calls, _| {
        let mut reader = background.reader();
        (0..calls).for_each(|_| take(*reader.peek().unwrap()));
    });
    if has_release() {
        let fetch = |_: &released::Attempt<'_, u64>| Ok(released::Fetched::new(7, TTL));
        let old = &old;
        bench.add(RELEASED_GET, move || take(*old.get(fetch).unwrap()));
        bench.add_loop(RELEASED_READER, move |calls, _| {
            let mut reader = old.reader();
            (0..calls).for_each(|_| take(*reader.get(fetch).unwrap()));
        });
    }
    bench.add(LOCK, || take(*locked.get(|| 7)));
    bench.add(CACHED, || take(*once()));
    bench.add(QUICK, || take(*quick.get(&0).filter(|held| Instant::now() < held.1).unwrap().0));
    bench.add(MOKA, || take(*moka.get_with(0, || Arc::new(7))));
    baseline::add(&mut bench);

    let times = bench.print_times("one value");
    bench.print_heading("speed-up over the faster of RwLock and cached");
    for name in [GET, READER, LOCAL, PEEK] {
        bench.print_speedup(name, name, &[LOCK, CACHED]);
    }
    bench.print_heading("cost");
    let mut costs = vec![(GET, LOAD_AND_TIME), (READER, TIME)];
    if has_release() {
        costs.extend([(GET, RELEASED_GET), (READER, RELEASED_READER)]);
    }
    for (ours, base) in costs {
        bench.print_cost(&format!("{ours} against {base}"), ours, base);
    }
    if std::env::args().any(|argument| argument == "--chart") {
        chart::draw(&times, &[PEEK, READER, GET], &[LOCK, CACHED, QUICK, MOKA]);
    }
}

/// Stale values and the other ways to read, against `Slot::get` of a fresh value.
pub fn run_variants() {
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
        ];
        let mut bench = Bench::new();
        let gets =
            [(GET, fresh), (names[0], refreshing), (names[1], backing_off), (names[2], forever)];
        for (name, slot) in gets {
            bench.add(name, move || take(*slot.get(fetch).unwrap()));
        }
        bench.add(names[3], || take(*fresh.get_with(RULES, fetch).unwrap()));
        bench.add(names[4], || take(*background.get().unwrap()));
        bench.add(names[5], || take(*background.get_with(RULES).unwrap()));

        bench.print_heading("cost against Slot::get of a fresh value");
        for name in names {
            bench.print_cost(name, name, GET);
        }
    });
}
