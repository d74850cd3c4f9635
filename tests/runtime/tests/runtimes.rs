//! One set of tests on tokio (both flavours, and with no timer), smol and `futures::executor`.

use std::future::pending;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use freshslot::{Access, Attempt, BoxError, Cache, Error, Fetched, Policy, Slot};
use futures::channel::oneshot;
use futures::executor::{LocalPool, block_on};
use futures::future::{BoxFuture, Either, join, join_all, select};
use futures::task::SpawnExt;
use futures::{FutureExt, StreamExt, poll};
use tokio::runtime::Builder;

const SOON: Duration = Duration::from_millis(20);

/// Runs each future as a task of its own, and gives what they return.
type Runtime = fn(Vec<BoxFuture<'static, u32>>) -> Vec<u32>;

fn on_tokio(builder: &mut Builder, tasks: Vec<BoxFuture<'static, u32>>) -> Vec<u32> {
    let all = async { join_all(tasks.into_iter().map(tokio::spawn)).await };
    builder.build().unwrap().block_on(all).into_iter().map(Result::unwrap).collect()
}

const RUNTIMES: [Runtime; 6] = [
    |tasks| on_tokio(Builder::new_current_thread().enable_time(), tasks),
    |tasks| on_tokio(Builder::new_multi_thread().worker_threads(2).enable_time(), tasks),
    |tasks| on_tokio(&mut Builder::new_current_thread(), tasks),
    |tasks| on_tokio(Builder::new_multi_thread().worker_threads(2), tasks),
    |tasks| smol::block_on(join_all(tasks.into_iter().map(smol::spawn))),
    |tasks| {
        let mut pool = LocalPool::new();
        let spawner = pool.spawner();
        pool.run_until(join_all(tasks.into_iter().map(|it| spawner.spawn_with_handle(it).unwrap())))
    },
];

async fn hang(_: &Attempt<'_, u32>) -> Result<Fetched<u32>, BoxError> {
    pending().await
}

/// A fetch that ends once `callers` calls have begun.
struct Origin {
    fetches: AtomicU32,
    callers: AtomicU32,
    all_have_called: tokio::sync::Semaphore,
}

impl Origin {
    fn new(callers: u32) -> Arc<Self> {
        let all_have_called = tokio::sync::Semaphore::new(0);
        Arc::new(Self { fetches: AtomicU32::new(0), callers: callers.into(), all_have_called })
    }

    fn arrive(&self) {
        if self.callers.fetch_sub(1, SeqCst) == 1 {
            self.all_have_called.close();
        }
    }

    async fn fetch(&self) -> Result<Fetched<u32>, BoxError> {
        let number = self.fetches.fetch_add(1, SeqCst) + 1;
        _ = self.all_have_called.acquire().await;
        Ok(Fetched::forever(number))
    }
}

#[test]
fn six_hundred_cold_tasks_share_one_fetch_in_each_type() {
    for run in RUNTIMES {
        let origins = [(); 4].map(|()| Origin::new(600));
        let [_, _, for_slot, for_cache] = origins.clone();
        let all = Arc::new((
            Slot::new().with_policy(Policy::token()),
            Cache::<String, u32>::new(1),
            Slot::new().in_background(move |_| block_on(for_slot.fetch())),
            Cache::<String, u32>::new(1).in_background(move |_, _| block_on(for_cache.fetch())),
        ));
        let call = |n: usize| {
            let (all, origin) = (Arc::clone(&all), Arc::clone(&origins[n % 4]));
            async move {
                origin.arrive();
                let answer = match n % 4 {
                    0 => all.0.get_async(async |_| origin.fetch().await).await,
                    1 => all.1.get_async("key", async |_| origin.fetch().await).await,
                    2 => all.2.get_async().await,
                    _ => all.3.get_async("key").await,
                };
                *answer.unwrap()
            }
            .boxed()
        };
        assert_eq!(run((0..2400).map(call).collect()), [1; 2400]);
        assert!(origins.iter().all(|origin| origin.fetches.load(SeqCst) == 1));
    }
}

#[test]
fn threads_and_tasks_on_every_runtime_at_once_share_one_fetch() {
    let (slot, origin) = (Arc::new(Slot::new()), Origin::new(11 * RUNTIMES.len() as u32));
    let call = |_| {
        let (slot, origin) = (Arc::clone(&slot), Arc::clone(&origin));
        async move {
            origin.arrive();
            *slot.get_async(async |_| origin.fetch().await).await.unwrap()
        }
        .boxed()
    };
    thread::scope(|scope| {
        for run in RUNTIMES {
            scope.spawn(move || assert_eq!(run((0..10).map(call).collect()), [1; 10]));
            scope.spawn(|| {
                origin.arrive();
                assert_eq!(*slot.get(|_| block_on(origin.fetch())).unwrap(), 1);
            });
        }
    });
    assert_eq!(slot.status().fetches, 1);
}

#[test]
fn timeouts_and_abandon_after_need_no_timer_of_the_runtimes() {
    for run in RUNTIMES {
        let task = async {
            let slot = Slot::new();
            let mut hung = Box::pin(slot.get_async(hang));
            assert!(poll!(&mut hung).is_pending());
            let waited = slot.get_with_async(Access::new().timeout(SOON), hang).await;
            assert!(matches!(waited, Err(Error::Timeout)));

            let slot = Slot::new().with_policy(Policy::new().abandon_after(SOON));
            assert!(matches!(slot.get_async(hang).await, Err(Error::Abandoned)));
            slot.status().consecutive_failures
        };
        assert_eq!(run(vec![task.boxed()]), [1]);
    }
}

#[test]
fn siblings_in_a_join_share_one_fetch() {
    for run in RUNTIMES {
        let task = async {
            let (slot, origin) = (Slot::new(), Origin::new(2));
            let call = async || {
                origin.arrive();
                *slot.get_async(async |_| origin.fetch().await).await.unwrap()
            };
            let (first, second) = join(call(), call()).await;
            first + second
        };
        assert_eq!(run(vec![task.boxed()]), [2]);
    }
}

#[test]
fn a_waiter_takes_over_when_the_refreshers_runtime_shuts_down() {
    for run in RUNTIMES {
        let (slot, (started, has_started)) = (Arc::new(Slot::new()), mpsc::channel());
        let (dying, theirs) = (Builder::new_multi_thread().build().unwrap(), Arc::clone(&slot));
        dying.spawn(async move {
            let fetcher = async |attempt: &Attempt<'_, u32>| {
                started.send(())?;
                hang(attempt).await
            };
            _ = theirs.get_async(fetcher).await;
        });
        has_started.recv().unwrap();
        let waiter = async move {
            let mut call = Box::pin(slot.get_async(async |_| Ok(Fetched::forever(7))));
            assert!(poll!(&mut call).is_pending());
            dying.shutdown_background();
            *call.await.unwrap() + slot.status().consecutive_failures
        };
        assert_eq!(run(vec![waiter.boxed()]), [7]);
    }
}

/// Ten callers arrive, and time out in that order. A fetch ends only if the newest caller runs it,
/// as if no other had enough time left.
#[test]
fn a_dropped_fetch_passes_to_the_newest_caller_and_not_to_the_next_to_time_out() {
    for (index, run) in RUNTIMES.into_iter().enumerate() {
        let (slot, mut timeouts, mut tasks) = (Arc::new(Slot::new()), Vec::new(), Vec::new());
        let (mut arrived, mut has_arrived) = oneshot::channel::<()>();
        arrived.send(()).unwrap();
        let (fetching, mut fetchers) = futures::channel::mpsc::unbounded();
        for id in 0..10 {
            let (slot, fetching, (time_out, timeout)) =
                (Arc::clone(&slot), fetching.clone(), oneshot::channel::<()>());
            let earlier = has_arrived;
            (arrived, has_arrived) = oneshot::channel();
            timeouts.push(Some(time_out));
            let caller = async move {
                earlier.await.unwrap();
                let mut call = Box::pin(slot.get_async(async |attempt| {
                    fetching.unbounded_send(id)?;
                    if id == 9 { Ok(Fetched::forever(9)) } else { hang(attempt).await }
                }));
                assert!(poll!(&mut call).is_pending());
                arrived.send(()).unwrap();
                match select(call, timeout).await {
                    Either::Left((answer, _)) => *answer.unwrap(),
                    Either::Right(_) => 0,
                }
            };
            tasks.push(caller.boxed());
        }
        let time_out_the_fetchers = async move {
            has_arrived.await.unwrap();
            while let Some(id @ 0..9) = fetchers.next().await {
                timeouts[id as usize] = None;
            }
            // Nobody else times out before the value is there.
            std::mem::forget(timeouts);
            0
        };
        tasks.push(time_out_the_fetchers.boxed());
        let answers = run(tasks);
        assert_eq!((answers[0], answers[9]), (0, 9));
        // With two workers, the one that has the newest task can be preempted at any time.
        if !matches!(index, 1 | 3) {
            assert_eq!(slot.status().fetches, 2);
        }
    }
}

#[test]
fn a_panic_in_a_fetcher_reaches_its_own_task_only() {
    let runtime = Builder::new_current_thread().build().unwrap();
    let (slot, (resume, resumed)) = (Arc::new(Slot::new()), oneshot::channel::<()>());
    let theirs = Arc::clone(&slot);
    runtime.block_on(async {
        let panicker = tokio::spawn(async move {
            let call = theirs.get_async(async |_| {
                _ = resumed.await;
                std::panic::resume_unwind(Box::new(()))
            });
            _ = call.await;
        });
        while !slot.status().refreshing {
            tokio::task::yield_now().await;
        }
        let mut waiter = Box::pin(slot.get_async(async |_| Ok(Fetched::forever(7))));
        assert!(poll!(&mut waiter).is_pending());
        drop(resume);
        assert_eq!(*waiter.await.unwrap(), 7);
        assert!(panicker.await.unwrap_err().is_panic());
    });
}

#[test]
fn a_background_slot_warms_up_though_every_caller_times_out_first() {
    let (finish, finished) = mpsc::channel();
    let finished = Mutex::new(finished);
    let slot =
        Slot::new().in_background(move |_| Ok(Fetched::forever(finished.lock().unwrap().recv()?)));
    Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
        for _ in 0..4 {
            assert!(tokio::time::timeout(SOON, slot.get_async()).await.is_err());
        }
        finish.send(7).unwrap();
        assert_eq!((*slot.get_async().await.unwrap(), slot.status().fetches), (7, 1));
    });
}
