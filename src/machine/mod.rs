//! The state machine behind every public type.
//!
//! A read has three depths, and goes no deeper than it must:
//!
//! 1. A **hit** loads the [`Entry`] and compares one time in it with the clock.
//! 2. Past that time, a [`call`] reads the [`signals`] and asks the [`plan`] what to do. With a
//!    usable value it tries for the claim, and unless it wins it is done.
//! 3. The winner, and callers with nothing usable, go to the [`desk`]: the lock over the
//!    [`ledger`]. Every change is made there, and published to the first two depths.
//!
//! The life of a fetch is in [`flight`], and changes from outside are in [`control`].

mod call;
mod control;
mod desk;
mod entry;
mod flight;
mod host;
mod ledger;
mod lineage;
mod plan;
mod signals;

pub(crate) use self::call::Runner;
pub(crate) use self::control::{Evicted, Tenancy};
pub(crate) use self::entry::{Entry, Origin};
pub(crate) use self::flight::Fetcher;
pub use self::host::EvictionCause;
pub(crate) use self::host::{Host, Launcher, Settings, Urgency};
use self::ledger::Books;
use self::signals::Signals;
use crate::clock::Clock;
use crate::sync::{ArcSwapOption, Mutex, const_fn};
use crate::{Access, Action, Rule, Snapshot};

/// One value's state. Its settings and hooks stay with its [`Host`], so a cache holds them once.
#[repr(C)] // What a hit reads comes last, next to a cache's key.
pub(crate) struct Machine<T> {
    signals: Signals,
    books: Mutex<Books<T>>,
    /// Written only under the lock.
    value: ArcSwapOption<Entry<T>>,
}

impl<T> Machine<T> {
    const_fn! {
        pub fn new() -> Self {
            Self {
                value: ArcSwapOption::const_empty(),
                signals: Signals::new(),
                books: Mutex::new(Books::EMPTY),
            }
        }
    }

    #[inline]
    pub fn peek(&self) -> Option<Snapshot<T>> {
        Snapshot::filtered(self.value.load(), |_| true)
    }

    /// The held value, if a call has nothing to do but take it.
    #[inline(always)]
    pub fn hit(&self, clock: &Clock) -> Option<Snapshot<T>> {
        Snapshot::filtered(self.value.load(), |entry| clock.is_before(entry.calm_until()))
    }

    /// As [`hit`](Self::hit), for a call with rules of its own.
    #[inline(always)]
    pub fn hit_with(&self, clock: &Clock, access: &Access<impl Rule<T>>) -> Option<Snapshot<T>> {
        let held = Snapshot::filtered(self.value.load(), |entry| {
            clock.is_before(entry.calm_until().min(access.needs.met_until(&entry.times)))
        })?;
        if access.rule.judge(&held) == Action::Use { Some(held) } else { None }
    }
}

/// What the public API cannot show, since a slower way gives the same answers.
#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::lineage::Lineage;
    use super::signals::Signals;
    use crate::clock::{Clock, READS};
    use crate::time::Time;
    use crate::{Access, Fetched, Slot, Snapshot};

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_usable_value_is_a_hit_when_fresh_refreshing_or_paused() {
        let slot = Slot::new();
        let rules = Access::new().max_age(HOUR).refresh_after(HOUR);
        let is_hit = || {
            let with_rules = slot.machine.hit_with(&Clock::System, &rules);
            slot.machine.hit(&Clock::System).and(with_rules).is_some()
        };
        slot.set(Fetched::new(1, HOUR));
        assert!(is_hit() && Snapshot::entry(&slot.peek().unwrap()).is_held());
        slot.expire();
        assert!(!is_hit());
        let refreshed = slot.get(|attempt| {
            assert!(is_hit());
            attempt.retry_after(HOUR);
            Err("down".into())
        });
        assert!(refreshed.is_ok() && is_hit());
    }

    #[test]
    fn a_value_that_never_expires_gives_the_keeper_nothing_to_do() {
        let slot = Slot::new();
        slot.set(Fetched::forever(1));
        assert_eq!(slot.machine.next_refresh(), Time::NEVER);
    }

    #[test]
    fn a_value_at_rest_leaves_no_ledger_or_lineage_behind() {
        let slot = Slot::new();
        let inside = slot.get(|_| Ok(Fetched::forever(Lineage::current()))).unwrap();
        assert!(inside.is_within(&inside) && !Lineage::current().is_within(&inside));
        assert!(slot.machine.books.lock().unwrap().ledger.is_none());
    }

    #[test]
    fn one_claim_wins_for_each_version() {
        let signals = Signals::new();
        let (seen, pace) = signals.read();
        assert!(signals.claim(seen) && !signals.claim(seen) && !signals.claim(signals.read().0));
        signals.publish(1, &pace);
        assert!(!signals.claim(seen) && signals.claim(signals.read().0));
    }

    /// A call that read the clock a moment before that refresh would be refused.
    #[test]
    fn with_no_min_interval_a_forced_refresh_holds_nobody_back() {
        let slot = Slot::new();
        slot.set(Fetched::forever(1));
        let forced = Access::new().max_age(Duration::ZERO);
        assert!(slot.get_with(forced, |_| Ok(Fetched::forever(2))).is_ok());
        assert_eq!(slot.machine.signals.read().1.early, Time::ZERO);
    }

    #[test]
    fn a_value_that_never_expires_reads_no_clock() {
        let slot = Slot::new();
        for (ttl, reads_a_clock) in [(HOUR, true), (Duration::MAX, false)] {
            slot.set(Fetched::new(1, ttl));
            let (mut reader, before) = (slot.reader(), READS.get());
            assert!((0..2).all(|_| reader.get(|_| unreachable!()).is_ok()));
            assert_eq!(READS.get() > before, reads_a_clock);
        }
    }
}
