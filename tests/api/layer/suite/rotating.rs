//! `rotating` and `flush`, on a store that works. `layer/logins.rs` has the faults.

use std::sync::{Arc, Mutex};
use std::thread;

use freshslot::{Access, Attempt, Backoff, Error, Fetched, ManualClock, Policy, Slot, Store};

use super::{Holder, Raw, cold, each_with};
use crate::layer::{Caller, connect_with, connect_with_attempt, layer, peer};
use crate::support::*;

on_every_store! {
    fn processes_that_rotate_a_token_spend_each_once(store) {
        let (layer, caller, spent) = (layer(store).rotating(), Caller::current(), Mutex::new(Vec::new()));
        layer.set("key", Fetched::new(0, ZERO)).unwrap();
        let rotate = |attempt: &Attempt<'_, u32>| {
            let token = *attempt.previous().ok_or("logged out")?;
            spent.lock().unwrap().push(token);
            Ok(Fetched::new(token + 1, ZERO))
        };
        let run = || Slot::new().get(|at| caller.fetch(&layer, at, rotate)).unwrap();
        thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(|| [run(), run(), run()])));
        layer.flush(ZERO).unwrap();
        assert_eq!(*spent.lock().unwrap(), Vec::from_iter(0..12));
    }

    fn a_rotating_holder_keeps_its_lease_unasked(store) {
        let lease = SECOND * 7 / 10;
        let layer = layer(store).lease(lease).rotating();
        let (holder, other) = (Holder::new(&layer), peer(&layer, 2));
        assert!(matches!(other.get_with(Access::new().timeout(3 * lease)), Err(Error::Timeout)));
        holder.finish(1);
        assert_eq!(other.read(), Ok(1));
    }

    fn renew_lease_bounds_a_rotating_lease(store) {
        let (layer, caller) = (layer(store).rotating(), Caller::current());
        let bounded = layer.clone().lease(SECOND / 2).renew_lease(SECOND * 6 / 10);
        let value = Slot::new().get(|attempt| {
            caller.fetch(&bounded, attempt, |attempt| {
                assert_eq!(peer(&layer, 2).read_with(Access::new().timeout(MINUTE)), Ok(2));
                eventually(|| attempt.is_cancelled());
                Err("gave up".into())
            })
        });
        assert_eq!(*value.unwrap(), 2);
    }

    fn abandon_after_bounds_a_rotating_lease(store) {
        let (layer, caller, clock) = (layer(store).rotating().lease(SECOND / 2), Caller::current(), ManualClock::new());
        let slot = Slot::new().with_policy(Policy::new().abandon_after(HOUR)).with_clock(clock.clone());
        let result = slot.get(|attempt| {
            caller.fetch(&layer, attempt, |_| {
                clock.advance(HOUR);
                assert_eq!(peer(&layer, 2).read_with(Access::new().timeout(MINUTE)), Ok(2));
                Ok(Fetched::forever(1))
            })
        });
        assert!(matches!(result, Err(Error::Abandoned)));
        assert_eq!(peer(&layer, 3).read(), Ok(2));
    }

    fn a_login_outranks_a_running_rotation_and_a_renewal_does_not(store) {
        let layer = layer(store).rotating();
        layer.set("key", Fetched::new(1, ZERO)).unwrap();
        layer.set("key", Fetched::unchanged(HOUR)).unwrap();
        assert_eq!(peer(&layer, 0).read(), Ok(1));

        let holder = Holder::new(&layer);
        let error = layer.set("key", Fetched::unchanged(HOUR)).unwrap_err();
        assert!(error.to_string().contains("a fetch is replacing it"), "{error}");
        layer.set("key", Fetched::new(7, HOUR)).unwrap();
        holder.finish(2);
        layer.flush(ZERO).unwrap();
        assert_eq!(peer(&layer, 0).read(), Ok(7));
    }

    fn a_revoked_token_is_sent_once_by_the_whole_fleet(store) {
        for is_held in [false, true] {
            each_with(store, Policy::new().backoff(Backoff::fixed(ZERO)), |fixture, layer| {
                let (layer, sent) = (layer.rotating(), Arc::new(Mutex::new(Vec::new())));
                let (daemon, next_run) = (peer(&layer, 0), peer(&layer, 0));
                layer.set("key", Fetched::new(1, HOUR)).unwrap();
                for process in [&fixture, &daemon, &next_run] {
                    let sent = Arc::clone(&sent);
                    connect_with_attempt(process, &layer, move |attempt| {
                        sent.lock().unwrap().push(*attempt.previous().ok_or("not logged in")?);
                        attempt.discard_previous();
                        Err("invalid_grant".into())
                    });
                }
                assert!(daemon.read() == Ok(1) && (!is_held || fixture.read() == Ok(1)));
                let refresh = |process: &Fixture| process.read_with(Access::new().min_ttl(2 * HOUR)).unwrap_err();
                assert!(refresh(&fixture).ends_with("invalid_grant"));
                assert!([&next_run, &daemon].iter().all(|it| refresh(it).ends_with("not logged in")));
                assert_eq!(*sent.lock().unwrap(), [1]);

                layer.set("key", Fetched::new(2, HOUR)).unwrap();
                assert_eq!(peer(&layer, 0).read(), Ok(2));
            });
        }
    }

    fn a_discard_spares_a_newer_record_and_needs_rotating_and_a_failure(store) {
        let cases = [(true, true, true, Some(2)), (false, false, true, Some(1)), (true, false, false, Some(3))];
        for (is_rotating, logs_in, fails, left) in cases {
            let layer = if is_rotating { layer(store).rotating() } else { layer(store) };
            layer.set("key", Fetched::new(1, ZERO)).unwrap();
            let (fixture, theirs) = (peer(&layer, 0), layer.clone());
            connect_with_attempt(&fixture, &layer, move |attempt| {
                if logs_in {
                    theirs.set("key", Fetched::new(2, ZERO))?;
                }
                attempt.discard_previous();
                if fails { Err("invalid_grant".into()) } else { Ok(Fetched::new(3, ZERO)) }
            });
            assert_eq!(fixture.read().is_err(), fails);
            let next = peer(&layer, 0);
            connect_with(&next, &layer, |previous| Ok(Fetched::new(previous.ok_or("not logged in")?, ZERO)));
            assert_eq!(next.read().ok(), left);
        }
    }

    fn a_discard_of_the_slots_own_value_removes_the_record_only_if_that_is_the_same(store) {
        for (own, left) in [(1, 3), (2, 1)] {
            let (layer, fixture) = (layer(store).rotating(), peer(&layer(store), 0));
            layer.set("key", Fetched::new(1, HOUR)).unwrap();
            fixture.set(Fetched::new(own, ZERO));
            connect_with_attempt(&fixture, &layer, |attempt| {
                attempt.discard_previous();
                Err("invalid_grant".into())
            });
            assert!(fixture.read().is_err());
            assert_eq!(peer(&layer, 3).read(), Ok(left));
        }
    }

    fn a_discard_leaves_its_shared_pause(store) {
        let (layer, fixture) = (layer(store).rotating().share_pauses(), peer(&layer(store), 0));
        layer.set("key", Fetched::new(1, ZERO)).unwrap();
        connect_with_attempt(&fixture, &layer, |attempt| {
            attempt.discard_previous();
            attempt.retry_after(HOUR);
            Err("invalid_grant".into())
        });
        assert!(fixture.read().is_err());
        assert!(peer(&layer, 2).read().unwrap_err().contains("the fleet has paused"));
    }

    fn flush_tells_once_of_a_value_that_is_too_large_to_store(store) {
        let layer = freshslot::Layer::new(store.clone(), "test", Raw(|| ()));
        cold(&layer, "key", vec![0; (4 << 20) + 1]).unwrap();
        assert!(layer.flush(MINUTE).unwrap_err().to_string().contains("too large"));
        layer.flush(ZERO).unwrap();
    }
}
