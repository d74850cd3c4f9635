//! A slot for each key, bounded by weight.
//!
//! A hit finds its key's [`node`] in the [`table`], reads the node's entry, and notes the use for
//! the [`eviction`] order. Any other call does a [`search`] for a [`guard`], which makes the key
//! [`active`]: it gets the core's state, and keeps that for as long as the state holds anything
//! worth remembering, such as a count of failures. When the guard is dropped, the [`index`] counts
//! the key's value and asks the eviction order what must go, and [`removal`] does that once the
//! lock is released.
//!
//! Start with [`key_state`], which has the invariants.

mod active;
mod background;
mod builder;
mod by_id;
mod control;
mod eviction;
mod guard;
mod index;
mod key_state;
mod keys;
mod loader;
mod lookup;
mod node;
mod read;
mod removal;
mod search;
mod table;
mod values;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use foldhash::SharedSeed;

pub use self::background::BackgroundCache;
use self::eviction::Uses;
pub use self::eviction::{Eviction, EvictionCause};
use self::index::Index;
use self::node::Node;
use self::table::TableReader;
use crate::Error;
use crate::core::layer_support::LastInvalidation;
use crate::core::settings::Settings;
use crate::sys::pool::Pool;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::Span;

type Weigher<K, V> = Box<dyn Fn(&K, &V) -> u64 + Send + Sync>;
type EvictHook<K, V> = Box<dyn Fn(&K, &V, EvictionCause) + Send + Sync>;
type KeyErrorHook<K> = Box<dyn Fn(&K, &Error, u32) + Send + Sync>;

/// A [`Slot`](crate::Slot) for each key, within a capacity. Needs the feature `keyed`.
///
/// Each key expires, refreshes and backs off by itself, and no key waits for another's fetch. When
/// the cache is full, the least recently used values leave first, unless you choose
/// [another order](Self::with_eviction). The capacity counts values, or their total weight if you
/// give the cache a [weigher](Self::with_weigher). The cache can be over its capacity while a call
/// is storing a value, and is within it again once such calls have returned.
///
/// A cache has no `with_fallback`, `on_change`, `set_if` or `reset`. To reload a key, pass
/// [`Access::reload`](crate::Access::reload) to [`get_with`](Self::get_with).
///
/// ```
/// use freshslot::{Cache, Fetched};
/// use std::time::Duration;
///
/// let names: Cache<String, String> = Cache::new(2);
/// for id in ["1", "2", "1", "3"] {
///     names.get(id, |_| Ok(Fetched::new(format!("user {id}"), Duration::from_secs(60))))?;
/// }
/// assert_eq!(*names.peek("1").unwrap(), "user 1");
/// assert!(names.peek("2").is_none());
/// assert_eq!(names.len(), 2);
/// # Ok::<(), freshslot::Error>(())
/// ```
///
/// # Speed
///
/// A hit takes no lock and allocates nothing, but it costs more than a slot's. It hashes the key,
/// looks it up, and may write one word of shared memory to record the use. A miss takes a
/// microsecond or two besides the fetch, and more in a process that has had many threads at once.
///
/// # Memory
///
/// A key and a value of eight bytes each take about 150 bytes. A key takes about 410 bytes more
/// while the cache has something else to remember about it:
///
/// - A key whose fetch has ever failed keeps its counters until it leaves the cache, even if it
///   has recovered. While it is failing, it also keeps its last error.
/// - Under a [`min_interval`](crate::Policy::min_interval), a key that was refreshed early or
///   whose value was rejected keeps the time at which the interval ends. A hit does not free that
///   memory, so a key that is always refreshed early always has it.
///
/// A key with no value takes none of the capacity. The cache still remembers such a key if it is
/// failing or within its `min_interval`, so that its backoff and its [`Status`](crate::Status) are
/// not lost. It remembers the 1,024 that were used most recently, or as many as its capacity if
/// that is more and there is no weigher.
///
/// A cache that loses most of its keys gives their memory back. It keeps up to 0.6 MB of table,
/// and up to a few kilobytes beside each key that is left.
pub struct Cache<K, V> {
    table: TableReader<Node<K, V>>,
    /// For hashing keys. A `BuildHasher` would put them behind a pointer, which a hit must wait
    /// for.
    seeds: (u64, SharedSeed),
    uses: Uses,
    settings: Settings,
    index: Box<CachePadded<Mutex<Index<K, V>>>>,
    last_invalidation: LastInvalidation,
    keep_unusable: Span,
    weigher: Option<Weigher<K, V>>,
    on_evict: Option<EvictHook<K, V>>,
    on_error: Option<KeyErrorHook<K>>,
    /// The pool of the background cache that this one has become.
    pool: Option<Arc<Pool>>,
}

impl<K, V> Cache<K, V> {
    /// How many keys there are, with or without a value. For the models.
    #[allow(dead_code, reason = "only the build that loom checks calls it")]
    pub(crate) fn keys(&self) -> usize {
        self.table.with(|table| table.ids().count())
    }
}

impl<K, V> fmt::Debug for Cache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let capacity = lock(&self.index).capacity;
        f.debug_struct("Cache")
            .field("name", &self.settings.name::<V>())
            .field("len", &self.len())
            .field("weight", &self.weight())
            .field("capacity", &capacity)
            .finish_non_exhaustive()
    }
}

// A panic in user code never leaves a cache half changed.
impl<K: RefUnwindSafe, V: RefUnwindSafe> UnwindSafe for Cache<K, V> {}
impl<K: RefUnwindSafe, V: RefUnwindSafe> RefUnwindSafe for Cache<K, V> {}
