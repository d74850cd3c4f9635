//! A read that was not a hit.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use super::Cache;
use super::guard::{Guard, Purpose};
use super::node::Node;
use crate::core::entry::Entry;
use crate::core::event::Event;
use crate::core::layer_support::LastInvalidation;
use crate::core::settings::Settings;
use crate::core::{Inner, Owner};
use crate::sys::pool::Shutdown;
use crate::sys::sync::{ArcSwapOption, Mutex, SlimArc};
use crate::sys::time::Span;

/// The owner of a key for a read that was not a hit. It takes a guard only when the core asks for
/// the key's lock, so a reader that loses the race to refresh takes no lock at all.
///
/// Drop it before returning the read's answer. That runs hooks and destructors, and a panic after
/// the return would leak the answer.
pub(super) struct Lookup<'a, K, V, Q: ?Sized> {
    cache: &'a Cache<K, V>,
    hash: u32,
    key: &'a Q,
    /// Declared before the guard, so that a key which leaves with it is dropped then.
    found: Option<SlimArc<Node<K, V>>>,
    guard: OnceLock<Guard<'a, K, V>>,
}

impl<'a, K, V, Q> Lookup<'a, K, V, Q>
where
    K: Hash + Eq + Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    pub fn new(cache: &'a Cache<K, V>, key: &'a Q) -> Self {
        let hash = cache.hash(key);
        let found = cache.find_after_miss(hash, key);
        Self { cache, hash, key, found, guard: OnceLock::new() }
    }

    /// If the node that was found has left by now, this is another. The core sees that as any
    /// other change of the value between its first look and its lock.
    pub fn guard(&self) -> &Guard<'a, K, V> {
        self.guard.get_or_init(|| {
            let Self { cache, hash, key, .. } = *self;
            let guard = self.found.as_ref().and_then(|_| cache.guard(key, Purpose::Use));
            let guard = guard.unwrap_or_else(|| cache.guard_or_insert(hash, key.to_owned()));
            if cache.keep_unusable != Span::MAX {
                guard.evict_if_dead();
            }
            guard
        })
    }
}

impl<K, V, Q> Owner<V> for Lookup<'_, K, V, Q>
where
    K: Hash + Eq + Borrow<Q>,
    Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
{
    fn settings(&self) -> &Settings {
        &self.cache.settings
    }

    fn entry(&self) -> Option<&ArcSwapOption<Entry<V>>> {
        match (self.guard.get(), &self.found) {
            (None, Some(node)) => Some(&node.entry),
            _ => self.guard().entry(),
        }
    }

    fn swap_entry(&self, new: Option<Arc<Entry<V>>>) -> Option<Arc<Entry<V>>> {
        self.guard().swap_entry(new)
    }

    fn inner(&self) -> &Mutex<Inner<V>> {
        self.guard().inner()
    }

    fn shutdown(&self) -> Shutdown {
        self.guard().shutdown()
    }

    fn last_invalidation(&self) -> Option<&LastInvalidation> {
        Some(&self.cache.last_invalidation)
    }

    fn weigh(&self, value: &V) -> u64 {
        self.guard().weigh(value)
    }

    fn on_event(&self, event: &Event<V>) {
        self.guard().on_event(event);
    }
}
