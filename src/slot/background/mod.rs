//! One value, fetched by a background thread or task.

#[cfg(feature = "async")]
mod inbox;
mod keep_fresh;
mod reader;
mod refresher;
#[cfg(feature = "async")]
mod task;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

pub use self::reader::BackgroundReader;
use self::refresher::{Executor, Refresher};
use crate::core::{self, Owner, Priority};
use crate::driver::blocking;
#[cfg(feature = "async")]
use crate::driver::future;
use crate::sys::time::Span;
use crate::{Access, Attempt, BoxError, Error, Fetched, Rule, Slot, Snapshot, Status};

/// A [`Slot`] that owns its fetcher and runs it on a background thread, so that no caller with a
/// usable value pays for a refresh. Make one with [`Slot::in_background`], or for an async fetcher
/// with `Slot::in_task`.
///
/// A thread starts for each fetch, and none idles in between. Each slot whose fetch hangs therefore
/// holds a thread, and many such threads can slow later writes in the process for good. For
/// thousands of values from one origin, use a `BackgroundCache` or `in_task`.
///
/// A panic in the fetcher is a failed fetch, and so is a thread that cannot start. While 8 threads
/// are still stuck in [abandoned](crate::Policy::abandon_after) fetches, each further fetch fails
/// at once.
///
/// Clones share the slot, and dropping the last one [shuts it down](Self::shutdown).
///
/// ```
/// use freshslot::{Fetched, Slot};
/// use std::time::Duration;
///
/// let flags = Slot::new().in_background(|_| Ok(Fetched::new(0b101, Duration::from_secs(30))));
/// assert_eq!(*flags.get()?, 0b101);
/// # Ok::<(), freshslot::Error>(())
/// ```
pub struct BackgroundSlot<T> {
    refresher: Arc<Refresher<T>>,
    /// Counts the handles. The threads hold `refresher` too.
    handles: Arc<SlotHandles<T>>,
}

struct SlotHandles<T>(Arc<Refresher<T>>);

impl<T> Drop for SlotHandles<T> {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

impl<T: Send + Sync + 'static> Slot<T> {
    /// Hands the slot its fetcher for good. A value that was [`set`](Self::set) beforehand is the
    /// initial value. See [`BackgroundSlot`].
    #[must_use]
    pub fn in_background(
        self,
        fetcher: impl Fn(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError> + Send + Sync + 'static,
    ) -> BackgroundSlot<T> {
        BackgroundSlot::new(Refresher::new(self, Executor::Threads(Arc::new(fetcher))))
    }
}

impl<T: Send + Sync + 'static> BackgroundSlot<T> {
    fn new(refresher: Arc<Refresher<T>>) -> Self {
        Self { handles: Arc::new(SlotHandles(Arc::clone(&refresher))), refresher }
    }

    /// Makes the slot fetch even when nobody reads it: at once if it has no fresh value, and then
    /// whenever the value is due. For a config, one first [`get`](Self::get) is then enough. After
    /// that you can read with [`peek`](Self::peek), which consults no clock. `get` always checks
    /// the time itself, so it notices an expiry even if the background thread is stuck.
    ///
    /// Every failed fetch is tried again when its pause ends, even if the held value is still
    /// fresh. A fetch that has run for a minute is logged once, as a warning.
    ///
    /// It waits at least 10 ms between two fetches. After a good fetch it waits for the policy's
    /// [`min_interval`](crate::Policy::min_interval), if that is longer and a value is still held.
    /// That interval also limits how often it tries to refresh a value that has not expired.
    ///
    /// One timer thread serves all slots, and checks the clock at least once a second. While no
    /// thread can start for a fetch, the timer tries again every 100 ms, and no failure is counted.
    /// If even the timer's thread cannot start, nothing could try again. That is logged as an
    /// error, the fetch counts as failed, and the slot's next change tries once more to start the
    /// timer.
    ///
    /// It is off in a forked child. Call this again there, on a clone.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let (started, has_started) = std::sync::mpsc::channel();
    /// let config = Slot::new()
    ///     .in_background(move |_| {
    ///         started.send(())?;
    ///         Ok(Fetched::forever("debug = true"))
    ///     })
    ///     .keep_fresh();
    /// assert!(has_started.recv().is_ok());
    /// ```
    #[must_use]
    pub fn keep_fresh(self) -> Self {
        self.refresher.keep_fresh();
        self
    }

    /// Returns the value. If that is due for a refresh, the call starts one and returns the old
    /// value at once. If the slot holds nothing usable, the call waits for one fetch.
    ///
    /// # Errors
    ///
    /// As [`Slot::get`]. Since no caller runs the fetcher, any of them can time out. After
    /// [`shutdown`](Self::shutdown) the error is [`Error::Shutdown`].
    #[inline(always)]
    pub fn get(&self) -> Result<Snapshot<T>, Error> {
        match core::hit(&self.refresher.slot.entry, self.refresher.settings()) {
            Some(held) => Ok(held),
            None => self.miss(&const { Access::new() }),
        }
    }

    /// As [`get`](Self::get), with this call's own rules.
    ///
    /// # Errors
    ///
    /// As `get` and [`Slot::get_with`].
    ///
    /// # Panics
    ///
    /// If a [`decide`](Access::decide) rule does.
    #[inline(always)]
    pub fn get_with(&self, access: Access<impl Rule<T>>) -> Result<Snapshot<T>, Error> {
        match core::hit_with(&self.refresher.slot.entry, self.refresher.settings(), &access) {
            Some(held) => Ok(held),
            None => self.miss(&access),
        }
    }

    /// As [`Slot::reload`]: it starts a fetch now, and waits for that attempt's own result.
    ///
    /// # Errors
    ///
    /// As [`get`](Self::get), but whether or not a value is held. That value stays in place.
    pub fn reload(&self) -> Result<Snapshot<T>, Error> {
        self.get_with(Access::new().reload())
    }

    #[cold]
    fn miss(&self, access: &Access<impl Rule<T>>) -> Result<Snapshot<T>, Error> {
        let (refresher, submit) = (&*self.refresher, |permit| self.refresher.submit(permit));
        if refresher.is_called_by_its_task() {
            return blocking::get_without_waiting(refresher, access, submit);
        }
        blocking::get_in_background(refresher, access, Priority::LOWEST, submit)
    }

    /// As [`get`](Self::get), but it awaits the fetch. Needs the feature `async`.
    ///
    /// The fetch outlives its callers, so dropping the future loses nothing. For an async
    /// fetcher, use [`Slot::in_task`].
    ///
    /// # Errors
    ///
    /// As `get`.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// # pollster::block_on(async {
    /// let flags = Slot::new().in_background(|_| Ok(Fetched::forever(0b101)));
    /// assert_eq!(*flags.get_async().await.unwrap(), 0b101);
    /// # })
    /// ```
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_async(&self) -> impl Future<Output = Result<Snapshot<T>, Error>> {
        let submit = |permit| self.refresher.submit(permit);
        future::get_in_background(&*self.refresher, (), Priority::LOWEST, submit)
    }

    /// As [`get_async`](Self::get_async), with this call's own rules.
    ///
    /// # Errors
    ///
    /// As [`get_with`](Self::get_with).
    ///
    /// # Panics
    ///
    /// If a [`decide`](Access::decide) rule does.
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_with_async(
        &self,
        access: Access<impl Rule<T>>,
    ) -> impl Future<Output = Result<Snapshot<T>, Error>> {
        let submit = |permit| self.refresher.submit(permit);
        future::get_in_background(&*self.refresher, access, Priority::LOWEST, submit)
    }

    /// Starts a refresh now, without waiting for it.
    ///
    /// It does nothing while a fetch runs, or while the pause after a failure or
    /// [`min_interval`](crate::Policy::min_interval) holds one back. If you know that the origin
    /// has changed, use [`reload`](Self::reload) to wait for the new value, or
    /// [`expire`](Self::expire) to carry on without it.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let slot = Slot::new().in_background(|_| Ok(Fetched::forever(1)));
    /// slot.trigger();
    /// let status = slot.status();
    /// assert!(status.refreshing || status.present);
    /// ```
    pub fn trigger(&self) {
        self.refresher.trigger();
    }

    /// Cancels a running fetch, drops its result, and ends the threads. It returns at once.
    /// Waiters wake with [`Error::Shutdown`], and a usable value is still served.
    ///
    /// ```
    /// # use freshslot::{Error, Fetched, Slot};
    /// let slot = Slot::new().in_background(|_| Ok(Fetched::forever(1)));
    /// slot.shutdown();
    /// assert!(matches!(slot.get(), Err(Error::Shutdown)));
    /// ```
    pub fn shutdown(&self) {
        self.refresher.shut_down();
    }

    /// Shuts down without losing a running fetch, whose issuer may already have rotated its token.
    ///
    /// No further fetch starts. A running one is not cancelled, and its value is stored. This
    /// waits up to `timeout` for the threads to end and for [`on_change`](Slot::on_change) to
    /// return, and then acts as [`shutdown`](Self::shutdown). It returns whether they ended.
    ///
    /// If the slot's own fetcher or hook calls it, it waits only for the other threads. Provided
    /// that they end in time, the calling fetcher's value is still stored.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// # use std::time::Duration;
    /// let (started, has_started) = std::sync::mpsc::channel();
    /// let token = Slot::new().in_background(move |_| {
    ///     started.send(())?;
    ///     Ok(Fetched::forever("rotated"))
    /// });
    /// token.trigger();
    /// has_started.recv().unwrap();
    /// assert!(token.shutdown_timeout(Duration::from_secs(60)));
    /// assert_eq!(token.peek().as_deref(), Some(&"rotated"));
    /// ```
    pub fn shutdown_timeout(&self, timeout: Duration) -> bool {
        let refresher = &*self.refresher;
        refresher.pool.shut_down_within(Span::of(timeout), || core::apply_shutdown(refresher))
    }

    /// As [`Slot::peek`].
    #[inline]
    #[must_use]
    pub fn peek(&self) -> Option<Snapshot<T>> {
        self.refresher.slot.peek()
    }

    /// As [`Slot::status`].
    #[must_use]
    pub fn status(&self) -> Status {
        core::status(&*self.refresher)
    }

    /// As [`Slot::set`].
    pub fn set(&self, value: Fetched<T>) {
        core::set(&*self.refresher, value);
    }

    /// As [`Slot::set_if`].
    pub fn set_if(&self, seen: &Snapshot<T>, value: Fetched<T>) -> bool {
        core::set_if(&*self.refresher, Some(Snapshot::entry(seen)), value)
    }

    /// As [`Slot::expire`]. The next call starts a refresh, and gets the stale value if the policy
    /// allows it.
    pub fn expire(&self) {
        core::expire(&*self.refresher);
    }

    /// As [`Slot::reject`].
    pub fn reject(&self, seen: &Snapshot<T>) -> bool {
        core::reject(&*self.refresher, Snapshot::entry(seen))
    }

    /// As [`Slot::invalidate`].
    pub fn invalidate(&self) {
        core::invalidate(&*self.refresher);
    }

    /// As [`Slot::reset`]. It undoes neither `keep_fresh` nor a shutdown.
    pub fn reset(&self) {
        self.refresher.reset();
    }
}

impl<T> Clone for BackgroundSlot<T> {
    fn clone(&self) -> Self {
        Self { refresher: Arc::clone(&self.refresher), handles: Arc::clone(&self.handles) }
    }
}

impl<T> fmt::Debug for BackgroundSlot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BackgroundSlot").field(&self.refresher.slot).finish()
    }
}

// A panic in user code never leaves a slot half changed.
impl<T: RefUnwindSafe> UnwindSafe for BackgroundSlot<T> {}
impl<T: RefUnwindSafe> RefUnwindSafe for BackgroundSlot<T> {}
