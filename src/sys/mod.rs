//! All that knows the operating system, the target or loom. It knows nothing of slots.
//!
//! The process has one [`timer`], which is used through an [`alarm`]. Every other thread belongs to
//! a [`pool`]. State that refers to threads is kept [for each process](process::PerProcess), so a
//! forked child starts with none of it.
//!
//! `wasm32-unknown-unknown` has no threads. There an alarm is a timer of the JavaScript host's, and
//! a pool fails each job.

#[cfg(target_os = "wasi")]
compile_error!("freshslot does not support WASI; for WebAssembly, use `wasm32-unknown-unknown`");
#[cfg(not(target_has_atomic = "64"))]
compile_error!("freshslot needs 64-bit atomics, which this target does not have");

#[cfg_attr(freshslot_loom, path = "../../loom-tests/stand_in/alarm.rs")]
#[cfg_attr(all(target_family = "wasm", target_os = "unknown"), path = "host_alarm.rs")]
pub(crate) mod alarm;
pub(crate) mod clock;
#[cfg(feature = "redis-tls")]
pub(crate) mod crypto;
#[cfg(feature = "file")]
pub(crate) mod fs;
#[cfg(all(target_family = "wasm", target_os = "unknown"))]
mod host;
pub(crate) mod panics;
pub(crate) mod pool;
#[cfg_attr(freshslot_loom, path = "../../loom-tests/stand_in/primitives.rs")]
mod primitives;
pub(crate) mod process;
pub(crate) mod random;
#[cfg(test)]
pub(crate) mod simulated;
pub(crate) mod sync;
pub(crate) mod time;
#[cfg(not(all(target_family = "wasm", target_os = "unknown")))]
mod timer;

/// Whether a thread can be started, and a call can sleep. If not, nothing else runs while a call
/// does, so what it would wait for could never happen.
pub(crate) const HAS_THREADS: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));

/// Whether this is the build that loom checks. Its runs must be small, and repeat exactly.
#[cfg(feature = "keyed")]
pub(crate) const UNDER_LOOM: bool = cfg!(freshslot_loom);
