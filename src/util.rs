//! Locking, panics and randomness, each in the one form that the crate uses.

use std::any::Any;
use std::hash::{BuildHasher, RandomState};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::PoisonError;

use rand::TryRng;
use rand::rngs::SysRng;

use crate::sync::{Mutex, MutexGuard};

/// Locks `mutex`. Poison carries no news here: nothing that can unwind runs under these locks.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps the first panic in a series of calls to user code, so that the rest still run.
#[derive(Default)]
pub(crate) struct Panics(Option<Box<dyn Any + Send>>);

impl Panics {
    #[inline]
    pub fn catch(&mut self, code: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(code)) {
            self.0.get_or_insert(panic);
        }
    }

    /// Passes it on, unless the thread is unwinding already.
    #[inline]
    pub fn resume(self) {
        if let Some(panic) = self.0.filter(|_| !std::thread::panicking()) {
            resume_unwind(panic);
        }
    }
}

/// Random bits from the OS. A thread-local generator would panic while its thread exits, and
/// would give forked workers the same jitter.
pub(crate) fn random() -> u64 {
    SysRng.try_next_u64().unwrap_or_else(|_| RandomState::new().hash_one(()))
}

/// A uniform draw from `0.0..1.0`.
pub(crate) fn random_fraction() -> f64 {
    (random() >> 11) as f64 / (1u64 << 53) as f64
}
