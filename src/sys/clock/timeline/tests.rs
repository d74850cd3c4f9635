//! The timeline against scripted clocks. `.ci/planted clock` proves that these tests can fail.

use std::cell::Cell;

use super::{LAG, Source, Timeline, WINDOW};
use crate::sys::time::{Span, Time};

const MILLI: u64 = 1_000_000;
const SECOND: u64 = 1000 * MILLI;
const HOUR: u64 = 3600 * SECOND;
/// How far into a second a script starts.
const PHASES: [u64; 5] = [0, 1, SECOND / 2, SECOND - WINDOW.0, SECOND - 1];

/// Which clocks a system has.
#[derive(Clone, Copy, Debug, PartialEq)]
enum System {
    LinuxWithSeconds,
    Linux,
    Portable,
}

/// A timeline, and clocks that move only when told to.
struct Script {
    system: System,
    line: Timeline,
    /// The timeline's first reading.
    start: Time,
    /// The true time since then.
    elapsed: Cell<u64>,
    asleep: Cell<u64>,
    wall: Cell<u64>,
    coarse_lag: Cell<u64>,
    seconds_lag: Cell<u64>,
    /// How long each precise read takes.
    stall: Cell<u64>,
    /// Reads of whole seconds, of the coarse clock and of the precise ones.
    reads: [Cell<u64>; 3],
    resyncs: Cell<u64>,
}

fn add(cell: &Cell<u64>, amount: u64) {
    cell.set(cell.get() + amount);
}

impl Source for Script {
    fn steady_counts_suspend(&self) -> bool {
        self.system != System::Portable
    }

    fn steady(&self) -> u64 {
        self.awake() + if self.steady_counts_suspend() { self.asleep.get() } else { 0 }
    }

    fn awake(&self) -> u64 {
        self.read_precisely();
        HOUR + self.elapsed.get() - self.asleep.get()
    }

    fn wall(&self) -> u64 {
        self.read_precisely();
        self.wall.get()
    }

    fn coarse_wall(&self) -> u64 {
        add(&self.reads[1], 1);
        self.wall.get() - self.coarse_lag.get()
    }

    fn has_cheap_seconds(&self) -> bool {
        self.system == System::LinuxWithSeconds
    }

    fn wall_seconds(&self) -> u64 {
        add(&self.reads[0], 1);
        (self.wall.get() - self.seconds_lag.get()) / SECOND
    }
}

impl Script {
    fn new(system: System, phase: u64) -> Self {
        let mut script = Self {
            system,
            line: Timeline::new(),
            start: Time::ZERO,
            elapsed: Cell::new(0),
            asleep: Cell::new(0),
            wall: Cell::new(500_000 * HOUR + phase),
            coarse_lag: Cell::new(0),
            seconds_lag: Cell::new(0),
            stall: Cell::new(0),
            reads: Default::default(),
            resyncs: Cell::new(0),
        };
        script.start = script.line.resync(&script);
        script
    }

    fn read_precisely(&self) {
        add(&self.reads[2], 1);
        self.pass(self.stall.get());
    }

    fn pass(&self, nanos: u64) {
        add(&self.elapsed, nanos);
        add(&self.wall, nanos);
    }

    fn suspend(&self, nanos: u64) {
        add(&self.asleep, nanos);
        self.pass(nanos);
    }

    fn step_back(&self, nanos: u64) {
        self.wall.set(self.wall.get() - nanos);
    }

    fn lag(&self, seconds: u64, coarse: u64) {
        self.seconds_lag.set(seconds);
        self.coarse_lag.set(coarse);
    }

    /// As `Clock::now`, counted from the start.
    fn now(&self) -> u64 {
        let now = self.line.now(self).unwrap_or_else(|| {
            add(&self.resyncs, 1);
            self.line.resync(self)
        });
        now.0 - self.start.0
    }

    fn is_well_before(&self, deadline: u64) -> bool {
        self.line.is_well_before(self, self.start + Span(deadline))
    }

    /// As `Clock::is_before`.
    fn is_before(&self, deadline: u64) -> bool {
        self.is_well_before(deadline) || self.now() < deadline
    }

    fn reads_of(&self, work: impl FnOnce() -> bool) -> [u64; 3] {
        self.reads.iter().for_each(|reads| reads.set(0));
        assert!(work());
        self.reads.each_ref().map(Cell::get)
    }

    /// Checks that a deadline which has just come is seen as such, and that the next is not.
    #[track_caller]
    fn assert_exact(&self) {
        let (now, system) = (self.elapsed.get(), self.system);
        assert!(!self.is_before(now), "{system:?} missed the deadline at {now}");
        assert!(self.is_before(now + 1), "{system:?} is early at {now}");
    }
}

/// Runs `test` on each system from each phase. It gets a maker of scripts, and the phase.
fn everywhere(test: impl Fn(&dyn Fn() -> Script, u64)) {
    for system in [System::LinuxWithSeconds, System::Linux, System::Portable] {
        for phase in PHASES {
            test(&|| Script::new(system, phase), phase);
        }
    }
}

fn around(nanos: u64) -> [u64; 3] {
    [nanos.saturating_sub(1), nanos, nanos + 1]
}

#[test]
fn each_deadline_takes_the_cheapest_clock_that_will_do() {
    let script = Script::new(System::LinuxWithSeconds, 0);
    script.pass(WINDOW.0 - 1);
    assert_eq!(script.reads_of(|| script.is_before(HOUR)), [1, 0, 0]);
    assert_eq!(script.reads_of(|| script.is_before(SECOND)), [0, 1, 0]);
    assert_eq!(script.reads_of(|| script.is_before(LAG.0)), [0, 1, 1]);
    assert_eq!(script.reads_of(|| !script.is_well_before(LAG.0)), [0, 0, 0]);
    assert_eq!(script.reads_of(|| !script.is_well_before(0)), [0, 0, 0]);
    script.pass(SECOND - WINDOW.0);
    assert_eq!(script.reads_of(|| script.is_before(HOUR)), [1, 0, 0]);
}

#[test]
fn without_whole_seconds_a_far_deadline_takes_the_coarse_clock() {
    for system in [System::Linux, System::Portable] {
        let script = Script::new(system, 0);
        script.pass(WINDOW.0 - 1);
        assert_eq!(script.reads_of(|| script.is_before(HOUR)), [0, 1, 0]);
    }
}

#[test]
fn only_the_first_read_of_a_second_is_precise() {
    for phase in PHASES.into_iter().chain([SECOND - WINDOW.0 / 2]) {
        let script = Script::new(System::LinuxWithSeconds, phase);
        script.pass(SECOND - phase);
        assert_ne!(script.reads_of(|| script.is_before(HOUR))[2], 0);
        assert_eq!(script.reads_of(|| script.is_before(HOUR)), [1, 0, 0]);
    }
}

#[test]
fn a_resync_runs_each_second_and_not_on_each_read() {
    everywhere(|script, _| {
        for deadline in [0, HOUR] {
            let script = script();
            for _ in 0..5 {
                for _ in 0..1000 {
                    script.pass(MILLI);
                    script.is_before(deadline);
                }
                assert!((1..=21).contains(&script.resyncs.take()));
            }
        }
    });
}

#[test]
fn a_deadline_before_on_or_after_the_edge_of_a_second_is_exact() {
    everywhere(|script, phase| {
        for edge in [SECOND - phase, 2 * SECOND - phase] {
            for deadline in around(edge) {
                let (idle, busy) = (script(), script());
                idle.pass(deadline);
                idle.assert_exact();
                while busy.elapsed.get() < deadline {
                    assert!(busy.is_before(deadline));
                    busy.pass((deadline - busy.elapsed.get()).div_ceil(2));
                }
                busy.assert_exact();
            }
        }
    });
}

#[test]
fn lagging_seconds_hide_no_deadline() {
    everywhere(|script, phase| {
        for passed in around(SECOND - phase + LAG.0) {
            let script = script();
            script.pass(passed);
            script.lag(LAG.0, 0);
            script.assert_exact();
        }
    });
}

#[test]
fn a_lagging_coarse_clock_hides_no_deadline() {
    everywhere(|script, _| {
        for passed in around(WINDOW.0 + LAG.0).into_iter().chain([WINDOW.0 + LAG.0 + MILLI]) {
            let script = script();
            script.pass(passed);
            script.lag(0, LAG.0);
            script.assert_exact();
        }
    });
}

#[test]
fn a_suspend_of_any_length_counts() {
    everywhere(|script, _| {
        for length in [1, WINDOW.0 - 1, WINDOW.0, SECOND - 1, SECOND, 2 * SECOND, 5 * HOUR] {
            let script = script();
            script.suspend(length);
            script.assert_exact();
        }
    });
}

#[test]
fn time_in_suspend_is_told_from_time_awake() {
    everywhere(|script, _| {
        let script = script();
        let before = script.line.suspended();
        script.pass(HOUR);
        script.suspend(5 * HOUR);
        assert_eq!(script.now(), 6 * HOUR);
        assert_eq!(script.line.suspended() - before, Span(5 * HOUR));
    });
}

#[test]
fn a_step_forward_counts_as_a_suspend() {
    everywhere(|script, _| {
        let script = script();
        add(&script.wall, 5 * HOUR);
        assert!(!script.is_before(HOUR));
        assert_eq!([script.now(), script.now()], [5 * HOUR; 2]);
    });
}

#[test]
fn a_step_back_neither_stops_nor_rewinds_time() {
    everywhere(|script, _| {
        for deadline in [SECOND / 4, 2 * SECOND] {
            let script = script();
            script.step_back(HOUR);
            assert!(!script.is_well_before(deadline));
            assert_eq!(script.now(), 0);
            assert!(script.is_well_before(deadline));
            script.pass(deadline);
            assert!(!script.is_well_before(deadline));
            script.assert_exact();
        }
    });
}

#[test]
fn suspend_and_steps_back_do_not_cancel_out() {
    everywhere(|script, _| {
        let script = script();
        for round in 1..4 {
            script.step_back(HOUR);
            script.now();
            script.suspend(HOUR / 2);
            assert_eq!(script.now(), round * HOUR / 2);
        }
    });
}

/// The worst step comes as late as a window lasts, and goes back to where it began.
#[test]
fn a_step_back_inside_a_window_delays_a_deadline_by_less_than_a_second() {
    /// Lets `length` pass with a reader at work. The cheap clocks stand still for `lag` first.
    fn read_for(script: &Script, length: u64, lag: u64, deadline: u64) {
        let mut passed = 0;
        while passed < length {
            let step = (length - passed).min(10 * MILLI);
            script.pass(step);
            passed += step;
            script.lag(lag.min(passed), lag.min(passed));
            assert!(!script.is_before(deadline) || script.elapsed.get() < deadline + SECOND);
        }
    }

    everywhere(|script, phase| {
        for (end, length) in [(SECOND - phase, SECOND), (WINDOW.0, WINDOW.0)] {
            for deadline in (1..2 * SECOND).step_by(WINDOW.0 as usize) {
                for lag in [0, LAG.0 - 1] {
                    let script = script();
                    read_for(&script, end - 1 + lag, lag, deadline);
                    script.step_back(length - 1 + lag);
                    read_for(&script, 3 * SECOND, lag, deadline);
                }
            }
        }
    });
}

#[test]
fn preemption_between_reads_invents_no_time() {
    everywhere(|script, _| {
        let script = script();
        let suspended = script.line.suspended();
        script.stall.set(SECOND);
        for _ in 0..100 {
            script.now();
        }
        script.stall.set(0);
        assert_eq!(script.now(), script.elapsed.get());
        assert_eq!(script.line.suspended(), suspended);
    });
}

#[test]
fn any_mix_of_time_suspend_and_lag_is_exact() {
    everywhere(|script, phase| {
        let (script, mut state) = (script(), phase + 1);
        let mut below = |limit: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 16) % limit
        };
        for _ in 0..5000 {
            let longest = [MILLI, WINDOW.0, 4 * LAG.0, 2 * SECOND][below(4) as usize];
            match below(4) {
                0 => script.suspend(below(longest)),
                _ => script.pass(below(longest)),
            }
            script.lag(below(LAG.0), below(LAG.0));
            match below(2) {
                0 => script.assert_exact(),
                _ => assert!(script.is_before(script.elapsed.get() + 1 + below(3 * SECOND))),
            }
        }
    });
}
