//! Calls the `on_change` hook for one value at a time, in order, with no lock held.

use std::sync::Arc;

use crate::entry::Entry;
use crate::sync::Mutex;
use crate::util::{Panics, lock};
use crate::{Snapshot, fork};

type Hook<T> = Box<dyn Fn(&Snapshot<T>) + Send + Sync>;

pub(crate) struct ChangeHook<T> {
    hook: Hook<T>,
    queue: Mutex<Queue<T>>,
}

struct Queue<T> {
    /// The newest value that the hook has not been given.
    pending: Option<Arc<Entry<T>>>,
    /// The sequence number of the newest value so far.
    newest: u64,
    /// The [`fork::generation`] in which some thread is calling the hook.
    calling_in: Option<u32>,
}

impl<T> ChangeHook<T> {
    pub fn new(hook: Hook<T>) -> Self {
        Self { hook, queue: Mutex::new(Queue { pending: None, newest: 0, calling_in: None }) }
    }

    /// Calls the hook, or leaves the value to the thread that is calling it and returns at once.
    pub fn notify(&self, entry: &Arc<Entry<T>>, sequence: u64) {
        let (generation, mut queue) = (fork::generation(), lock(&self.queue));
        if sequence < queue.newest {
            return;
        }
        queue.newest = sequence;
        let skipped = queue.pending.replace(Arc::clone(entry));
        let is_ours = queue.calling_in.replace(generation) != Some(generation);
        drop(queue);

        let mut panics = Panics::default();
        while let Some(entry) = is_ours.then(|| self.next()).flatten() {
            panics.catch(|| (self.hook)(&Snapshot::from_entry(entry)));
        }
        drop(skipped);
        panics.resume();
    }

    /// Finding nothing and ceasing to call are one step, so no value is left behind.
    fn next(&self) -> Option<Arc<Entry<T>>> {
        let mut queue = lock(&self.queue);
        if queue.pending.is_none() {
            queue.calling_in = None;
        }
        queue.pending.take()
    }
}
