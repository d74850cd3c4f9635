//! The queues of a background cache. A thread lives only while its queue has work.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ptr;
use std::sync::Arc;

use super::node::Node;
use crate::machine::Urgency;
use crate::sync::{Mutex, thread_local};
use crate::util::lock;

thread_local! {
    /// The address of the pool that this thread works for.
    static EMPLOYER: Cell<usize> = const { Cell::new(0) };
}

/// A shorter queue is never thinned.
const LONG_QUEUE: usize = 1024;

/// One lane for each [`Urgency`].
pub(super) struct Pool<K, V>(Mutex<[Lane<K, V>; 3]>);

struct Lane<K, V> {
    queue: VecDeque<Arc<Node<K, V>>>,
    threads: usize,
    cap: usize,
    thin_at: usize,
}

impl<K, V> Pool<K, V> {
    pub fn new() -> Self {
        let lane = |cap| Lane { queue: VecDeque::new(), threads: 0, cap, thin_at: LONG_QUEUE };
        Self(Mutex::new([4, 64, usize::MAX].map(lane)))
    }

    pub fn set_cap(&self, urgency: Urgency, cap: usize) {
        lock(&self.0)[urgency as usize].cap = cap.max(1);
    }

    /// Queues `node`. If this returns `true`, some thread must call [`next`](Self::next) until
    /// it gives `None`.
    pub fn submit(&self, urgency: Urgency, node: &Arc<Node<K, V>>) -> bool {
        let lane = &mut lock(&self.0)[urgency as usize];
        // A refresh that became a load left its place behind, which serves the key's next one.
        if urgency == Urgency::Refresh && node.in_refresh_queue.replace(true) {
            return false;
        }
        lane.queue.push_back(Arc::clone(node));
        let hire = lane.threads < lane.cap;
        lane.threads += usize::from(hire);
        hire
    }

    pub fn next(&self, urgency: Urgency) -> Option<Arc<Node<K, V>>> {
        let lane = &mut lock(&self.0)[urgency as usize];
        let node = if lane.threads > lane.cap { None } else { lane.queue.pop_front() };
        match &node {
            Some(node) if urgency == Urgency::Refresh => _ = node.in_refresh_queue.replace(false),
            Some(_) => {}
            None => lane.threads -= 1,
        }
        node
    }

    /// If the queue has grown long, offers each node to `drop_fetch` with no lock held, and then
    /// removes those with no fetch. Otherwise a hung origin would let it grow with every new key.
    pub fn thin(&self, urgency: Urgency, drop_fetch: impl Fn(&Arc<Node<K, V>>)) {
        let mut lanes = lock(&self.0);
        let lane = &mut lanes[urgency as usize];
        if lane.queue.len() < lane.thin_at {
            return;
        }
        lane.thin_at *= 2;
        let nodes = lane.queue.clone();
        drop(lanes);
        nodes.iter().for_each(drop_fetch);

        let mut lanes = lock(&self.0);
        let lane = &mut lanes[urgency as usize];
        let (live, dead): (VecDeque<_>, _) =
            lane.queue.drain(..).partition(|node| node.machine.is_refreshing());
        (lane.thin_at, lane.queue) = (LONG_QUEUE.max(2 * live.len()), live);
        for node in dead.iter().filter(|_| urgency == Urgency::Refresh) {
            node.in_refresh_queue.replace(false);
        }
        // Before `dead`, since dropping a node may drop a key.
        drop(lanes);
    }

    pub fn employ_this_thread(&self) {
        EMPLOYER.with(|employer| employer.set(ptr::from_ref(self).addr()));
    }

    pub fn employs_this_thread(&self) -> bool {
        EMPLOYER.with(Cell::get) == ptr::from_ref(self).addr()
    }
}
