// The loom package shares this file, and has no doctests even when `--doc` asks for them.
#![cfg_attr(all(doctest, freshslot_loom), cfg(any()))]
//! A value that expires. One thread refreshes it while the others read it without a lock.
//!
//! ```
//! use freshslot::{Fetched, Policy, Slot};
//! use std::time::Duration;
//!
//! static TOKEN: Slot<String> = Slot::new().with_policy(Policy::token());
//!
//! let token = TOKEN.get(|_| {
//!     let (token, expires_in) = ("secret".to_owned(), 3600); // ask the issuer
//!     Ok(Fetched::new(token, Duration::from_secs(expires_in)))
//! })?;
//! assert_eq!(token.as_str(), "secret");
//! # Ok::<(), freshslot::Error>(())
//! ```
//!
//! [`Slot::get`] takes a fetcher, which returns a [`Fetched`] value, and gives a [`Snapshot`]. A
//! [`Policy`] says when to refresh and what follows a failure, and an [`Access`] what one call
//! needs. [`Slot::try_get_with`] keeps your own error type. Test with a [`ManualClock`].
//!
//! |           | the caller fetches | a thread or task fetches    |
//! | --------- | ------------------ | --------------------------- |
//! | one value | [`Slot`]           | [`BackgroundSlot`]          |
//! | by key    | `Cache`            | `BackgroundCache`           |
//!
//! A hit is one `ArcSwap` load and one read of a cheap clock, and writes nothing that threads
//! share. A blocking fetcher is never interrupted, so give its I/O a timeout.
//!
//! # Promises
//!
//! They hold for each slot, and for each key of a cache.
//!
//! 1. At most one fetcher runs at a time, unless you set [`Policy::abandon_after`]. Each fetch
//!    happens after the one before.
//! 2. While a usable value is held, a reader that is not the refresher takes no lock, does not
//!    wait and, past its thread's first call, does not allocate.
//! 3. With nothing usable, callers sleep on one fetch and share its value or its error.
//! 4. A thread never sees an older value after a newer one. Once a call that stored a value has
//!    returned, every later read sees that value or a newer one.
//! 5. A call that starts after a deadline never treats the value as before it. Time in suspend
//!    counts, and a backward step of the wall clock delays expiry by less than a second. No
//!    duration is too short or too long. A value that expired during its fetch goes only to the
//!    calls that began before it expired, which would otherwise fetch without end.
//! 6. A panic in a fetcher, a hook or a `Drop` wedges nothing.
//! 7. A fetcher that reads its own slot gets the usable value or [`Error::Reentrant`].
//! 8. No `Debug` output or log line shows a value. [`Error`] says what a fetcher's error may show.
//! 9. An old value is dropped once its last [`Snapshot`] or [`Reader`] lets go.
//!
//! # Features
//!
//! | feature | gives |
//! | --- | --- |
//! | `log` (default) | a warning for each failure that a stale value hides, and from the third in a row an error |
//! | `async` | `get_async` and its kin, and `Slot::in_task`, on any runtime |
//! | `tracing` | a span around each fetch, and the log lines as events |
//! | `metrics` | counters of fetches, waits, evictions and store errors, by the crate `metrics` 0.25 |
//! | `keyed` | `Cache` and `BackgroundCache` |
//! | `shared` | `Layer`, a second level that processes share, with `Codec` and `MemoryStore` |
//! | `json` | the `Json` codec |
//! | `file` | `FileStore`, which needs no server |
//! | `redis` | `RedisStore` |
//! | `redis-cluster`, `redis-sentinel` | `RedisStore::cluster`, `RedisStore::sentinel` |
//! | `redis-tls` | `rediss://` URLs |

// On docs.rs, each item says which feature it needs.
#![cfg_attr(docsrs, feature(doc_cfg))]
#![deny(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations)]

mod access;
mod attempt;
mod backoff;
#[cfg(feature = "keyed")]
mod cache;
mod core;
mod driver;
mod error;
mod fetched;
#[cfg(feature = "shared")]
mod layer;
mod policy;
mod slot;
mod snapshot;
mod status;
mod sys;

pub use access::{Access, Action, Rule};
pub use attempt::Attempt;
pub use backoff::Backoff;
pub use error::{BoxError, Error, FetchError, TryError};
pub use fetched::Fetched;
pub use policy::Policy;
pub use slot::Slot;
pub use slot::background::{BackgroundReader, BackgroundSlot};
pub use slot::reader::Reader;
pub use snapshot::Snapshot;
pub use status::Status;
pub use sys::clock::ManualClock;

#[cfg(feature = "keyed")]
pub use cache::{BackgroundCache, Cache, Eviction, EvictionCause};

#[cfg(feature = "file")]
pub use layer::FileStore;
#[cfg(feature = "json")]
pub use layer::Json;
#[cfg(feature = "shared")]
pub use layer::{Codec, Layer, MemoryStore, Store, StoreError};
#[cfg(feature = "redis")]
pub use layer::{OpenError, RedisStore};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
