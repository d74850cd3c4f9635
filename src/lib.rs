//! A value that expires. One thread refreshes it while the others read it without a lock.

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]
// The state machine carries a little for each optional layer. The build with all of them is the
// one that finds dead code.
#![cfg_attr(not(all(feature = "keyed", feature = "shared")), allow(dead_code, unused_imports))]

mod access;
mod attempt;
mod background;
mod backoff;
#[cfg(feature = "keyed")]
mod cache;
mod clock;
mod error;
mod fetched;
#[cfg(feature = "shared")]
mod layer;
mod machine;
mod policy;
mod reader;
mod slot;
mod snapshot;
mod status;
#[cfg_attr(freshslot_loom, path = "../loom-tests/stand_in/sync.rs")]
mod sync;
mod time;
mod util;

pub use access::{Access, Action, Rule};
pub use attempt::Attempt;
pub use background::{BackgroundReader, BackgroundSlot};
pub use backoff::Backoff;
pub use clock::ManualClock;
pub use error::{BoxError, Error, FetchError};
pub use fetched::Fetched;
pub use policy::Policy;
pub use reader::Reader;
pub use slot::Slot;
pub use snapshot::Snapshot;
pub use status::Status;

#[cfg(feature = "keyed")]
pub use {
    cache::{BackgroundCache, Cache},
    machine::EvictionCause,
};

#[cfg(feature = "json")]
pub use layer::Json;
#[cfg(feature = "shared")]
pub use layer::{Codec, Layer, MemoryStore, Store};
#[cfg(feature = "redis")]
pub use layer::{OpenError, RedisStore};
