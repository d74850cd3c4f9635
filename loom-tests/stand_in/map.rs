//! `src/cache/map.rs` as a locked list, because loom cannot see inside papaya. Each operation is
//! one atomic step, and a node that was found may be removed before it is used.

use std::borrow::Borrow;
use std::sync::Arc;

use loom::sync::Mutex;

use super::node::Node;

pub(super) struct Map<K, V>(Mutex<Vec<Arc<Node<K, V>>>>);

impl<K, V> Map<K, V> {
    pub fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }
}

impl<K: Eq, V> Map<K, V> {
    pub fn glance<Q, R>(&self, key: &Q, read: impl FnOnce(&Node<K, V>) -> Option<R>) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.find(key, |node| read(node))
    }

    pub fn find<Q, R>(&self, key: &Q, read: impl FnOnce(&Arc<Node<K, V>>) -> Option<R>) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        read(self.nodes().iter().find(|node| node.key.borrow() == key)?)
    }

    pub fn insert(&self, node: &Arc<Node<K, V>>) -> bool {
        let mut nodes = self.0.lock().unwrap();
        let vacant = nodes.iter().all(|other| other.key != node.key);
        nodes.extend(vacant.then(|| Arc::clone(node)));
        vacant
    }

    pub fn remove(&self, node: &Node<K, V>) {
        self.0.lock().unwrap().retain(|other| !std::ptr::eq(node, &**other));
    }

    pub fn nodes(&self) -> Vec<Arc<Node<K, V>>> {
        self.0.lock().unwrap().clone()
    }
}

impl<K: Eq, V> crate::Cache<K, V> {
    /// How many keys have a node, with or without a value. For the models.
    pub fn nodes_in_map(&self) -> usize {
        self.map.nodes().len()
    }
}
