//! `shutdown` and `shutdown_timeout`, on both background types.

use std::sync::{Arc, Mutex, OnceLock, mpsc};

use freshslot::{Access, BackgroundSlot, Error, Fetched, Policy, Slot};

use crate::support::*;

#[test]
fn shutdown_cancels_wakes_and_still_serves() {
    each_background(Policy::new(), |fixture| {
        fixture.set(Fetched::new(7, ZERO));
        let (fetch, waiter) = (fixture.hold_fetch(), fixture.waiter(Access::new().min_ttl(SECOND)));
        fixture.shutdown();
        assert!(matches!(waiter.join().unwrap(), Err(Error::Shutdown)));
        assert!(fetch.ask(|attempt| attempt.is_cancelled()));
        _ = fetch.end(Ok(Fetched::forever(8)));
        assert_eq!((fixture.read(), fixture.fetches()), (Ok(7), 1));
        fixture.invalidate();
        assert!(matches!(fixture.get(), Err(Error::Shutdown)));
    });
}

#[test]
fn a_running_fetch_is_stored_and_no_other_starts() {
    each_background(Policy::new(), |fixture| {
        let (fetch, theirs) = (fixture.hold_fetch(), fixture.clone());
        let shutdown = waiter(move || (theirs.shutdown_timeout(HOUR), theirs.held()));
        let late = fixture.waiter(Access::new());
        assert!(!fetch.ask(|attempt| attempt.is_cancelled()) && !shutdown.is_finished());
        assert_eq!(fetch.end(Ok(Fetched::new(7, ZERO))), Ok(7));
        assert_eq!((shutdown.join().unwrap(), late.join().unwrap().unwrap()), ((true, Some(7)), 7));
        assert_eq!((fixture.read(), fixture.fetches()), (Ok(7), 1));
    });
}

#[test]
fn after_the_timeout_it_acts_as_shutdown() {
    each_background(Policy::new(), |fixture| {
        let (fetch, waiter) = (fixture.hold_fetch(), fixture.waiter(Access::new()));
        assert!(!fixture.shutdown_timeout(SECOND / 100));
        assert!(matches!(waiter.join().unwrap(), Err(Error::Shutdown)));
        assert!(fetch.ask(|attempt| attempt.is_cancelled()));
        _ = fetch.end(Ok(Fetched::forever(7)));
        assert_eq!(
            (fixture.shutdown_timeout(std::time::Duration::MAX), fixture.held()),
            (true, None)
        );
    });
}

#[test]
fn a_call_that_waits_out_a_pause_is_told_at_once() {
    each_background(Policy::new(), |fixture| {
        fixture.go_down();
        let waiter = fixture.waiter(Access::new().give_up_after(3));
        fixture.reported(1);
        assert!(fixture.shutdown_timeout(HOUR));
        assert!(matches!(waiter.join().unwrap(), Err(Error::Shutdown)));
    });
}

#[test]
fn a_fetcher_does_not_wait_for_itself_and_its_value_is_stored() {
    each_background(Policy::new(), |fixture| {
        let (fetch, theirs) = (fixture.hold_fetch(), fixture.clone());
        assert!(fetch.ask(move |_| theirs.shutdown_timeout(HOUR)));
        assert_eq!((fetch.end(Ok(Fetched::new(7, ZERO))), fixture.held()), (Ok(7), Some(7)));
        assert!(!fixture.fetches_after(HOUR));
    });
}

#[test]
fn a_hook_does_not_wait_for_itself() {
    for by_set in [false, true] {
        let (this, (tell, told)) =
            (Arc::<OnceLock<BackgroundSlot<u32>>>::default(), mpsc::channel());
        let weak = Arc::downgrade(&this);
        let slot = Slot::new().on_change(move |_| {
            tell.send(weak.upgrade().unwrap().get().unwrap().shutdown_timeout(HOUR)).unwrap();
        });
        let slot = this.get_or_init(|| slot.in_background(|_| Ok(Fetched::forever(1))));
        if by_set {
            slot.set(Fetched::forever(1))
        } else {
            slot.trigger()
        }
        assert_eq!(told.recv(), Ok(true));
    }
}

#[test]
fn a_token_that_is_being_rotated_is_stored_and_saved_before_it_returns() {
    let ((started, has_started), (reply, replied)) = (mpsc::channel(), mpsc::channel());
    let (saved, replied) = (Arc::new(Mutex::new(None)), Mutex::new(replied));
    let disk = Arc::clone(&saved);
    let token = Slot::<&str>::new()
        .on_change(move |new| *disk.lock().unwrap() = Some(**new))
        .in_background(move |_| {
            started.send(())?;
            Ok(Fetched::new(replied.lock().unwrap().recv()?, ZERO))
        })
        .keep_fresh();
    has_started.recv().unwrap();
    let shutdown = waiter(move || (token.shutdown_timeout(HOUR), *saved.lock().unwrap()));
    reply.send("rotated").unwrap();
    assert_eq!(shutdown.join().unwrap(), (true, Some("rotated")));
    assert_eq!(has_started.iter().count(), 0);
}

#[test]
#[cfg(feature = "keyed")]
fn a_cache_starts_nothing_that_is_queued_or_new() {
    let ((started, has_started), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let resumed = Mutex::new(resumed);
    let cache = freshslot::Cache::<u32, u32>::new(10).in_background(move |&key, _| {
        started.send(key)?;
        _ = resumed.lock().unwrap().recv();
        Ok(Fetched::forever(key))
    });
    let cache = cache.max_loads(1);
    let [running, queued] = [1, 2].map(|key| {
        let cache = cache.clone();
        waiter(move || cache.get(&key).map(|value| *value))
    });
    assert_eq!(has_started.recv(), Ok(1));
    let theirs = cache.clone();
    let shutdown = waiter(move || theirs.shutdown_timeout(HOUR));
    assert!(matches!(queued.join().unwrap(), Err(Error::Shutdown)));
    assert!(matches!(cache.get(&3), Err(Error::Shutdown)));
    drop(resume);
    assert_eq!((shutdown.join().unwrap(), running.join().unwrap().unwrap()), (true, 1));
    assert_eq!((cache.len(), has_started.try_iter().count()), (1, 0));
}
