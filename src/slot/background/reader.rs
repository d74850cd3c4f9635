//! The hot-loop handle on a background slot.

use std::fmt;

use super::BackgroundSlot;
use crate::Error;
use crate::core::Owner;
use crate::core::settings::Settings;
use crate::slot::reader::Last;

/// A [`Reader`](crate::Reader) for a [`BackgroundSlot`].
///
/// ```
/// use freshslot::{Fetched, Slot};
///
/// let limit = Slot::new().in_background(|_| Ok(Fetched::forever(10))).keep_fresh();
/// let mut reader = limit.reader();
/// assert_eq!(reader.get()?, &10);
/// assert_eq!(reader.peek(), Some(&10));
/// # Ok::<(), freshslot::Error>(())
/// ```
#[must_use]
pub struct BackgroundReader<'a, T> {
    last: Last<Source<'a, T>, T>,
}

struct Source<'a, T> {
    slot: &'a BackgroundSlot<T>,
    /// The slot's, kept here to save a hit one load.
    settings: &'a Settings,
}

impl<T: Send + Sync + 'static> BackgroundSlot<T> {
    /// As [`Slot::reader`](crate::Slot::reader).
    pub fn reader(&self) -> BackgroundReader<'_, T> {
        BackgroundReader {
            last: Last::new(Source { slot: self, settings: self.refresher.settings() }),
        }
    }
}

impl<T: Send + Sync + 'static> BackgroundReader<'_, T> {
    /// As [`BackgroundSlot::get`].
    ///
    /// # Errors
    ///
    /// As `BackgroundSlot::get`.
    #[inline(always)]
    pub fn get(&mut self) -> Result<&T, Error> {
        self.last.get(|source| source.settings, |source| source.slot.get())
    }

    /// As [`BackgroundSlot::peek`].
    #[inline]
    pub fn peek(&mut self) -> Option<&T> {
        self.last.peek(|source| source.slot.peek())
    }

    /// As [`BackgroundSlot::reject`], of the value that this reader's last call gave.
    pub fn reject(&self) -> bool {
        self.last.reject(&*self.last.source.slot.refresher)
    }
}

impl<T> fmt::Debug for BackgroundReader<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BackgroundReader").field(self.last.source.slot).finish()
    }
}
