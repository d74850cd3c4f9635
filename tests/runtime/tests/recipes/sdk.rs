//! What `docs/sdk.md` says in prose.

use std::time::Duration;

use freshslot::*;
use futures::future::join_all;
use tokio::task::yield_now;

use crate::{DAY, MINUTE};

const NO_PAUSE: Policy = Policy::new().backoff(Backoff::fixed(Duration::ZERO));

/// Calls overlap, two fetches in three fail, and no token lasts as long as the calls ask.
async fn refused_calls(policy: Policy) -> usize {
    let slot = Slot::new().with_policy(policy).with_clock(ManualClock::new());
    let access = Access::new().min_ttl(5 * MINUTE).accept_fetched();
    let call = async |number: u32| {
        let fetch = slot.try_get_with_async(access, async |_| {
            yield_now().await;
            if number.is_multiple_of(3) { Ok(Fetched::new("token", MINUTE)) } else { Err(number) }
        });
        match fetch.await {
            Ok(_) => 0,
            Err(TryError::Fetcher(own)) => {
                assert_eq!(own, number);
                0
            }
            Err(TryError::Slot(_)) => 1,
        }
    };
    let mut refused = 0;
    for first in 0..10 {
        refused += join_all((first..first + 10).map(call)).await.iter().sum::<usize>();
    }
    refused
}

#[tokio::test]
async fn an_sdk_can_leave_every_call_free_to_fetch() {
    let free = Policy::token()
        .min_interval(Duration::ZERO)
        .backoff(Backoff::fixed(Duration::ZERO))
        .wait_timeout(Duration::MAX);
    assert_eq!(refused_calls(free).await, 0);
    assert_ne!(refused_calls(Policy::token()).await, 0);
}

#[test]
fn an_sdk_that_judges_its_token_gets_a_new_one_after_an_idle_day_or_its_own_error() {
    let (slot, sdk_clock) = (Slot::new().with_policy(NO_PAUSE), ManualClock::new());
    let token = |is_up: bool| {
        let is_good = |expires_at: &Snapshot<_>| match sdk_clock.now() < **expires_at {
            true => Action::Use,
            false => Action::Wait,
        };
        slot.try_get_with(Access::new().accept_fetched().decide(is_good), |_| {
            is_up.then(|| Fetched::forever(sdk_clock.now() + MINUTE)).ok_or("down")
        })
    };
    assert!(token(true).is_ok() && token(false).is_ok());

    sdk_clock.advance(DAY);
    for _ in 0..5 {
        assert!(matches!(token(false), Err(TryError::Fetcher("down"))));
    }
    assert_eq!(*token(true).unwrap(), sdk_clock.now() + MINUTE);
}

#[test]
fn the_default_backoff_refuses_a_call_whose_rule_refuses_the_held_token() {
    let slot = Slot::new().with_clock(ManualClock::new());
    slot.set(Fetched::forever("expired"));
    let access = Access::new().accept_fetched().decide(|_: &Snapshot<&str>| Action::Wait);
    assert!(matches!(slot.try_get_with(access, |_| Err("down")), Err(TryError::Fetcher(_))));
    assert!(matches!(slot.try_get_with(access, |_| Err("down")), Err(TryError::Slot(_))));
}

#[tokio::test]
async fn accept_fetched_alone_does_not_take_the_fetch_that_a_call_has_joined() {
    let slot = Slot::new().with_policy(NO_PAUSE);
    let access = Access::new().accept_fetched().decide(|_: &Snapshot<()>| Action::Wait);
    let call = |_| {
        slot.try_get_with_async(access, async |_| {
            yield_now().await;
            Ok::<_, &str>(Fetched::forever(()))
        })
    };
    assert!(join_all((0..10).map(call)).await.iter().all(Result::is_ok));
    assert_eq!(slot.status().fetches, 2);
}

#[test]
fn min_ttl_can_refuse_a_short_token_and_refresh_early_cannot() {
    let second_call = |policy, access: Access| {
        let slot = Slot::new().with_policy(policy).with_clock(ManualClock::new());
        slot.set(Fetched::new((), MINUTE));
        let call = || slot.get_with(access, |_| Ok(Fetched::new((), MINUTE)));
        assert!(call().is_ok());
        call()
    };
    let min_ttl = Access::new().min_ttl(5 * MINUTE).accept_fetched();
    assert!(matches!(second_call(Policy::token(), min_ttl), Err(Error::Unsatisfied { .. })));
    assert!(second_call(Policy::token().refresh_early(5 * MINUTE), Access::new()).is_ok());
}

#[tokio::test]
async fn in_an_outage_every_waiting_call_takes_a_turn_unless_the_policy_fails_fast() {
    for (policy, fetches) in [(NO_PAUSE, 100), (Policy::token(), 2)] {
        let slot = Slot::<()>::new().with_policy(policy).with_clock(ManualClock::new());
        let call = |_| {
            slot.try_get_with_async(Access::new(), async |_| {
                yield_now().await;
                Err("down")
            })
        };
        assert!(join_all((0..100).map(call)).await.iter().all(Result::is_err));
        assert_eq!(slot.status().fetches, fetches);
    }
}
