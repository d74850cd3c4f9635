//! What a value's times mean for a call. Pure: no clock, no lock, no thread.

use crate::policy::Times;
use crate::time::Time;
use crate::{Action, Policy};

/// What limits the start of a fetch, and which stale limit is in force.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pace {
    pub running: bool,
    /// A fetch has failed since the last good one.
    pub failing: bool,
    pub failures: u32,
    /// No fetch starts before this: the end of the pause, or when the running one is abandoned.
    pub hold: Time,
    /// No early or forced refresh starts before this.
    pub early: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Take the held value.
    Serve,
    /// Try for the claim. A caller that loses takes the held value.
    Refresh,
    /// The policy allows the held value, but the call's own rules do not.
    Demand,
    /// Nothing is usable.
    Wait,
}

impl Times {
    pub(super) fn usable_until(&self, policy: &Policy, failing: bool) -> Time {
        let limit = if failing { policy.stale_if_error } else { policy.stale_while_refreshing };
        self.due.max(self.expires + limit)
    }

    /// Whether a refresh at `now` comes sooner than it has to, and so uses up `min_interval`.
    pub(super) fn is_early(&self, now: Time) -> bool {
        now < self.expires.max(self.due)
    }
}

impl Pace {
    /// When a caller that will not wait should act: start a fetch, or abandon the running one.
    /// `forced` means that it wants a refresh whether or not the value is due.
    pub fn act_at(&self, times: Option<&Times>, forced: bool) -> Time {
        match times {
            Some(times) if !self.running => {
                let by_policy = times.due.max(self.early.min(times.expires));
                let by_force = if forced { self.early } else { Time::NEVER };
                self.hold.max(by_policy.min(by_force))
            }
            _ => self.hold,
        }
    }

    /// Until when [`step`](Self::step) is `Serve` for a call with no rules.
    pub fn calm_until(&self, policy: &Policy, times: &Times) -> Time {
        let usable_until = times.usable_until(policy, self.failing);
        usable_until.min(self.act_at(Some(times), false))
    }

    /// The next step of a call whose own rules give `verdict` on the held value.
    pub fn step(
        &self,
        policy: &Policy,
        times: &Times,
        now: Time,
        verdict: impl FnOnce() -> Action,
    ) -> Step {
        if now >= times.usable_until(policy, self.failing) {
            return Step::Wait;
        }
        match verdict() {
            Action::Wait => Step::Demand,
            action if now >= self.act_at(Some(times), action == Action::Refresh) => Step::Refresh,
            _ => Step::Serve,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const POLICY: Policy = Policy::new()
        .stale_while_refreshing(Duration::from_nanos(10))
        .stale_if_error(Duration::from_nanos(20));
    const TIMES: Times = Times { started: Time(0), due: Time(10), expires: Time(20) };

    fn steps(pace: Pace, action: Action) -> [Step; 5] {
        [9, 10, 20, 30, 40].map(|now| pace.step(&POLICY, &TIMES, Time(now), || action))
    }

    #[test]
    fn a_value_goes_from_fresh_to_unusable() {
        use Step::*;
        let mut pace = Pace::default();
        assert_eq!(steps(pace, Action::Use), [Serve, Refresh, Refresh, Wait, Wait]);
        assert_eq!(steps(pace, Action::Refresh), [Refresh, Refresh, Refresh, Wait, Wait]);
        assert_eq!(steps(pace, Action::Wait), [Demand, Demand, Demand, Wait, Wait]);
        pace.early = Time(25);
        assert_eq!(steps(pace, Action::Refresh), [Serve, Serve, Refresh, Wait, Wait]);
        (pace.failing, pace.hold) = (true, Time(30));
        assert_eq!(steps(pace, Action::Use), [Serve, Serve, Serve, Refresh, Wait]);
        (pace.running, pace.hold) = (true, Time(9));
        assert_eq!(steps(pace, Action::Use), [Refresh, Refresh, Refresh, Refresh, Wait]);
    }

    #[test]
    fn a_hit_agrees_with_the_full_plan() {
        let marks = [0, 5, 15, 25, 35, 45, u64::MAX].map(Time);
        for (hold, early) in marks.iter().flat_map(|&a| marks.map(|b| (a, b))) {
            for flags in 0..4 {
                let pace = Pace {
                    running: flags & 1 != 0,
                    failing: flags & 2 != 0,
                    failures: 0,
                    hold,
                    early,
                };
                for now in (0..50).map(Time) {
                    let served = pace.step(&POLICY, &TIMES, now, || Action::Use) == Step::Serve;
                    assert_eq!(now < pace.calm_until(&POLICY, &TIMES), served, "{pace:?} {now:?}");
                }
            }
        }
    }
}
