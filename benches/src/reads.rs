//! Reading one value that has a finite TTL on the real clock.

use std::hint::black_box;
use std::sync::{Arc, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use freshslot::{Access, Attempt, Backoff, BoxError, Fetched, Policy, Slot};

use crate::race::Race;
use crate::{TTL, chart};

const GET: &str = "Slot::get";
const READER: &str = "reader.get";
const REFRESHING: &str = "Slot::get, stale during a refresh";
const BACKOFF: &str = "Slot::get, stale during backoff";
const FOREVER: &str = "Slot::get, never expires";
const GET_WITH: &str = "Slot::get_with";
const BACKGROUND: &str = "BackgroundSlot::get";
const BACKGROUND_WITH: &str = "BackgroundSlot::get_with";
const PEEK: &str = "reader.peek, kept fresh";
const LOCK: &str = "RwLock<Arc<T>> + Instant";
const CACHED: &str = "cached #[once]";
const QUICK: &str = "quick_cache + Instant";
const MOKA: &str = "moka";
const CLOCK: &str = "floor: coarse clock";
const LOAD: &str = "floor: ArcSwap::load";

const RULES: Access = Access::new().min_ttl(Duration::from_secs(60)).max_age(TTL);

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

fn coarse_clock() {
    #[cfg(target_os = "linux")]
    take(rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse).tv_nsec as u64);
    #[cfg(not(target_os = "linux"))]
    black_box(std::time::SystemTime::now());
}

fn holding(value: Fetched<u64>) -> Slot<u64> {
    let slot = Slot::new().with_policy(Policy::new().backoff(Backoff::fixed(TTL)));
    slot.set(value);
    slot
}

pub fn run() {
    let [fresh, refreshing, backing_off, forever] =
        [TTL, Duration::ZERO, Duration::ZERO, Duration::MAX].map(|t| holding(Fetched::new(7, t)));
    backing_off.get(|_| Err("down".into())).unwrap();
    let background = Slot::new().in_background(fetch).keep_fresh();
    background.get().unwrap();
    let locked = Locked(RwLock::new((Arc::new(7), Instant::now() + TTL)));
    let moka = moka::sync::Cache::builder().time_to_live(TTL).build();
    let quick = quick_cache::sync::Cache::new(16);
    quick.insert(0, (Arc::new(7), Instant::now() + TTL));
    let swap = ArcSwap::from_pointee(7);

    let mut race = Race::default();
    for (name, slot) in
        [(GET, &fresh), (REFRESHING, &refreshing), (BACKOFF, &backing_off), (FOREVER, &forever)]
    {
        race.call(name, move || take(*slot.get(fetch).unwrap()));
    }
    race.call(GET_WITH, || take(*fresh.get_with(RULES, fetch).unwrap()));
    race.enter(READER, |calls, _| {
        let mut reader = fresh.reader();
        (0..calls).for_each(|_| take(*reader.get(fetch).unwrap()));
    });
    race.call(BACKGROUND, || take(*background.get().unwrap()));
    race.call(BACKGROUND_WITH, || take(*background.get_with(RULES).unwrap()));
    race.enter(PEEK, |calls, _| {
        let mut reader = background.reader();
        (0..calls).for_each(|_| take(*reader.peek().unwrap()));
    });
    race.call(LOCK, || take(*locked.get(|| 7)));
    race.call(CACHED, || take(*once()));
    race.call(QUICK, || take(*quick.get(&0).filter(|held| Instant::now() < held.1).unwrap().0));
    race.call(MOKA, || take(*moka.get_with(0, || Arc::new(7))));
    race.call(LOAD, || take(**swap.load()));
    race.call(CLOCK, coarse_clock);

    let results = thread::scope(|scope| {
        let (started, has_started) = mpsc::channel();
        let (_hold, held) = mpsc::channel::<()>();
        let refreshing = &refreshing;
        scope.spawn(move || {
            refreshing.get(|attempt| {
                started.send(())?;
                _ = held.recv();
                fetch(attempt)
            })
        });
        has_started.recv().unwrap();
        race.run("one value", 500_000)
    });

    results.heading("speed-up");
    results.ratio("Slot::get over the faster of RwLock and cached", &[LOCK, CACHED], GET);
    results.ratio("reader.get over the same", &[LOCK, CACHED], READER);
    results.ratio("reader.peek over RwLock", &[LOCK], PEEK);
    results.heading("cost against Slot::get");
    for name in [REFRESHING, BACKOFF, GET_WITH, BACKGROUND, BACKGROUND_WITH] {
        results.ratio(name, &[name], GET);
    }
    chart::draw(&results, &[PEEK, READER, GET], &[LOCK, CACHED, QUICK, MOKA]);
}

/// A million hits of each kind, in functions that callgrind can count and objdump can show.
pub fn count() {
    #[inline(never)]
    fn slot_hit(slot: &Slot<u64>) -> u64 {
        slot.get(fetch).map_or(0, |value| *value)
    }
    #[inline(never)]
    fn reader_hit(reader: &mut freshslot::Reader<'_, u64>) -> u64 {
        reader.get(fetch).map_or(0, |value| *value)
    }
    let slot = holding(Fetched::new(7, TTL));
    let mut reader = slot.reader();
    for _ in 0..1_000_000 {
        take(slot_hit(&slot) + reader_hit(&mut reader));
    }
}
