//! The set of nodes, by key, with lock-free lookups. The loom build swaps this file for
//! `loom-tests/stand_in/map.rs`.

use std::borrow::Borrow;
use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::mem::ManuallyDrop;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;

use foldhash::SharedSeed;
use foldhash::fast::SeedableRandomState;
use papaya::{Equivalent, Guard, HashMap, ResizeMode};

use super::node::Node;
use crate::util::random;

/// papaya frees a removed node some time later, so a node's value is taken out first.
pub(super) struct Map<K, V>(HashMap<Stored<K, V>, (), SeedableRandomState>);

thread_local! {
    /// papaya's guard panics once its thread-local state is gone, which a user's thread-local
    /// destructor can outlive. This is registered just before that state, and so dies next to it.
    static ALIVE: Alive = const { Alive { inserts: Cell::new(0) } };
}

struct Alive {
    inserts: Cell<u32>,
}

impl Alive {
    /// The period is prime, so that a thread which fills maps in turn comes to each.
    fn is_time_to_flush(&self) -> bool {
        self.inserts.replace((self.inserts.get() + 1) % 251) == 250
    }
}

impl Drop for Alive {
    fn drop(&mut self) {}
}

impl<K, V> Map<K, V> {
    pub fn new() -> Self {
        let hasher = SeedableRandomState::with_seed(random(), SharedSeed::global_random());
        // An incremental resize that is left half done makes every lookup probe two tables.
        Self(HashMap::builder().hasher(hasher).resize_mode(ResizeMode::Blocking).build())
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Map<K, V> {
    /// Reads the key's node in place. It finds nothing while the thread exits.
    #[inline(always)]
    pub fn glance<Q, R>(&self, key: &Q, read: impl FnOnce(&Node<K, V>) -> Option<R>) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        ALIVE.try_with(|_| ()).ok()?;
        let guard = self.0.guard();
        // With nothing to drop if unpinning unwinds, the result stays in registers.
        let found = ManuallyDrop::new(read(&self.0.get_key_value(&ByKey(key), &guard)?.0.0)?);
        drop(guard);
        Some(ManuallyDrop::into_inner(found))
    }

    pub fn find<Q, R>(&self, key: &Q, read: impl FnOnce(&Arc<Node<K, V>>) -> Option<R>) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        match ALIVE.try_with(|_| ()) {
            Ok(()) => read(&self.0.pin().get_key_value(&ByKey(key))?.0.0),
            // An owned guard is slower, and needs no thread-local state to read.
            Err(_) => read(&self.0.pin_owned().get_key_value(&ByKey(key))?.0.0),
        }
    }

    /// Adds `node`, unless its key has one.
    pub fn insert(&self, node: &Arc<Node<K, V>>) -> bool {
        // papaya frees an outgrown table only among a batch of removals, which may never come.
        if ALIVE.try_with(Alive::is_time_to_flush) == Ok(true) {
            self.0.guard().flush();
        }
        on_live_thread(|| self.0.pin().try_insert(Stored(Arc::clone(node)), ()).is_ok())
    }

    /// Removes this very node, and never a later one for its key.
    pub fn remove(&self, node: &Node<K, V>) {
        on_live_thread(|| _ = self.0.pin().remove(&ByIdentity(node)));
    }

    pub fn nodes(&self) -> Vec<Arc<Node<K, V>>> {
        on_live_thread(|| self.0.pin().keys().map(|stored| Arc::clone(&stored.0)).collect())
    }
}

/// Runs `work` here or, if this thread is exiting, on another. No guard can write without state.
fn on_live_thread<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    match ALIVE.try_with(|_| ()) {
        Ok(()) => work(),
        Err(_) => {
            thread::scope(|scope| scope.spawn(work).join().unwrap_or_else(|p| resume_unwind(p)))
        }
    }
}

/// The key lives in the node, so it is stored once and needs no `Clone`.
struct Stored<K, V>(Arc<Node<K, V>>);

impl<K: Hash, V> Hash for Stored<K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.key.hash(state);
    }
}

impl<K: Eq, V> PartialEq for Stored<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.0.key == other.0.key
    }
}

impl<K: Eq, V> Eq for Stored<K, V> {}

#[derive(Hash)]
struct ByKey<'a, Q: ?Sized>(&'a Q);

impl<K: Borrow<Q>, V, Q: Eq + ?Sized> Equivalent<Stored<K, V>> for ByKey<'_, Q> {
    #[inline]
    fn equivalent(&self, stored: &Stored<K, V>) -> bool {
        stored.0.key.borrow() == self.0
    }
}

struct ByIdentity<'a, K, V>(&'a Node<K, V>);

impl<K: Hash, V> Hash for ByIdentity<'_, K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.key.hash(state);
    }
}

impl<K, V> Equivalent<Stored<K, V>> for ByIdentity<'_, K, V> {
    fn equivalent(&self, stored: &Stored<K, V>) -> bool {
        std::ptr::eq(self.0, &*stored.0)
    }
}
