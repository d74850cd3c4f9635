//! The clocks, the dice, and all that is waiting to run. Its times are whole milliseconds.

use std::cell::{Cell, RefCell};
use std::fmt::{Arguments, Write};
use std::ops::Range;
use std::rc::Rc;
use std::task::Waker;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::ManualClock;
use crate::sys::clock::simulated::HostClocks;
use crate::sys::simulated::Simulator;
use crate::sys::time::{Span, Time};

/// A process's number. Zero is the world outside the processes.
pub(super) type ProcessId = usize;

pub(super) struct Scheduler {
    /// The true time.
    now: Rc<Cell<Time>>,
    /// By [`ProcessId`], since each process has a host of its own.
    hosts: RefCell<Vec<Rc<HostClocks>>>,
    /// The clock of some slots, which moves with `now`.
    pub clock: ManualClock,
    dice: RefCell<SmallRng>,
    events: RefCell<Vec<Scheduled>>,
    /// The process whose code is running. What that code starts belongs to it too.
    pub current: Cell<ProcessId>,
    /// The steps so far, if they are wanted.
    pub steps: Option<RefCell<String>>,
}

pub(super) struct Scheduled {
    pub time: Time,
    pub process: ProcessId,
    alarm: Option<u64>,
    pub run: Box<dyn FnOnce()>,
}

impl Scheduler {
    pub fn new(seed: u64, keeps_steps: bool) -> Self {
        Self {
            now: Rc::new(Cell::new(Time::ZERO + Span::millis(1000))),
            hosts: RefCell::default(),
            clock: ManualClock::new(),
            dice: RefCell::new(SmallRng::seed_from_u64(seed)),
            events: RefCell::default(),
            current: Cell::new(0),
            steps: keeps_steps.then(RefCell::default),
        }
    }

    pub fn roll(&self, range: Range<u64>) -> u64 {
        self.dice.borrow_mut().random_range(range)
    }

    pub fn one_in(&self, chances: u64) -> bool {
        self.roll(0..chances) == 0
    }

    /// A length of time, from a range of milliseconds.
    pub fn span(&self, millis: Range<u64>) -> Span {
        Span::millis(self.roll(millis))
    }

    pub fn note(&self, step: Arguments<'_>) {
        if let Some(steps) = &self.steps {
            let (millis, process) = (self.now().0 / 1_000_000, self.current.get());
            writeln!(steps.borrow_mut(), "{millis:>9} ms, process {process}: {step}").unwrap();
        }
    }

    pub fn clocks_of(&self, process: ProcessId) -> Rc<HostClocks> {
        let mut hosts = self.hosts.borrow_mut();
        while hosts.len() <= process {
            hosts.push(Rc::new(HostClocks::new(Rc::clone(&self.now), self.one_in(2))));
        }
        Rc::clone(&hosts[process])
    }

    /// Steps a host's wall clock forward, which brings its alarms nearer.
    pub fn step_forward(&self, process: ProcessId, by: Span) {
        self.clocks_of(process).step_forward(by);
        for event in self.events.borrow_mut().iter_mut() {
            if event.process == process && event.alarm.is_some() {
                event.time = (event.time - by).max(self.now());
            }
        }
    }

    pub fn advance_to(&self, time: Time) {
        self.clock.advance((time - self.now()).duration());
        self.now.set(time.max(self.now()));
    }

    pub fn after(&self, delay: Span, process: ProcessId, run: impl FnOnce() + 'static) {
        let event =
            Scheduled { time: self.now() + delay, process, alarm: None, run: Box::new(run) };
        self.events.borrow_mut().push(event);
    }

    /// The first event that can run by `limit`. Each process can run from `runs_from`.
    pub fn next(&self, limit: Time, runs_from: impl Fn(ProcessId) -> Time) -> Option<Scheduled> {
        let mut events = self.events.borrow_mut();
        let times = events.iter().map(|event| event.time.max(runs_from(event.process)));
        let (time, index) = times.zip(0..).min().filter(|&(time, _)| time <= limit)?;
        Some(Scheduled { time, ..events.remove(index) })
    }
}

impl Simulator for Scheduler {
    fn now(&self) -> Time {
        self.now.get()
    }

    fn clocks(&self) -> Rc<HostClocks> {
        self.clocks_of(self.current.get())
    }

    fn random(&self) -> u64 {
        self.dice.borrow_mut().random()
    }

    fn set_alarm(&self, id: u64, time: Time, waker: Waker) {
        self.cancel_alarm(id);
        let time = Time(time.0.checked_next_multiple_of(1_000_000).unwrap_or(u64::MAX));
        let (process, run) = (self.current.get(), Box::new(|| waker.wake()));
        self.events.borrow_mut().push(Scheduled { time, process, alarm: Some(id), run });
    }

    fn cancel_alarm(&self, id: u64) {
        let index = self.events.borrow().iter().position(|event| event.alarm == Some(id));
        // Dropping it may cancel others.
        let _cancelled = index.map(|index| self.events.borrow_mut().remove(index));
    }

    fn spawn(&self, job: Box<dyn FnOnce()>) {
        self.after(self.span(0..4), self.current.get(), job);
    }
}
