//! The recipe for a key set.

use freshslot::{BackgroundSlot, Error, ManualClock, Slot};

use crate::shown::key_set::{KeySet, POLICY, key};
use crate::{DAY, HOUR, MINUTE, Origin};

fn only(id: &str) -> KeySet {
    KeySet::from([(id.into(), vec![1])])
}

/// A slot that has fetched the key `old`.
fn start() -> (BackgroundSlot<KeySet>, Origin<KeySet>, ManualClock) {
    let (issuer, clock) = (Origin::new(only("old")), ManualClock::new());
    let slot = Slot::new().with_policy(POLICY).with_clock(clock.clone());
    let keys = slot.in_background(issuer.fetcher());
    assert!(key(&keys, "old").unwrap().is_some());
    (keys, issuer, clock)
}

#[test]
fn an_idle_service_refuses_a_retired_key_once_the_set_has_expired() {
    for idle in [HOUR, 30 * DAY] {
        let (keys, issuer, clock) = start();
        issuer.serve(only("new"));
        clock.advance(idle);
        assert_eq!(key(&keys, "old").unwrap(), None);
        assert!(key(&keys, "new").unwrap().is_some());
    }
}

#[test]
fn an_outage_does_not_keep_a_key_past_the_expiry_of_its_set() {
    let (keys, issuer, clock) = start();
    issuer.go_down();
    clock.advance(HOUR - 5 * MINUTE);
    assert!(keys.reload().is_err());
    assert!(key(&keys, "old").unwrap().is_some());

    clock.advance(5 * MINUTE);
    assert!(matches!(key(&keys, "old"), Err(Error::Fetch(_))));
    let fetches = keys.status().fetches;
    assert!((0..1000).all(|_| key(&keys, "forged").is_err()));
    assert_eq!(keys.status().fetches, fetches);

    issuer.serve(only("old"));
    clock.advance(MINUTE);
    assert!(key(&keys, "old").unwrap().is_some());
}

#[test]
fn one_unknown_id_uses_up_the_cool_down_and_a_real_rotation_waits() {
    let (keys, issuer, clock) = start();
    assert!((0..1000).all(|_| key(&keys, "forged").unwrap().is_none()));
    assert_eq!(keys.status().fetches, 2);

    issuer.serve(only("new"));
    assert_eq!(key(&keys, "new").unwrap(), None);
    clock.advance(MINUTE);
    assert!(key(&keys, "new").unwrap().is_some());
}
