//! What one call needs of a value.

use std::fmt;
use std::time::Duration;

use crate::Snapshot;
use crate::policy::Times;
use crate::sys::time::{Span, Time};

/// What one call to `get_with` needs of the value, beyond the [`Policy`](crate::Policy).
///
/// Rules combine, and the strictest wins. Without a closure, an `Access` is `Copy` and `const`.
///
/// A refresh is *forced* if only an `Access` asks for it, and the policy does not. Unless it is a
/// [`reload`](Self::reload), it does not start during the pause after a failure, or more often than
/// [`min_interval`](crate::Policy::min_interval) allows. A call whose rules refuse the held value
/// does not wait for those to end. It gets the last error, or
/// [`Error::Unsatisfied`](crate::Error::Unsatisfied), at once.
///
/// A call also gets `Unsatisfied` if even the value that was fetched for it does not meet its
/// rules. The slot still stores that value, and [`accept_fetched`](Self::accept_fetched) makes the
/// call take it.
///
/// ```
/// use freshslot::{Access, Fetched, Slot};
/// use std::time::Duration;
///
/// const UPLOAD: Access = Access::new().min_ttl(Duration::from_secs(600));
///
/// let token = Slot::new();
/// token.set(Fetched::new("short", Duration::from_secs(60)));
/// let long = token.get_with(UPLOAD, |_| Ok(Fetched::new("long", Duration::from_secs(3600))))?;
/// assert_eq!(*long, "long");
/// # Ok::<(), freshslot::Error>(())
/// ```
#[derive(Clone, Copy)]
#[must_use]
pub struct Access<R = ()> {
    pub(crate) limits: Limits,
    pub(crate) rule: R,
}

/// What a [`decide`](Access::decide) rule makes of the held value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// It will do, as far as this rule goes.
    Use,
    /// It will do, but is due for a refresh.
    Refresh,
    /// It will not do: wait for a newer one.
    Wait,
}

impl Action {
    pub(crate) fn stricter(self, other: Self) -> Self {
        match (self, other) {
            (Self::Wait, _) | (_, Self::Use) => self,
            _ => other,
        }
    }
}

/// The built-in rules.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    min_ttl: Option<Span>,
    max_age: Span,
    refresh_after: Span,
    pub timeout: Option<Span>,
    pub give_up_after: Option<u32>,
    pub accept_fetched: bool,
    pub reload: bool,
}

impl Limits {
    pub const NONE: Self = Self {
        min_ttl: None,
        max_age: Span::MAX,
        refresh_after: Span::MAX,
        timeout: None,
        give_up_after: None,
        accept_fetched: false,
        reload: false,
    };

    /// Until when a new call's verdict is [`Action::Use`].
    #[inline]
    pub fn met_until(&self, times: &Times) -> Time {
        let aged = times.started + self.max_age.min(self.refresh_after);
        aged.min(self.lasts_until(times))
    }

    #[inline]
    fn lasts_until(&self, times: &Times) -> Time {
        self.min_ttl.map_or(Time::NEVER, |ttl| times.expires - ttl)
    }

    /// Judges a value for a call. Age is taken when the call `began`, so that waiting does
    /// not move what "newer than" means.
    pub fn verdict(&self, times: &Times, began: Time, now: Time) -> Action {
        if now >= self.lasts_until(times) || began >= times.started + self.max_age {
            Action::Wait
        } else if began >= times.started + self.refresh_after {
            Action::Refresh
        } else {
            Action::Use
        }
    }
}

impl Access {
    /// Asks nothing beyond the policy.
    #[inline]
    pub const fn new() -> Self {
        Self { limits: Limits::NONE, rule: () }
    }
}

impl<R> Access<R> {
    /// Waits for a value with more than `ttl` left.
    ///
    /// Within [`min_interval`](crate::Policy::min_interval) of an earlier refresh, the call can get
    /// [`Unsatisfied`](crate::Error::Unsatisfied), even with
    /// [`accept_fetched`](Self::accept_fetched). If you only want values to be replaced in good
    /// time, use [`refresh_early`](crate::Policy::refresh_early), which fails no call.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// let slot = Slot::new();
    /// let an_hour = Access::new().min_ttl(Duration::from_secs(3600));
    /// let short = slot.get_with(an_hour, |_| Ok(Fetched::new(1, Duration::from_secs(60))));
    /// assert!(matches!(short, Err(Error::Unsatisfied { .. })));
    /// ```
    #[inline]
    pub const fn min_ttl(mut self, ttl: Duration) -> Self {
        self.limits.min_ttl = Some(match self.limits.min_ttl {
            Some(longer) if longer.0 > Span::of(ttl).0 => longer,
            _ => Span::of(ttl),
        });
        self
    }

    /// Waits for a value that was younger than `age` when the call began. A value whose fetch
    /// began after the call always qualifies. So [`Duration::ZERO`] forces a refresh, as often as
    /// [`min_interval`](crate::Policy::min_interval) allows. For a value that is newer than the
    /// instant `t`, pass `t.elapsed()`.
    ///
    /// ```
    /// # use freshslot::{Access, Fetched, Slot};
    /// # use std::time::Duration;
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever(1));
    /// let forced = Access::new().max_age(Duration::ZERO);
    /// assert_eq!(*slot.get_with(forced, |_| Ok(Fetched::forever(2)))?, 2);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub const fn max_age(mut self, age: Duration) -> Self {
        self.limits.max_age = shorter(self.limits.max_age, age);
        self
    }

    /// Fetches now, and answers with the result. It is for an operator's order, such as a SIGHUP.
    ///
    /// The call gets the value or the error of a fetch that began after the call did, or a value
    /// that was `set` meanwhile. If a fetch is already running, the call waits for it to end and
    /// then starts another. Reloads that wait together may share that one. No held value, fallback
    /// or earlier error answers in its place, so [`give_up_after`](Self::give_up_after) has no
    /// effect. Through a `Layer`, it takes no record whose fetch began before the call.
    ///
    /// A failure is counted and logged as usual, and leaves the held value as fresh as it was.
    ///
    /// **No backoff, `retry_after` or `min_interval` holds a reload back**, so do not let untrusted
    /// callers cause one. Like any fetch, it also ends the pause for the other calls. For untrusted
    /// callers, [`max_age`](Self::max_age) of zero keeps those limits.
    ///
    /// ```
    /// # use freshslot::{Access, Fetched, Slot};
    /// const RELOAD: Access = Access::new().reload();
    ///
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever(1));
    /// assert!(slot.get_with(RELOAD, |_| Err("a typo".into())).is_err());
    /// assert_eq!(*slot.get_with(RELOAD, |_| Ok(Fetched::forever(2)))?, 2);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub const fn reload(mut self) -> Self {
        self.limits.reload = true;
        self.max_age(Duration::ZERO)
    }

    /// Treats a value of this `age` as due: one caller refreshes it, and the others use it.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever("old"));
    /// let always = Access::new().refresh_after(Duration::ZERO);
    /// assert_eq!(*slot.get_with(always, |_| Err("down".into()))?, "old");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub const fn refresh_after(mut self, age: Duration) -> Self {
        self.limits.refresh_after = shorter(self.limits.refresh_after, age);
        self
    }

    /// This call's [`wait_timeout`](crate::Policy::wait_timeout), in place of the policy's.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// let hung = Slot::<u8>::new().in_background(|_| loop { std::thread::park() });
    /// let no_wait = Access::new().timeout(Duration::ZERO);
    /// assert!(matches!(hung.get_with(no_wait), Err(Error::Timeout)));
    /// ```
    #[inline]
    pub const fn timeout(mut self, timeout: Duration) -> Self {
        self.limits.timeout = Some(match self.limits.timeout {
            Some(other) => shorter(other, timeout),
            None => Span::of(timeout),
        });
        self
    }

    /// Lets the call go on through failures, and gives up its other rules once this many fetches in
    /// a row have failed. The call then
    /// takes the held value if the policy allows that, and otherwise gets the last error. It still
    /// starts a refresh when one is allowed.
    ///
    /// If the slot fetches in the background, the call waits through that many attempts, and the
    /// pauses between them. Without this rule, a call ends at the first failure.
    ///
    /// ```
    /// # use freshslot::{Access, Fetched, Slot};
    /// # use std::time::Duration;
    /// let slot = Slot::new();
    /// slot.set(Fetched::forever("old"));
    /// let new_if_possible = Access::new().max_age(Duration::ZERO).give_up_after(1);
    /// assert_eq!(*slot.get_with(new_if_possible, |_| Err("down".into()))?, "old");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub const fn give_up_after(mut self, failures: u32) -> Self {
        self.limits.give_up_after = Some(match self.limits.give_up_after {
            Some(fewer) if fewer < failures => fewer,
            _ => failures,
        });
        self
    }

    /// Takes a value whose fetch began after the call did, even if it falls short of
    /// [`min_ttl`](Self::min_ttl) or [`decide`](Self::decide): it is the best that the origin has.
    ///
    /// ```
    /// # use freshslot::{Access, Fetched, Slot};
    /// # use std::time::Duration;
    /// let an_hour = Access::new().min_ttl(Duration::from_secs(3600)).accept_fetched();
    /// let short = Slot::new().get_with(an_hour, |_| Ok(Fetched::new(1, Duration::from_secs(60))))?;
    /// assert_eq!(*short, 1);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub const fn accept_fetched(mut self) -> Self {
        self.limits.accept_fetched = true;
        self
    }

    /// Adds your own rule on the held value. It runs with no lock held, and may run more than
    /// once in a call.
    ///
    /// ```
    /// # use freshslot::{Access, Action, Fetched, Slot, Snapshot};
    /// let keys = Slot::new();
    /// keys.set(Fetched::forever(vec!["a"]));
    /// let has_b = Access::new().decide(|keys: &Snapshot<Vec<&str>>| {
    ///     if keys.contains(&"b") { Action::Use } else { Action::Wait }
    /// });
    /// assert_eq!(*keys.get_with(has_b, |_| Ok(Fetched::forever(vec!["b"])))?, ["b"]);
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub fn decide<T, F: Fn(&Snapshot<T>) -> Action>(self, rule: F) -> Access<(R, F)> {
        Access { limits: self.limits, rule: (self.rule, rule) }
    }
}

const fn shorter(span: Span, other: Duration) -> Span {
    let other = Span::of(other);
    if other.0 < span.0 { other } else { span }
}

impl Default for Access {
    fn default() -> Self {
        Self::new()
    }
}

impl<R> fmt::Debug for Access<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Access").field(&self.limits).finish()
    }
}

/// The [`decide`](Access::decide) closures of an [`Access`], none or several. It is sealed: name
/// it only to pass an `Access` on.
///
/// ```
/// # use freshslot::{Access, Fetched, Rule, Slot};
/// fn port(slot: &Slot<u16>, access: Access<impl Rule<u16>>) -> u16 {
///     slot.get_with(access, |_| Ok(Fetched::forever(8080))).map_or(80, |port| *port)
/// }
/// assert_eq!(port(&Slot::new(), Access::new()), 8080);
/// ```
pub trait Rule<T>: Judge<T> {}

impl<T, R: Judge<T>> Rule<T> for R {}

/// Out of users' reach, which seals [`Rule`].
pub trait Judge<T> {
    #[doc(hidden)]
    fn judge(&self, held: &Snapshot<T>) -> Action;
}

impl<T> Judge<T> for () {
    #[inline]
    fn judge(&self, _: &Snapshot<T>) -> Action {
        Action::Use
    }
}

impl<T, R: Judge<T>, F: Fn(&Snapshot<T>) -> Action> Judge<T> for (R, F) {
    #[inline]
    fn judge(&self, held: &Snapshot<T>) -> Action {
        self.0.judge(held).stricter(self.1(held))
    }
}
