//! A handle that keeps the last value, so that a read writes no memory.

use std::fmt;
use std::sync::Arc;

use crate::core::entry::Entry;
use crate::core::settings::Settings;
use crate::core::{self, Owner};
use crate::sys::time::Time;
use crate::{Attempt, BoxError, Error, Fetched, Slot, Snapshot};

/// A handle on a [`Slot`] for one thread's hot loop.
///
/// It follows the slot's rules and gives plain references. It keeps its last value alive until
/// its next call.
///
/// ```
/// use freshslot::{Fetched, Slot};
///
/// let limit = Slot::new();
/// let mut reader = limit.reader();
/// assert_eq!(reader.get(|_| Ok(Fetched::forever(10)))?, &10);
///
/// limit.set(Fetched::forever(20));
/// assert_eq!(reader.peek(), Some(&20));
/// assert!(reader.reject());
/// assert_eq!(reader.peek(), None);
/// # Ok::<(), freshslot::Error>(())
/// ```
#[must_use]
pub struct Reader<'a, T> {
    last: Last<&'a Slot<T>, T>,
}

impl<T> Slot<T> {
    /// A handle for one thread's hot loop, whose reads write no memory.
    pub fn reader(&self) -> Reader<'_, T> {
        Reader { last: Last::new(self) }
    }
}

impl<T> Reader<'_, T> {
    /// As [`Slot::get`].
    ///
    /// # Errors
    ///
    /// As `Slot::get`.
    ///
    /// # Panics
    ///
    /// As `Slot::get`.
    #[inline(always)]
    pub fn get(
        &mut self,
        fetcher: impl FnOnce(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError>,
    ) -> Result<&T, Error> {
        self.last.get(|slot| slot.settings(), move |slot| slot.get(fetcher))
    }

    /// As [`Slot::peek`].
    #[inline]
    pub fn peek(&mut self) -> Option<&T> {
        self.last.peek(|slot| slot.peek())
    }

    /// As [`Slot::reject`], of the value that this reader's last call gave.
    pub fn reject(&self) -> bool {
        self.last.reject(self.last.source)
    }
}

impl<T> fmt::Debug for Reader<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reader").field(self.last.source).finish()
    }
}

/// The entry that a reader last gave. The slot marks an entry before replacing it, so a read
/// need not look at the slot at all.
///
/// The cold functions take only `self`, and find the rest there. So a hit keeps little in registers
/// while it calls the clock, and its caller has few to save.
pub(crate) struct Last<S, T> {
    /// What leads to the slot.
    pub source: S,
    entry: Option<Arc<Entry<T>>>,
}

impl<S, T> Last<S, T> {
    pub fn new(source: S) -> Self {
        Self { source, entry: None }
    }

    #[inline(always)]
    pub fn get(
        &mut self,
        settings: impl Fn(&S) -> &Settings,
        miss: impl FnOnce(&S) -> Result<Snapshot<T>, Error>,
    ) -> Result<&T, Error> {
        if matches!(&self.entry, Some(it) if it.is_hit_by_time(settings(&self.source), Time::NEVER))
            || self.is_hit_by_flag(settings)
        {
            return Ok(self.value().expect("just checked"));
        }
        self.reload(miss)
    }

    #[cold]
    #[inline(never)]
    fn is_hit_by_flag(&self, settings: impl Fn(&S) -> &Settings) -> bool {
        matches!(&self.entry, Some(it) if it.is_hit_by_flag(settings(&self.source), Time::NEVER))
    }

    #[inline]
    pub fn peek(&mut self, miss: impl FnOnce(&S) -> Option<Snapshot<T>>) -> Option<&T> {
        if self.entry.as_ref().is_some_and(|entry| entry.is_held()) {
            return self.value();
        }
        self.reload(move |source| miss(source).ok_or(())).ok()
    }

    #[inline]
    fn value(&self) -> Option<&T> {
        self.entry.as_ref().map(|entry| &*entry.value)
    }

    #[cold]
    #[inline(never)]
    fn reload<E>(&mut self, read: impl FnOnce(&S) -> Result<Snapshot<T>, E>) -> Result<&T, E> {
        self.entry = None;
        Ok(&self.entry.insert(Arc::clone(Snapshot::entry(&read(&self.source)?))).value)
    }

    pub fn reject(&self, owner: &impl Owner<T>) -> bool {
        (self.entry.as_ref()).is_some_and(|entry| core::reject(owner, entry))
    }
}
