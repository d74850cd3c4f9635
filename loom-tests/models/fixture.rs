//! What the models are built from.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshslot_loom::{BoxError, Fetched, ManualClock, Policy, Slot};
use loom::cell::Cell;
use loom::sync::{Condvar, Mutex};

pub const HOUR: Duration = Duration::from_secs(3600);

pub type Outcome = Result<Fetched<u32>, BoxError>;

thread_local! {
    /// loom runs all of a model's threads on the test's own.
    static CLOCK_MOVES: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// The clock for a model, which stands still or moves as [`check`] has chosen.
pub fn clock() -> ManualClock {
    if !CLOCK_MOVES.get() {
        return ManualClock::new();
    }
    let reads = AtomicU64::new(0);
    ManualClock::following(move || Duration::from_nanos(reads.fetch_add(1, Relaxed)))
}

/// How far a [`clock`] may move by itself in one run of a model.
pub fn most_drift() -> Duration {
    Duration::from_micros(CLOCK_MOVES.get().into())
}

/// Runs `model` in every interleaving that preempts a thread at most `preemptions` times.
///
/// It does that twice. A [`clock`] that stands still shows what happens when two times are equal.
/// One that moves at each read shows what happens when a thread acts on a time that it read earlier.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let model = Arc::new(model);
    for moves in [false, true] {
        CLOCK_MOVES.set(moves);
        print!("the clock {}: ", if moves { "moves" } else { "stands still" });
        let model = Arc::clone(&model);
        explore(preemptions, move || model());
    }
}

fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 10_000;
    // loom reads these from the environment, and counts a run that they cut short as a pass.
    (builder.max_duration, builder.max_permutations) = (None, None);
    let runs = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&runs);
    builder.check(move || {
        counter.fetch_add(1, Relaxed);
        model();
    });
    println!("{} interleavings", runs.load(Relaxed));
}

/// Runs `left` on this thread and `right` on another.
pub fn race<S: 'static, L, R: 'static>(
    shared: &Arc<S>,
    left: impl FnOnce(&S) -> L,
    right: impl FnOnce(&S) -> R + 'static,
) -> (L, R) {
    let theirs = Arc::clone(shared);
    let right = loom::thread::spawn(move || right(&theirs));
    (left(shared), right.join().unwrap())
}

/// Counts fetches in a plain cell, so loom fails any two that overlap or are not ordered.
pub struct Origin(Cell<u32>);

// SAFETY: loom runs all its threads on one, and checks each access to the cell.
unsafe impl Sync for Origin {}

impl Origin {
    pub fn new() -> Self {
        Self(Cell::new(0))
    }

    /// The number of this fetch, from 1.
    pub fn fetch(&self, ttl: Duration) -> Outcome {
        self.0.set(self.0.get() + 1);
        Ok(Fetched::new(self.0.get(), ttl))
    }

    pub fn fetches(&self) -> u32 {
        self.0.get()
    }
}

/// Closed until it is opened once.
#[derive(Default)]
pub struct Gate(Mutex<bool>, Condvar);

impl Gate {
    pub fn open(&self) {
        *self.0.lock().unwrap() = true;
        self.1.notify_all();
    }

    pub fn wait(&self) {
        let mut open = self.0.lock().unwrap();
        while !*open {
            open = self.1.wait(open).unwrap();
        }
    }
}

pub struct Fixture {
    pub slot: Slot<u32>,
    pub clock: ManualClock,
    pub origin: Origin,
    /// A fetcher opens this when it starts.
    pub started: Gate,
    /// A fetcher that is to be held waits for this.
    pub resume: Gate,
}

impl Fixture {
    pub fn new(policy: Policy) -> Arc<Self> {
        let clock = clock();
        let slot = Slot::new().with_policy(policy).with_clock(clock.clone());
        let (started, resume) = Default::default();
        Arc::new(Self { slot, clock, origin: Origin::new(), started, resume })
    }

    pub fn cold() -> Arc<Self> {
        Self::new(Policy::new())
    }

    /// It holds a 0 that has expired.
    pub fn stale() -> Arc<Self> {
        let fixture = Self::cold();
        fixture.slot.set(Fetched::new(0, Duration::ZERO));
        fixture
    }

    pub fn get(&self) -> u32 {
        *self.slot.get(|_| self.origin.fetch(HOUR)).unwrap()
    }

    /// A read whose fetch opens `started`, and then ends whenever it likes.
    pub fn get_announced(&self) -> u32 {
        let fetched = self.slot.get(|_| {
            self.started.open();
            self.origin.fetch(HOUR)
        });
        *fetched.unwrap()
    }

    /// A read whose fetch opens `started`, and gives `outcome` once `resume` is open.
    pub fn get_held(&self, outcome: Outcome) -> Option<u32> {
        let fetched = self.slot.get(|_| {
            self.started.open();
            self.resume.wait();
            outcome
        });
        fetched.ok().map(|value| *value)
    }

    pub fn peek(&self) -> Option<u32> {
        self.slot.peek().map(|held| *held)
    }
}
