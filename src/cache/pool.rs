//! The queues of a background cache. A thread lives only while its queue has work.

use std::collections::VecDeque;

use crate::core::Priority;
use crate::sync::Mutex;
use crate::util::lock;

pub(super) const REFRESH: Priority = Priority::LOWEST;
pub(super) const LOAD: Priority = Priority(1);
/// One of the cache's own threads waits, so making it queue could deadlock.
pub(super) const NESTED: Priority = Priority(2);

/// A shorter queue is never thinned.
const LONG_QUEUE: usize = 1024;

/// One queue for each priority.
pub(super) struct Pool<J>(Mutex<[Queue<J>; 3]>);

struct Queue<J> {
    jobs: VecDeque<J>,
    threads: usize,
    cap: usize,
    thin_at: usize,
}

impl<J> Pool<J> {
    pub fn new() -> Self {
        let queue = |cap| Queue { jobs: VecDeque::new(), threads: 0, cap, thin_at: LONG_QUEUE };
        Self(Mutex::new([4, 64, usize::MAX].map(queue)))
    }

    pub fn set_cap(&self, priority: Priority, cap: usize) {
        lock(&self.0)[usize::from(priority.0)].cap = cap.max(1);
    }

    /// Queues `job`. If this returns `true`, some thread must call [`next`](Self::next) until it
    /// gives `None`.
    pub fn submit(&self, priority: Priority, job: J) -> bool {
        let queue = &mut lock(&self.0)[usize::from(priority.0)];
        queue.jobs.push_back(job);
        queue.add_thread()
    }

    pub fn next(&self, priority: Priority) -> Option<J> {
        let queue = &mut lock(&self.0)[usize::from(priority.0)];
        let job = if queue.threads > queue.cap { None } else { queue.jobs.pop_front() };
        queue.threads -= usize::from(job.is_none());
        job
    }

    /// If the queue has grown long, drops the jobs that are not wanted, with no lock held.
    /// Otherwise a hung origin would let it grow with every new key. It returns as `submit` does.
    pub fn thin(&self, priority: Priority, is_wanted: impl Fn(&J) -> bool) -> bool {
        let mut jobs = match &mut lock(&self.0)[usize::from(priority.0)] {
            queue if queue.jobs.len() < queue.thin_at => return false,
            queue => std::mem::take(&mut queue.jobs),
        };
        jobs.retain(is_wanted);
        let queue = &mut lock(&self.0)[usize::from(priority.0)];
        jobs.append(&mut queue.jobs);
        (queue.thin_at, queue.jobs) = (LONG_QUEUE.max(2 * jobs.len()), jobs);
        queue.add_thread()
    }
}

impl<J> Queue<J> {
    fn add_thread(&mut self) -> bool {
        let has_room = self.threads < self.cap;
        self.threads += usize::from(has_room);
        has_room
    }
}
