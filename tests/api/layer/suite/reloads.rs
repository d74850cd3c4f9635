//! Reloads, triggers and the slot's fallback, through a layer.

use std::sync::mpsc;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use freshslot::{Access, Fetched, Json, Layer, ManualClock, MemoryStore, Policy, Slot, Store};

use super::{Holder, each_with, new_namespace};
use crate::layer::{connect, connect_with, connect_with_attempt, layer, peer, peer_with};
use crate::support::*;

const RELOAD: Access = Access::new().reload();

fn pause_the_fleet(layer: &Layer<u32>) {
    let first = peer(layer, 0);
    connect_with_attempt(&first, layer, |attempt| {
        attempt.retry_after(HOUR);
        Err("429".into())
    });
    assert!(first.read().is_err());
}

on_every_store! {
    fn a_reload_takes_no_earlier_record_even_if_the_origin_fails(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            assert_eq!(peer(&layer, 1).read(), Ok(1));
            connect_with(&fixture, &layer, |_| Err("down".into()));
            assert_eq!((fixture.read_with(RELOAD), fixture.held()), (Err("fetch failed: down".into()), None));
            connect(&fixture, &layer, 2);
            assert_eq!((fixture.read_with(RELOAD), peer(&layer, 3).read()), (Ok(2), Ok(2)));
        });
    }

    fn a_reload_passes_a_shared_pause_and_ends_it(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            let layer = layer.share_pauses();
            pause_the_fleet(&layer);
            connect_with(&fixture, &layer, |_| Ok(Fetched::new(1, HOUR)));
            assert!(fixture.read().unwrap_err().contains("the fleet has paused"));
            assert_eq!(fixture.read_with(RELOAD), Ok(1));
            assert_eq!(peer(&layer, 2).read_with(Access::new().max_age(ZERO)), Ok(2));
        });
    }

    fn a_reload_waits_out_another_processes_fetch_and_then_makes_its_own(store) {
        each_with(store, Policy::new(), |fixture, layer| {
            let holder = Holder::new(&layer);
            connect(&fixture, &layer, 2);
            let reload = fixture.waiter(RELOAD);
            holder.finish(1);
            assert_eq!(reload.join().unwrap().unwrap(), 2);
        });
    }

    fn a_fallback_is_neither_stored_nor_previous_and_yields_to_a_record(store) {
        each_with_fallback(Policy::new(), |fixture| {
            let layer = Layer::new(store.clone(), new_namespace(), Json).recheck_every(MINUTE);
            connect_with_attempt(&fixture, &layer, |attempt| {
                attempt.retry_after(HOUR);
                attempt.previous().map(|_| Fetched::unchanged(HOUR)).ok_or("down".into())
            });
            assert!(fixture.read() == Ok(FALLBACK) && fixture.fetches_after(HOUR));
            assert_eq!((fixture.status().failed_fetches, fixture.status().is_fallback), (2, true));
            layer.flush(ZERO).unwrap();
            assert!(layer.set("key", Fetched::unchanged(HOUR)).unwrap_err().to_string().contains("no record"));

            // A record counts as new only if it is so by more than a round trip.
            eventually(|| {
                layer.set("key", Fetched::new(7, HOUR)).unwrap();
                fixture.fetches_after(MINUTE) && fixture.held() == Some(7)
            });
            assert_eq!((fixture.status().failed_fetches, fixture.status().is_fallback), (2, false));
        });
    }

    fn an_expired_record_that_may_be_served_comes_before_the_fallback(store) {
        for (policy, expected) in [(Policy::new(), 7), (Policy::token(), FALLBACK)] {
            each_with_fallback(policy, |fixture| {
                let layer = Layer::new(store.clone(), new_namespace(), Json);
                layer.set("key", Fetched::new(7, ZERO)).unwrap();
                connect_with(&fixture, &layer, |_| Err("down".into()));
                assert_eq!(fixture.read(), Ok(expected));
            });
        }
    }

    fn a_token_that_is_set_with_a_past_date_is_only_previous(store) {
        let (layer, fixture) = (layer(store), peer_with(Policy::token()));
        layer.set("key", Fetched::until(1, SystemTime::now() - HOUR)).unwrap();
        connect_with(&fixture, &layer, |previous| Ok(Fetched::new(previous.unwrap_or(7) + 1, HOUR)));
        assert_eq!(fixture.read(), Ok(2));
    }
}

#[test]
fn a_reload_does_not_take_the_shared_pause_of_the_fetch_that_it_waits_for() {
    each(Policy::new(), |fixture| {
        let layer = layer(&MemoryStore::new()).share_pauses();
        pause_the_fleet(&layer);
        let held = fixture.hold_fetch();
        connect(&fixture, &layer, 1);
        let waiters = [Access::new().max_age(ZERO), RELOAD].map(|access| fixture.waiter(access));
        _ = held.end(Err("down".into()));
        let [_, reload] = waiters.map(|waiter| waiter.join().unwrap());
        assert_eq!(reload.unwrap(), 1);
    });
}

#[test]
fn a_trigger_during_a_recheck_uses_up_min_interval() {
    let (layer, clock) = (layer(&MemoryStore::new()).recheck_every(MINUTE), ManualClock::new());
    let ((resume, resumed), calls) = (mpsc::channel(), Arc::new(Mutex::new(0)));
    let (resumed, counted) = (Mutex::new(resumed), Arc::clone(&calls));
    let slot = Slot::new().with_policy(Policy::new().min_interval(HOUR)).with_clock(clock.clone());
    let slot = slot.in_background(move |attempt| {
        *counted.lock().unwrap() += 1;
        let value = resumed.lock().unwrap().recv()?;
        layer.fetch("key", attempt, |_| Ok(Fetched::forever(value)))
    });
    resume.send(1).unwrap();
    assert_eq!(*slot.get().unwrap(), 1);

    clock.advance(MINUTE);
    eventually(|| slot.get().is_ok() && *calls.lock().unwrap() == 2);
    slot.trigger();
    resume.send(2).unwrap();
    eventually(|| *slot.peek().unwrap() == 2 && !slot.status().refreshing);
    slot.trigger();
    assert!(!slot.status().refreshing);
}
