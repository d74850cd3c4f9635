//! The four types behind one trait, each holding one value.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use freshslot::{
    Access, Attempt, BackgroundSlot, BoxError, Error, Fetched, ManualClock, Policy, Slot, Snapshot,
    Status, TryError,
};
#[cfg(feature = "keyed")]
use freshslot::{BackgroundCache, Cache};

pub type Fetcher<T> = Arc<dyn Fn(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError> + Send + Sync>;

pub type Spawn = fn(Pin<Box<dyn Future<Output = ()> + Send>>);

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub background: bool,
    pub keyed: bool,
    /// It is a background slot whose task this spawns.
    pub task: Option<Spawn>,
}

pub trait AnyType<T>: Send + Sync {
    fn get(&self) -> Result<Snapshot<T>, Error>;
    fn get_with(&self, access: Access) -> Result<Snapshot<T>, Error>;
    /// Polls `get_with_async` at most `polls` times, and then drops it. Without the feature `async`
    /// it is `get_with`.
    fn await_with(&self, access: Access, polls: usize) -> Option<Result<Snapshot<T>, Error>>;
    /// Only a type whose callers fetch has it. The fetcher's error becomes a `String`.
    fn try_get_with(&self, _: Access, _awaits: bool) -> Result<Snapshot<T>, TryError<String>> {
        unreachable!("its callers do not fetch");
    }
    fn peek(&self) -> Option<Snapshot<T>>;
    fn status(&self) -> Status;
    fn set(&self, value: Fetched<T>);
    fn expire(&self);
    fn reject(&self, seen: &Snapshot<T>) -> bool;
    fn invalidate(&self);
    /// Only a slot has these two.
    fn set_if(&self, _seen: &Snapshot<T>, _: Fetched<T>) -> bool {
        unreachable!("it is a cache");
    }
    fn reset(&self) {
        unreachable!("it is a cache");
    }
    /// Only a background type has these two.
    fn shutdown(&self) {
        unreachable!("it has no threads");
    }
    fn shutdown_timeout(&self, _: Duration) -> bool {
        unreachable!("it has no threads");
    }
}

/// Blocks on `future` for at most `polls` polls. The first allocates nothing.
#[cfg(feature = "async")]
fn poll_up_to<F: Future + Send>(polls: usize, future: F) -> Option<F::Output> {
    use std::task::{Context, Poll, Waker};

    let (mut future, mut polled) = (std::pin::pin!(future), 1);
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return Some(output);
    }
    pollster::block_on(std::future::poll_fn(|task| {
        polled += 1;
        if polled > polls { Poll::Ready(None) } else { future.as_mut().poll(task).map(Some) }
    }))
}

/// Is pending once, and wakes its task at once.
#[cfg(feature = "async")]
pub async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(|task| {
        if std::mem::replace(&mut yielded, true) {
            return std::task::Poll::Ready(());
        }
        task.waker().wake_by_ref();
        std::task::Poll::Pending
    })
    .await;
}

struct With<S, T>(S, Fetcher<T>);

macro_rules! typed {
    ([$($key:expr)?]) => {};
    ([$($key:expr)?] $fetcher:tt) => {
        fn try_get_with(&self, access: Access, awaits: bool) -> Result<Snapshot<T>, TryError<String>> {
            let fetch = |attempt: &Attempt<'_, T>| (self.$fetcher)(attempt).map_err(|it| it.to_string());
            match awaits {
                #[cfg(feature = "async")]
                true => poll_up_to(usize::MAX, self.0.try_get_with_async($(&$key,)? access, async |attempt| {
                    yield_now().await;
                    fetch(attempt)
                })).unwrap(),
                _ => self.0.try_get_with($(&$key,)? access, fetch),
            }
        }
    };
}

macro_rules! of_a_slot {
    ([$key:expr]) => {};
    ([]) => {
        fn set_if(&self, seen: &Snapshot<T>, value: Fetched<T>) -> bool {
            self.0.set_if(seen, value)
        }
        fn reset(&self) {
            self.0.reset();
        }
    };
}

/// Whatever the type, a method is spelled the same but for the key and the fetcher.
macro_rules! any_type {
    ($type:ty, key: [$($key:expr)?], fetcher: [$($fetcher:tt)?], threads: [$($threads:tt)?]) => {
        impl<T: Send + Sync + 'static> AnyType<T> for With<$type, T> {
            fn get(&self) -> Result<Snapshot<T>, Error> {
                self.0.get($(&$key,)? $(&*self.$fetcher)?)
            }
            fn get_with(&self, access: Access) -> Result<Snapshot<T>, Error> {
                self.0.get_with($(&$key,)? access, $(&*self.$fetcher)?)
            }
            #[cfg(feature = "async")]
            fn await_with(&self, access: Access, polls: usize) -> Option<Result<Snapshot<T>, Error>> {
                poll_up_to(polls, self.0.get_with_async($(&$key,)? access, $(async |attempt| {
                    yield_now().await;
                    (self.$fetcher)(attempt)
                })?))
            }
            #[cfg(not(feature = "async"))]
            fn await_with(&self, access: Access, _: usize) -> Option<Result<Snapshot<T>, Error>> {
                Some(self.get_with(access))
            }
            typed!([$($key)?] $($fetcher)?);
            of_a_slot!([$($key)?]);
            fn peek(&self) -> Option<Snapshot<T>> {
                self.0.peek($(&$key)?)
            }
            fn status(&self) -> Status {
                self.0.status($(&$key)?)
            }
            fn set(&self, value: Fetched<T>) {
                self.0.set($($key,)? value);
            }
            fn expire(&self) {
                self.0.expire($(&$key)?);
            }
            fn reject(&self, seen: &Snapshot<T>) -> bool {
                self.0.reject($(&$key,)? seen)
            }
            fn invalidate(&self) {
                self.0.invalidate($(&$key)?);
            }
            $(fn shutdown(&self) {
                self.$threads.shutdown();
            }
            fn shutdown_timeout(&self, timeout: Duration) -> bool {
                self.$threads.shutdown_timeout(timeout)
            })?
        }
    };
}

any_type!(Slot<T>, key: [], fetcher: [1], threads: []);
any_type!(BackgroundSlot<T>, key: [], fetcher: [], threads: [0]);
#[cfg(feature = "keyed")]
any_type!(Cache<u8, T>, key: [1], fetcher: [1], threads: []);
#[cfg(feature = "keyed")]
any_type!(BackgroundCache<u8, T>, key: [1], fetcher: [], threads: [0]);

impl Kind {
    pub const SLOT: Self = Self { background: false, keyed: false, task: None };

    pub fn in_task(spawn: Spawn) -> Self {
        Self { background: true, keyed: false, task: Some(spawn) }
    }

    /// Those that this build has. The task has a thread to itself.
    pub fn all() -> impl Iterator<Item = Self> {
        let kinds = (0..4).map(|bits| Self {
            background: bits & 1 != 0,
            keyed: bits & 2 != 0,
            ..Self::SLOT
        });
        let task = Self::in_task(|task| _ = std::thread::spawn(|| pollster::block_on(task)));
        let kinds = kinds.filter(|kind| !kind.keyed || cfg!(feature = "keyed"));
        kinds.chain(cfg!(feature = "async").then_some(task))
    }

    /// For a test that a task cannot join, since its fetcher blocks the task or it forks.
    pub fn all_but_the_task() -> impl Iterator<Item = Self> {
        Self::all().filter(|kind| kind.task.is_none())
    }

    /// With no `clock` it goes by the system's.
    pub fn build<T: Send + Sync + 'static>(
        self,
        policy: Policy,
        clock: Option<ManualClock>,
        fetcher: Fetcher<T>,
        on_error: impl Fn(&Error, u32) + Send + Sync + 'static,
    ) -> Box<dyn AnyType<T>> {
        self.build_with_fallback(policy, clock, None, fetcher, on_error)
    }

    /// Only a slot can have a `fallback`.
    pub fn build_with_fallback<T: Send + Sync + 'static>(
        self,
        policy: Policy,
        clock: Option<ManualClock>,
        fallback: Option<fn() -> T>,
        fetcher: Fetcher<T>,
        on_error: impl Fn(&Error, u32) + Send + Sync + 'static,
    ) -> Box<dyn AnyType<T>> {
        assert!(!self.keyed || fallback.is_none());
        let owned = Arc::clone(&fetcher);
        #[cfg(feature = "keyed")]
        if self.keyed {
            let cache = Cache::new(10).with_policy(policy).on_error(move |_, e, n| on_error(e, n));
            let cache = clock.into_iter().fold(cache, Cache::with_clock);
            return match self.background {
                true => Box::new(With(cache.in_background(move |_, at| owned(at)), fetcher)),
                false => Box::new(With(cache, fetcher)),
            };
        }
        let slot = Slot::new().with_policy(policy).on_error(on_error);
        let slot = clock.into_iter().fold(slot, Slot::with_clock);
        let slot = fallback.into_iter().fold(slot, Slot::with_fallback);
        #[cfg(feature = "async")]
        if let Some(spawn) = self.task {
            let (slot, task) = slot.in_task(async move |attempt| {
                yield_now().await;
                owned(attempt)
            });
            spawn(Box::pin(task));
            return Box::new(With(slot, fetcher));
        }
        match self.background {
            true => Box::new(With(slot.in_background(move |at| owned(at)), fetcher)),
            false => Box::new(With(slot, fetcher)),
        }
    }
}
