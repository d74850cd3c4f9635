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
//! You give [`Slot::get`] a *fetcher*: a function that produces the value and says, in a
//! [`Fetched`], how long it is good for. The slot calls the fetcher only when it has to, and gives
//! you a [`Snapshot`], which dereferences to the value.
//!
//! | to do this | use |
//! | --- | --- |
//! | read the value | [`Slot::get`], or [`Slot::try_get_with`] to keep your own error type |
//! | choose when to refresh, and what follows a failure | a [`Policy`] |
//! | run on a default if the fetch fails | [`Slot::with_fallback`] |
//! | fetch now, as on SIGHUP | [`Slot::reload`] |
//! | report a token that got a 401 | [`Slot::reject`] |
//! | store a value that was pushed to you | [`Slot::set`], or [`Slot::set_if`] for a patch |
//! | ask for a fresher value in one call | an [`Access`] |
//! | fill a health page | [`Slot::status`] |
//! | test | a [`ManualClock`], and [`Slot::reset`] for a `static` |
//!
//! There are four types, and they all follow the same rules.
//!
//! |           | the caller fetches | a thread or task fetches    |
//! | --------- | ------------------ | --------------------------- |
//! | one value | [`Slot`]           | [`BackgroundSlot`]          |
//! | by key    | `Cache`            | `BackgroundCache`           |
//!
//! A *hit* is a read that has nothing to do but take the value. In a slot it costs one `ArcSwap`
//! load and one read of a cheap clock, and it writes nothing that threads share. A blocking fetcher
//! is never interrupted, so give its I/O a timeout.
//!
//! # Promises
//!
//! They hold for each slot, and for each key of a cache. A value is *usable* for as long as the
//! [`Policy`] allows it to be served, which may be after it has expired.
//!
//! 1. At most one fetcher runs at a time, unless you set [`Policy::abandon_after`]. Each fetch sees
//!    the memory effects of the one before.
//! 2. While a usable value is held, only the call that refreshes it takes a lock. The other reads
//!    do not wait and, after their thread's first call, do not allocate.
//! 3. When nothing usable is held, callers sleep until one fetch ends, and share its value or its
//!    error.
//! 4. A thread never sees an older value after a newer one. Once a call that stored a value has
//!    returned, every later read sees that value or a newer one.
//! 5. Deadlines are exact: a call that starts after a value has expired treats it as expired. Time
//!    that the machine spends suspended counts, and a backward step of the wall clock delays expiry
//!    by less than a second. No duration is too short or too long. If a value expires before its
//!    own fetch has ended, the calls that began before it expired still get it, since they could
//!    otherwise fetch without end. Later calls treat it as the expired value that it is.
//! 6. The slot goes on working after a panic in a fetcher, a hook or a `Drop`. As anywhere in Rust,
//!    a `Drop` that panics during another panic aborts the process.
//! 7. A fetcher that reads its own slot gets the usable value or [`Error::Reentrant`].
//! 8. No `Debug` output or log line shows a value. [`Error`] says what a fetcher's error may show.
//! 9. A value that has been replaced is dropped as soon as no [`Snapshot`] or [`Reader`] holds it.
//!
//! # Features
//!
//! | feature | gives |
//! | --- | --- |
//! | `log` (default) | a warning for each failure that a stale value hides, and from the third in a row an error |
//! | `async` | `get_async`, the other async reads, and `Slot::in_task`, on any runtime |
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
