//! A task that runs a background slot's fetches, in place of threads.

use std::future::poll_fn;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::BackgroundSlot;
use super::inbox::Inbox;
use super::refresher::{Executor, OwnedPermit, Refresher};
use crate::driver::{background, future};
use crate::sys::panics::ignore_panic;
use crate::sys::pool::Shutdown;
use crate::{Attempt, BoxError, Error, Fetched, Slot};

impl<T: Send + Sync + 'static> Slot<T> {
    /// As [`in_background`](Self::in_background), but the fetcher is async and runs in a task.
    /// Spawn the future on any runtime: nothing is fetched until it is polled. Needs the feature
    /// `async`.
    ///
    /// The fetcher runs in the task, and so do the hooks and the drop of the old value that follow
    /// it. The future is `Send` if `fetcher` and its futures are. No thread is started for a fetch.
    ///
    /// A fetch outlives its callers. A panic in it is a failed fetch, and at
    /// [`abandon_after`](crate::Policy::abandon_after) its future is dropped. The task ends at a
    /// [shutdown](BackgroundSlot::shutdown), or with the last handle. Dropping the task, as a
    /// runtime does when it stops, is a shutdown.
    ///
    /// A blocking call that waits, such as [`get`](BackgroundSlot::get) or
    /// [`shutdown_timeout`](BackgroundSlot::shutdown_timeout), must not block the thread that has
    /// to poll the task. From the slot's own hooks, `get` gives [`Error::Reentrant`] and does not
    /// wait.
    ///
    /// ```
    /// use freshslot::{Fetched, Policy, Slot};
    /// use std::time::Duration;
    ///
    /// # async fn request_token() -> std::io::Result<String> { Ok("secret".into()) }
    /// # fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    /// #     std::thread::spawn(|| pollster::block_on(task));
    /// # }
    /// # pollster::block_on(async {
    /// let (token, task) = Slot::new().with_policy(Policy::token()).in_task(async |_| {
    ///     Ok(Fetched::new(request_token().await?, Duration::from_secs(3600)))
    /// });
    /// spawn(task); // such as `tokio::spawn`
    /// assert_eq!(*token.get_async().await?, "secret");
    /// # Ok::<(), freshslot::Error>(()) }).unwrap();
    /// ```
    #[must_use = "nothing is fetched unless the future is spawned"]
    pub fn in_task(
        self,
        mut fetcher: impl AsyncFnMut(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> (BackgroundSlot<T>, impl Future<Output = ()>) {
        let inbox = Inbox::new();
        let refresher = Refresher::new(self, Executor::Task(Arc::clone(&inbox)));
        // Made here, so that dropping a future that was never polled is a shutdown too.
        let task = Task { refresher: Arc::clone(&refresher), inbox };
        let run = async move {
            while let Some(permit) = poll_fn(|context| task.poll_next(context)).await {
                task.run(permit, &mut fetcher).await;
                yield_now().await;
            }
        };
        (BackgroundSlot::new(refresher), run)
    }
}

struct Task<T> {
    refresher: Arc<Refresher<T>>,
    inbox: Arc<Inbox<OwnedPermit<T>>>,
}

impl<T: Send + Sync + 'static> Task<T> {
    /// The next fetch, or `None` after a shutdown.
    fn poll_next(&self, context: &Context<'_>) -> Poll<Option<OwnedPermit<T>>> {
        self.inbox.set_task(context.waker());
        let pool = &self.refresher.pool;
        let mut permit = self.inbox.take();
        pool.enter(&pool.track(), || {
            for (error, in_a_row) in self.inbox.take_failures() {
                ignore_panic(|| self.refresher.slot.call_error_hook(&error, in_a_row));
            }
            if permit.is_none() {
                // Abandoning or starting a fetch may run hooks.
                ignore_panic(|| permit = self.refresher.due_fetch());
            }
        });
        match permit {
            _ if pool.shutdown() != Shutdown::No => Poll::Ready(None),
            Some(permit) => Poll::Ready(Some(permit)),
            None => Poll::Pending,
        }
    }

    /// Runs one fetch to its end, unless a shutdown cancels it.
    async fn run(
        &self,
        permit: OwnedPermit<T>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) {
        let pool = &self.refresher.pool;
        // Before the fetch starts, so that a shutdown either stops it or waits for it.
        let tracked = pool.track();
        let mut fetch = pin!(self.fetch(permit, fetcher));
        // If the task is dropped here, this goes first, so nobody waits for it as the fetch goes.
        let shut_down = ShutDownIfDropped(&self.refresher);
        poll_fn(|context| {
            self.inbox.set_task(context.waker());
            // A panic that gets this far is a hook's or a destructor's, and the fetch has ended.
            let poll = AssertUnwindSafe(|| fetch.as_mut().poll(context));
            pool.enter(&tracked, || {
                let poll = catch_unwind(poll).unwrap_or(Poll::Ready(()));
                if poll.is_pending() {
                    // The alarm of `keep_fresh` may be what woke the task, to warn of this fetch.
                    ignore_panic(|| self.refresher.submit_due_fetch());
                }
                poll
            })
        })
        .await;
        mem::forget(shut_down);
    }

    async fn fetch(
        &self,
        permit: OwnedPermit<T>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) {
        let Some(permit) = permit.start() else { return };
        let result = {
            let mut call = pin!(future::call(&permit, fetcher));
            poll_fn(|context| {
                match catch_unwind(AssertUnwindSafe(|| call.as_mut().poll(context))) {
                    Ok(Poll::Pending) if self.refresher.pool.shutdown() == Shutdown::Done => {
                        Poll::Ready(Err(Error::Shutdown.into()))
                    }
                    Ok(poll) => {
                        poll.map(|result| result.unwrap_or_else(|| Err(Error::Abandoned.into())))
                    }
                    Err(panic) => Poll::Ready(Err(background::panicked(&*panic))),
                }
            })
            .await
        };
        let finished = permit.outcome(result);
        self.refresher.finish(permit, finished);
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.refresher.shut_down();
        drop(self.inbox.take());
    }
}

struct ShutDownIfDropped<'a, T>(&'a Refresher<T>);

impl<T> Drop for ShutDownIfDropped<'_, T> {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

/// Lets the runtime's other tasks run, even if fetches follow each other and are always ready.
async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
