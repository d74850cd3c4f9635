//! One value, fetched by its callers.

pub(crate) mod background;
mod change_hook;
pub(crate) mod reader;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use self::change_hook::ChangeHook;
use crate::core::entry::Entry;
use crate::core::event::Event;
use crate::core::settings::Settings;
use crate::core::{self, Inner, Owner};
use crate::driver::blocking;
#[cfg(feature = "async")]
use crate::driver::future;
use crate::sys::clock::Clock;
use crate::sys::sync::{ArcSwapOption, Mutex, const_fn};
use crate::{
    Access, Attempt, BoxError, Error, Fetched, ManualClock, Policy, Rule, Snapshot, Status,
    TryError,
};

type ErrorHook = Box<dyn Fn(&Error, u32) + Send + Sync>;

/// A value that expires. One caller refreshes it while the others read it without a lock.
///
/// Call its builders before you put a value in it. Blocking calls start no thread. Async calls
/// that have to wait may start the one timer thread that the whole process shares.
///
/// A slot never drops a value merely because it has expired. An expired secret stays in memory
/// until it is replaced or [invalidated](Self::invalidate). The thread that lets go of a value last
/// runs its `Drop`, and that may be a thread which is serving a request.
///
/// ```
/// use freshslot::{Fetched, Slot};
/// use std::time::Duration;
///
/// static PORT: Slot<u16> = Slot::new();
///
/// let port = PORT.get(|_| Ok(Fetched::new("8080".parse()?, Duration::from_secs(30))))?;
/// assert_eq!(*port, 8080);
/// assert_eq!(*PORT.get(|_| unreachable!("it is still fresh"))?, 8080);
/// # Ok::<(), freshslot::Error>(())
/// ```
///
/// # Changing it from outside
///
/// | call | readers get | the next `previous()` | a fetch already running |
/// | --- | --- | --- | --- |
/// | [`set`](Self::set) | the new value | the new value | is discarded, and its caller and waiters get the new value |
/// | [`expire`](Self::expire) | the old value, as stale | the old value | is stored, but is stale at once |
/// | [`reject`](Self::reject) | nothing | the old value | is stored, unless it returns `unchanged` |
/// | [`invalidate`](Self::invalidate) | nothing | `None` | is not stored, and only its caller and the calls that were already waiting get it |
///
/// `set`, `expire` and `invalidate` also end the pause after a failure, even one that the origin
/// asked for with [`retry_after`](Attempt::retry_after). `reject` does not.
#[repr(C)] // What a hit reads comes first, and what a refresh writes comes last.
pub struct Slot<T> {
    entry: ArcSwapOption<Entry<T>>,
    settings: Settings,
    fallback: Option<fn() -> T>,
    on_error: Option<ErrorHook>,
    on_change: Option<Box<ChangeHook<T>>>,
    inner: Mutex<Inner<T>>,
}

impl<T> Slot<T> {
    const_fn! {
        /// An empty slot with [`Policy::new`].
        #[must_use]
        pub fn new() -> Self {
            Self {
                entry: ArcSwapOption::const_empty(),
                settings: Settings::DEFAULT,
                fallback: None,
                on_error: None,
                on_change: None,
                inner: Mutex::new(Inner::new()),
            }
        }
    }

    /// Sets the policy.
    ///
    /// ```
    /// # use freshslot::{Policy, Slot};
    /// static TOKEN: Slot<String> = Slot::new().with_policy(Policy::token());
    /// assert!(TOKEN.peek().is_none());
    /// ```
    #[must_use]
    pub const fn with_policy(mut self, policy: Policy) -> Self {
        self.settings.policy = policy;
        self
    }

    /// Names the slot in log lines, spans, metrics and `Debug` output. Without a name, they carry
    /// the name of `T`.
    ///
    /// ```
    /// # use freshslot::Slot;
    /// static TOKEN: Slot<String> = Slot::new().with_name("billing token");
    /// assert!(format!("{TOKEN:?}").contains("billing token"));
    /// ```
    #[must_use]
    pub const fn with_name(mut self, name: &'static str) -> Self {
        self.settings.name = Some(name);
        self
    }

    /// Gives the slot a default, which stands in after a failure and never before one.
    ///
    /// When a fetch fails and leaves nothing usable, the slot holds `make()`. Calls then get that
    /// value in place of the error, as ordinary hits, until a fetch succeeds. The fallback is stale
    /// from the start, so the fetch is tried again after each pause, and no stale limit ends it.
    /// Only a [`reload`](Self::reload), or a call whose own rules refuse the fallback, still gets
    /// the error.
    ///
    /// The failure reaches the log, [`on_error`](Self::on_error) and [`status`](Self::status) as
    /// usual. [`on_change`](Self::on_change) hears of the fallback once, and not at each failure.
    /// A fetcher's [`previous`](Attempt::previous) value stays the last real one, and the fallback
    /// never goes to a `Layer`'s store. [`reject`](Self::reject) and [`expire`](Self::expire) leave
    /// the fallback in place, and [`invalidate`](Self::invalidate) removes it.
    ///
    /// `make` runs with no lock held, and a panic in it reaches the caller that ran it. Two threads
    /// may in rare cases both run it, and the slot then keeps one of the values.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// static PORT: Slot<u16> = Slot::new().with_fallback(|| 8080);
    ///
    /// assert_eq!(*PORT.get(|_| Err("no such file".into()))?, 8080);
    /// assert!(PORT.status().is_fallback);
    /// assert_eq!(*PORT.reload(|_| Ok(Fetched::forever(443)))?, 443);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[must_use]
    pub const fn with_fallback(mut self, make: fn() -> T) -> Self {
        self.fallback = Some(make);
        self
    }

    /// Makes the slot read the time from a test's [`ManualClock`]. This is not `const`, so a
    /// `static` that uses it needs `LazyLock`.
    #[must_use]
    pub fn with_clock(mut self, clock: ManualClock) -> Self {
        self.settings.clock = Clock::Manual(clock);
        self
    }

    /// Calls `hook` once for each failed fetch, with the error and the number of failures in a row.
    /// No lock is held. A second hook replaces the first.
    ///
    /// This is not `const`, so a `static` that uses it needs `LazyLock`.
    ///
    /// ```
    /// # use freshslot::Slot;
    /// use std::sync::LazyLock;
    /// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    ///
    /// static FAILURES: AtomicU32 = AtomicU32::new(0);
    /// static FLAGS: LazyLock<Slot<u64>> =
    ///     LazyLock::new(|| Slot::new().on_error(|_, in_a_row| FAILURES.store(in_a_row, Relaxed)));
    ///
    /// assert!(FLAGS.get(|_| Err("down".into())).is_err());
    /// assert_eq!(FAILURES.load(Relaxed), 1);
    /// ```
    #[must_use]
    pub fn on_error(mut self, hook: impl Fn(&Error, u32) + Send + Sync + 'static) -> Self {
        self.on_error = Some(Box::new(hook));
        self
    }

    /// Calls `hook` for each new value, fetched or [`set`](Self::set), once readers can see it. A
    /// second hook replaces the first.
    ///
    /// The slot does not compare values, so one that equals the last is new too. To hear only of
    /// real changes, have the fetcher compare, and return [`Fetched::unchanged`].
    ///
    /// This is not `const`, so a `static` that uses it needs `LazyLock`.
    ///
    /// No lock is held, and `hook` may call the slot. Its calls never overlap and come in order. If
    /// a value is stored while it runs, the thread that is running it calls it again. If several
    /// values are stored meanwhile, it may skip some, but it never skips the last.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let (changed, has_changed) = std::sync::mpsc::channel();
    /// let level = Slot::<u8>::new().on_change(move |new| changed.send(**new).unwrap());
    /// level.set(Fetched::forever(3));
    /// assert_eq!(has_changed.try_recv(), Ok(3));
    /// ```
    #[must_use]
    pub fn on_change(mut self, hook: impl Fn(&Snapshot<T>) + Send + Sync + 'static) -> Self {
        self.on_change = Some(Box::new(ChangeHook::new(Box::new(hook))));
        self
    }

    /// Returns the value, and fetches it first if need be.
    ///
    /// When the value is due for a refresh, one caller runs its `fetcher`, and the others get the
    /// old value at once. If the slot holds nothing that the [`Policy`] allows, the others sleep
    /// until that fetch ends, and share its value or its error. `fetcher` runs at most once in a
    /// call, with no lock held.
    ///
    /// If you bind a closure to a variable before you pass it, write out the type of its argument:
    /// `|_: &Attempt<_>|`.
    ///
    /// Two threads whose first fetches read each other's slots wait for each other. Give such
    /// slots a [`wait_timeout`](Policy::wait_timeout).
    ///
    /// # Errors
    ///
    /// It fails only when the slot holds nothing that the policy allows. The error is
    /// [`Error::Fetch`] or [`Error::Abandoned`] if the fetch failed, [`Error::Timeout`] if another
    /// thread's fetch took too long, and [`Error::Reentrant`] if the call comes from this slot's
    /// own fetcher.
    ///
    /// # Panics
    ///
    /// A panic in `fetcher`, in a hook or in `T`'s `Drop` reaches the caller that ran it,
    /// and no other. The slot goes on working: after a fetcher's panic the old value stays, and a
    /// waiter or the next call fetches at once.
    #[inline(always)]
    pub fn get(
        &self,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<Snapshot<T>, Error> {
        match core::hit(&self.entry, &self.settings) {
            Some(held) => Ok(held),
            None => blocking::get(self, &const { Access::new() }, fetcher),
        }
    }

    /// As [`get`](Self::get), with this call's own rules. [`Access`] has examples.
    ///
    /// # Errors
    ///
    /// As `get`, where a held value that the rules refuse counts as none. The error is
    /// [`Error::Unsatisfied`] if no value that meets them can be had now.
    ///
    /// # Panics
    ///
    /// As `get`, and if a [`decide`](Access::decide) rule does.
    #[inline(always)]
    pub fn get_with(
        &self,
        access: Access<impl Rule<T>>,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<Snapshot<T>, Error> {
        match core::hit_with(&self.entry, &self.settings, &access) {
            Some(held) => Ok(held),
            None => blocking::get(self, &access, fetcher),
        }
    }

    /// Fetches now, and gives that attempt's own result: the answer to a SIGHUP.
    ///
    /// It is [`get_with`](Self::get_with) with [`Access::reload`], which has the details. Neither
    /// the backoff nor `min_interval` holds it back, so do not let untrusted callers cause it.
    ///
    /// # Errors
    ///
    /// As [`get`](Self::get), but whether or not a value is held. That value stays in place.
    ///
    /// # Panics
    ///
    /// As `get`.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let level = Slot::new();
    /// level.set(Fetched::forever("info"));
    /// assert!(level.reload(|_| Err("a typo".into())).is_err());
    /// assert_eq!(level.peek().as_deref(), Some(&"info"));
    /// assert_eq!(*level.reload(|_| Ok(Fetched::forever("debug")))?, "debug");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn reload(
        &self,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<Snapshot<T>, Error> {
        self.get_with(Access::new().reload(), fetcher)
    }

    /// As [`get_with`](Self::get_with), for a fetcher with an error type of its own.
    ///
    /// A call whose own fetcher fails gets that error by value, unless a usable value hides it. The
    /// slot keeps only its text. A call that was waiting for a fetch which fails does not share the
    /// error: it takes its turn with its own fetcher, as with tokio's `OnceCell::get_or_try_init`.
    /// In an outage those fetches run one after another, so the last call waits for them all.
    /// [`fail_fast`](Policy::fail_fast) prevents that.
    ///
    /// # Errors
    ///
    /// It gives [`TryError::Fetcher`] if `fetcher` failed, and any other error of `get_with` in
    /// [`TryError::Slot`].
    ///
    /// During the pause after a failure, the call may be refused without running `fetcher`. That
    /// happens under [`fail_fast`](Policy::fail_fast), during a
    /// [`retry_after`](Attempt::retry_after), and when the policy allows the held value but
    /// `access` does not.
    ///
    /// # Panics
    ///
    /// As `get_with`.
    ///
    /// ```
    /// use freshslot::{Access, Fetched, Slot, TryError};
    /// use std::num::ParseIntError;
    ///
    /// let port: Slot<u16> = Slot::new();
    /// let answer = port.try_get_with(Access::new(), |_| "http".parse().map(Fetched::forever));
    /// assert!(matches!(answer, Err(TryError::Fetcher(ParseIntError { .. }))));
    /// ```
    #[inline(always)]
    pub fn try_get_with<E: fmt::Display>(
        &self,
        access: Access<impl Rule<T>>,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, E>,
    ) -> Result<Snapshot<T>, TryError<E>> {
        match core::hit_with(&self.entry, &self.settings, &access) {
            Some(held) => Ok(held),
            None => blocking::get(self, &access, fetcher),
        }
    }

    /// As [`get`](Self::get), with an async fetcher. Needs the feature `async`.
    ///
    /// Threads and tasks, on any runtimes, share one fetch. A hit is ready at the first poll. The
    /// future is `Send` if `fetcher` and its future are. Write the fetcher as `async |attempt| ..`
    /// or as an `async fn`: `|_| async { .. }` does not compile.
    ///
    /// At [`abandon_after`](Policy::abandon_after) the fetcher's future is dropped and the call
    /// returns. Do not call the blocking `get` on a thread that polls this slot's futures: it could
    /// wait for a fetch that only that same thread can finish.
    ///
    /// # Cancel safety
    ///
    /// The future can be dropped at any await. If it was fetching, that is no failure: the old
    /// value stays, and the newest waiter or else the next call fetches. A fetching future that
    /// is kept but no longer polled holds up the slot, as any hung fetch does.
    ///
    /// So **the fetch is dropped with its caller**. It never completes if the callers' timeouts are
    /// shorter than the fetch, and it can lose a single-use refresh token. In either case, use
    /// [`in_task`](Self::in_task), whose fetch outlives its callers.
    ///
    /// # Errors
    ///
    /// As `get`.
    ///
    /// # Panics
    ///
    /// As `get`.
    ///
    /// ```
    /// use freshslot::{Fetched, Policy, Slot};
    /// use std::time::Duration;
    ///
    /// static TOKEN: Slot<String> = Slot::new().with_policy(Policy::token());
    /// # async fn request_token() -> std::io::Result<String> { Ok("secret".into()) }
    /// # pollster::block_on(async {
    /// let token = TOKEN
    ///     .get_async(async |_| Ok(Fetched::new(request_token().await?, Duration::from_secs(3600))))
    ///     .await?;
    /// assert_eq!(*token, "secret");
    /// # Ok::<(), freshslot::Error>(()) }).unwrap();
    /// ```
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_async(
        &self,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> impl Future<Output = Result<Snapshot<T>, Error>> {
        future::get(self, (), fetcher)
    }

    /// As [`get_async`](Self::get_async), with this call's own rules.
    ///
    /// # Errors
    ///
    /// As [`get_with`](Self::get_with).
    ///
    /// # Panics
    ///
    /// As `get_with`.
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_with_async(
        &self,
        access: Access<impl Rule<T>>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> impl Future<Output = Result<Snapshot<T>, Error>> {
        future::get(self, access, fetcher)
    }

    /// As [`try_get_with`](Self::try_get_with), with an async fetcher. Like
    /// [`get_async`](Self::get_async), the fetch is dropped with its caller.
    ///
    /// # Errors
    ///
    /// As `try_get_with`.
    ///
    /// # Panics
    ///
    /// As `try_get_with`.
    #[cfg(feature = "async")]
    #[inline]
    pub fn try_get_with_async<E: fmt::Display>(
        &self,
        access: Access<impl Rule<T>>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, E>,
    ) -> impl Future<Output = Result<Snapshot<T>, TryError<E>>> {
        future::get(self, access, fetcher)
    }

    /// Returns what is held, however old, unless it was [rejected](Self::reject). It reads no
    /// clock, and never fetches or waits.
    #[inline]
    #[must_use]
    pub fn peek(&self) -> Option<Snapshot<T>> {
        core::peek(&self.entry)
    }

    /// Says how the slot is doing: the value's age, the next refresh, and any failures. It takes
    /// the slot's lock for a moment, and never fetches.
    #[must_use]
    pub fn status(&self) -> Status {
        core::status(self)
    }

    /// Stores a value, as if it had just been fetched. [`Fetched::unchanged`] renews the held
    /// value. If there is none, or only the fallback, that logs a warning and does nothing.
    ///
    /// A value whose [date](Fetched::until) is already past has expired at that date, as when you
    /// restore yesterday's token from disk. The stale limits count from then, and the next fetcher
    /// gets the value as its [`previous`](Attempt::previous) one. If the policy does not allow it
    /// to be served, the calls that are waiting for a fetch go on waiting for that.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever(7));
    /// assert_eq!(slot.peek().as_deref(), Some(&7));
    /// ```
    pub fn set(&self, value: Fetched<T>) {
        core::set(self, value);
    }

    /// As [`set`](Self::set), but only if the slot still holds the value of `seen`. It returns
    /// whether it has stored `value`.
    ///
    /// Use it to patch the held value. With `peek` and `set`, two threads could both start from the
    /// same value, and one patch would be lost.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let flags = Slot::new();
    /// flags.set(Fetched::forever(0b001));
    /// while let Some(seen) = flags.peek() {
    ///     if flags.set_if(&seen, Fetched::forever(*seen | 0b100)) {
    ///         break;
    ///     }
    /// }
    /// assert_eq!(flags.peek().as_deref(), Some(&0b101));
    /// ```
    pub fn set_if(&self, seen: &Snapshot<T>, value: Fetched<T>) -> bool {
        core::set_if(self, Some(Snapshot::entry(seen)), value)
    }

    /// Makes the value expire now, so that the next call refreshes it.
    ///
    /// A fetch that is already running is not stopped. Its value is stored as stale, and a call
    /// that starts after `expire` may still get it. To be sure of a fetch that begins now, use
    /// [`reload`](Self::reload).
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever(1));
    /// slot.expire();
    /// assert_eq!(*slot.get(|_| Ok(Fetched::forever(2)))?, 2);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn expire(&self) {
        core::expire(self);
    }

    /// Withdraws the value if it is still `seen`: the answer to a 401. Any number of threads
    /// that report one token cause one fetch, and a late report leaves the new token alone.
    ///
    /// It returns whether this call withdrew the value. At most one call does so in any
    /// [`min_interval`](Policy::min_interval), so a server that refuses every token causes no storm
    /// of fetches. The next read fetches at once, unless the pause after a failure holds it back.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let slot = Slot::new();
    /// let revoked = slot.get(|_| Ok(Fetched::forever("first")))?;
    /// assert!(slot.reject(&revoked));
    /// assert_eq!(*slot.get(|_| Ok(Fetched::forever("second")))?, "second");
    /// assert!(!slot.reject(&revoked));
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn reject(&self, seen: &Snapshot<T>) -> bool {
        core::reject(self, Snapshot::entry(seen))
    }

    /// Forgets the value. No call that starts later gets it, or the result of a running fetch.
    ///
    /// ```
    /// # use freshslot::{Fetched, Slot};
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever(1));
    /// slot.invalidate();
    /// assert!(slot.peek().is_none());
    /// ```
    pub fn invalidate(&self) {
        core::invalidate(self);
    }

    /// Makes the slot act as a new one does, as between two tests of a `static`.
    ///
    /// It is [`invalidate`](Self::invalidate), and it also forgets the counters of
    /// [`status`](Self::status) and the last refresh and rejection that
    /// [`min_interval`](Policy::min_interval) counts from. What the builders have set stays.
    ///
    /// ```
    /// # use freshslot::{Fetched, Policy, Slot};
    /// static TOKEN: Slot<u8> = Slot::new().with_policy(Policy::token());
    /// for _test in 0..2 {
    ///     TOKEN.reset();
    ///     assert!(TOKEN.reject(&TOKEN.get(|_| Ok(Fetched::forever(1)))?));
    ///     assert_eq!(TOKEN.status().fetches, 1);
    /// }
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    pub fn reset(&self) {
        core::reset(self);
    }

    fn call_error_hook(&self, error: &Error, in_a_row: u32) {
        if let Some(hook) = &self.on_error {
            hook(error, in_a_row);
        }
    }

    fn has_change_hook(&self) -> bool {
        self.on_change.is_some()
    }
}

impl<T> Owner<T> for Slot<T> {
    #[inline]
    fn settings(&self) -> &Settings {
        &self.settings
    }

    #[inline]
    fn entry(&self) -> Option<&ArcSwapOption<Entry<T>>> {
        Some(&self.entry)
    }

    fn swap_entry(&self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>> {
        self.entry.swap(new)
    }

    fn inner(&self) -> &Mutex<Inner<T>> {
        &self.inner
    }

    fn fallback(&self) -> Option<fn() -> T> {
        self.fallback
    }

    fn on_event(&self, event: &Event<T>) {
        match (event, &self.on_change) {
            (Event::Failed { error, in_a_row, .. }, _) => self.call_error_hook(error, *in_a_row),
            (Event::Stored { entry, sequence }, Some(hook)) => hook.notify(entry, *sequence),
            _ => {}
        }
    }
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> fmt::Debug for Slot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot")
            .field("name", &self.settings.name::<T>())
            .field("held", &self.peek())
            .field("refreshing", &core::is_refreshing(self))
            .finish_non_exhaustive()
    }
}

// A panic in user code never leaves a slot half changed.
impl<T: RefUnwindSafe> UnwindSafe for Slot<T> {}
impl<T: RefUnwindSafe> RefUnwindSafe for Slot<T> {}
