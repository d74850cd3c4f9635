//! Threads and forks, each test in a process of its own.

use std::sync::{Mutex, mpsc};

use freshslot::{Fetched, ManualClock, Policy, Slot};

use crate::support::process::{alone, in_child, threads};
use crate::support::*;

#[test]
fn a_burst_of_readers_starts_one_thread_and_none_idles() {
    alone(|| {
        let (before, (resume, resumed)) = (threads(), mpsc::channel());
        let (slot, resumed) = (Slot::new(), Mutex::new(resumed));
        slot.get(|_| Ok(Fetched::new(0, ZERO))).unwrap();
        assert_eq!(threads(), before);

        let slot =
            slot.in_background(move |_| Ok(Fetched::forever(resumed.lock().unwrap().recv()?)));
        assert_eq!(at_once(64, |_| *slot.get().unwrap()), [0; 64]);
        eventually(|| threads() == before + 1);
        resume.send(1).unwrap();
        eventually(|| threads() == before);
        assert_eq!((*slot.get().unwrap(), slot.status().fetches), (1, 2));
    });
}

#[test]
fn a_thousand_self_refreshing_slots_leave_no_thread_behind() {
    alone(|| {
        let before = threads();
        for _ in 0..10 {
            let make = |_| Slot::new().in_background(|_| Ok(Fetched::new(1, HOUR))).keep_fresh();
            let slots: Vec<_> = (0..100).map(make).collect();
            eventually(|| slots.iter().all(|slot| slot.peek().is_some()));
            slots[..50].iter().for_each(|slot| slot.shutdown());
            eventually(|| threads() == before + 1);
        }
        eventually(|| threads() == before);
    });
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "qemu-user cannot start a thread after `fork`")]
fn a_forked_child_still_refreshes() {
    alone(|| {
        let (before, clock) = (threads(), ManualClock::new());
        let kept = Slot::new()
            .with_policy(Policy::token())
            .with_clock(clock.clone())
            .in_background(|_| Ok(Fetched::new(std::process::id(), HOUR)))
            .keep_fresh();
        let fixtures: Vec<_> =
            Kind::all_but_the_task().map(|kind| Fixture::new(kind, Policy::token())).collect();
        assert!(kept.get().is_ok() && fixtures.iter().all(|fixture| fixture.read() == Ok(1)));
        eventually(|| threads() == before + 1);

        let child = || {
            clock.advance(HOUR);
            *kept.get().unwrap() == std::process::id()
                && fixtures
                    .iter()
                    .all(|fixture| fixture.fetches_after(HOUR) && fixture.read() == Ok(2))
        };
        in_child(|| assert!(child()));
    });
}

/// Leaves no room for another thread's stack.
fn without_threads<R>(work: impl FnOnce() -> R) -> R {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap();
    let pages: libc::rlim_t = statm.split(' ').next().unwrap().parse().unwrap();
    // SAFETY: each call gets a valid `rlimit`.
    unsafe {
        let mut old = std::mem::zeroed();
        libc::getrlimit(libc::RLIMIT_AS, &mut old);
        let rlim_cur = pages * libc::sysconf(libc::_SC_PAGESIZE) as libc::rlim_t + (1 << 20);
        libc::setrlimit(libc::RLIMIT_AS, &libc::rlimit { rlim_cur, ..old });
        let result = work();
        libc::setrlimit(libc::RLIMIT_AS, &old);
        result
    }
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "qemu-user ignores `RLIMIT_AS`")]
fn a_thread_that_cannot_start_is_a_failed_fetch() {
    alone(|| {
        let kinds = Kind::all_but_the_task().filter(|kind| kind.background);
        let fixtures: Vec<_> = kinds.map(|kind| Fixture::new(kind, Policy::new())).collect();
        let kept = without_threads(|| {
            for fixture in &fixtures {
                assert!(
                    fixture.read().unwrap_err().contains("could not start a background thread")
                );
                fixture.set(Fetched::new(7, ZERO));
                assert_eq!((fixture.read(), fixture.status().failed_fetches), (Ok(7), 2));
            }
            Slot::new().in_background(|_| Ok(Fetched::forever(1))).keep_fresh()
        });
        assert_eq!((kept.status().failed_fetches, *kept.get().unwrap()), (1, 1));
        assert!(fixtures.iter().all(|fixture| fixture.fetches_after(MINUTE)));
    });
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "qemu-user ignores `RLIMIT_AS`")]
fn keep_fresh_that_begins_with_a_timer_but_no_thread_waits_for_one() {
    alone(|| {
        let new = || Slot::new().in_background(|_| Ok(Fetched::forever(1)));
        let keeps_the_timer = new();
        keeps_the_timer.set(Fetched::forever(0));
        let _keeps_the_timer = keeps_the_timer.keep_fresh();
        let kept = without_threads(|| {
            let kept = new().keep_fresh();
            assert_eq!((kept.status().failed_fetches, kept.peek().is_none()), (0, true));
            kept
        });
        eventually(|| kept.peek().is_some());
        assert_eq!((kept.status().fetches, kept.status().failed_fetches), (1, 0));
    });
}

#[test]
#[cfg(feature = "keyed")]
#[cfg_attr(freshslot_emulated, ignore = "qemu-user ignores `RLIMIT_AS`")]
fn a_load_with_no_thread_fails_while_refreshes_wait_for_one() {
    alone(|| {
        let (resume, resumed) = mpsc::channel::<u8>();
        let resumed = Mutex::new(resumed);
        let cache = freshslot::Cache::<u8, u8>::new(10)
            .in_background(move |_, _| Ok(Fetched::forever(resumed.lock().unwrap().recv()?)));
        [1, 2].into_iter().for_each(|key| cache.set(key, Fetched::new(0, ZERO)));
        assert_eq!(*cache.get(&1).unwrap(), 0);
        eventually(|| cache.status(&1).fetches == 1);
        without_threads(|| {
            assert_eq!(*cache.get(&2).unwrap(), 0);
            let error = cache.get_with(&3, freshslot::Access::new().timeout(ZERO)).unwrap_err();
            assert!(error.to_string().contains("could not start a background thread"), "{error}");
        });
        [7, 7].into_iter().for_each(|value| resume.send(value).unwrap());
        eventually(|| [1, 2].iter().all(|key| *cache.peek(key).unwrap() == 7));
    });
}

#[test]
fn a_thousand_tenants_that_refresh_themselves_share_one_thread() {
    alone(|| {
        let before = threads();
        let make = |_| Slot::new().in_background(|_| Ok(Fetched::new(1, HOUR))).keep_fresh();
        let slots: Vec<_> = (0..1000).map(make).collect();
        eventually(|| slots.iter().all(|slot| slot.peek().is_some()) && threads() == before + 1);
        drop(slots);
        eventually(|| threads() == before);
    });
}

#[test]
#[cfg(feature = "keyed")]
fn loads_that_a_fetcher_starts_count_towards_the_bound_on_stuck_threads() {
    use std::sync::{Arc, OnceLock};

    use freshslot::{Access, BackgroundCache, Cache};

    alone(|| {
        let (before, clock) = (threads(), ManualClock::new());
        let this = Arc::<OnceLock<BackgroundCache<u32, u32>>>::default();
        let inner = Arc::clone(&this);
        let cache = Cache::new(1000).with_policy(Policy::new().abandon_after(MINUTE));
        let cache = cache.with_clock(clock.clone()).in_background(move |&key, _| {
            if key > 0 {
                loop {
                    std::thread::park();
                }
            }
            let hasty = |key| inner.get().unwrap().get_with(&key, Access::new().timeout(ZERO));
            Ok(Fetched::forever((1..=800).filter(|&key| hasty(key).is_err()).count() as u32))
        });
        let cache = this.get_or_init(|| cache.max_refreshes(1).max_loads(2));
        assert_eq!(*cache.get(&0).unwrap(), 800);
        // The fetch of key 0 had one of the 515 places, for some or all of the time.
        let failed = || (1..=800).filter(|key| cache.status(key).failed_fetches == 1).count();
        eventually(|| failed() >= 800 - 515 && threads() - before == 800 - failed());
        assert!(matches!(threads() - before, 514 | 515));
        clock.advance(MINUTE);
        assert_eq!(failed(), 800);
        assert!(cache.get(&801).unwrap_err().to_string().contains("stuck in abandoned fetches"));
    });
}
