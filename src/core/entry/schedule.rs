//! What a value's times mean for a call. Pure: no clock, no lock, no thread.

use crate::policy::Times;
use crate::sys::time::Time;
use crate::{Action, Policy};

/// When the next fetch may start, and which stale limit is in force. The core works it out under
/// the lock, and readers get a copy from the entry.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Schedule {
    /// When the policy wants a refresh and allows one.
    pub refresh_at: Time,
    /// When a call's own rules may force one.
    pub force_at: Time,
    /// A fetch is queued or running. Both times above are then when it is abandoned.
    pub fetching: bool,
    /// A fetch has failed since the last good one, so `stale_if_error` is the limit.
    pub failing: bool,
    pub consecutive_failures: u32,
}

/// What a call does about the held value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Plan {
    /// Take it.
    Serve,
    /// Refresh it, or take it if another call does.
    Refresh,
    /// Wait for another: the policy allows this one, but the call's own rules do not.
    Refused,
    /// Wait for another: there is none that the policy allows.
    Unusable,
}

impl Times {
    pub fn usable_until(&self, policy: &Policy, failing: bool) -> Time {
        let limit = if failing { policy.stale_if_error } else { policy.stale_while_refreshing };
        self.due.max(self.expires + limit)
    }

    /// Whether a refresh at `now` comes sooner than it has to, and so uses up `min_interval`.
    pub fn is_early(&self, now: Time) -> bool {
        now < self.expires.max(self.due)
    }
}

impl Schedule {
    /// No fetch starts before `busy_until`, and no early or forced refresh of a value with these
    /// `times` before `next_early`.
    pub fn new(times: Option<&Times>, busy_until: Time, next_early: Time) -> Self {
        let (due, forced) = match times {
            // `min_interval` holds back an early refresh, but only until the value expires.
            Some(times) => (times.due.max(times.expires.min(next_early)), next_early),
            None => (Time::ZERO, Time::ZERO),
        };
        Self {
            refresh_at: busy_until.max(due),
            force_at: busy_until.max(forced),
            ..Self::default()
        }
    }

    /// Until when the [`plan`](Self::plan) of a call with no rules is to serve the value.
    #[inline]
    pub fn serve_until(&self, policy: &Policy, times: &Times) -> Time {
        times.usable_until(policy, self.failing).min(self.refresh_at)
    }

    /// `verdict` is what the call's own rules make of the value. It is asked only of a usable one.
    pub fn plan(
        &self,
        policy: &Policy,
        times: &Times,
        now: Time,
        verdict: impl FnOnce() -> Action,
    ) -> Plan {
        if now >= times.usable_until(policy, self.failing) {
            return Plan::Unusable;
        }
        match verdict() {
            Action::Wait => Plan::Refused,
            Action::Refresh if now >= self.force_at => Plan::Refresh,
            _ if now >= self.refresh_at => Plan::Refresh,
            _ => Plan::Serve,
        }
    }
}
