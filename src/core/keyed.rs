//! For an owner of many values, which takes values away and keeps no [`Inner`] for an idle one.

use std::sync::Arc;

use super::Owner;
use super::activity::Activity;
use super::inner::Inner;
use super::lock::update;
use super::pause::Pause;
use crate::core::entry::Entry;
use crate::core::settings::Settings;
use crate::sys::time::Time;

/// A value that is held, or rejected and kept for the next fetcher.
#[derive(Clone, Copy)]
pub(crate) struct Kept {
    pub weight: u64,
    /// From when the policy lets nobody be served it. `None` if it was rejected.
    pub usable_until: Option<Time>,
}

impl<T> Inner<T> {
    /// The state of a value that has had this many fetches, and has nothing else to remember.
    pub fn idle(fetches: u64) -> Self {
        Self { fetches, ..Self::new() }
    }

    /// The count of fetches, if there is nothing else to remember.
    pub fn idle_fetches(&self, settings: &Settings) -> Option<u64> {
        let is_idle = matches!((&self.activity, self.pause), (Activity::Idle, Pause::None))
            && self.waiters.is_empty()
            && self.rejected.is_none()
            && self.failures.total == 0
            && self.invalidated_at == Time::ZERO
            && !self.is_held_back(settings);
        is_idle.then_some(self.fetches)
    }

    /// Whether `min_interval` would still refuse a rejection, or an early or forced refresh.
    fn is_held_back(&self, settings: &Settings) -> bool {
        let until = self.next_early.max(self.next_reject);
        until != Time::ZERO && settings.clock.now() < until
    }

    /// With no value, whether there is a pause or a `min_interval` to remember. A value that was
    /// evicted leaves its `min_interval` behind, and one that was invalidated does not.
    pub fn is_worth_remembering(&self, settings: &Settings) -> bool {
        self.failures.consecutive > 0 || !self.is_discarded && self.is_held_back(settings)
    }

    /// `held` is what the owner's `ArcSwap` holds.
    pub fn kept(&self, held: Option<&Entry<T>>, settings: &Settings) -> Option<Kept> {
        let usable_until = held.map(|Entry { times, .. }| {
            // Until a refresh has failed, either stale limit may yet be the one that serves it.
            let limit = |failing| times.usable_until(&settings.policy, failing);
            limit(true).max(limit(self.failures.failing))
        });
        Some(Kept { weight: held.or(self.rejected.as_deref())?.weight(), usable_until })
    }
}

/// Takes the kept value away if `reason` gives one. That runs under the lock. A running fetch goes
/// on, and no event is reported.
pub(crate) fn take_if<T, R>(
    owner: &impl Owner<T>,
    reason: impl FnOnce(Option<Kept>) -> Option<R>,
) -> Option<(Arc<Entry<T>>, R)> {
    update(owner, |locked| {
        let reason = reason(locked.inner.kept(locked.held().map(|held| &**held), locked.settings))?;
        Some((locked.take_previous()?, reason))
    })
}
