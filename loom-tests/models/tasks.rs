//! Async callers against each other and against threads. A lost wake-up is a deadlock, which loom
//! reports.

use std::future::pending;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use freshslot_loom::{Access, BackgroundSlot, Error, Fetched, Slot, TryError};

use crate::fixture::{Fixture, Gate, HOUR, check, clock, race};

impl Wake for Gate {
    fn wake(self: Arc<Self>) {
        self.open();
    }
}

/// Each poll has a waker of its own, as if the task had moved.
fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        let woken = Arc::new(Gate::default());
        match future.as_mut().poll(&mut Context::from_waker(&Arc::clone(&woken).into())) {
            Poll::Ready(output) => return output,
            Poll::Pending => woken.wait(),
        }
    }
}

fn poll_once<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

async fn get(fixture: &Fixture) -> u32 {
    *fixture.slot.get_async(async |_| fixture.origin.fetch(HOUR)).await.unwrap()
}

/// A call that has started a fetch which never ends.
fn hung_refresher(fixture: &Fixture) -> Pin<Box<impl Future>> {
    let mut refresher = Box::pin(fixture.slot.get_async(async |_| pending().await));
    assert!(poll_once(refresher.as_mut()).is_pending());
    refresher
}

#[test]
fn no_wake_up_is_lost_between_a_poll_and_a_landing() {
    check(4, || {
        let task = |fixture: &Fixture| {
            fixture.started.wait();
            block_on(get(fixture))
        };
        assert_eq!(race(&Fixture::cold(), Fixture::get_announced, task), (1, 1));
    });
}

#[test]
fn a_task_that_moves_is_woken_where_it_is_now() {
    check(3, || {
        let task = |fixture: &Fixture| {
            fixture.started.wait();
            let mut task = pin!(get(fixture));
            assert!(poll_once(task.as_mut()).is_pending());
            fixture.resume.open();
            block_on(task)
        };
        let refresher = |fixture: &Fixture| fixture.get_held(Ok(Fetched::forever(9)));
        assert_eq!(race(&Fixture::cold(), refresher, task), (Some(9), 9));
    });
}

#[test]
fn a_dropped_refresher_hands_over() {
    let waiters: [fn(&Fixture) -> u32; 2] = [Fixture::get, |fixture| block_on(get(fixture))];
    for waiter in waiters {
        check(4, move || {
            let fixture = Fixture::cold();
            let refresher = hung_refresher(&fixture);
            assert_eq!(race(&fixture, |_| drop(refresher), waiter), ((), 1));
            assert_eq!(fixture.slot.status().failed_fetches, 0);
        });
    }
}

/// The first waiter is woken, and is never polled again.
#[test]
fn a_waiter_that_is_dropped_as_its_turn_comes_passes_it_on() {
    check(4, || {
        let fixture = Fixture::cold();
        let (refresher, mut first) = (hung_refresher(&fixture), Box::pin(get(&fixture)));
        assert!(poll_once(first.as_mut()).is_pending());
        let hang_up = |_: &Fixture| drop((refresher, first));
        assert_eq!(race(&fixture, hang_up, |fixture| block_on(get(fixture))), ((), 1));
    });
}

#[test]
fn a_thread_and_a_task_share_one_fetch() {
    for fixture in [Fixture::cold, Fixture::stale] {
        check(3, move || {
            let fixture = fixture();
            let (thread, task) = race(&fixture, Fixture::get, |fixture| block_on(get(fixture)));
            assert_eq!((thread.max(task), fixture.origin.fetches()), (1, 1));
        });
    }
}

#[test]
fn no_wake_up_of_a_slots_task_is_lost() {
    check(3, || {
        let slot = Slot::new().with_clock(clock());
        let (slot, task) = slot.in_task(async |_| Ok(Fetched::forever(1)));
        let task = loom::thread::spawn(|| block_on(task));
        assert_eq!(*slot.get().unwrap(), 1);
        drop(slot);
        task.join().unwrap();
    });
}

#[test]
fn a_shutdown_ends_a_slots_task_whose_fetch_hangs() {
    check(3, || {
        let slot = Slot::<u32>::new().with_clock(clock());
        let (slot, task) = slot.in_task(async |_| pending().await);
        slot.trigger();
        let task = loom::thread::spawn(|| block_on(task));
        slot.shutdown();
        task.join().unwrap();
    });
}

/// It is dropped before its first poll, idle, with a fetch in its inbox, and inside the fetcher.
#[test]
fn a_slots_task_that_is_dropped_at_any_await_answers_its_waiter() {
    for polls in 0..3 {
        check(3, move || {
            let (slot, alive) = (Slot::<u32>::new().with_clock(clock()), Arc::new(()));
            let theirs = Arc::clone(&alive);
            let (slot, task) =
                slot.on_error(move |_, _| _ = &theirs).in_task(async |_| pending().await);
            let mut task = Box::pin(task);
            let poll_and_drop = move |_: &BackgroundSlot<u32>| {
                assert!((0..polls).all(|_| poll_once(task.as_mut()).is_pending()));
            };
            let ((), waited) = race(&Arc::new(slot), poll_and_drop, BackgroundSlot::get);
            assert!(matches!(waited, Err(Error::Shutdown)));
            assert_eq!(Arc::strong_count(&alive), 1, "the slot has leaked");
        });
    }
}

#[test]
fn typed_callers_each_get_their_own_error() {
    check(3, || {
        let call = |id: u32| {
            move |fixture: &Fixture| {
                let fetcher = |_: &freshslot_loom::Attempt<'_, u32>| {
                    fixture.origin.fetch(HOUR).map_or(Err(0), |_| Err(id))
                };
                matches!(fixture.slot.try_get_with(Access::new(), fetcher), Err(TryError::Fetcher(own)) if own == id)
            }
        };
        assert_eq!(race(&Fixture::cold(), call(1), call(2)), (true, true));
    });
}
