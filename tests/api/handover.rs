//! Which waiting task fetches next, after a fetch is dropped or has failed.

use std::cell::Cell;
use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake};

use freshslot::{Access, Fetched, Policy, Slot, TryError};

use crate::support::any_type::yield_now;
use crate::support::*;

/// Polls the tasks that have been woken, first in and first out.
#[derive(Default)]
struct Executor<'a> {
    tasks: Vec<Option<Pin<Box<dyn Future<Output = ()> + 'a>>>>,
    woken: Arc<Mutex<VecDeque<usize>>>,
    polls: usize,
}

struct Enqueue(usize, Arc<Mutex<VecDeque<usize>>>);

impl Wake for Enqueue {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push_back(self.0);
    }
}

impl<'a> Executor<'a> {
    fn spawn(&mut self, task: impl Future<Output = ()> + 'a) {
        self.woken.lock().unwrap().push_back(self.tasks.len());
        self.tasks.push(Some(Box::pin(task)));
    }

    fn run(&mut self) {
        let next = || self.woken.lock().unwrap().pop_front();
        while let Some(id) = next() {
            let Some(task) = &mut self.tasks[id] else { continue };
            let waker = Arc::new(Enqueue(id, Arc::clone(&self.woken))).into();
            self.polls += 1;
            if task.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
                self.tasks[id] = None;
            }
        }
    }

    /// Runs until every task has ended. One `run` may not do, since the timer can wake tasks too.
    fn finish(&mut self) {
        eventually(|| {
            self.run();
            self.tasks.iter().all(Option::is_none)
        });
    }

    fn wake(&self, id: usize) {
        self.woken.lock().unwrap().push_back(id);
    }
}

/// Is pending until it is polled with `condition` true. It wakes nobody.
async fn until(condition: impl Fn() -> bool) {
    poll_fn(|_| if condition() { Poll::Ready(()) } else { Poll::Pending }).await;
}

/// A request comes at each tick and times out after 10. The first fetch hangs, and others take 3.
#[test]
fn a_dropped_fetch_passes_to_the_waiter_with_the_most_time_left() {
    let (slot, now, fetcher) = (Slot::new(), Cell::new(0), Cell::new(0));
    let (slot, now, fetcher, mut executor) = (&slot, &now, &fetcher, Executor::default());
    for tick in 0..14_usize {
        now.set(tick);
        if let Some(timed_out) = tick.checked_sub(10) {
            executor.tasks[timed_out] = None;
        }
        executor.spawn(async move {
            let call = slot.get_async(async |_| {
                fetcher.set(tick);
                let ends = now.get() + 3;
                until(|| tick > 0 && now.get() >= ends).await;
                Ok(Fetched::forever(tick))
            });
            assert_eq!(*call.await.unwrap(), 9);
        });
        executor.wake(fetcher.get());
        executor.run();
    }
    assert_eq!((slot.peek().as_deref(), slot.status().fetches), (Some(&9), 2));
}

#[test]
fn the_newest_waiter_takes_over_whichever_is_polled_first() {
    let (slot, mut executor) = (&Slot::new(), Executor::default());
    executor.spawn(async { _ = slot.get_async(async |_| pending().await).await });
    for id in 1..=3 {
        executor.spawn(async move { _ = slot.get_async(async |_| Ok(Fetched::forever(id))).await });
    }
    executor.run();
    (1..=3).for_each(|id| executor.wake(id));
    executor.tasks[0] = None;
    executor.run();
    assert_eq!(slot.peek().as_deref(), Some(&3));
}

/// Its fetch fails with `id`, once `may_fail` is set.
async fn typed_call(slot: &Slot<u32>, id: usize, may_fail: &Cell<bool>) -> TryError<usize> {
    let call = slot.try_get_with_async(Access::new(), async |_| {
        until(|| may_fail.get()).await;
        yield_now().await;
        Err(id)
    });
    call.await.unwrap_err()
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "an emulator may stall a turn, which wakes every call")]
fn a_thousand_typed_calls_take_turns_in_few_polls() {
    let (slot, may_fail) = (&Slot::new(), &Cell::new(false));
    let mut executor = Executor::default();
    for id in 0..1000 {
        executor.spawn(async move {
            assert!(
                matches!(typed_call(slot, id, may_fail).await, TryError::Fetcher(own) if own == id)
            );
        });
    }
    executor.run();
    may_fail.set(true);
    executor.wake(0);
    executor.finish();
    assert_eq!(slot.status().failed_fetches, 1000);
    assert!(executor.polls < 20_000, "{} polls", executor.polls);
}

#[test]
fn a_pause_refuses_every_typed_call_that_waits() {
    let (slot, may_fail) =
        (&Slot::new().with_policy(Policy::new().fail_fast(true)), &Cell::new(false));
    let mut executor = Executor::default();
    (0..100).for_each(|id| executor.spawn(async move { _ = typed_call(slot, id, may_fail).await }));
    executor.run();
    may_fail.set(true);
    executor.wake(0);
    executor.finish();
    assert_eq!(slot.status().fetches, 1);
    assert!(executor.polls < 500, "{} polls", executor.polls);
}

#[test]
fn typed_calls_that_are_no_longer_polled_do_not_keep_the_turn() {
    let (slot, may_fail) = (&Slot::new(), &Cell::new(false));
    let mut executor = Executor::default();
    (0..50).for_each(|id| executor.spawn(async move { _ = typed_call(slot, id, may_fail).await }));
    executor.run();
    let _unpolled: Vec<_> = executor.tasks[1..49].iter_mut().map(Option::take).collect();
    may_fail.set(true);
    executor.wake(0);
    executor.finish();
    assert_eq!(slot.status().fetches, 2);
}
