//! The threads that talk to one store for those who cannot: futures, and holders of a lease.

use std::io;
use std::sync::Arc;
use std::task::Waker;

use super::StoreError;
use crate::core::observe::report;
use crate::sys::clock::Clock;
use crate::sys::pool::{Pool, Worker};
#[cfg(test)]
use crate::sys::simulated;

/// Each has its own queue and threads, so a renewal never waits behind other calls.
#[derive(Clone, Copy)]
pub(super) enum StoreLane {
    Calls,
    Renewals,
}

pub(super) struct StoreThreads(Arc<Pool>);

impl StoreThreads {
    pub fn new(per_lane: usize) -> Self {
        Self(Pool::new("freshslot-store", Clock::System, &[per_lane; 2]))
    }

    /// Runs `job` on a thread of the calls' lane, or tells it at once that none can start.
    pub fn spawn(&self, job: impl FnOnce(Started) + Send + 'static) {
        #[cfg(test)]
        if let Some(simulator) = simulated::simulator() {
            return simulator.spawn(Box::new(|| job(Ok(()))));
        }
        self.0.submit(StoreLane::Calls as usize, |worker: Result<Worker<'_>, &io::Error>| {
            job(worker.map(drop).map_err(no_thread));
        });
    }

    /// A waker for an alarm, which runs `job` each time it is woken.
    pub fn waker(&self, lane: StoreLane, job: impl Fn(Started) + Send + Sync + 'static) -> Waker {
        #[cfg(test)]
        if simulated::simulator().is_some() {
            return simulated::calling(move || job(Ok(())));
        }
        self.0.waker(lane as usize, move |worker| job(worker.map(drop).map_err(no_thread)))
    }
}

/// What a job is told. If it has no thread of its own, it must not block.
pub(super) type Started = Result<(), StoreError>;

/// Logs that a thread could not start, and gives the error.
pub(super) fn no_thread(cause: &io::Error) -> StoreError {
    let error = StoreError::new(format_args!("the shared layer could not start a thread: {cause}"));
    report!(Warn, "{error}");
    error
}

#[cfg(feature = "async")]
mod futures {
    use std::future::poll_fn;
    use std::mem;
    use std::task::Poll;

    use super::*;
    use crate::sys::alarm::Alarm;
    use crate::sys::sync::{Mutex, lock};
    use crate::sys::time::Time;

    /// Where a job leaves its result for the future that awaits it.
    struct Oneshot<R> {
        result: Poll<Result<R, StoreError>>,
        waker: Option<Waker>,
    }

    impl StoreThreads {
        /// Awaits `job`. Once this has been polled, dropping it does not cancel the job.
        pub async fn run<R: Send + 'static>(
            &self,
            job: impl FnOnce() -> Result<R, StoreError> + Send + 'static,
        ) -> Result<R, StoreError> {
            let ours = Arc::new(Mutex::new(Oneshot { result: Poll::Pending, waker: None }));
            let theirs = Arc::clone(&ours);
            self.spawn(move |started| {
                // A job calls the logger, which is the user's.
                let mut result = None;
                crate::sys::panics::ignore_panic(|| result = Some(started.and_then(|()| job())));
                let result = result.unwrap_or_else(|| Err(StoreError::new("the call panicked")));
                let mut oneshot = lock(&theirs);
                oneshot.result = Poll::Ready(result);
                let waker = oneshot.waker.take();
                drop(oneshot);
                waker.into_iter().for_each(Waker::wake);
            });
            poll_fn(|context| {
                // The new waker is cloned before the lock, and the old one is dropped after it.
                let mut waker = Some(context.waker().clone());
                let mut oneshot = lock(&ours);
                mem::swap(&mut oneshot.waker, &mut waker);
                mem::replace(&mut oneshot.result, Poll::Pending)
            })
            .await
        }
    }

    /// Waits for the system's clock to show `time`. It fails if the timer cannot start.
    pub async fn sleep_until(time: Time) -> Result<(), StoreError> {
        let mut alarm = Alarm::default();
        poll_fn(|context| {
            if Clock::System.now() >= time {
                return Poll::Ready(Ok(()));
            }
            match alarm.set(&Clock::System, time, context.waker()) {
                Ok(()) => Poll::Pending,
                Err(cause) => Poll::Ready(Err(no_thread(&cause))),
            }
        })
        .await
    }
}

#[cfg(feature = "async")]
pub(super) use self::futures::sleep_until;
