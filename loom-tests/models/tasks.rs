//! Async callers against each other and against threads. A lost wake-up is a deadlock, which loom
//! reports.

use std::future::pending;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use freshslot_loom::Fetched;

use crate::fixture::{Fixture, Gate, HOUR, check, race};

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
