//! The outbox keeps each value that a layer or its clones have fetched, until the store has it.
//!
//! A value that was fetched under a lease enters the outbox before its fetch makes the first try to
//! write it. If that try fails, the store's threads try again in *rounds*, with a growing wait
//! between them. They go on even if the layer has been dropped. A value that was fetched while the
//! store was down has no lease, and is not tried until someone calls `flush`.
//!
//! Dropping an [`Unsent`] may free a lease, which is a call to the store. So no `Unsent` is dropped
//! while the outbox's lock is held.

mod items;
mod unsent;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use self::items::{OutboxItems, SendStage};
pub(super) use self::unsent::Unsent;
use self::unsent::UnsentKind;
use super::StoreError;
use super::store::Store;
use super::threads::{StoreLane, no_thread};
use crate::core::observe::report;
use crate::sys::alarm::Alarm;
use crate::sys::clock::Clock;
use crate::sys::panics::ignore_panic;
use crate::sys::process::PerProcess;
use crate::sys::random::random_fraction;
use crate::sys::sync::{Condvar, Mutex, MutexGuard, lock, wait};
use crate::sys::time::Span;

/// The least and the most time between two rounds of tries.
const MIN_BACKOFF: Span = Span::millis(200);
const MAX_BACKOFF: Span = Span::millis(3000);

pub(super) struct Outbox {
    store: Arc<dyn Store>,
    /// A forked child starts with an empty outbox, and leaves its parent's values to the parent.
    /// The condition variable tells a flush that a value has left the outbox.
    state: PerProcess<(Mutex<OutboxState>, Condvar)>,
}

#[derive(Default)]
struct OutboxState {
    items: OutboxItems,
    round: Round,
    backoff: Span,
    /// How many threads wait in `flush`.
    flushes: usize,
    last_failure: Option<StoreError>,
    /// Why a value will never be stored. The next `flush` returns this as its error.
    loss: Option<StoreError>,
}

/// The next round of tries.
#[derive(Default)]
enum Round {
    #[default]
    Unplanned,
    Planned {
        _alarm: Alarm,
    },
    Running,
}

/// The duty to make the first try at writing a value. If that try fails, or this is dropped with no
/// try made, the value becomes due for the next round.
pub(super) struct FirstTry {
    outbox: Arc<Outbox>,
    unsent: Arc<Unsent>,
}

impl FirstTry {
    /// Makes the try, and gives the result of [`Unsent::send`].
    pub fn send(self) -> Result<bool, StoreError> {
        self.outbox.send(&self.unsent)
    }
}

impl Drop for FirstTry {
    fn drop(&mut self) {
        let mut state = self.outbox.lock();
        if state.items.set_due(&self.unsent) {
            match state.round {
                Round::Unplanned => self.outbox.plan_round(state, MIN_BACKOFF),
                _ => drop(state),
            }
            self.outbox.make_room();
        }
    }
}

impl Outbox {
    pub fn new(store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self { store, state: PerProcess::new() })
    }

    /// Adds a value that was fetched under a lease. The caller is to make the first try.
    pub fn add_to_send(self: &Arc<Self>, unsent: Unsent) -> FirstTry {
        let unsent = Arc::new(unsent);
        let _replaced = self.lock().items.insert(&unsent, SendStage::FirstTry);
        FirstTry { outbox: Arc::clone(self), unsent }
    }

    /// Adds a value that was fetched while the store was down.
    pub fn add_for_flush(&self, unsent: Unsent) {
        let unsent = Arc::new(unsent);
        let _replaced = self.lock().items.insert(&unsent, SendStage::AwaitsFlush);
        self.make_room();
    }

    /// Makes the next `flush` report a value that will never be stored.
    pub fn note_loss(&self, cause: StoreError) {
        self.lock().loss = Some(cause);
    }

    /// A rotating layer calls this before it asks for the lease of `name`. If the outbox still has
    /// a newer token of that name, or a discard, the token in the store must not be sent again, so
    /// those are stored first. There must also be room for the token that the fetch will bring,
    /// since that cannot be dropped.
    pub fn prepare_to_rotate(&self, name: &Arc<[u8]>) -> Result<(), StoreError> {
        for kind in [UnsentKind::Leased, UnsentKind::Discard] {
            let earlier = self.lock().items.get(name, kind).cloned();
            if let Some(unsent) = earlier {
                self.send(&unsent)?;
            }
        }
        let state = self.lock();
        if state.items.is_full() && state.items.has_due() {
            return Err(StoreError::new("too many earlier values have yet to be stored"));
        }
        Ok(())
    }

    /// Waits until the values that are in the outbox now have left it. Meanwhile it starts a round
    /// of tries after each [`MIN_BACKOFF`], however long the backoff has grown.
    pub fn flush(self: &Arc<Self>, timeout: Span) -> Result<(), StoreError> {
        let began = Clock::System.now();
        // A step of the clock must not end the wait, since the process may exit after it.
        let waited = || Clock::System.surely_since(began);
        let mut state = self.lock();
        let tick = state.items.begin_flush();
        state.flushes += 1;
        let mut next_round = Span::ZERO;
        let left = loop {
            if waited() >= next_round {
                if state.items.has_due() && !matches!(state.round, Round::Running) {
                    drop(state);
                    self.start_round(|| waited() < timeout);
                    state = self.lock();
                }
                next_round = Span(waited().0 + MIN_BACKOFF.0);
            }
            let (left, waited) = (state.items.count_up_to(tick), waited());
            if left == 0 || waited >= timeout || !crate::sys::HAS_THREADS {
                break left;
            }
            let nap = timeout.min(next_round) - waited;
            state = wait(&self.state.get().1, state, Some(nap.duration()));
        };
        state.flushes -= 1;
        if left == 0 {
            return state.loss.take().map_or(Ok(()), Err);
        }
        let cause = state.last_failure.clone();
        let cause = cause.unwrap_or_else(|| StoreError::new("the store has not answered"));
        let values = if left == 1 { "1 value is".into() } else { format!("{left} values are") };
        Err(cause.context(format_args!("{values} not stored after {:?}", timeout.duration())))
    }

    fn lock(&self) -> MutexGuard<'_, OutboxState> {
        lock(&self.state.get().0)
    }

    fn send(&self, unsent: &Arc<Unsent>) -> Result<bool, StoreError> {
        let result = unsent.send();
        self.lock().last_failure = result.as_ref().err().cloned();
        result.inspect(|_| self.remove(unsent))
    }

    fn remove(&self, unsent: &Arc<Unsent>) {
        let mut state = self.lock();
        let removed = state.items.remove(unsent);
        if state.flushes > 0 {
            self.state.get().1.notify_all();
        }
        drop((state, removed));
    }

    /// Gives values up if the outbox is full. That is logged only if one of them was being tried.
    fn make_room(&self) {
        let error = || StoreError::new("values were given up, since too many waited for the store");
        let mut state = self.lock();
        let evicted = state.items.make_room();
        if !evicted.is_empty() {
            state.loss = Some(error());
            self.state.get().1.notify_all();
        }
        drop(state);
        if evicted.iter().any(|item| item.stage != SendStage::AwaitsFlush) {
            report!(Warn, "{}", error());
        }
    }

    /// Has one of the store's threads make a round of tries now. If none can start, the calling
    /// thread makes the round, for as long as it `has_time`.
    fn start_round(self: &Arc<Self>, has_time: impl Fn() -> bool) {
        let (outbox, has_no_thread) = (Arc::clone(self), Arc::new(AtomicBool::new(false)));
        let theirs = Arc::clone(&has_no_thread);
        // Relaxed, twice, with no partner: the flag guards no data.
        self.store.state().threads.spawn(move |started| match started {
            Ok(()) => outbox.run_round(|| true),
            Err(_) => theirs.store(true, Relaxed),
        });
        if has_no_thread.load(Relaxed) {
            self.run_round(has_time);
        }
    }

    /// Plans a round of tries after `delay`, if any value is due. If the timer cannot start, the
    /// next failure plans the round again, or a flush starts it.
    fn plan_round(self: &Arc<Self>, mut state: MutexGuard<'_, OutboxState>, delay: Span) {
        state.round = Round::Unplanned;
        if !state.items.has_due() || !crate::sys::HAS_THREADS {
            state.backoff = Span::ZERO;
            return;
        }
        let (outbox, mut alarm) = (Arc::clone(self), Alarm::default());
        // Where there are threads, a waker's job waits until it has one.
        let job = move |_| outbox.run_round(|| true);
        let waker = self.store.state().threads.waker(StoreLane::Calls, job);
        match alarm.set(&Clock::System, Clock::System.now() + delay, &waker) {
            Ok(()) => state.round = Round::Planned { _alarm: alarm },
            Err(cause) => {
                drop(state);
                no_thread(&cause);
            }
        }
    }

    /// Tries the values that are due, unless another round is running, and plans the next round.
    fn run_round(self: &Arc<Self>, has_time: impl Fn() -> bool) {
        let mut state = self.lock();
        if matches!(state.round, Round::Running) {
            return;
        }
        state.round = Round::Running;
        let due = state.items.due();
        drop(state);
        // A try calls the logger, which is the user's code and may panic.
        ignore_panic(|| self.try_in_turn(due, has_time));

        let mut state = self.lock();
        state.backoff = Span(2 * state.backoff.0).clamp(MIN_BACKOFF, MAX_BACKOFF);
        let delay = state.backoff - Span((state.backoff.0 as f64 * random_fraction() / 5.0) as u64);
        self.plan_round(state, delay);
    }

    /// Stops at the first value that fails, since the store is then likely to be down. That value
    /// goes last in the next round, so that it cannot keep the others waiting for good.
    fn try_in_turn(&self, due: Vec<Arc<Unsent>>, has_time: impl Fn() -> bool) {
        for unsent in due {
            if let Err(failure) = self.try_again(&unsent) {
                let mut state = self.lock();
                state.last_failure = Some(failure);
                state.items.set_due(&unsent);
                return;
            } else if !has_time() {
                return;
            }
        }
    }

    /// Sends a value, or gives it up if it has waited for too long.
    fn try_again(&self, unsent: &Arc<Unsent>) -> Result<(), StoreError> {
        if unsent.time_to_keep() == Span::ZERO {
            self.remove(unsent);
        } else if unsent.is_too_old()? {
            let loss = "a value was given up, since the store did not take it within a day";
            self.note_loss(StoreError::new(loss));
            self.remove(unsent);
            report!(Warn, "{loss}");
        } else {
            self.send(unsent)?;
        }
        Ok(())
    }
}
