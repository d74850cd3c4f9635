//! What async callers add to the other tests: being dropped, and sharing a thread. They are polled
//! by hand here. `tests/runtime/` has the real runtimes.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use freshslot::{Access, Action, Attempt, Error, Fetched, ManualClock, Policy, Slot, Snapshot};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::any_type::yield_now;
use crate::support::heap::{allocations, growth};
use crate::support::*;

type Answer<T = u32> = Result<Snapshot<T>, Error>;

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

struct Task<'a, T = u32> {
    future: Pin<Box<dyn Future<Output = Answer<T>> + 'a>>,
    woken: Arc<Woken>,
}

impl<'a, T> Task<'a, T> {
    fn new(future: impl Future<Output = Answer<T>> + 'a) -> Self {
        Self { future: Box::pin(future), woken: Arc::new(Woken(AtomicBool::new(true))) }
    }

    /// One that has been polled once, and has not finished.
    fn pending(future: impl Future<Output = Answer<T>> + 'a) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_pending());
        task
    }

    fn is_woken(&self) -> bool {
        self.woken.0.load(SeqCst)
    }

    fn poll(&mut self) -> Poll<Answer<T>> {
        self.woken.0.store(false, SeqCst);
        self.future.as_mut().poll(&mut Context::from_waker(&Arc::clone(&self.woken).into()))
    }

    /// Polls it only when it has been woken.
    fn finish(mut self) -> Answer<T> {
        loop {
            eventually(|| self.is_woken());
            if let Poll::Ready(answer) = self.poll() {
                return answer;
            }
        }
    }
}

async fn hang(_: &Attempt<'_, u32>) -> Outcome {
    pending().await
}

async fn seven(_: &Attempt<'_, u32>) -> Outcome {
    Ok(Fetched::forever(7))
}

fn poll_once<F: Future>(future: F) -> Poll<F::Output> {
    pin!(future).poll(&mut Context::from_waker(Waker::noop()))
}

#[test]
fn a_hit_is_ready_at_the_first_poll_and_allocates_nothing() {
    each(Policy::new(), |fixture| {
        fixture.set(Fetched::new(7, HOUR));
        let read = || assert_eq!(*fixture.await_with(Access::new(), 1).unwrap().unwrap(), 7);
        read();
        assert_eq!(allocations(read), 0);
    });
}

#[test]
fn a_dropped_refresher_is_no_failure_and_a_waiter_takes_over() {
    let slot = Slot::new().with_policy(Policy::token());
    let refresher = Task::pending(slot.get_async(hang));
    let waiters = [(); 3].map(|()| Task::pending(slot.get_async(seven)));
    drop(refresher);
    assert_eq!(waiters.map(|waiter| *waiter.finish().unwrap()), [7; 3]);
    let status = slot.status();
    assert_eq!((status.fetches, status.failed_fetches), (2, 0));
}

#[test]
fn a_waiter_that_is_no_longer_polled_keeps_no_other_from_taking_over() {
    let slot = Slot::new();
    let refresher = Task::pending(slot.get_async(hang));
    let [_idle, waiter, _also_idle] = [(); 3].map(|()| Task::pending(slot.get_async(seven)));
    drop(refresher);
    assert_eq!(*waiter.finish().unwrap(), 7);
}

#[test]
fn after_a_dropped_early_refresh_the_old_value_stays_and_the_next_call_fetches() {
    let clock = ManualClock::new();
    let slot = Slot::new().with_policy(Policy::token()).with_clock(clock.clone());
    slot.set(Fetched::new(1, HOUR));
    clock.advance(HOUR - MINUTE);
    drop(Task::pending(slot.get_async(hang)));
    assert_eq!(
        (*slot.peek().unwrap(), *Task::new(slot.get_async(seven)).finish().unwrap()),
        (1, 7)
    );
}

#[test]
fn hanging_up_is_no_way_round_min_interval_but_a_waiter_still_takes_over() {
    const FORCE: Access = Access::new().max_age(ZERO);
    let clock = ManualClock::new();
    let slot =
        Slot::new().with_policy(Policy::new().min_interval(MINUTE)).with_clock(clock.clone());
    slot.set(Fetched::forever(1));
    drop(Task::pending(slot.get_with_async(FORCE, hang)));
    let refused = Task::new(slot.get_with_async(FORCE, seven)).finish();
    assert!(matches!(refused, Err(Error::Unsatisfied { .. })));

    clock.advance(MINUTE);
    let refresher = Task::pending(slot.get_with_async(FORCE, hang));
    let waiter = Task::pending(slot.get_with_async(FORCE, seven));
    drop(refresher);
    assert_eq!(*waiter.finish().unwrap(), 7);
}

#[test]
fn a_refresh_that_a_rule_asked_for_spends_min_interval_though_its_caller_hangs_up() {
    let policy = Policy::new().min_interval(MINUTE);
    let slot = Slot::new().with_policy(policy).with_clock(ManualClock::new());
    slot.set(Fetched::forever(1));
    let rule = Access::new().refresh_after(ZERO);
    drop(Task::pending(slot.get_with_async(rule, hang)));
    assert_eq!(*Task::new(slot.get_with_async(rule, seven)).finish().unwrap(), 1);
}

#[test]
fn at_abandon_after_the_fetcher_is_dropped_and_its_caller_gets_the_held_token() {
    let (clock, in_use) = (ManualClock::new(), Arc::new(()));
    let policy = Policy::token().abandon_after(5 * SECOND);
    let slot = Slot::new().with_policy(policy).with_clock(clock.clone());
    slot.set(Fetched::new(1, HOUR));
    clock.advance(HOUR - MINUTE);
    let refresher = Task::pending(slot.get_async(async |_| {
        let _connection = Arc::clone(&in_use);
        pending().await
    }));
    clock.advance(5 * SECOND);
    assert_eq!((*refresher.finish().unwrap(), Arc::strong_count(&in_use)), (1, 1));
    let status = slot.status();
    assert!(status.failed_fetches == 1 && matches!(status.last_error, Some(Error::Abandoned)));
}

#[test]
fn a_refresher_that_is_no_longer_polled_is_a_hung_fetch() {
    let clock = ManualClock::new();
    let slot =
        Slot::new().with_policy(Policy::new().abandon_after(MINUTE)).with_clock(clock.clone());
    let refresher = Task::pending(slot.get_async(hang));
    let hasty = Task::pending(slot.get_with_async(Access::new().timeout(10 * SECOND), hang));
    let patient = Task::pending(slot.get_async(seven));
    clock.advance(10 * SECOND);
    assert!(matches!(hasty.finish(), Err(Error::Timeout)));
    clock.advance(MINUTE);
    assert_eq!([*patient.finish().unwrap(), *refresher.finish().unwrap()], [7, 7]);
    assert_eq!(slot.status().failed_fetches, 1);
}

#[test]
fn a_fetcher_that_awaits_its_own_slot_is_told_and_a_sibling_just_waits() {
    let slot = Slot::new();
    let refresher = Task::pending(slot.get_async(async |_| {
        yield_now().await;
        assert!(matches!(slot.get_async(hang).await, Err(Error::Reentrant)));
        let through = Slot::new();
        let nested = through.get_async(async |_| {
            yield_now().await;
            Ok(Fetched::forever(*slot.get_async(hang).await?))
        });
        assert!(nested.await.unwrap_err().to_string().ends_with(&Error::Reentrant.to_string()));
        Ok(Fetched::forever(7))
    }));
    let sibling = Task::pending(slot.get_async(hang));
    assert_eq!([*refresher.finish().unwrap(), *sibling.finish().unwrap()], [7, 7]);
}

#[test]
fn a_destructor_in_a_dropped_fetcher_may_read_its_slot() {
    struct Guard<'a>(&'a Slot<u32>, &'a Cell<bool>);
    impl Drop for Guard<'_> {
        fn drop(&mut self) {
            self.1.set(matches!(self.0.get(|_| unreachable!()), Err(Error::Reentrant)));
        }
    }
    let (slot, was_told) = (Slot::new(), Cell::new(false));
    drop(Task::pending(slot.get_async(async |_| {
        let _guard = Guard(&slot, &was_told);
        pending().await
    })));
    assert!(was_told.get() && !slot.status().refreshing);
}

#[test]
fn a_call_that_a_fetcher_starts_and_gives_away_is_no_longer_part_of_it() {
    let (outer, inner, given) = (Slot::new(), Slot::new(), RefCell::new(None));
    let refresher = Task::pending(outer.get_async(async |_| {
        given.replace(Some(Task::pending(inner.get_async(async |_| {
            yield_now().await;
            Ok(Fetched::forever(*outer.get_async(hang).await?))
        }))));
        yield_now().await;
        Ok(Fetched::forever(7))
    }));
    let mut given = given.take().unwrap();
    assert!(given.poll().is_pending());
    assert_eq!([*refresher.finish().unwrap(), *given.finish().unwrap()], [7, 7]);
}

#[test]
fn a_background_fetch_outlives_callers_that_all_hang_up() {
    each_background(Policy::new(), |fixture| {
        let (resume, resumed) = std::sync::mpsc::channel();
        let resumed = std::sync::Mutex::new(resumed);
        fixture.script(move |attempt, _| {
            let token = resumed.lock().unwrap().recv()?;
            if attempt.is_cancelled() {
                Err("cancelled".into())
            } else {
                Ok(Fetched::forever(token))
            }
        });
        assert!((0..100).all(|_| fixture.await_with(Access::new(), 1).is_none()));
        resume.send(7).unwrap();
        fixture.settle();
        assert_eq!((fixture.held(), fixture.fetches()), (Some(7), 1));
    });
}

#[test]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn a_million_polls_or_waiters_during_one_hung_fetch_leave_memory_flat() {
    for (policy, times) in [(Policy::new(), 1_000_000), (Policy::new().wait_timeout(HOUR), 100_000)]
    {
        let slot = Slot::new().with_policy(policy);
        let (_hung, mut waiter) =
            (Task::pending(slot.get_async(hang)), Task::pending(slot.get_async(hang)));
        assert!(growth(|| (0..times).for_each(|_| assert!(waiter.poll().is_pending()))) < 4096);
        let come_and_go = |_| assert!(poll_once(slot.get_async(hang)).is_pending());
        assert!(growth(|| (0..times).for_each(come_and_go)) < 4096);
    }
}

#[test]
#[cfg(target_os = "linux")]
#[cfg_attr(freshslot_emulated, ignore = "too slow under emulation")]
fn a_hundred_thousand_tasks_make_one_fetch_and_no_thread_and_each_is_polled_twice() {
    process::alone(|| {
        let (slot, before) = (Slot::new(), process::threads());
        let refresher = Task::pending(slot.get_async(async |attempt| {
            yield_now().await;
            seven(attempt).await
        }));
        let mut waiters: Vec<_> =
            (0..100_000).map(|_| Task::pending(slot.get_async(hang))).collect();
        assert!(waiters.iter().all(|waiter| !waiter.is_woken()));
        assert_eq!(*refresher.finish().unwrap(), 7);
        for waiter in &mut waiters {
            assert!(
                waiter.is_woken() && matches!(waiter.poll(), Poll::Ready(Ok(got)) if *got == 7)
            );
        }
        assert_eq!((slot.status().fetches, process::threads()), (1, before));
    });
}
crate::ignored_unless!(
    target_os = "linux",
    a_hundred_thousand_tasks_make_one_fetch_and_no_thread_and_each_is_polled_twice,
    "needs /proc"
);

#[test]
fn the_future_is_small_and_a_miss_holds_the_fetchers_once() {
    const BIG: usize = 1 << 14;
    async fn big(_: &Attempt<'_, u32>) -> Outcome {
        let buffer = [0u8; BIG];
        yield_now().await;
        Ok(Fetched::forever(std::hint::black_box(buffer)[0].into()))
    }
    fn size_at_its_await(future: impl Future) -> usize {
        let (mut future, mut task) = (pin!(future), Context::from_waker(Waker::noop()));
        size_of_val(&*future)
            + growth(|| assert!(future.as_mut().poll(&mut task).is_pending())) as usize
    }
    let mut sizes = vec![size_at_its_await(Slot::new().get_async(big))];
    sizes.push(size_at_its_await(Slot::new().get_with_async(Access::new(), big)));
    #[cfg(feature = "keyed")]
    {
        let cache = freshslot::Cache::<u8, u32>::new(1);
        cache.set(1, Fetched::new(0, ZERO));
        sizes.push(size_at_its_await(cache.get_async(&1, big)));
    }
    assert!(sizes.iter().all(|size| (BIG..BIG + BIG / 8).contains(size)), "{sizes:?}");

    let captured = [0u32; 100];
    let (slot, fetcher) =
        (Slot::new(), async move |_: &Attempt<'_, u32>| Ok(Fetched::forever(captured[0])));
    assert!(size_of_val(&slot.get_async(fetcher)) <= 64 + size_of_val(&captured));
    assert!(size_of_val(&slot.in_background(|_| Err("unused".into())).get_async()) <= 64);
}

#[test]
fn the_future_is_send_with_a_fetcher_that_borrows_and_a_rule_that_is_not_sync() {
    fn send<F: Future + Send>(future: F) -> F {
        future
    }
    let (slot, borrowed, asked) = (Slot::new(), String::from("seven!!"), Cell::new(0));
    let rule = Access::new().decide(move |_: &Snapshot<u32>| {
        asked.set(asked.get() + 1);
        Action::Use
    });
    let call = send(async {
        slot.get_with_async(rule, async |_| Ok(Fetched::forever(borrowed.len() as u32))).await
    });
    assert_eq!(*Task::new(call).finish().unwrap(), 7);
}

/// Five callers whose fetchers await three times. Each is dropped after a random number of polls,
/// so that over the seeds every await is a last one, of a refresher and of a waiter.
fn drop_at_every_await<S>(
    make: fn() -> S,
    get: for<'a> fn(&'a S, &'a Origin) -> Task<'a, Arc<()>>,
) {
    let mut dropped_at = std::collections::HashSet::new();
    for seed in 0..2000 {
        let (mut rng, origin, slot) = (SmallRng::seed_from_u64(seed), Origin::default(), make());
        let mut tasks: Vec<_> =
            (0..5).map(|_| (get(&slot, &origin), rng.random_range(0..7))).collect();
        let wakers: Vec<_> = tasks.iter().map(|(task, _)| Arc::clone(&task.woken)).collect();
        while !tasks.is_empty() {
            let index = rng.random_range(0..tasks.len());
            assert!(tasks.iter().any(|(task, _)| task.is_woken()), "seed {seed}: all are asleep");
            let (task, polls_left) = &mut tasks[index];
            if *polls_left == 0 {
                let before = origin.awaiting.get();
                tasks.swap_remove(index);
                dropped_at.insert((before, origin.awaiting.get().is_none()));
            } else if task.is_woken() {
                *polls_left -= 1;
                if let Poll::Ready(answer) = task.poll() {
                    assert!(answer.is_ok(), "seed {seed}: {answer:?}");
                    tasks.swap_remove(index);
                }
            }
        }
        assert!(wakers.iter().all(|waker| Arc::strong_count(waker) == 1), "seed {seed}: a waker");
        assert!(origin.awaiting.get().is_none() && Arc::strong_count(&origin.value) <= 2);
        assert!(get(&slot, &origin).finish().is_ok());
        drop(tasks);
        drop(slot);
        assert_eq!(Arc::strong_count(&origin.value), 1, "seed {seed}: a value");
    }
    let as_refresher_and_waiter = |at| [true, false].map(|it| dropped_at.contains(&(Some(at), it)));
    assert_eq!([0, 1, 2].map(as_refresher_and_waiter), [[true; 2]; 3]);
}

#[derive(Default)]
struct Origin {
    value: Arc<()>,
    /// The await that a fetcher is at.
    awaiting: Cell<Option<u32>>,
}

impl Origin {
    async fn fetch(&self) -> Outcome<Arc<()>> {
        struct Fetching<'a>(&'a Cell<Option<u32>>);
        impl Drop for Fetching<'_> {
            fn drop(&mut self) {
                self.0.set(None);
            }
        }
        assert_eq!(self.awaiting.get(), None, "two fetchers overlap");
        let (_fetching, value) = (Fetching(&self.awaiting), Arc::clone(&self.value));
        for at in 0..3 {
            self.awaiting.set(Some(at));
            yield_now().await;
        }
        Ok(Fetched::new(value, ZERO))
    }
}

/// Nothing expired is served, so every call fetches or waits. A timeout makes waiters set timers.
const NO_STALE: Policy = Policy::new().stale_while_refreshing(ZERO).wait_timeout(HOUR);

#[test]
fn a_slots_caller_can_be_dropped_at_every_await() {
    drop_at_every_await(
        || Slot::new().with_policy(NO_STALE),
        |slot, origin| Task::new(slot.get_async(async |_| origin.fetch().await)),
    );
}

#[test]
#[cfg(feature = "keyed")]
fn a_caches_caller_can_be_dropped_at_every_await() {
    drop_at_every_await(
        || freshslot::Cache::<u8, _>::new(1).with_policy(NO_STALE),
        |cache, origin| Task::new(cache.get_async(&1, async |_| origin.fetch().await)),
    );
}

#[test]
fn a_waker_that_reads_the_slot_or_panics_keeps_no_other_asleep() {
    static SLOT: Slot<u32> = Slot::new();
    struct PanickingWaker;
    impl Wake for PanickingWaker {
        fn wake(self: Arc<Self>) {
            assert!(SLOT.status().present);
            panic_quietly();
        }
    }
    let refresher = Task::pending(SLOT.get_async(hang));
    let mut rude = pin!(SLOT.get_async(hang));
    assert!(
        rude.as_mut().poll(&mut Context::from_waker(&Arc::new(PanickingWaker).into())).is_pending()
    );
    let waiter = Task::pending(SLOT.get_async(hang));
    assert!(panics(|| SLOT.set(Fetched::forever(7))));
    assert_eq!(*waiter.finish().unwrap(), 7);
    drop(refresher);
    assert_eq!(*pollster::block_on(poll_fn(|task| rude.as_mut().poll(task))).unwrap(), 7);
}
