//! The threads of a background cache. One lives only while there is work for it.

use std::cell::Cell;
use std::sync::{Arc, PoisonError};
use std::time::Duration;
use std::{io, ptr};

use super::Cache;
use super::guard::{KeyGuard, Purpose};
use super::lookup::Guard;
use super::pool::{Pool, QUEUE_KINDS, QueueKind, Worker};
use crate::background::workers::{self, Workers, ignore_panic};
use crate::core::{self, Owner, Permit, Priority, Shutdown};
use crate::fetched::FetchResult;
use crate::sync::{Condvar, Mutex, MutexGuard, thread_local};
use crate::time::{Span, Time};
use crate::util::{Panics, lock};
use crate::{Attempt, fork};

thread_local! {
    /// The address of the [`Threads`] that this thread is one of.
    static WORKS_FOR: Cell<usize> = const { Cell::new(0) };
}

pub(super) type Fetcher<K, V> = Box<dyn Fn(&K, &Attempt<'_, V>) -> FetchResult<V> + Send + Sync>;

/// A queued fetch.
type Job<K, V> = Permit<V, Box<KeyGuard<K, V, Arc<Cache<K, V>>>>>;

pub(super) struct Threads<K, V> {
    cache: Arc<Cache<K, V>>,
    workers: Arc<Workers>,
    fetcher: Fetcher<K, V>,
    pool: Mutex<Pool<Job<K, V>>>,
    /// Wakes the watcher, which can then end.
    backlog_cleared: Condvar,
}

impl<K, V> Threads<K, V> {
    pub fn new(mut cache: Cache<K, V>, fetcher: Fetcher<K, V>) -> Arc<Self> {
        let workers = Arc::clone(cache.workers.insert(Workers::new()));
        let (pool, backlog_cleared) = (Mutex::new(Pool::new()), Condvar::default());
        Arc::new(Self { cache: Arc::new(cache), workers, fetcher, pool, backlog_cleared })
    }

    pub fn cache(&self) -> &Arc<Cache<K, V>> {
        &self.cache
    }

    pub fn set_cap(&self, kind: QueueKind, threads: usize) {
        self.pool().set_cap(kind, threads);
    }

    /// The priority of a fetch that this thread waits for.
    pub fn priority(&self) -> Priority {
        let kind = if WORKS_FOR.with(Cell::get) == self.address() {
            QueueKind::Nested
        } else {
            QueueKind::Load
        };
        Priority(kind as u8)
    }

    pub fn shut_down(&self) {
        self.workers.shut_down(Shutdown::Done, || self.apply_shutdown());
    }

    pub fn shut_down_within(&self, timeout: Duration) -> bool {
        self.workers.shut_down_within(timeout, &self.cache.settings.clock, || self.apply_shutdown())
    }

    /// Only a key with a guard can have a fetch or a waiter. One that gets its guard later sees
    /// the shutdown by way of the cache's lock.
    fn apply_shutdown(&self) {
        let (cache, mut panics) = (&*self.cache, Panics::default());
        let mut index = lock(&cache.index);
        let keys: Vec<_> =
            index.in_use().into_iter().map(|id| index.acquire_by_id(cache, id)).collect();
        drop(index);
        for key in keys {
            panics.catch(|| core::apply_shutdown(&KeyGuard::new(cache, key, Purpose::Look)));
        }
        let jobs = self.pool().take_all();
        self.backlog_cleared.notify_all();
        jobs.into_iter().flatten().for_each(|job| panics.catch(|| drop(job)));
        panics.resume();
    }

    fn pool(&self) -> MutexGuard<'_, Pool<Job<K, V>>> {
        let (generation, mut pool) = (fork::generation(), lock(&self.pool));
        pool.notice_fork(generation);
        pool
    }

    fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    fn abandon_after(&self) -> Span {
        self.cache.settings.policy.abandon_after
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Threads<K, V> {
    /// Queues the fetch of the key that `guard` has.
    pub fn submit(self: &Arc<Self>, guard: &Guard<'_, K, V>, permit: Permit<V, &impl Owner<V>>) {
        let kind = QUEUE_KINDS[usize::from(permit.priority().0)];
        let job = permit.with_owner(Box::new(guard.for_thread(Arc::clone(&self.cache))));
        let mut pool = self.pool();
        pool.push(kind, job);
        if let Some(mut jobs) = pool.take_to_prune(kind) {
            drop(pool);
            ignore_panic(|| jobs.retain(|(_, job)| job.is_wanted()));
            pool = self.pool();
            pool.put_back(kind, jobs);
        }
        self.start_threads(pool);
    }

    /// Starts the threads that the queues need and the caps allow.
    fn start_threads(self: &Arc<Self>, mut pool: MutexGuard<'_, Pool<Job<K, V>>>) {
        let can_abandon = self.abandon_after() != Span::MAX;
        if can_abandon {
            pool.free_abandoned(self.cache.settings.clock.now());
        }
        let workers: Vec<_> = std::iter::from_fn(|| pool.add_worker()).collect();
        let needs_watcher = can_abandon && pool.has_backlog() && !pool.set_has_watcher(true);
        drop(pool);

        if needs_watcher && self.workers.spawn(Arc::clone(self), |this| this.watch()).is_err() {
            self.pool().set_has_watcher(false);
        }
        for worker in workers {
            let this = Arc::clone(self);
            let spawned = self.workers.spawn(worker, move |worker| {
                WORKS_FOR.with(|address| address.set(this.address()));
                this.work(worker, None);
            });
            if let Err((worker, cause)) = spawned {
                self.work(worker, Some(&cause));
            }
        }
    }

    /// While jobs wait for a place, hands on the places of fetches as they are abandoned. No call
    /// need come by to do that.
    fn watch(self: &Arc<Self>) {
        let clock = &self.cache.settings.clock;
        loop {
            self.start_threads(self.pool());
            let (now, mut pool) = (clock.now(), self.pool());
            if !pool.has_backlog() {
                pool.set_has_watcher(false);
                return;
            }
            // A fetch that starts meanwhile is abandoned no sooner than this.
            let until = pool.next_abandonment().min(now + self.abandon_after());
            let nap = clock.nap((until - now).max(Span::millis(1)));
            drop(
                self.backlog_cleared
                    .wait_timeout(pool, nap)
                    .unwrap_or_else(PoisonError::into_inner),
            );
        }
    }

    /// Works through a queue. If `no_thread` says why the worker has no thread, each job fails.
    fn work(&self, mut worker: Worker, no_thread: Option<&io::Error>) {
        loop {
            let mut pool = self.pool();
            let job = pool.next(&mut worker);
            if self.abandon_after() != Span::MAX && !pool.has_backlog() {
                self.backlog_cleared.notify_all();
            }
            drop(pool);
            let Some(job) = job else { return };
            ignore_panic(|| self.run(job, &worker, no_thread));
        }
    }

    fn run(&self, job: Job<K, V>, worker: &Worker, no_thread: Option<&io::Error>) {
        let Some(job) = job.start() else { return };
        let node = job.owner().node();
        let finished = workers::call(&job, |attempt| {
            let (now, abandon_at) = (attempt.context.start.time, attempt.context.abandon_at);
            if let Some(cause) = no_thread {
                return Err(workers::no_thread(cause));
            }
            if abandon_at != Time::NEVER && !self.pool().start(worker, node.id(), now, abandon_at) {
                return Err("too many threads are stuck in abandoned fetches".into());
            }
            (self.fetcher)(&node.key, attempt)
        });
        job.finish(finished);
    }
}
