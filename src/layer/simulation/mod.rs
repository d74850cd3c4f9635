//! A seeded simulation of a fleet that shares a login.
//!
//! Each process has a real [`Layer`](super::Layer) and real slots, and the store takes the real
//! [steps](super::steps). The [`scheduler`] stands in for the clock, the timer and the threads, so
//! a seed always tells the same [`story`]. The [`network`] loses, delays and repeats requests, each
//! host's clock steps and is suspended, and the [`world`] and the [`ledger`] check these rules:
//!
//! 1. With `rotating`, no token is spent twice, and every value that is fetched reaches the store.
//! 2. The last login is never lost, or replaced by an earlier one.
//! 3. After a logout nothing is stored until the next login, and a process that has seen the logout
//!    gives no fetcher a token from before it.
//! 4. No record goes back.
//! 5. A token that the issuer has refused is not sent again.
//! 6. A copy of a request that arrives after its call has returned does no harm.
//! 7. Every date in the store is by the store's clock, and a slot gives no token from before its
//!    own `invalidate`, or from before a call that asks for a new one.
//!
//! Only the faults that the docs list as able to lose a login are an [excuse](ledger::Excuse).
//! `FRESHSLOT_SEEDS=FROM..TO` picks the seeds. `.ci/planted` shows that it finds planted faults.

mod ledger;
mod network;
mod process;
mod scheduler;
pub(super) mod store;
mod story;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use self::ledger::Ledger;
use self::scheduler::Scheduler;
pub(super) use self::world::Observer;
use self::world::{Host, WORLD, World};
use crate::sys::simulated::set_simulator;

/// Gives the run's ledger, and its steps if they are wanted.
fn run(seed: u64, keeps_steps: bool, observer: Option<Observer>) -> (Ledger, String) {
    let scheduler = Rc::new(Scheduler::new(seed, keeps_steps));
    let (is_on_files, is_rotating) = (scheduler.one_in(2), !scheduler.one_in(3));
    scheduler.note(format_args!("on files: {is_on_files}, rotating: {is_rotating}"));
    let world = Rc::new(World {
        scheduler: Rc::clone(&scheduler),
        is_on_files,
        has_bounds: is_rotating && scheduler.one_in(3),
        ledger: Ledger::new(is_rotating).into(),
        keys: Default::default(),
        hosts: vec![Host::default()].into(),
        calls: Default::default(),
        fault_rarity: Default::default(),
        stragglers: Default::default(),
        observer: observer.filter(|_| !is_on_files),
    });
    WORLD.set(Some(Rc::clone(&world)));
    set_simulator(Some(Rc::clone(&scheduler) as _));
    if catch_unwind(AssertUnwindSafe(|| story::tell(&world))).is_err() {
        world.ledger.borrow_mut().violate("it panicked");
    }
    story::clear_up(&world);
    set_simulator(None);
    WORLD.set(None);
    (world.ledger.take(), scheduler.steps.as_ref().map(|steps| steps.take()).unwrap_or_default())
}

/// Runs a seed, and fails with its steps if it breaks a rule.
fn check(seed: u64, observer: Option<Observer>) -> Ledger {
    let (ledger, _) = run(seed, false, observer.clone());
    if let Some(violation) = &ledger.violation {
        let (_, steps) = run(seed, true, observer);
        panic!(
            "{steps}\nseed {seed}: {violation}\nFRESHSLOT_SEEDS={seed}..{} repeats it",
            seed + 1
        );
    }
    ledger
}

fn seeds(count: u64) -> Range<u64> {
    let Ok(text) = std::env::var("FRESHSLOT_SEEDS") else { return 0..count };
    let range =
        text.split_once("..").and_then(|(from, to)| Some(from.parse().ok()?..to.parse().ok()?));
    range.expect("FRESHSLOT_SEEDS is FROM..TO")
}

/// Shows `observer` each step of the store, in those of the first `count` runs that are on Redis.
#[allow(dead_code, reason = "only the test of Redis's scripts calls it")]
pub(super) fn observe(count: u64, observer: &Observer) {
    seeds(count).for_each(|seed| _ = check(seed, Some(Rc::clone(observer))));
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn no_seed_loses_a_login() {
    let (mut runs, mut without_excuse, mut rotations, mut excuses) = (0, 0, 0, [0; 6]);
    for ledger in seeds(4000).map(|seed| check(seed, None)) {
        runs += 1;
        without_excuse += u64::from(ledger.excuses.is_empty());
        rotations += ledger.rotations_begun;
        ledger.excuses.iter().for_each(|&excuse| excuses[excuse as usize] += 1);
    }
    println!(
        "{runs} runs, {without_excuse} with no excuse, {rotations} rotations. Excuses: {excuses:?}"
    );
    // Else the rules could hold only because the runs do little, or excuse everything.
    assert!(runs < 1000 || 2 * without_excuse > runs && rotations as u64 > 3 * runs);
    assert!(runs < 1000 || !excuses.contains(&0));
}

#[test]
fn a_seed_always_tells_the_same_story() {
    for seed in 0..50 {
        let [first, second] = [(); 2].map(|()| run(seed, true, None).1);
        assert!(first == second && first.lines().count() > 5, "seed {seed}:\n{first}\n{second}");
    }
}
