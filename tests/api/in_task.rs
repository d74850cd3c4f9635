//! What a task adds to the tests that run through every type. It is polled by hand here, and
//! `tests/runtime/` has the real runtimes.

use std::cell::Cell;
use std::future::pending;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::{Arc, OnceLock, mpsc};
use std::task::{Context, Poll, Waker};

use freshslot::{Access, Attempt, BackgroundSlot, Error, Fetched, ManualClock, Policy, Slot};

use crate::support::any_type::yield_now;
use crate::support::*;

fn poll<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

/// Polls the task often enough for it to have nothing left to do, and says whether it has ended.
fn run(mut task: Pin<&mut impl Future<Output = ()>>) -> bool {
    (0..10).any(|_| poll(task.as_mut()).is_ready())
}

/// Tells when it is dropped.
struct Watched(mpsc::Sender<std::thread::ThreadId>);

impl Drop for Watched {
    fn drop(&mut self) {
        _ = self.0.send(std::thread::current().id());
    }
}

/// Its fetches never end. The channel tells when one is dropped.
fn hanging()
-> (BackgroundSlot<u32>, impl Future<Output = ()>, mpsc::Receiver<std::thread::ThreadId>) {
    let (tell, dropped) = mpsc::channel();
    let (slot, task) = Slot::new().in_task(async move |_| {
        let _watched = Watched(tell.clone());
        pending().await
    });
    (slot, task, dropped)
}

#[test]
fn the_fetcher_may_borrow_and_change_its_state_and_need_not_be_send() {
    let (step, mut total) = (Rc::new(Cell::new(10)), 0);
    let (slot, task) = Slot::new().in_task(async |_| {
        total += step.get();
        yield_now().await;
        Ok(Fetched::forever(total))
    });
    let mut task = pin!(task);
    for expected in [10, 20] {
        slot.trigger();
        assert!(!run(task.as_mut()));
        assert_eq!(*slot.peek().unwrap(), expected);
    }
}

#[test]
fn it_can_be_spawned_from_generic_code() {
    trait Issuer<T>: Send + Sync + 'static {
        fn ask(&self, previous: Option<&T>) -> impl Future<Output = T> + Send;
    }
    impl Issuer<u32> for u32 {
        async fn ask(&self, _: Option<&u32>) -> u32 {
            *self
        }
    }
    fn start<T: Send + Sync + 'static>(issuer: impl Issuer<T>) -> BackgroundSlot<T> {
        let (slot, task) = Slot::new().in_task(async move |attempt| {
            Ok(Fetched::forever(issuer.ask(attempt.previous()).await))
        });
        std::thread::spawn(move || pollster::block_on(task));
        slot
    }
    assert_eq!(*start(7).get().unwrap(), 7);
}

#[test]
fn a_fetch_outlives_its_caller() {
    let (slot, task) = Slot::new().in_task(async |_| {
        yield_now().await;
        Ok(Fetched::forever(7))
    });
    let mut task = pin!(task);
    assert!(poll(pin!(slot.get_async())).is_pending() && poll(task.as_mut()).is_pending());
    assert!(!run(task));
    assert_eq!((*slot.peek().unwrap(), slot.status().fetches), (7, 1));
}

#[test]
fn hooks_and_the_old_values_drop_run_in_the_task() {
    let (tell, told) = mpsc::channel();
    let (changed, failed) = (tell.clone(), tell.clone());
    let slot = Slot::new();
    slot.set(Fetched::new(Some(Watched(tell)), ZERO));
    let (slot, task) = slot
        .on_change(move |_| drop(Watched(changed.clone())))
        .on_error(move |_, _| drop(Watched(failed.clone())))
        .in_task(async |attempt| match attempt.previous() {
            Some(Some(_)) => Ok(Fetched::forever(None)),
            _ => Err("down".into()),
        });
    let mut task = Box::pin(task);
    for events in [2, 1] {
        slot.trigger();
        let in_task = std::thread::scope(|scope| {
            scope.spawn(|| (run(task.as_mut()), std::thread::current().id()).1).join().unwrap()
        });
        assert_eq!(told.try_iter().collect::<Vec<_>>(), vec![in_task; events]);
    }
}

#[test]
fn at_abandon_after_the_future_is_dropped_and_the_next_fetch_starts() {
    let clock = ManualClock::new();
    let slot =
        Slot::new().with_policy(Policy::new().abandon_after(MINUTE)).with_clock(clock.clone());
    let ((start, started), (tell, dropped)) = (mpsc::channel(), mpsc::channel());
    let (slot, task) = slot.in_task(async move |_: &Attempt<'_, u32>| {
        let _watched = Watched(tell.clone());
        start.send(())?;
        pending().await
    });
    let task = std::thread::spawn(move || pollster::block_on(task));
    let slot = slot.keep_fresh();
    // More than the threads that may be stuck, since nothing is.
    for round in 1..=10 {
        started.recv_timeout(MINUTE).unwrap();
        clock.advance(MINUTE);
        assert_eq!(dropped.recv_timeout(MINUTE), Ok(task.thread().id()));
        eventually(|| slot.status().failed_fetches == round);
        assert!(matches!(slot.status().last_error, Some(Error::Abandoned)));
        clock.advance(5 * SECOND);
    }
    drop(slot);
    task.join().unwrap();
}

#[test]
fn a_panic_in_the_fetcher_or_a_hook_leaves_the_task_running() {
    let mut fetches = 0;
    let slot = Slot::new().on_change(|_| panic_quietly()).on_error(|_, _| panic_quietly());
    let (slot, task) = slot.in_task(async |_| {
        fetches += 1;
        yield_now().await;
        if fetches == 1 { panic_quietly() } else { Ok(Fetched::forever(fetches)) }
    });
    let mut task = pin!(task);
    for expected in [Err("fetch failed: the fetcher panicked: boom".to_owned()), Ok(2), Ok(3)] {
        slot.invalidate();
        let mut call = pin!(slot.get_async());
        assert!(poll(call.as_mut()).is_pending() && !run(task.as_mut()));
        let answer = pollster::block_on(call).map(|it| *it).map_err(|it| it.to_string());
        assert_eq!(answer, expected);
    }
}

#[test]
fn the_task_ends_at_a_shutdown_and_with_the_last_handle() {
    type Ending = fn(BackgroundSlot<u32>) -> Option<BackgroundSlot<u32>>;
    let endings: [Ending; 2] = [|_| None, |slot| Some(slot).inspect(BackgroundSlot::shutdown)];
    for (end, fetching) in endings.into_iter().flat_map(|end| [(end, false), (end, true)]) {
        let (slot, task, dropped) = hanging();
        let task = waiter(move || pollster::block_on(task));
        drop(slot.clone());
        if fetching {
            slot.trigger();
            eventually(|| slot.status().fetches == 1);
        }
        assert!(!task.is_finished());
        let kept = end(slot);
        task.join().unwrap();
        assert_eq!(dropped.iter().count(), usize::from(fetching));
        assert!(kept.is_none_or(|slot| slot.status().failed_fetches == 0));
    }
}

#[test]
fn dropping_the_task_at_any_await_is_a_shutdown_that_frees_the_value() {
    for polls in 0..3 {
        let (slot, value) = (Slot::new(), Arc::new(()));
        slot.set(Fetched::new(Arc::clone(&value), ZERO));
        let (slot, task) = slot.in_task(async |_| pending().await);
        let (mut task, mut call) =
            (Box::pin(task), Box::pin(slot.get_with_async(Access::new().min_ttl(SECOND))));
        assert!(poll(call.as_mut()).is_pending());
        assert!((0..polls).all(|_| poll(task.as_mut()).is_pending()));
        drop(task);
        assert!(matches!(pollster::block_on(call), Err(Error::Shutdown)));
        assert!(slot.get().is_ok() && !slot.status().refreshing && slot.shutdown_timeout(ZERO));
        drop(slot);
        assert_eq!(Arc::strong_count(&value), 1);
    }
}

#[test]
fn a_hook_that_would_wait_for_its_own_task_is_told_so() {
    let (this, (tell, told)) = (Arc::<OnceLock<BackgroundSlot<u32>>>::default(), mpsc::channel());
    let weak = Arc::downgrade(&this);
    let slot = Slot::new().on_error(move |_, _| {
        tell.send(weak.upgrade().unwrap().get().unwrap().get().map(|it| *it)).unwrap();
    });
    let (slot, task) = slot.in_task(async |attempt: &Attempt<'_, u32>| match attempt.failures() {
        0 => Err("down".into()),
        _ => Ok(Fetched::forever(7)),
    });
    this.get_or_init(|| slot).trigger();
    assert!(!run(pin!(task)));
    assert!(matches!(told.try_iter().collect::<Vec<_>>()[..], [Err(Error::Reentrant)]));
    assert_eq!(*this.get().unwrap().peek().unwrap(), 7);
}

crate::ignored_unless!(target_os = "linux", a_fetch_starts_no_thread, "needs /proc");

#[test]
#[cfg(target_os = "linux")]
fn a_fetch_starts_no_thread() {
    process::alone(|| {
        let before = process::threads();
        let (slot, task) = Slot::new().in_task(async |_| Ok(Fetched::forever(process::threads())));
        slot.trigger();
        assert!(!run(pin!(task)));
        assert_eq!(*slot.peek().unwrap(), before);
    });
}

#[test]
fn on_error_runs_in_the_task_even_if_a_caller_abandons_the_fetch() {
    let (clock, (tell, told)) = (ManualClock::new(), mpsc::channel());
    let slot = Slot::<u32>::new().with_policy(Policy::new().abandon_after(MINUTE));
    let slot = slot.with_clock(clock.clone()).on_error(move |_, in_a_row| _ = tell.send(in_a_row));
    let (slot, task) = slot.in_task(async |_| pending().await);
    let mut task = pin!(task);
    slot.trigger();
    assert!(!run(task.as_mut()));
    clock.advance(MINUTE);
    assert_eq!((slot.status().failed_fetches, told.try_iter().count()), (1, 0));
    assert!(!run(task));
    assert_eq!(told.try_iter().collect::<Vec<_>>(), [1]);
}

#[test]
fn a_task_that_is_dropped_shuts_down_before_it_drops_its_fetch() {
    struct ReadsOnDrop(Arc<OnceLock<BackgroundSlot<u32>>>, mpsc::Sender<bool>);
    impl Drop for ReadsOnDrop {
        fn drop(&mut self) {
            _ = self.1.send(matches!(self.0.get().unwrap().get(), Err(Error::Shutdown)));
        }
    }
    let (this, (tell, told)) = (Arc::<OnceLock<_>>::default(), mpsc::channel());
    let (slot, task) = Slot::new().in_task(async |_| {
        let _reads = ReadsOnDrop(Arc::clone(&this), tell.clone());
        pending().await
    });
    this.get_or_init(|| slot).trigger();
    assert!(!run(pin!(task)));
    assert_eq!(told.try_recv(), Ok(true));
}
