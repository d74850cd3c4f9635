//! A process: a real layer, two real slots, and the calls that it is making.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use super::ledger::{Excuse, Token, TokenCodec};
use super::network::StoreLink;
use super::scheduler::ProcessId;
use super::world::{Host, LEASE, world};
use crate::layer::threads::sleep_until;
use crate::sys::clock::Clock;
use crate::sys::simulated;
use crate::sys::time::{Span, Time};
use crate::{Access, Attempt, Backoff, BoxError, Error, Fetched, Layer, Policy, Slot};

const HOUR: Duration = Duration::from_secs(3600);
/// No backoff and no lifetime is as long as these, in milliseconds.
pub(super) const LONGEST_BACKOFF: u64 = 400;
pub(super) const LONGEST_LIFE: u64 = 600;

type BoxedTask = Pin<Box<dyn Future<Output = ()>>>;

thread_local! {
    /// Every task of the run. One that has ended, or is being polled, is `None`.
    pub(super) static TASKS: RefCell<Vec<(ProcessId, Option<BoxedTask>)>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Process {
    pub id: ProcessId,
    pub layer: Layer<Token>,
    pub slots: [Slot<Token>; 2],
    /// The true time of each slot's last `invalidate`.
    invalidated_at: [Cell<Time>; 2],
    has_manual_clock: [bool; 2],
}

impl Process {
    pub fn start() -> Rc<Self> {
        let world = world();
        let (dice, id) = (&world.scheduler, world.hosts.borrow().len());
        world.hosts.borrow_mut().push(Host::default());
        let link = StoreLink { process: id, state: Default::default() };
        let mut layer = Layer::new(link, "logins", TokenCodec).lease(LEASE.duration());
        if world.ledger.borrow().is_rotating {
            layer = layer.rotating();
        }
        if world.has_bounds {
            layer = layer.grace(HOUR).renew_lease(HOUR);
        }
        if dice.one_in(2) {
            layer = layer.recheck_every(dice.span(0..300).duration());
        }
        if dice.one_in(4) {
            layer = layer.share_pauses();
        }
        let mut has_manual_clock = [false; 2];
        let slots = has_manual_clock.each_mut().map(|is_manual| {
            let policy = if dice.one_in(2) { Policy::token() } else { Policy::new() };
            let backoff = Backoff::fixed(dice.span(0..LONGEST_BACKOFF).duration());
            let policy = policy.min_interval(Duration::ZERO).backoff(backoff);
            let slot = Slot::new().with_policy(policy);
            *is_manual = dice.one_in(4);
            if *is_manual { slot.with_clock(dice.clock.clone()) } else { slot }
        });
        Rc::new(Self { id, layer, slots, invalidated_at: Default::default(), has_manual_clock })
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let index = TASKS.with_borrow(Vec::len);
        TASKS.with_borrow_mut(|tasks| tasks.push((self.id, Some(Box::pin(task)))));
        wake(self.id, index);
    }

    pub fn invalidate(&self, slot: usize) {
        self.slots[slot].invalidate();
        self.invalidated_at[slot].set(world().now());
    }

    /// A call that `wants_new` takes only a value whose fetch began after it did.
    pub async fn get(
        &self,
        slot: usize,
        timeout: Duration,
        wants_new: bool,
    ) -> Result<Token, Error> {
        let (began, invalidated_at) = (world().now(), self.invalidated_at[slot].get());
        let access = Access::new().timeout(timeout);
        let access = if wants_new { access.max_age(Duration::ZERO) } else { access };
        let fetch = async |attempt: &Attempt<'_, Token>| {
            world().perhaps_step_clock(self.id);
            self.layer.fetch_async("me", attempt, async |at| self.refresh(at, began).await).await
        };
        let result = self.slots[slot].get_with_async(access, fetch).await.map(|token| *token);
        world().scheduler.note(format_args!("slot {slot} gives {result:?}"));
        if let Ok(token) = result {
            let world = world();
            let mut ledger = world.ledger.borrow_mut();
            ledger.check_issued_since(token, invalidated_at, "the slot's `invalidate`");
            // A step back can hide a suspend from the host's clocks, but not from a manual clock, by
            // which the record's age is then too small.
            if wants_new && !self.has_manual_clock[slot] {
                ledger.check_issued_since(token, began, "the call");
            }
        }
        result
    }

    /// The fetcher, for a call that `began` then.
    async fn refresh(
        &self,
        attempt: &Attempt<'_, Token>,
        began: Time,
    ) -> Result<Fetched<Token>, BoxError> {
        let world = world();
        let (dice, has_faults) = (&world.scheduler, *world.fault_rarity.borrow() > 0);
        dice.note(format_args!("the fetcher is given {:?}", attempt.previous()));
        let Some(&token) = attempt.previous() else {
            if dice.one_in(2) {
                attempt.discard_previous();
            }
            return Err("logged out".into());
        };
        world.note_fetch_beginning();
        let has_lease = world.keys.borrow().holder == Some(self.id);
        let lost_lease_at = world.host(self.id).lost_lease_at;
        if world.ledger.borrow().is_rotating && !has_lease && lost_lease_at >= began {
            // It was stopped, or slow to hear, between the grant and now.
            world.excuse(Excuse::HolderCutOff);
        }
        let seen = world.host(self.id).seen_invalidation;
        let rotation = world.ledger.borrow_mut().begin_rotation(self.id, token, seen);

        world.perhaps_step_clock(self.id);
        let travel = || sleep(dice.span(if dice.one_in(8) { 500..2500 } else { 0..60 }));
        travel().await;
        let is_down = has_faults && dice.one_in(12);
        let successor = (!is_down)
            .then(|| world.ledger.borrow_mut().refresh(rotation, token, world.now()))
            .flatten();
        dice.note(format_args!("the issuer answers {token:?} with {successor:?}"));
        travel().await;
        let is_lost = successor.is_some() && has_faults && dice.one_in(100);
        if is_lost {
            world.excuse(Excuse::IssuersReplyLost);
        }
        match successor.filter(|_| !is_lost) {
            Some(successor) => Ok(Fetched::new(successor, dice.span(0..LONGEST_LIFE).duration())),
            None if successor.is_none() && !is_down => {
                attempt.discard_previous();
                Err("the issuer refused the token".into())
            }
            None => {
                world.ledger.borrow_mut().end_rotation(rotation);
                Err("the issuer gave no token".into())
            }
        }
    }

    pub fn log_in(&self) {
        let world = world();
        let token = world.ledger.borrow_mut().log_in();
        world.host(self.id).setting = Some(false);
        let result = self
            .layer
            .set("me", Fetched::new(token, world.scheduler.span(0..LONGEST_LIFE).duration()));
        world.scheduler.note(format_args!("the login of {token:?} gives {result:?}"));
        let has_changed_store = world.host(self.id).setting.take() == Some(true);
        if result.is_err() && has_changed_store {
            world.excuse(Excuse::SetFailedHalfway);
        }
    }

    /// Waits for `flush`, which cannot block here, and holds it to its word.
    pub async fn flush(&self) {
        while self.layer.flush(Duration::ZERO).is_err() {
            sleep(Span::millis(250)).await;
        }
        let world = world();
        let mut ledger = world.ledger.borrow_mut();
        let unstored = ledger.rotations().find(|it| it.process == self.id).map(|it| it.successor);
        // Without `rotating`, a value may be overtaken with no write.
        if let Some(token) = unstored.filter(|_| ledger.is_rotating) {
            ledger.violate(format_args!("a value was never published: {token:?}"));
        }
    }

    /// Ends it, with no destructor reaching the store.
    pub fn die(&self) {
        let world = world();
        world.host(self.id).is_dead = true;
        world.ledger.borrow_mut().died(self.id);
        let mut keys = world.keys.borrow_mut();
        if world.is_on_files && keys.holder == Some(self.id) {
            keys.drop_lease();
        }
    }

    pub fn is_busy(&self) -> bool {
        TASKS.with_borrow(|tasks| tasks.iter().any(|(id, task)| *id == self.id && task.is_some()))
    }
}

pub(super) async fn sleep(span: Span) {
    sleep_until(Clock::System.now() + span).await.expect("a simulated alarm can be set");
}

fn wake(process: ProcessId, index: usize) {
    let scheduler = &world().scheduler;
    scheduler.after(scheduler.span(0..3), process, move || {
        let Some(mut task) = TASKS.with_borrow_mut(|tasks| tasks[index].1.take()) else { return };
        let waker = simulated::calling(move || wake(process, index));
        if task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            TASKS.with_borrow_mut(|tasks| tasks[index].1 = Some(task));
        }
    });
}
