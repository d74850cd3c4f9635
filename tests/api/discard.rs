//! `Attempt::discard_previous`.

use freshslot::{Access, Fetched, Policy};

use crate::support::*;

fn gone() -> Result<u32, String> {
    Err("fetch failed: gone".into())
}

#[test]
fn callers_get_the_error_at_the_pace_of_the_backoff() {
    each(Policy::new().fail_fast(true), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        fixture.script(|attempt, number| {
            assert_eq!(attempt.previous().is_some(), number == 1);
            attempt.discard_previous();
            Err("gone".into())
        });
        assert_eq!(fixture.read(), if fixture.kind.background { Ok(7) } else { gone() });
        assert_eq!((fixture.held(), fixture.read(), fixture.reported(1)), (None, gone(), vec![1]));
        fixture.assert_next_fetch_in(5 * SECOND);
        assert_eq!((fixture.read(), fixture.status().consecutive_failures), (gone(), 2));
    });
}

#[test]
fn a_waiter_does_not_fall_back_on_the_value() {
    each(Policy::new().stale_while_refreshing(ZERO), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        let (fetch, waiter) = (fixture.hold_fetch(), fixture.waiter(Access::new()));
        fetch.ask(|attempt| attempt.discard_previous());
        assert_eq!(fetch.end(Err("gone".into())), gone());
        assert_eq!(waiter.join().unwrap().map_err(|error| error.to_string()), gone());
    });
}

#[test]
fn a_rejected_value_goes_too() {
    each(Policy::new(), |fixture| {
        assert!(fixture.reject(&fixture.get().unwrap()));
        fixture.script(|attempt, _| {
            attempt.discard_previous();
            Err(format!("{:?}", attempt.previous()).into())
        });
        let errors = [(); 2].map(|()| fixture.read().unwrap_err());
        assert_eq!(errors, ["fetch failed: Some(1)", "fetch failed: None"]);
    });
}

#[test]
fn it_means_nothing_if_the_attempt_works() {
    each(Policy::new(), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        let fetch = fixture.hold_fetch();
        fetch.ask(|attempt| attempt.discard_previous());
        assert_eq!((fetch.end(Ok(Fetched::unchanged(HOUR))), fixture.held()), (Ok(7), Some(7)));
    });
}

#[test]
fn a_value_that_is_set_meanwhile_stays() {
    each(Policy::new(), |fixture| {
        let fetch = fixture.hold_fetch();
        fetch.ask(|attempt| attempt.discard_previous());
        fixture.set(Fetched::forever(9));
        assert_eq!((fetch.end(Err("gone".into())), fixture.held()), (Ok(9), Some(9)));
    });
}

#[test]
fn an_abandoned_attempt_has_failed_too() {
    each(Policy::new().abandon_after(MINUTE), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        let hung = fixture.hold_fetch();
        hung.ask(|attempt| attempt.discard_previous());
        fixture.clock.advance(MINUTE);
        assert_eq!((fixture.status().failed_fetches, fixture.held()), (1, None));
        _ = hung.end(Err("gone".into()));
    });
}

#[test]
#[cfg(feature = "keyed")]
fn a_cache_reports_the_value_and_frees_its_room() {
    let (tell, told) = std::sync::mpsc::channel();
    let cache = freshslot::Cache::<u8, u32>::new(10)
        .on_evict(move |_, &value, cause| tell.send((value, cause)).unwrap());
    cache.set(1, Fetched::new(7, ZERO));
    let gone = cache.get(&1, |attempt| {
        attempt.discard_previous();
        Err("gone".into())
    });
    assert!(gone.is_err() && cache.is_empty());
    assert_eq!(told.try_iter().collect::<Vec<_>>(), [(7, freshslot::EvictionCause::Invalidated)]);
}
