//! The recipes for tokens.

use std::fs;
use std::time::Duration;

use freshslot::*;
use tokio::task::yield_now;

use crate::shown::saved_token::{Token, restore, saved};
use crate::{DAY, HOUR, MINUTE, Origin};

fn token_slot<T>(clock: &ManualClock) -> Slot<T> {
    Slot::new().with_policy(Policy::token()).with_clock(clock.clone())
}

#[test]
fn neither_an_idle_day_nor_an_outage_lets_an_expired_token_out() {
    let (issuer, clock) = (Origin::new("first"), ManualClock::new());
    let token = token_slot(&clock);
    assert_eq!(*token.get(issuer.fetcher()).unwrap(), "first");

    issuer.serve("second");
    clock.advance(DAY);
    assert_eq!(*token.get(issuer.fetcher()).unwrap(), "second");

    issuer.go_down();
    clock.advance(HOUR - MINUTE);
    assert_eq!(*token.get(issuer.fetcher()).unwrap(), "second");
    clock.advance(MINUTE);
    assert!(token.get(issuer.fetcher()).is_err());
    assert_eq!(*token.peek().unwrap(), "second");
}

#[test]
fn a_tenant_who_has_left_loses_its_token_and_fails_no_other() {
    let (issuer, clock) = (Origin::new("token"), ManualClock::new());
    let tokens = Cache::<u8, _>::new(10).with_policy(Policy::token()).keep_unusable(Duration::ZERO);
    let tokens = tokens.with_clock(clock.clone());
    assert!([1, 2].iter().all(|tenant| tokens.get(tenant, issuer.fetcher()).is_ok()));

    clock.advance(DAY);
    assert_eq!(tokens.purge(), 2);
    assert!((0..5).all(|_| tokens.get(&1, |_| Err("down".into())).is_err()));
    assert!(tokens.get(&2, issuer.fetcher()).is_ok());
}

#[test]
fn a_restored_token_is_used_until_its_date_and_is_then_only_the_previous_one() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
    // One run of a tool. It gives the secret, or `None` if it needed the issuer and that was down.
    let run = |is_up: bool| {
        let slot = token_slot(&clock);
        restore(&slot, folder.path());
        let token = slot.get(|attempt| {
            let secret = format!("{}+", attempt.previous().map_or("", |old| &old.secret));
            let token = is_up.then(|| Token { secret, expires_at: clock.now() + HOUR });
            Ok(saved(folder.path(), token.ok_or("down")?))
        });
        token.ok().map(|token| token.secret.clone())
    };
    assert_eq!(run(true).unwrap(), "+");
    assert_eq!(run(false).unwrap(), "+");

    clock.advance(DAY);
    assert_eq!(run(false), None);
    assert_eq!(run(true).unwrap(), "++");

    fs::write(folder.path().join("token.json"), "{").unwrap();
    assert_eq!(run(true).unwrap(), "+");
}

#[test]
fn a_reply_that_has_already_expired_replaces_a_good_token() {
    let clock = ManualClock::new();
    let token = token_slot(&clock);
    token.set(Fetched::new("good", HOUR));
    clock.advance(HOUR - MINUTE);
    assert_eq!(*token.get(|_| Ok(Fetched::until("late", clock.now() - DAY))).unwrap(), "late");
}

#[test]
fn set_expire_and_invalidate_end_a_retry_after_and_reject_does_not() {
    let fetches_after = |change: fn(&Slot<u8>)| {
        let token = token_slot(&ManualClock::new());
        token.set(Fetched::new(1, HOUR));
        let refused = token.reload(|attempt| {
            attempt.retry_after(DAY);
            Err("429".into())
        });
        assert!(refused.is_err());
        change(&token);
        token.get(|_| Ok(Fetched::forever(2))).is_ok_and(|token| *token == 2)
    };
    assert!(fetches_after(|token| token.set(Fetched::new(1, Duration::ZERO))));
    assert!(fetches_after(Slot::expire));
    assert!(fetches_after(Slot::invalidate));
    assert!(!fetches_after(|token| assert!(token.reject(&token.peek().unwrap()))));
}

#[tokio::test]
async fn a_read_that_never_waits_refuses_an_expired_token_and_starts_its_refresh() {
    let (clock, no_wait) = (ManualClock::new(), Access::new().timeout(Duration::ZERO));
    let (token, task) = token_slot(&clock).in_task(async |_| Ok(Fetched::new("new", MINUTE)));
    tokio::spawn(task);
    token.set(Fetched::new("old", MINUTE));
    clock.advance(MINUTE);

    assert_eq!(*token.peek().unwrap(), "old");
    assert!(matches!(token.get_with(no_wait), Err(Error::Timeout)));
    yield_now().await;
    assert_eq!(*token.get_with(no_wait).unwrap(), "new");
}
