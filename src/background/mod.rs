//! One value, fetched by a background thread.

mod keeper;
mod reader;
pub(crate) mod worker;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use self::keeper::Keeper;
pub use self::reader::BackgroundReader;
use crate::fetched::FetchResult;
use crate::machine::{EvictionCause, Host, Launcher, Machine, Runner, Settings, Urgency};
use crate::{Access, Attempt, BoxError, Error, Fetched, Rule, Slot, Snapshot, Status};

/// A [`Slot`] that owns its fetcher and runs it on a background thread, so that no caller with a
/// usable value pays for a refresh. Make one with [`Slot::in_background`].
///
/// Each fetch has a thread of its own, and none idles in between unless you ask to
/// [`keep_fresh`](Self::keep_fresh). A panic in the fetcher, or a thread that cannot start, is a
/// failed fetch. Clones share the slot, and dropping the last one [shuts it down](Self::shutdown).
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
    shared: Arc<Shared<T>>,
    /// Counts the handles. The threads hold `shared` too.
    owner: Arc<Owner<T>>,
}

type OwnedFetcher<T> = Box<dyn Fn(&Attempt<'_, T>) -> FetchResult<T> + Send + Sync>;

struct Shared<T> {
    slot: Slot<T>,
    fetcher: OwnedFetcher<T>,
    keeper: Keeper,
}

struct Owner<T>(Arc<Shared<T>>);

impl<T> Drop for Owner<T> {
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
        let shared =
            Arc::new(Shared { slot: self, fetcher: Box::new(fetcher), keeper: Keeper::new() });
        BackgroundSlot { owner: Arc::new(Owner(Arc::clone(&shared))), shared }
    }
}

impl<T: Send + Sync + 'static> BackgroundSlot<T> {
    /// Also fetches with nobody reading: at once if there is no fresh value, at each refresh
    /// point, and after each backoff. The clock-free [`peek`](Self::peek) is then enough for a
    /// config, once a first [`get`](Self::get) has waited for it.
    ///
    /// One thread keeps the time. It checks the clock at least once a second, and leaves at least
    /// 10 ms between fetches. [`get`](Self::get) still checks the time itself, so a frozen thread
    /// hides no expiry.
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
        Keeper::start(&self.shared);
        self
    }

    /// The value. If it is due, this starts a refresh and returns it without waiting. With
    /// nothing usable, it waits for one fetch.
    ///
    /// # Errors
    ///
    /// As [`Slot::get`], where the timeout binds every caller. [`Error::Shutdown`] after
    /// [`shutdown`](Self::shutdown).
    #[inline(always)]
    pub fn get(&self) -> Result<Snapshot<T>, Error> {
        match self.machine().hit(&self.shared.settings().clock) {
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
        match self.machine().hit_with(&self.shared.settings().clock, &access) {
            Some(held) => Ok(held),
            None => self.miss(&access),
        }
    }

    #[cold]
    fn miss(&self, access: &Access<impl Rule<T>>) -> Result<Snapshot<T>, Error> {
        let runner = Runner::Background(&self.shared);
        self.machine().get(&*self.shared, &access.needs, &access.rule, runner)
    }

    /// Starts a refresh now, without waiting for it.
    ///
    /// It does nothing while a fetch runs, or while the backoff or
    /// [`min_interval`](crate::Policy::min_interval) holds one back. To report that the origin
    /// has changed, use [`expire`](Self::expire), which also marks a running fetch as out of date.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let slot = Slot::new().in_background(|_| Ok(Fetched::forever(1)));
    /// slot.trigger();
    /// let status = slot.status();
    /// assert!(status.refreshing || status.present);
    /// ```
    pub fn trigger(&self) {
        self.machine().nudge(&*self.shared, &self.shared, true);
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
        self.shared.shut_down();
    }

    /// As [`Slot::peek`].
    #[inline]
    #[must_use]
    pub fn peek(&self) -> Option<Snapshot<T>> {
        self.machine().peek()
    }

    /// As [`Slot::reader`].
    pub fn reader(&self) -> BackgroundReader<'_, T> {
        BackgroundReader::new(self)
    }

    /// As [`Slot::status`].
    #[must_use]
    pub fn status(&self) -> Status {
        self.machine().status(&*self.shared)
    }

    /// As [`Slot::set`].
    pub fn set(&self, value: Fetched<T>) {
        self.machine().set(&*self.shared, value);
    }

    /// As [`Slot::expire`]. The next call starts a refresh, and gets the stale value if the policy
    /// allows it.
    pub fn expire(&self) {
        self.machine().expire(&*self.shared);
    }

    /// As [`Slot::reject`].
    pub fn reject(&self, seen: &Snapshot<T>) -> bool {
        self.machine().reject(&*self.shared, Snapshot::entry(seen))
    }

    /// As [`Slot::invalidate`].
    pub fn invalidate(&self) {
        self.machine().invalidate(&*self.shared, EvictionCause::Invalidated);
    }

    #[inline]
    fn machine(&self) -> &Machine<T> {
        &self.shared.slot.machine
    }
}

impl<T> Shared<T> {
    fn shut_down(&self) {
        self.keeper.stop();
        self.slot.machine.shut_down(self);
    }

    fn work(&self, fetcher: impl Fn(&Attempt<'_, T>) -> FetchResult<T>) {
        let mut fetcher = |attempt: &Attempt<'_, T>| {
            let result = worker::fetch(|| fetcher(attempt));
            self.keeper.rest();
            result
        };
        worker::survive(|| self.slot.machine.work(self, Urgency::Refresh, &mut fetcher));
    }
}

impl<T> Host<T> for Shared<T> {
    #[inline]
    fn settings(&self) -> &Settings {
        &self.slot.settings
    }

    fn on_change(&self) {
        self.keeper.wake();
    }

    fn on_failure(&self, error: &Error, in_a_row: u32) {
        self.slot.on_failure(error, in_a_row);
    }
}

impl<T: Send + Sync + 'static> Launcher for Arc<Shared<T>> {
    /// Nothing queues here, so there is only one urgency.
    fn urgency_of_wait(&self) -> Urgency {
        Urgency::Refresh
    }

    fn launch(&self, _: Urgency) {
        let shared = Arc::clone(self);
        if let Err(cause) = worker::spawn(move || shared.work(&shared.fetcher)) {
            self.work(|_| Err(worker::no_thread(&cause)));
        }
    }
}

impl<T> Clone for BackgroundSlot<T> {
    fn clone(&self) -> Self {
        Self { shared: Arc::clone(&self.shared), owner: Arc::clone(&self.owner) }
    }
}

impl<T> fmt::Debug for BackgroundSlot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BackgroundSlot").field(&self.shared.slot).finish()
    }
}

// A panic in user code never leaves a slot half changed.
impl<T: RefUnwindSafe> UnwindSafe for BackgroundSlot<T> {}
impl<T: RefUnwindSafe> RefUnwindSafe for BackgroundSlot<T> {}
