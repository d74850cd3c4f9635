//! What the public API cannot show, since a slower way gives the same answers.

use std::sync::Arc;
use std::time::Duration;

use super::activity::Activity;
use super::layer_support::{LayerDetails, LayerNotes, Revision};
use super::lock::update;
use super::owner::held;
use super::pause::Pause;
use super::*;
use crate::core::entry::{Details, Entry, Plan, Schedule, Source};
use crate::core::flight::Flight;
use crate::policy::Times;
use crate::sys::clock::{Clock, READS};
use crate::sys::time::{Span, Time};
use crate::{Access, Action, Fetched, ManualClock, Policy, Slot, Snapshot};

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn a_usable_value_is_a_hit_when_fresh_refreshing_or_paused() {
    let slot = Slot::new();
    let rules = Access::new().max_age(HOUR).refresh_after(HOUR);
    let is_hit = || {
        let with_rules = hit_with(slot.entry().unwrap(), slot.settings(), &rules);
        hit(slot.entry().unwrap(), slot.settings()).and(with_rules).is_some()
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
fn a_value_that_never_expires_gives_keep_fresh_nothing_to_do() {
    let slot = Slot::new();
    slot.set(Fetched::forever(1));
    assert_eq!(next_refresh(&slot, Time::ZERO), Time::NEVER);
}

#[test]
fn a_value_at_rest_leaves_no_fetch_or_waiter_behind() {
    let slot = Slot::<Arc<Flight>>::new();
    let flight = slot.get(|attempt| {
        assert!(attempt.context.flight.encloses_caller());
        Ok(Fetched::forever(Arc::clone(&attempt.context.flight)))
    });
    let flight = flight.unwrap();
    assert!(!flight.encloses_caller() && Arc::strong_count(&flight) == 1);
    let inner = slot.inner().lock().unwrap();
    assert!(matches!(inner.activity, Activity::Idle) && inner.waiters.is_empty());
}

#[test]
fn one_claim_wins_for_each_schedule() {
    let slot = Slot::new();
    slot.set(Fetched::new(1, Duration::ZERO));
    let entry = held(&slot).unwrap();
    let claim_anew = || entry.claim(entry.schedule().1);
    let seen = entry.schedule().1;
    let won = entry.claim(seen);
    assert!(won.is_some() && entry.claim(seen).is_none() && claim_anew().is_none());
    update(&slot, |locked| locked.inner.failures.failing = true);
    let next = claim_anew();
    drop(won);
    assert!(next.is_some() && entry.claim(seen).is_none() && claim_anew().is_none());
    update(&slot, |_| ());
    assert!(claim_anew().is_none(), "the same schedule leaves a claim alone");
    drop(next);
    assert!(claim_anew().is_some());
}

/// A call that read the clock a moment before that refresh would be refused.
#[test]
fn with_no_min_interval_a_forced_refresh_holds_nobody_back() {
    let slot = Slot::new();
    slot.set(Fetched::forever(1));
    let forced = Access::new().max_age(Duration::ZERO);
    assert!(slot.get_with(forced, |_| Ok(Fetched::forever(2))).is_ok());
    assert_eq!(slot.inner().lock().unwrap().next_early, Time::ZERO);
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

/// Its value is due in an hour, and wants a recheck at once. Also gives the time.
fn slot_with_a_recheck() -> (Slot<u32>, Time) {
    let slot = Slot::new().with_clock(ManualClock::new());
    let layer = LayerNotes { recheck_after: Span::ZERO, ..LayerNotes::NONE };
    slot.get(|_| Ok(Fetched { layer, ..Fetched::new(1, HOUR) })).unwrap();
    let now = slot.settings().clock.now();
    (slot, now)
}

#[test]
fn a_recheck_is_a_refresh_once_the_value_is_due_or_a_call_may_force_one() {
    let (slot, now) = slot_with_a_recheck();
    update(&slot, |locked| {
        let (allowed, due) = (now + Span(2), now + Span::of(HOUR));
        locked.inner.next_early = allowed;
        assert!(locked.is_only_recheck(now, true) && !locked.is_only_recheck(allowed, true));
        assert!(locked.is_only_recheck(allowed, false) && !locked.is_only_recheck(due, false));
    });
}

#[test]
fn a_trigger_turns_a_recheck_into_a_refresh_if_min_interval_allows() {
    let (slot, now) = slot_with_a_recheck();
    let permit = trigger(&slot, false).unwrap();
    for (wait, is_recheck) in [(1, true), (0, false), (1, false)] {
        update(&slot, |locked| locked.inner.next_early = now + Span(wait));
        assert!(trigger(&slot, true).is_none());
        assert_eq!(permit.is_recheck(), is_recheck);
    }
}

#[test]
fn a_trigger_during_a_recheck_uses_up_min_interval() {
    let slot = slot_with_a_recheck().0.with_policy(Policy::new().min_interval(HOUR));
    let (now, permit) = (slot.settings().clock.now(), trigger(&slot, false).unwrap());
    assert_eq!(slot.inner().lock().unwrap().next_early, Time::ZERO);
    assert!(trigger(&slot, true).is_none() && !permit.is_recheck());
    assert_eq!(slot.inner().lock().unwrap().next_early, now + Span::of(HOUR));
}

#[test]
fn a_rejection_ends_a_deferral() {
    let (slot, _) = slot_with_a_recheck();
    update(&slot, |locked| locked.inner.pause = Pause::Deferred { until: Time::NEVER });
    assert!(slot.reject(&slot.peek().unwrap()));
    assert_eq!(next_refresh(&slot, Time::ZERO), Time::ZERO);
}

#[test]
#[cfg(feature = "keyed")]
fn a_key_is_idle_only_once_nothing_holds_a_fetch_back() {
    let (slot, now) = slot_with_a_recheck();
    let mut inner = Inner::<u32>::idle(3);
    for (next_early, fetches) in [(now + Span(1), None), (now, Some(3))] {
        inner.next_early = next_early;
        assert_eq!(inner.idle_fetches(slot.settings()), fetches);
    }
    inner.pause = Pause::Deferred { until: Time::NEVER };
    assert_eq!(inner.idle_fetches(slot.settings()), None);
}

/// Times are in units of this, which the flag holds exactly.
const TICK: u64 = 1 << 20;
const POLICY: Policy = Policy::new()
    .stale_while_refreshing(Duration::from_nanos(10 * TICK))
    .stale_if_error(Duration::from_nanos(20 * TICK));
const TIMES: Times = Times { started: Time(0), due: Time(10 * TICK), expires: Time(20 * TICK) };

fn at(ticks: u64) -> Time {
    Time(ticks.saturating_mul(TICK))
}

fn schedule(busy_until: u64, next_early: u64, fetching: bool, failing: bool) -> Schedule {
    let times = Some(&TIMES).filter(|_| !fetching);
    Schedule { fetching, failing, ..Schedule::new(times, at(busy_until), at(next_early)) }
}

#[test]
fn a_value_goes_from_fresh_to_unusable() {
    use Plan::*;
    let plans = |schedule: Schedule, action| {
        [9, 10, 20, 30, 40].map(|now| schedule.plan(&POLICY, &TIMES, at(now), || action))
    };
    let idle = schedule(0, 0, false, false);
    assert_eq!(plans(idle, Action::Use), [Serve, Refresh, Refresh, Unusable, Unusable]);
    assert_eq!(plans(idle, Action::Refresh), [Refresh, Refresh, Refresh, Unusable, Unusable]);
    assert_eq!(plans(idle, Action::Wait), [Refused, Refused, Refused, Unusable, Unusable]);
    let too_soon = schedule(0, 25, false, false);
    assert_eq!(plans(too_soon, Action::Refresh), [Serve, Serve, Refresh, Unusable, Unusable]);
    let paused = schedule(30, 25, false, true);
    assert_eq!(plans(paused, Action::Use), [Serve, Serve, Serve, Refresh, Unusable]);
    let overdue = schedule(9, 25, true, true);
    assert_eq!(plans(overdue, Action::Use), [Refresh, Refresh, Refresh, Refresh, Unusable]);
}

#[test]
fn a_hit_and_a_reader_agree_with_the_plan_under_the_lock() {
    let layer = LayerDetails::new(Revision::Local(Time::ZERO), Time::NEVER);
    let details = Details { clock: Clock::System, weight: 1, source: Source::Fetched(layer) };
    let (entry, generation) =
        (Entry::new(Arc::new(()), TIMES, details), crate::sys::process::generation());
    let marks = [0, 5, 15, 25, 35, 45, u64::MAX];
    for (busy_until, next_early) in marks.iter().flat_map(|&a| marks.map(|b| (a, b))) {
        for flags in 0..4 {
            let exact = schedule(busy_until, next_early, flags & 1 != 0, flags & 2 != 0);
            entry.publish(&exact, &POLICY, generation);
            let copy = entry.schedule().0;
            for now in (1..50).map(at) {
                let plan =
                    |schedule: Schedule, action| schedule.plan(&POLICY, &TIMES, now, || action);
                let served = plan(exact, Action::Use) == Plan::Serve;
                assert_eq!(now < copy.serve_until(&POLICY, &TIMES), served, "{exact:?} {now:?}");
                for action in [Action::Use, Action::Refresh, Action::Wait] {
                    assert_eq!(plan(copy, action), plan(exact, action), "{exact:?} {now:?}");
                }
            }
        }
    }
}
