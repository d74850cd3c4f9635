//! What `docs/recipes.md` says in prose. Its code runs as this package's doctests.

use std::time::Duration;

use freshslot::{Access, Backoff, Error, Fetched, ManualClock, Policy, Slot, TryError};
use futures::future::join_all;
use tokio::task::yield_now;

const MINUTE: Duration = Duration::from_secs(60);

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

#[tokio::test]
async fn a_read_that_never_waits_refuses_an_expired_token_and_starts_its_refresh() {
    let (clock, no_wait) = (ManualClock::new(), Access::new().timeout(Duration::ZERO));
    let slot = Slot::new().with_policy(Policy::token()).with_clock(clock.clone());
    let (token, task) = slot.in_task(async |_| Ok(Fetched::new("new", MINUTE)));
    tokio::spawn(task);
    token.set(Fetched::new("old", MINUTE));
    clock.advance(MINUTE);

    assert_eq!(*token.peek().unwrap(), "old");
    assert!(matches!(token.get_with(no_wait), Err(Error::Timeout)));
    yield_now().await;
    assert_eq!(*token.get_with(no_wait).unwrap(), "new");
}
