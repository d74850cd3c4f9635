//! Whether a slot is holding fetches back.

use super::layer_support::PauseRechecks;
use crate::sys::time::Time;

/// A failure starts a pause. The next fetch clears it, and so do `set`, `expire` and `invalidate`.
/// The one fetch that leaves it in place is a layer's recheck.
#[derive(Clone, Copy)]
pub(super) enum Pause {
    None,
    /// The last fetch failed. Before `retry_after`, which the origin asked for, only a reload
    /// fetches. Before `until`, so does a call with nothing usable, if `fail_fast` is off.
    Failed {
        until: Time,
        retry_after: Time,
        layer: PauseRechecks,
    },
    /// The last fetch had nothing new. Before `until`, only a call that has to wait fetches.
    Deferred {
        until: Time,
    },
}

impl Pause {
    /// Starts the pause after a failure. If that was a layer's recheck during an earlier pause, the
    /// `retry_after` that the origin asked for then still holds.
    pub fn fail(&mut self, until: Time, retry_after: Time, layer: PauseRechecks) {
        let retry_after = retry_after.max(self.retry_after());
        *self = Self::Failed { until: until.max(retry_after), retry_after, layer };
    }

    /// When the pause ends, whatever its cause.
    pub fn until(self) -> Time {
        match self {
            Self::None => Time::ZERO,
            Self::Failed { until, .. } | Self::Deferred { until } => until,
        }
    }

    /// When the pause ends, if a failure caused it.
    pub fn backoff_until(self) -> Time {
        if let Self::Failed { until, .. } = self { until } else { Time::ZERO }
    }

    /// When the part that the origin asked for ends.
    pub fn retry_after(self) -> Time {
        if let Self::Failed { retry_after, .. } = self { retry_after } else { Time::ZERO }
    }
}
