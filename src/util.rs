//! Locking, logging and randomness, each in the one form that the crate uses.

use std::hash::{BuildHasher, RandomState};
use std::sync::PoisonError;

use rand::TryRng;
use rand::rngs::SysRng;

use crate::sync::{Mutex, MutexGuard};

/// Locks `mutex`. Poison carries no news here: nothing that can unwind runs under these locks.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Logs at the named level, if the `log` feature is on. A logger is user code: hold no lock.
macro_rules! report {
    ($level:ident, $($message:tt)+) => {{
        #[cfg(feature = "log")]
        log::log!(target: "freshslot", log::Level::$level, $($message)+);
        #[cfg(not(feature = "log"))]
        let _ = (stringify!($level), format_args!($($message)+));
    }};
}
pub(crate) use report;

/// Random bits from the OS. A thread-local generator would panic while its thread exits, and
/// would give forked workers the same jitter.
pub(crate) fn random() -> u64 {
    SysRng.try_next_u64().unwrap_or_else(|_| RandomState::new().hash_one(()))
}

/// A uniform draw from `0.0..1.0`.
pub(crate) fn random_fraction() -> f64 {
    (random() >> 11) as f64 / (1u64 << 53) as f64
}
