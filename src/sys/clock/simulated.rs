//! The clocks of a simulated host, under a real timeline.

#![allow(dead_code, reason = "the simulation needs features that a build may not have")]

use std::cell::Cell;
use std::rc::Rc;

use super::timeline::{Source, Timeline};
use crate::sys::time::{Span, Time};

/// How far the wall clock is ahead of the true time at first. It leaves room for steps back.
const WALL_AHEAD: Span = Span::millis(1000 * 24 * 3600 * 1000);

pub(crate) struct HostClocks {
    pub(super) timeline: Timeline,
    true_time: Rc<Cell<Time>>,
    counts_suspend: bool,
    wall_ahead: Cell<Span>,
    suspended: Cell<Span>,
}

impl HostClocks {
    pub fn new(true_time: Rc<Cell<Time>>, counts_suspend: bool) -> Self {
        let (wall_ahead, suspended) = (WALL_AHEAD.into(), Cell::default());
        Self { timeline: Timeline::new(), true_time, counts_suspend, wall_ahead, suspended }
    }

    pub fn now(&self) -> Time {
        self.timeline.now(self).unwrap_or_else(|| self.timeline.resync(self))
    }

    pub fn step_forward(&self, by: Span) {
        self.wall_ahead.set(Span(self.wall_ahead.get().0 + by.0));
    }

    pub fn step_back(&self, by: Span) {
        self.wall_ahead.set(self.wall_ahead.get() - by);
    }

    /// The host must read no clock until `length` has passed.
    pub fn suspend(&self, length: Span) {
        self.suspended.set(Span(self.suspended.get().0 + length.0));
    }
}

impl Source for HostClocks {
    fn steady_counts_suspend(&self) -> bool {
        self.counts_suspend
    }

    fn steady(&self) -> u64 {
        if self.counts_suspend { self.true_time.get().0 } else { self.awake() }
    }

    fn awake(&self) -> u64 {
        (self.true_time.get() - self.suspended.get()).0
    }

    fn wall(&self) -> u64 {
        (self.true_time.get() + self.wall_ahead.get()).0
    }

    fn coarse_wall(&self) -> u64 {
        self.wall()
    }
}
