//! The public API's promises. Most tests run through all four types, by way of `support::Fixture`.

mod access;
mod background;
#[cfg(feature = "keyed")]
mod background_cache;
mod backoff;
#[cfg(feature = "keyed")]
mod cache;
#[cfg(feature = "keyed")]
mod cache_expiry;
#[cfg(feature = "keyed")]
mod cache_frequency;
#[cfg(feature = "keyed")]
mod cache_keys;
#[cfg(feature = "keyed")]
mod cache_model;
mod change_hook;
mod control;
mod cost;
mod discard;
mod failure;
mod fallback;
#[cfg(target_os = "linux")]
mod fork;
#[cfg(feature = "async")]
mod handover;
mod health;
mod in_flight;
#[cfg(feature = "async")]
mod in_task;
#[cfg(feature = "json")]
mod layer;
mod life;
mod logs;
mod model;
mod panics;
#[cfg(target_os = "linux")]
mod process;
mod reload;
mod set;
mod shutdown;
mod support;
#[cfg(feature = "async")]
mod tasks;
mod time;
mod traits;
mod typed;
mod waiting;

ignored_unless!(target_os = "linux", fork, "needs `fork` and /proc");
ignored_unless!(target_os = "linux", process, "needs `fork` and /proc");

/// Shows a test or a module as ignored on the targets for which it cannot be compiled.
macro_rules! ignored_unless {
    ($target:meta, $name:ident, $why:literal) => {
        #[test]
        #[cfg(not($target))]
        #[ignore = $why]
        fn $name() {
            panic!($why);
        }
    };
}
use ignored_unless;
