//! `src/driver/timer.rs` with no thread. It never fires, so no timeout can hide a lost wake-up.

pub(crate) struct Timer;

impl Timer {
    pub fn new() -> Self {
        Self
    }

    pub fn set(&mut self, _: Option<std::time::Duration>, _: &std::task::Waker) {}
}
