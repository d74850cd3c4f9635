//! The four types behind one trait, each holding one value.

use std::sync::Arc;

use freshslot::{
    Access, Attempt, BackgroundSlot, BoxError, Error, Fetched, ManualClock, Policy, Slot, Snapshot,
    Status,
};
#[cfg(feature = "keyed")]
use freshslot::{BackgroundCache, Cache};

pub type Fetcher<T> = Arc<dyn Fn(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError> + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub background: bool,
    pub keyed: bool,
}

pub trait Subject<T>: Send + Sync {
    fn get(&self) -> Result<Snapshot<T>, Error>;
    fn get_with(&self, access: Access) -> Result<Snapshot<T>, Error>;
    fn peek(&self) -> Option<Snapshot<T>>;
    fn status(&self) -> Status;
    fn set(&self, value: Fetched<T>);
    fn expire(&self);
    fn reject(&self, seen: &Snapshot<T>) -> bool;
    fn invalidate(&self);
}

struct With<S, T>(S, Fetcher<T>);

/// Whatever the type, a method is spelled the same but for the key and the fetcher.
macro_rules! subject {
    ($type:ty, key: [$($key:expr)?], fetcher: [$($fetcher:tt)?]) => {
        impl<T: Send + Sync + 'static> Subject<T> for With<$type, T> {
            fn get(&self) -> Result<Snapshot<T>, Error> {
                self.0.get($(&$key,)? $(&*self.$fetcher)?)
            }
            fn get_with(&self, access: Access) -> Result<Snapshot<T>, Error> {
                self.0.get_with($(&$key,)? access, $(&*self.$fetcher)?)
            }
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
        }
    };
}

subject!(Slot<T>, key: [], fetcher: [1]);
subject!(BackgroundSlot<T>, key: [], fetcher: []);
#[cfg(feature = "keyed")]
subject!(Cache<u8, T>, key: [1], fetcher: [1]);
#[cfg(feature = "keyed")]
subject!(BackgroundCache<u8, T>, key: [1], fetcher: []);

impl Kind {
    /// Those that this build has.
    pub fn all() -> impl Iterator<Item = Self> {
        let kinds = (0..4).map(|bits| Self { background: bits & 1 != 0, keyed: bits & 2 != 0 });
        kinds.filter(|kind| !kind.keyed || cfg!(feature = "keyed"))
    }

    /// With no `clock` it goes by the system's.
    pub fn build<T: Send + Sync + 'static>(
        self,
        policy: Policy,
        clock: Option<ManualClock>,
        fetcher: Fetcher<T>,
        on_error: impl Fn(&Error, u32) + Send + Sync + 'static,
    ) -> Box<dyn Subject<T>> {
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
        match self.background {
            true => Box::new(With(slot.in_background(move |at| owned(at)), fetcher)),
            false => Box::new(With(slot, fetcher)),
        }
    }
}
