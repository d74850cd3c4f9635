//! Lets a test stand in for the system on one thread: for its clock, its random numbers, its timer
//! and a store's threads. Only the crate's own tests are built with it.

#![allow(dead_code, reason = "the simulation needs features that a build may not have")]

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Wake, Waker};

use super::clock::simulated::HostClocks;
use super::time::Time;

pub(crate) trait Simulator {
    /// The true time, which alarms go by.
    fn now(&self) -> Time;
    /// Those of the host whose code is running.
    fn clocks(&self) -> Rc<HostClocks>;
    fn random(&self) -> u64;
    /// Wakes `waker` at `time`, in place of what the alarm `id` was set to.
    fn set_alarm(&self, id: u64, time: Time, waker: Waker);
    fn cancel_alarm(&self, id: u64);
    /// Runs `job` soon, as another thread would.
    fn spawn(&self, job: Box<dyn FnOnce()>);
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Simulator>>> = const { RefCell::new(None) };
}

/// The simulator that this thread runs under, if any.
pub(crate) fn simulator() -> Option<Rc<dyn Simulator>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

pub(crate) fn set_simulator(simulator: Option<Rc<dyn Simulator>>) {
    CURRENT.set(simulator);
}

/// A waker that calls `job`. A simulator has one thread, so that need not go to another.
pub(crate) fn calling(job: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Calling<F>(F);
    impl<F: Fn()> Wake for Calling<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Arc::new(Calling(job)).into()
}
