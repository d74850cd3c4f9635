//! One of the four types on a manual clock, with an origin that the test scripts.

use std::ops::Deref;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use freshslot::{Access, Attempt, Error, Fetched, ManualClock, Policy, Snapshot, TryError};

use super::any_type::{AnyType, Kind};
use super::{MINUTE, Outcome, eventually, waiter};

/// What a fixture with a fallback gives. No fetch has this number.
pub const FALLBACK: u32 = 0;

/// A value, or an error's message.
pub type Answer = Result<u32, String>;
/// Is given the number of the fetch, from 1.
type Script = Arc<dyn Fn(&Attempt<'_, u32>, u32) -> Outcome + Send + Sync>;
/// Runs inside a held fetch, and may end it.
type Instruction = Box<dyn FnOnce(&Attempt<'_, u32>) -> Option<Outcome> + Send>;

#[derive(Clone)]
pub struct Fixture {
    pub kind: Kind,
    /// Its reads go by `get_with_async`.
    pub awaits: bool,
    pub clock: ManualClock,
    slot: Arc<dyn AnyType<u32>>,
    origin: Arc<Origin>,
}

#[derive(Default)]
struct Origin {
    script: Mutex<Option<Script>>,
    /// Used once, in place of the script.
    hold: Mutex<Option<mpsc::Receiver<Instruction>>>,
    fetches: AtomicU32,
    reported: Mutex<Vec<u32>>,
}

pub fn each(policy: Policy, test: impl Fn(Fixture)) {
    each_inline(policy, &test);
    each_background(policy, &test);
}

/// See [`Kind::all_but_the_task`].
pub fn each_but_the_task(policy: Policy, test: impl Fn(Fixture)) {
    fixtures(Kind::all_but_the_task(), policy).for_each(test);
}

pub fn each_inline(policy: Policy, test: impl Fn(Fixture)) {
    fixtures(Kind::all().filter(|kind| !kind.background), policy).for_each(test);
}

pub fn each_background(policy: Policy, test: impl Fn(Fixture)) {
    fixtures(Kind::all().filter(|kind| kind.background), policy).for_each(test);
}

/// Every type but the caches.
pub fn each_slot(policy: Policy, test: impl Fn(Fixture)) {
    fixtures(Kind::all().filter(|kind| !kind.keyed), policy).for_each(test);
}

pub fn each_with_fallback(policy: Policy, test: impl Fn(Fixture)) {
    each_slot(policy, |Fixture { kind, awaits, .. }| {
        test(Fixture::build(kind, policy, ManualClock::new(), true).awaiting(awaits));
    });
}

/// Each type with blocking calls and, if this build has them, with async ones.
fn fixtures(kinds: impl Iterator<Item = Kind>, policy: Policy) -> impl Iterator<Item = Fixture> {
    let ways = [false, true].into_iter().filter(|&awaits| !awaits || cfg!(feature = "async"));
    kinds.flat_map(move |kind| ways.clone().map(move |it| Fixture::new(kind, policy).awaiting(it)))
}

impl Origin {
    fn fetch(&self, attempt: &Attempt<'_, u32>) -> Outcome {
        let number = self.fetches.fetch_add(1, SeqCst) + 1;
        let hold = self.hold.lock().unwrap().take();
        if let Some(instructions) = hold {
            return instructions
                .iter()
                .find_map(|instruction| instruction(attempt))
                .ok_or("the test has ended")?;
        }
        let script = self.script.lock().unwrap().clone();
        script.map_or(Ok(Fetched::new(number, MINUTE)), |script| script(attempt, number))
    }
}

impl Fixture {
    /// Until told otherwise, each fetch gives its own number, for a minute.
    pub fn new(kind: Kind, policy: Policy) -> Self {
        Self::build(kind, policy, ManualClock::new(), false)
    }

    pub fn build(kind: Kind, policy: Policy, clock: ManualClock, has_fallback: bool) -> Self {
        let origin = Arc::<Origin>::default();
        let (fetching, reporting) = (Arc::clone(&origin), Arc::clone(&origin));
        let slot = kind.build_with_fallback(
            policy,
            Some(clock.clone()),
            has_fallback.then_some(|| FALLBACK),
            Arc::new(move |attempt| fetching.fetch(attempt)),
            move |_, in_a_row| reporting.reported.lock().unwrap().push(in_a_row),
        );
        Self { kind, awaits: false, clock, slot: slot.into(), origin }
    }

    pub fn awaiting(mut self, awaits: bool) -> Self {
        self.awaits = awaits;
        self
    }

    pub fn get(&self) -> Result<Snapshot<u32>, Error> {
        if self.awaits { self.get_with(Access::new()) } else { self.slot.get() }
    }

    pub fn get_with(&self, access: Access) -> Result<Snapshot<u32>, Error> {
        match self.awaits {
            true => self.await_with(access, usize::MAX).unwrap(),
            false => self.slot.get_with(access),
        }
    }

    pub fn try_get_with(&self, access: Access) -> Result<Snapshot<u32>, TryError<String>> {
        self.slot.try_get_with(access, self.awaits)
    }

    pub fn script(
        &self,
        script: impl Fn(&Attempt<'_, u32>, u32) -> Outcome + Send + Sync + 'static,
    ) {
        *self.origin.script.lock().unwrap() = Some(Arc::new(script));
    }

    pub fn serve_for(&self, ttl: Duration) {
        self.script(move |_, number| Ok(Fetched::new(number, ttl)));
    }

    pub fn go_down(&self) {
        self.script(|_, _| Err("down".into()));
    }

    pub fn fetches(&self) -> u32 {
        self.origin.fetches.load(SeqCst)
    }

    /// The failures in a row that the error hook was given, once it has been called `calls` times.
    pub fn reported(&self, calls: usize) -> Vec<u32> {
        eventually(|| self.origin.reported.lock().unwrap().len() >= calls);
        self.origin.reported.lock().unwrap().clone()
    }

    /// One call, which may leave a background fetch running.
    pub fn call(&self, access: Access) -> Answer {
        self.get_with(access).map(|value| *value).map_err(|error| error.to_string())
    }

    pub fn settle(&self) {
        eventually(|| !self.status().refreshing);
    }

    /// A call, and the end of any fetch that it started.
    pub fn read_with(&self, access: Access) -> Answer {
        let answer = self.call(access);
        self.settle();
        answer
    }

    pub fn read(&self) -> Answer {
        let answer = self.get().map(|value| *value).map_err(|error| error.to_string());
        self.settle();
        answer
    }

    /// Whether a read, made after `wait`, starts a fetch.
    pub fn fetches_after(&self, wait: Duration) -> bool {
        let before = self.fetches();
        self.clock.advance(wait);
        _ = self.read();
        self.fetches() > before
    }

    /// The next fetch comes after exactly `wait`.
    #[track_caller]
    pub fn assert_next_fetch_in(&self, wait: Duration) {
        assert!(!self.fetches_after(wait - super::NANO), "it came sooner than {wait:?}");
        assert!(self.fetches_after(super::NANO), "it did not come after {wait:?}");
    }

    pub fn held(&self) -> Option<u32> {
        self.peek().map(|held| *held)
    }

    /// A call on another thread that has gone to sleep.
    pub fn waiter(&self, access: Access) -> JoinHandle<Result<u32, Error>> {
        let fixture = self.clone();
        waiter(move || fixture.get_with(access).map(|value| *value))
    }

    /// A call on another thread, whose fetch has started and now waits for the test.
    pub fn hold_fetch(&self) -> HeldFetch {
        let (instructions, inbox) = mpsc::channel();
        *self.origin.hold.lock().unwrap() = Some(inbox);
        let fixture = self.clone();
        let caller = thread::spawn(move || fixture.call(Access::new()));
        let held = HeldFetch { fixture: self.clone(), instructions, caller };
        held.ask(|_| ());
        held
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if thread::panicking() {
            println!("with {:?}, awaits: {}", self.kind, self.awaits);
        }
    }
}

impl Deref for Fixture {
    type Target = dyn AnyType<u32>;

    fn deref(&self) -> &Self::Target {
        &*self.slot
    }
}

pub struct HeldFetch {
    fixture: Fixture,
    instructions: mpsc::Sender<Instruction>,
    caller: JoinHandle<Answer>,
}

impl HeldFetch {
    /// Runs `question` inside the fetch.
    pub fn ask<R: Send + 'static>(
        &self,
        question: impl FnOnce(&Attempt<'_, u32>) -> R + Send + 'static,
    ) -> R {
        let (reply, replied) = mpsc::channel();
        let instruction =
            move |attempt: &Attempt<'_, u32>| reply.send(question(attempt)).ok().and(None);
        self.instructions.send(Box::new(instruction)).unwrap();
        replied.recv_timeout(MINUTE).expect("the fetch never started")
    }

    /// Ends the fetch, and gives what its caller got. `None` means that the caller panicked.
    pub fn end_with(self, last: impl FnOnce() -> Outcome + Send + 'static) -> Option<Answer> {
        self.instructions.send(Box::new(|_| Some(last()))).unwrap();
        let answer = self.caller.join().ok();
        self.fixture.settle();
        answer
    }

    pub fn end(self, outcome: Outcome) -> Answer {
        self.end_with(|| outcome).unwrap()
    }
}
