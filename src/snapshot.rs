//! A caller's hold on a value.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use crate::core::entry::Entry;
use crate::sys::sync::Guard;
use crate::sys::time::Time;

/// A value read from a slot. It dereferences to `T`, can be held for any time, and blocks nothing.
///
/// Its functions are associated, so that they hide no method of `T`. They go by the times that the
/// value had when it was read. `Debug` shows those times and never the value.
///
/// `snapshot.clone()` is another `Snapshot`. To clone the value, write `(*snapshot).clone()`.
///
/// A thread has eight cheap places for its snapshots. While all eight are in use, each further read
/// on that thread costs about three times as much, and so does a load of any other `ArcSwap`. A
/// busy async worker gets there if each request keeps its snapshot across an `.await`. So copy out
/// the field that you need, or take [`to_arc`](Self::to_arc), and drop the snapshot before you wait.
///
/// ```
/// use freshslot::{Fetched, ManualClock, Slot, Snapshot};
/// use std::time::Duration;
///
/// let clock = ManualClock::new();
/// let slot = Slot::new().with_clock(clock.clone());
/// let name = slot.get(|_| Ok(Fetched::new("eu-west", Duration::from_secs(60))))?;
/// clock.advance(Duration::from_secs(45));
///
/// assert!(name.starts_with("eu"));
/// assert!(!Snapshot::is_stale(&name));
/// assert_eq!(Snapshot::age(&name), Duration::from_secs(45));
/// assert_eq!(Snapshot::remaining(&name), Some(Duration::from_secs(15)));
/// assert_eq!(*Snapshot::to_arc(&name), "eu-west");
/// # Ok::<(), freshslot::Error>(())
/// ```
pub struct Snapshot<T>(Held<T>);

type Held<T> = Guard<Option<Arc<Entry<T>>>>;

impl<T> Snapshot<T> {
    /// Whether the value has expired by now.
    #[must_use]
    pub fn is_stale(this: &Self) -> bool {
        let entry = Self::entry(this);
        !entry.clock().is_before(entry.times.expires)
    }

    /// The time since the value's fetch began.
    #[must_use]
    pub fn age(this: &Self) -> Duration {
        let entry = Self::entry(this);
        (entry.clock().now() - entry.times.started).duration()
    }

    /// The time until the value expires: zero once it has, and `None` if it never will.
    #[must_use]
    pub fn remaining(this: &Self) -> Option<Duration> {
        let entry = Self::entry(this);
        let expires = entry.times.expires;
        (expires != Time::NEVER).then(|| (expires - entry.clock().now()).duration())
    }

    /// The value as a plain `Arc`.
    #[must_use]
    pub fn to_arc(this: &Self) -> Arc<T> {
        Arc::clone(&Self::entry(this).value)
    }

    /// Whether both hold the very same value, and not just equal ones. A
    /// [renewal](crate::Fetched::unchanged) keeps the value.
    #[must_use]
    pub fn ptr_eq(this: &Self, other: &Self) -> bool {
        Self::entry(this).has_value_of(Self::entry(other))
    }

    /// The entry in `guard`, if there is one and it passes `test`, which must not panic.
    ///
    /// The guard is never dropped in place, not even by unwinding. Otherwise it would need an
    /// address, and copying it back from the stack stalls for as long as the rest of a hit takes.
    #[inline(always)]
    pub(crate) fn filtered(guard: Held<T>, test: impl FnOnce(&Entry<T>) -> bool) -> Option<Self> {
        #[cold]
        #[inline(never)]
        fn release<T>(_: Held<T>) {}

        let guard = ManuallyDrop::new(guard);
        let passes = match &**guard {
            Some(entry) => test(entry),
            None => false,
        };
        if passes {
            return Some(Self(ManuallyDrop::into_inner(guard)));
        }
        release(ManuallyDrop::into_inner(guard));
        None
    }

    pub(crate) fn from_entry(entry: Arc<Entry<T>>) -> Self {
        Self(Guard::from_inner(Some(entry)))
    }

    #[inline]
    pub(crate) fn entry(this: &Self) -> &Arc<Entry<T>> {
        /// It cannot unwind, so a caller has no cleanup that would keep the guard on the stack.
        #[cold]
        extern "C" fn empty() -> ! {
            unreachable!("both constructors hold an entry")
        }

        match &*this.0 {
            Some(entry) => entry,
            None => empty(),
        }
    }
}

impl<T> Deref for Snapshot<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &Self::entry(self).value
    }
}

impl<T> Clone for Snapshot<T> {
    fn clone(&self) -> Self {
        Self::from_entry(Arc::clone(Self::entry(self)))
    }
}

impl<T> fmt::Debug for Snapshot<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("age", &Self::age(self))
            .field("remaining", &Self::remaining(self))
            .finish_non_exhaustive()
    }
}
