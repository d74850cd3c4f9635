//! `renew_lease`.

use std::sync::mpsc;
use std::thread;

use freshslot::{Access, Error, Fetched, ManualClock, Policy, Slot, Store};

use super::Holder;
use crate::layer::{Caller, layer, peer};
use crate::support::*;

on_every_store! {
    fn with_renewal_nobody_else_fetches_during_five_leases(store) {
        let lease = SECOND * 7 / 10;
        let layer = layer(store).lease(lease).renew_lease(HOUR);
        let (holder, other) = (Holder::new(&layer), peer(&layer, 2));
        assert!(matches!(other.get_with(Access::new().timeout(5 * lease)), Err(Error::Timeout)));
        holder.finish(1);
        assert_eq!(other.read(), Ok(1));
    }

    fn renewal_ends_and_a_holder_that_gives_up_gets_the_next_holders_value(store) {
        let (layer, caller, slot) = (layer(store), Caller::current(), Slot::new());
        let renewing = layer.clone().lease(SECOND / 20).renew_lease(SECOND / 10);
        let value = slot.get(|attempt| {
            caller.fetch(&renewing, attempt, |attempt| {
                assert_eq!(peer(&layer, 2).read(), Ok(2));
                eventually(|| attempt.is_cancelled());
                Err("gave up".into())
            })
        });
        assert_eq!((*value.unwrap(), slot.status().failed_fetches), (2, 0));
    }

    fn a_holder_that_gives_up_with_no_successor_fails_and_leaves_no_pause(store) {
        let (layer, caller) = (layer(store).share_pauses(), Caller::current());
        let renewing = layer.clone().lease(SECOND / 50).renew_lease(NANO);
        let error = Slot::new().get(|attempt| {
            caller.fetch(&renewing, attempt, |attempt| {
                eventually(|| attempt.is_cancelled());
                Err("gave up".into())
            })
        });
        assert_eq!(error.unwrap_err().to_string(), "fetch failed: gave up");
        assert_eq!(peer(&layer, 2).read(), Ok(2));
    }

    fn a_fetch_that_is_abandoned_stops_renewing(store) {
        let (layer, caller, clock) = (layer(store), Caller::current(), ManualClock::new());
        let renewing = layer.clone().lease(SECOND / 20).renew_lease(HOUR);
        let slot = Slot::new().with_policy(Policy::new().abandon_after(HOUR)).with_clock(clock.clone());
        let result = slot.get(|attempt| {
            caller.fetch(&renewing, attempt, |_| {
                clock.advance(HOUR);
                assert_eq!(peer(&layer, 2).read_with(Access::new().timeout(MINUTE)), Ok(2));
                Ok(Fetched::forever(1))
            })
        });
        assert!(matches!(result, Err(Error::Abandoned)));
        assert_eq!(peer(&layer, 3).read(), Ok(2));
    }

    fn a_fetcher_that_panics_stops_renewing(store) {
        let (layer, caller) = (layer(store).lease(HOUR).renew_lease(HOUR), Caller::current());
        assert!(panics(|| Slot::new().get(|at| caller.fetch(&layer, at, |_| panic_quietly()))));
        assert_eq!(peer(&layer, 2).read_with(Access::new().timeout(MINUTE)), Ok(2));
    }

    fn a_waiter_takes_over_from_a_holder_that_fails(store) {
        let layer = layer(store).lease(HOUR);
        let ((started, has_started), (fail, failed)) = (mpsc::channel(), mpsc::channel::<()>());
        thread::scope(|scope| {
            let layer = &layer;
            scope.spawn(move || {
                let fetch = |_: &freshslot::Attempt<'_, u32>| {
                    started.send(())?;
                    failed.recv()?;
                    Ok(Fetched::forever(1))
                };
                Slot::new().get(|at| layer.fetch("key", at, fetch)).unwrap_err()
            });
            has_started.recv().unwrap();
            let waiter = peer(layer, 2).waiter(Access::new().timeout(MINUTE));
            drop(fail);
            assert_eq!(waiter.join().unwrap().unwrap(), 2);
        });
    }
}
