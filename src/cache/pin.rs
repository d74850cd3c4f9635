//! A call's hold on one key. It hosts the key's machine, and settles the books when it ends.

use std::borrow::Borrow;
use std::hash::Hash;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};

use super::books::{Books, Sweep};
use super::node::Node;
use super::{Cache, EvictionCause};
use crate::clock::Clock;
use crate::core::{Inner, Owner, Shutdown};
use crate::entry::Entry;
use crate::event::{Event, Removal};
use crate::observe;
use crate::settings::Settings;
use crate::sync::{ArcSwapOption, Mutex};
use crate::time::Time;
use crate::util::{Panics, lock};

pub(super) type Pin<'a, K, V> = PinOf<K, V, &'a Cache<K, V>>;

pub(super) struct PinOf<K: Hash + Eq + Send + Sync, V: Send + Sync, C: Deref<Target = Cache<K, V>>>
{
    pub cache: C,
    /// What to call a value that is invalidated through it.
    pub invalidated: EvictionCause,
    pub node: Arc<Node<K, V>>,
    /// The machine's lock was taken, so the books may be out of date.
    locked: AtomicBool,
    /// The call counts as a use of the key.
    uses: bool,
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Cache<K, V> {
    /// Pins `node`, unless it has been retired.
    pub(super) fn pin_node(&self, node: &Arc<Node<K, V>>) -> Option<Pin<'_, K, V>> {
        node.pin().then(|| Pin::new(self, Arc::clone(node)))
    }

    pub(super) fn pin<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<Pin<'_, K, V>>
    where
        K: Borrow<Q>,
    {
        self.map.find(key, |node| self.pin_node(node))
    }

    /// Pins the node of `key` for a use, and makes one if there is none.
    pub(super) fn pin_for_use<Q>(&self, key: &Q) -> Pin<'_, K, V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.pin(key).unwrap_or_else(|| self.pin_or_insert(key.to_owned())).for_use()
    }

    pub(super) fn pin_or_insert(&self, key: K) -> Pin<'_, K, V> {
        let new = Arc::new(Node::new(key));
        while !self.map.insert(&new) {
            if let Some(other) = self.map.find(&new.key, |node| Some(Arc::clone(node))) {
                match self.pin_node(&other) {
                    Some(pin) => return pin,
                    // Help it leave, and so never wait for the thread that retired it.
                    None => self.map.remove(&other),
                }
            }
        }
        Pin::new(self, new)
    }

    /// Changes the books and evicts to fit. Then, with no lock held, it tells the user.
    pub(super) fn settle(&self, change: impl FnOnce(&mut Books<K, V>, &mut Sweep<'_, K, V>)) {
        let mut sweep = Sweep::new(&self.settings);
        {
            let mut books = lock(&self.books);
            change(&mut books, &mut sweep);
            books.make_room(&mut sweep);
        }
        if sweep.evicted.iter().any(|(_, evicted, _)| evicted.rejected) {
            self.raise_floor();
        }
        for node in &sweep.retired {
            self.map.remove(node);
        }
        for_all(sweep.evicted, |(node, evicted, cause)| {
            self.report(&node.key, &evicted.entry.value, cause);
        });
    }

    fn report(&self, key: &K, value: &V, cause: EvictionCause) {
        let labels = [("name", self.settings.name::<V>()), ("cause", cause.label())];
        observe::count("freshslot_evictions_total", &labels);
        if let Some(hook) = &self.on_evict {
            hook(key, value, cause);
        }
    }

    /// From now on, a key with no value accepts no shared record from an earlier fetch.
    pub(super) fn raise_floor(&self) {
        // Relaxed: ordered by the fence.
        self.floor.fetch_max(Clock::System.now().0, Relaxed);
        // SeqCst: pairs with the fence in `invalidated_at`. Either this thread's next lookup finds a node
        // that is being inserted, or that node's fetch sees the new floor.
        fence(SeqCst);
    }
}

/// Visits every item even if a visit panics, and then passes the first panic on.
pub(super) fn for_all<I>(items: Vec<I>, visit: impl Fn(I)) {
    let mut panics = Panics::default();
    items.into_iter().for_each(|item| panics.catch(|| visit(item)));
    panics.resume();
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync, C: Deref<Target = Cache<K, V>>> PinOf<K, V, C> {
    /// `node` must have been pinned.
    pub fn new(cache: C, node: Arc<Node<K, V>>) -> Self {
        let invalidated = EvictionCause::Invalidated;
        Self { cache, invalidated, node, locked: AtomicBool::new(false), uses: false }
    }

    pub fn for_use(mut self) -> Self {
        self.node.touch(self.cache.tick());
        self.uses = true;
        self
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync, C: Deref<Target = Cache<K, V>>> Drop
    for PinOf<K, V, C>
{
    fn drop(&mut self) {
        if !*self.locked.get_mut() && self.node.try_unpin() {
            return;
        }
        self.cache.settle(|books, sweep| {
            if self.uses || !self.node.counted.get() {
                // Later than every hit so far, and earlier than every hit to come.
                let tick = self.cache.tick();
                self.node.touch(tick + 1);
                // Relaxed: see `Cache::tick`.
                self.cache.tick.store(tick + 2, Relaxed);
            }
            // Under the lock, so that no change is left unfiled by a node that looks unused.
            self.node.unpin();
            books.review(&self.node, sweep);
        });
    }
}

impl<K: Hash + Eq + Send + Sync, V: Send + Sync, C: Deref<Target = Cache<K, V>>> Owner<V>
    for PinOf<K, V, C>
{
    fn settings(&self) -> &Settings {
        &self.cache.settings
    }

    fn invalidated_at(&self) -> Time {
        // SeqCst: pairs with the fence in `raise_floor`, and orders the Relaxed load.
        fence(SeqCst);
        Time(self.cache.floor.load(Relaxed))
    }

    fn entry(&self) -> &ArcSwapOption<Entry<V>> {
        &self.node.entry
    }

    fn inner(&self) -> &Mutex<Inner<V>> {
        // Relaxed, with no partner: only the pin's own call reads it.
        self.locked.store(true, Relaxed);
        &self.node.inner
    }

    fn shutdown(&self) -> Shutdown {
        self.cache.workers.as_ref().map_or(Shutdown::No, |workers| workers.shutdown())
    }

    fn weigh(&self, value: &V) -> u64 {
        self.cache.weigher.as_ref().map_or(1, |weigher| weigher(&self.node.key, value))
    }

    fn on_event(&self, event: &Event<V>) {
        let key = &self.node.key;
        match (event, &self.cache.on_error) {
            (Event::Removed { entry, cause: Removal::Replaced }, _) => {
                self.cache.report(key, &entry.value, EvictionCause::Replaced);
            }
            (Event::Removed { entry, .. }, _) => {
                self.cache.report(key, &entry.value, self.invalidated)
            }
            (Event::Failed { error, in_a_row, .. }, Some(hook)) => hook(key, error, *in_a_row),
            _ => {}
        }
    }
}
