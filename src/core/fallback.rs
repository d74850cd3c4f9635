//! The value of `with_fallback`, which stands in after a failure.
//!
//! It is held like any other value, so reading it is a hit. It has expired from the start and has
//! no refresh point of its own: [`Locked::schedule`] treats the slot as empty, so a fetch is due
//! whenever no pause holds it back.

use std::sync::Arc;

use super::Owner;
use super::entry::{Details, Entry, Source};
use super::lock::{Locked, update};
use super::observe::call_sink;
use crate::policy::Times;
use crate::sys::time::Time;

/// Calls the user's function, so no lock is held.
pub(super) fn make<T>(owner: &impl Owner<T>) -> Option<Arc<Entry<T>>> {
    let (value, clock) = (Arc::new(owner.fallback()?()), owner.settings().clock.clone());
    let now = clock.now();
    // A value is served until it is due, so no stale limit ends this one.
    let times = Times { started: now, due: Time::NEVER, expires: now };
    Some(Entry::new(value, times, Details { clock, weight: 1, source: Source::Fallback }))
}

/// The fallback for a call that has met a failure, and has found nothing usable.
///
/// A failure stores the fallback itself, so this is rare: the real value has passed its stale limit
/// or was rejected during the pause, or `invalidate` has made the slot forget the failure. In that
/// last case only the call gets the fallback.
pub(super) fn make_late<T>(owner: &impl Owner<T>) -> Option<Arc<Entry<T>>> {
    // Like a logger, the function may read its own slot, and would then be called without end.
    let fallback = call_sink(|| make(owner))??;
    update(owner, |locked| {
        if !locked.needs_fallback() {
            return locked.held().cloned();
        }
        if locked.inner.failures.consecutive > 0 {
            locked.hold_fallback(&fallback);
        }
        Some(Arc::clone(&fallback))
    })
}

impl<T> Locked<'_, T> {
    /// The held value, unless that is the fallback.
    pub fn real_value(&self) -> Option<&Arc<Entry<T>>> {
        self.held().filter(|held| !held.is_fallback())
    }

    pub fn holds_fallback(&self) -> bool {
        self.held().is_some_and(|held| held.is_fallback())
    }

    /// Whether the slot has a fallback, and holds nothing that may be served after a failure.
    pub fn needs_fallback(&self) -> bool {
        self.owner.fallback().is_some()
            && self.usable_after_failure(self.settings.clock.now()).is_none()
    }

    /// Shows readers the fallback. A value that is past its stale limit stays the previous one.
    pub fn hold_fallback(&mut self, fallback: &Arc<Entry<T>>) {
        if let Some(unusable) = self.replace(Some(Arc::clone(fallback))) {
            self.inner.behind_fallback = Some(unusable);
        }
        self.report_stored(fallback);
    }

    /// Takes the fallback away, and says whether it was held.
    pub fn drop_fallback(&mut self) -> bool {
        let was_held = self.holds_fallback();
        if was_held {
            let fallback = self.replace(None);
            self.effects.old_entries.extend(fallback);
        }
        was_held
    }
}
