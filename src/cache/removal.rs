//! The half of a removal that runs with no lock held: emptying cells, hooks and destructors.

use std::iter;
use std::mem::needs_drop;

use super::Cache;
use super::by_id::Id;
use super::eviction::EvictionCause;
use super::guard::{KeyGuard, Purpose};
use super::index::{Cleanup, Index, Totals};
use super::node::Node;
use super::table::{Buckets, Shrink};
use crate::core::observe;
use crate::sys::panics::Panics;
use crate::sys::sync::{MutexGuard, SlimArc, lock};

/// How many removals a call decides before it releases the lock.
const BATCH: usize = 64;

impl<K, V> Cache<K, V> {
    /// Ends a change to the index: does `cleanup`, [makes room](Index::make_room), and removes up
    /// to `dead` more dead values. Returns how many dead values left. It passes on the first panic
    /// of a hook or destructor, once all the rest have run.
    pub(super) fn evict_and_unlock<'a>(
        &'a self,
        mut index: MutexGuard<'a, Index<K, V>>,
        mut cleanup: Option<Cleanup<K, V>>,
        newest: Id,
        before: Totals,
        mut dead: usize,
    ) -> usize {
        let (mut panics, mut expired) = (Panics::default(), 0);
        // No call waits for a background thread, so that must leave no excess to be seen.
        let is_background = self.pool.as_ref().is_some_and(|pool| pool.owns_this_thread());
        let batch = if is_background { usize::MAX } else { BATCH };
        let mut retired = index.retired.len().min(dead);
        loop {
            let next = || {
                let needed = cleanup.take().or_else(|| index.make_room(newest, before));
                needed.or_else(|| index.tidy(&mut dead, &mut retired))
            };
            let mut cleanups = iter::from_fn(next).fuse().take(batch);
            // Most calls have one at most, and so allocate nothing.
            let (first, rest) = (cleanups.next(), Vec::from_iter(cleanups));
            drop(index);
            let len = usize::from(first.is_some()) + rest.len();
            for cleanup in first.into_iter().chain(rest) {
                expired += usize::from(self.clean_up(cleanup, len == 1, &mut panics));
            }
            if len < batch {
                panics.resume();
                return expired;
            }
            index = lock(&self.index);
        }
    }

    /// Returns whether a dead value left.
    fn clean_up(&self, cleanup: Cleanup<K, V>, is_alone: bool, panics: &mut Panics) -> bool {
        let mut left = None;
        match cleanup {
            Cleanup::Evict(id, cause) => {
                // A lone eviction is what makes room for a miss, and the next miss will take this
                // cell. If the key has no destructor to run now, that one write will do for both.
                let node = self.table.with(|table| match is_alone && !needs_drop::<K>() {
                    true => table.cell(id).item.load_full(),
                    false => table.cell(id).take(),
                });
                let node = node.expect("an idle key has a node");
                let entry = node.entry.swap(None).expect("an idle key has a value");
                // Only now, so that no lookup by way of this id finds a value that has left.
                self.free(id);
                panics.catch(|| self.report_eviction(&node.key, &entry.value, cause));
                panics.catch(|| drop(entry));
                panics.catch(|| self.retire(node));
                left = Some(cause);
            }
            Cleanup::EndEviction(key) => {
                panics.catch(|| left = KeyGuard::new(self, key, Purpose::Look).end_eviction())
            }
            Cleanup::Forget(key) => {
                let node = self.table.with(|table| table.cell(key.id).take());
                self.free(key.id);
                panics.catch(|| drop(key));
                panics.catch(|| node.into_iter().for_each(|node| self.retire(node)));
            }
            Cleanup::Drop(node) => panics.catch(|| drop(node)),
        }
        left == Some(EvictionCause::Expired)
    }

    /// Frees the id of a key that has left, and gives memory back if most keys have.
    fn free(&self, id: Id) {
        let mut index = lock(&self.index);
        index.keys.writer.free(id);
        let mut step = index.shrink(&self.table);
        drop(index);
        if let Some(Shrink::Begin(keys)) = step {
            let buckets = Buckets::new(keys);
            let mut index = lock(&self.index);
            index.keys.writer.begin_shrink(buckets);
            step = index.shrink(&self.table);
        }
        if let Some(Shrink::Done { old, .. }) = step {
            drop(old);
        }
    }

    /// Drops a node that has left the table. If a lookup still has it, as one for a key with a
    /// like hash may, a later write drops it, so that no hit runs another key's destructor.
    fn retire(&self, node: SlimArc<Node<K, V>>) {
        if needs_drop::<K>() && Node::is_shared(&node) {
            lock(&self.index).retired.push_back(node);
        }
    }

    pub(super) fn report_eviction(&self, key: &K, value: &V, cause: EvictionCause) {
        let labels = [("name", self.settings.name::<V>()), ("cause", cause.label())];
        observe::count("freshslot_evictions_total", &labels);
        if let Some(hook) = &self.on_evict {
            hook(key, value, cause);
        }
    }
}
