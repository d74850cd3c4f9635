//! The queues of a background cache, and how many threads work on each.
//!
//! This file only keeps count. It calls no fetcher, starts no thread and drops no job.

use std::collections::BTreeMap;
use std::mem;

use super::by_id::Id;
use crate::time::Time;

/// A queue that is no longer than this is never pruned.
const LONG_QUEUE: usize = 1024;
/// How many jobs of a long queue are checked for each that joins it.
const CHECKS_PER_PUSH: usize = 4;

/// The most threads that may be stuck in abandoned fetches, of one key and of all, before a new
/// fetch is refused. `BackgroundCache`'s docs state both.
const MAX_STUCK_FOR_ONE_KEY: usize = 8;
const MAX_STUCK: usize = 512;

/// The queue that a fetch is in. As a number it is the fetch's priority in the core.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum QueueKind {
    Refresh,
    Load,
    /// One of the cache's own threads waits for it, so making it queue could deadlock.
    Nested,
}

pub(super) const QUEUE_KINDS: [QueueKind; 3] =
    [QueueKind::Refresh, QueueKind::Load, QueueKind::Nested];

pub(super) struct Pool<J> {
    queues: [Queue<J>; 3],
    /// The fetches that can be abandoned, and whose threads have not come back.
    running: Vec<Running>,
    last_worker: u64,
    /// A thread is waiting for the next fetch to be abandoned.
    has_watcher: bool,
    /// The process that the threads are in.
    generation: u32,
}

/// Jobs by their order of arrival. Any can be taken out and put back, and no call moves them all.
type Jobs<J> = BTreeMap<u64, J>;

struct Queue<J> {
    jobs: Jobs<J>,
    arrivals: u64,
    /// Where pruning goes on from.
    next_to_check: u64,
    /// The threads that count against the cap, and those of them that have yet to take a job.
    threads: usize,
    starting: usize,
    cap: usize,
}

/// A place under a queue's cap. Its thread must call [`Pool::next`] until that gives `None`.
pub(super) struct Worker {
    id: u64,
    kind: QueueKind,
    generation: u32,
    is_starting: bool,
}

struct Running {
    worker: u64,
    kind: QueueKind,
    key: Id,
    abandon_at: Time,
    /// It was abandoned, and its place has been given back.
    is_stuck: bool,
}

impl<J> Pool<J> {
    pub fn new() -> Self {
        let queue = |cap| Queue {
            jobs: Jobs::new(),
            arrivals: 0,
            next_to_check: 0,
            threads: 0,
            starting: 0,
            cap,
        };
        Self {
            queues: [4, 64, usize::MAX].map(queue),
            running: Vec::new(),
            last_worker: 0,
            has_watcher: false,
            generation: 0,
        }
    }

    pub fn set_cap(&mut self, kind: QueueKind, cap: usize) {
        self.queues[kind as usize].cap = cap.max(1);
    }

    /// In a forked child, forgets the parent's threads and jobs, as each key does its fetch.
    pub fn notice_fork(&mut self, generation: u32) {
        if mem::replace(&mut self.generation, generation) != generation {
            self.queues.iter_mut().for_each(|queue| (queue.threads, queue.starting) = (0, 0));
            mem::forget(self.take_all());
            self.running.clear();
            self.has_watcher = false;
        }
    }

    pub fn push(&mut self, kind: QueueKind, job: J) {
        let queue = &mut self.queues[kind as usize];
        queue.jobs.insert(queue.arrivals, job);
        queue.arrivals += 1;
    }

    /// A place for one more thread, if some job has no thread coming for it and the cap allows.
    pub fn add_worker(&mut self) -> Option<Worker> {
        let kind = QUEUE_KINDS.into_iter().find(|&kind| {
            let queue = &self.queues[kind as usize];
            queue.threads < queue.cap && queue.jobs.len() > queue.starting
        })?;
        self.queues[kind as usize].threads += 1;
        self.queues[kind as usize].starting += 1;
        self.last_worker += 1;
        Some(Worker { id: self.last_worker, kind, generation: self.generation, is_starting: true })
    }

    pub fn next(&mut self, worker: &mut Worker) -> Option<J> {
        let last = self.running.iter().position(|running| running.worker == worker.id);
        let was_stuck = last.is_some_and(|last| self.running.swap_remove(last).is_stuck);
        if was_stuck || worker.generation != self.generation {
            return None;
        }
        let queue = &mut self.queues[worker.kind as usize];
        queue.starting -= usize::from(mem::take(&mut worker.is_starting));
        let job = if queue.threads > queue.cap { None } else { queue.jobs.pop_first() };
        queue.threads -= usize::from(job.is_none());
        job.map(|(_, job)| job)
    }

    /// Notes a fetch that can be abandoned, unless too many threads are stuck for it to run.
    pub fn start(&mut self, worker: &Worker, key: Id, now: Time, abandon_at: Time) -> bool {
        let stuck = || self.running.iter().filter(|running| now >= running.abandon_at);
        let may_run = stuck().count() < MAX_STUCK
            && stuck().filter(|running| running.key == key).count() < MAX_STUCK_FOR_ONE_KEY;
        if may_run {
            let Worker { id, kind, .. } = *worker;
            self.running.push(Running { worker: id, kind, key, abandon_at, is_stuck: false });
        }
        may_run
    }

    /// Gives back the places of abandoned fetches.
    pub fn free_abandoned(&mut self, now: Time) {
        for running in self.running.iter_mut().filter(|running| now >= running.abandon_at) {
            if !mem::replace(&mut running.is_stuck, true) {
                self.queues[running.kind as usize].threads -= 1;
            }
        }
    }

    pub fn next_abandonment(&self) -> Time {
        let with_a_place = self.running.iter().filter(|running| !running.is_stuck);
        with_a_place.map(|running| running.abandon_at).min().unwrap_or(Time::NEVER)
    }

    /// Whether some job has no thread coming for it.
    pub fn has_backlog(&self) -> bool {
        self.queues.iter().any(|queue| queue.jobs.len() > queue.starting)
    }

    /// Returns whether there was one.
    pub fn set_has_watcher(&mut self, has_watcher: bool) -> bool {
        mem::replace(&mut self.has_watcher, has_watcher)
    }

    /// Takes the next few jobs out of a queue that has grown long, as behind a hung origin. Those
    /// that are still wanted must be [put back](Self::put_back).
    pub fn take_to_prune(&mut self, kind: QueueKind) -> Option<Vec<(u64, J)>> {
        let Queue { jobs, next_to_check, .. } = &mut self.queues[kind as usize];
        if jobs.len() <= LONG_QUEUE {
            return None;
        }
        let take_next = |_| {
            let (&arrival, _) = jobs.range(*next_to_check..).next().or(jobs.first_key_value())?;
            *next_to_check = arrival + 1;
            jobs.remove_entry(&arrival)
        };
        (0..CHECKS_PER_PUSH).map(take_next).collect()
    }

    pub fn put_back(&mut self, kind: QueueKind, jobs: Vec<(u64, J)>) {
        self.queues[kind as usize].jobs.extend(jobs);
    }

    pub fn take_all(&mut self) -> [Jobs<J>; 3] {
        self.queues.each_mut().map(|queue| mem::take(&mut queue.jobs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Here and not with real threads, which would slow every later `ArcSwap` write of the process.
    #[test]
    fn all_keys_together_have_a_bound_on_stuck_threads() {
        let mut pool = Pool::new();
        // The fetch of key `n` starts at time `n`, and is abandoned at the next.
        let start = |pool: &mut Pool<()>, key: Id| {
            let now = u64::from(key);
            pool.free_abandoned(Time(now));
            pool.push(QueueKind::Refresh, ());
            let mut worker = pool.add_worker().expect("an abandoned fetch holds no place");
            pool.next(&mut worker).unwrap();
            pool.start(&worker, key, Time(now), Time(now + 1)).then_some(worker)
        };
        let mut stuck: Vec<_> = (0..).map_while(|key| start(&mut pool, key)).collect();
        assert_eq!(stuck.len(), MAX_STUCK);
        assert!(pool.next(&mut stuck[0]).is_none());
        assert!(start(&mut pool, 1000).is_some());
    }
}
