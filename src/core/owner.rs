//! What the core needs of a slot, or of one key of a cache.

use std::sync::Arc;

use super::entry::Entry;
use super::event::Event;
use super::inner::Inner;
use super::layer_support::LastInvalidation;
use super::settings::Settings;
use crate::sys::pool::Shutdown;
use crate::sys::sync::{ArcSwapOption, Mutex};
use crate::sys::time::Time;

/// Whatever has one value's state. The core keeps nothing of its own.
pub(crate) trait Owner<T> {
    fn settings(&self) -> &Settings;

    /// Where the held value is. A key of a cache has no such place before its first value.
    fn entry(&self) -> Option<&ArcSwapOption<Entry<T>>>;

    /// Writes the held value, which only the core does, under the lock. No user code may run.
    fn swap_entry(&self, new: Option<Arc<Entry<T>>>) -> Option<Arc<Entry<T>>>;

    /// The lock. It is asked for only when it is about to be taken.
    fn inner(&self) -> &Mutex<Inner<T>>;

    /// Called under the lock. After changing the answer, call `apply_shutdown`.
    fn shutdown(&self) -> Shutdown {
        Shutdown::No
    }

    /// For a layer, from an owner that may lose its [`Inner`]. Called under the lock.
    fn last_invalidation(&self) -> Option<&LastInvalidation> {
        None
    }

    /// The function of `with_fallback`.
    fn fallback(&self) -> Option<fn() -> T> {
        None
    }

    /// With `keep_fresh` on, the time before which that refreshes no value. No lock is held.
    fn keeps_fresh_from(&self) -> Option<Time> {
        None
    }

    /// Weighs a new value. No lock is held, here or below.
    fn weigh(&self, _value: &T) -> u64 {
        1
    }

    /// The value or the schedule has changed, or a fetch has started. It comes before that change's
    /// events.
    fn on_transition(&self) {}

    fn on_event(&self, _event: &Event<T>) {}
}

pub(super) fn held<T>(owner: &impl Owner<T>) -> Option<Arc<Entry<T>>> {
    Option::clone(&owner.entry()?.load())
}
