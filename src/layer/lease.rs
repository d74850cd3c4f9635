//! A lease while it is held: renewed if the layer says so, and freed on every way out.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
// Relaxed throughout, with no partner: each flag is a whole message and guards no data.
use std::sync::atomic::Ordering::Relaxed;

use super::StoreError;
use super::client::Client;
use super::keys::Lease;
use super::reading::Reading;
use super::store::{LeaseState, Read, Write};
use super::threads::{StoreLane, no_thread};
use crate::sys::alarm::Alarm;
use crate::sys::clock::Clock;
use crate::sys::random::random;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::{Span, Time};

/// It is made on the thread that was granted the lease, and lasts until the write has been made. So
/// the lease is renewed while a future waits for its turn, and freed if that future has gone.
pub(super) struct LeaseGuard(Arc<HeldLease>);

/// How a holder keeps its lease.
#[derive(Clone)]
pub(super) struct LeaseTerms {
    /// How long the store keeps a lease that is not renewed.
    pub stored_length: Span,
    /// The layer's own length, which sets the pace of renewals. The stored one may be longer.
    pub length: Span,
    /// Zero for no renewal.
    pub renew_up_to: Span,
    /// The slot's, which `abandon_at` goes by.
    pub clock: Clock,
    /// The fetch that takes over from an abandoned one needs the lease.
    pub abandon_at: Time,
}

impl LeaseTerms {
    /// A lease to ask for. No token is used for two fetches, since a request to free the first
    /// lease may still be on its way.
    pub fn new_lease(&self) -> Lease {
        Lease::new(random(), self.stored_length)
    }
}

struct HeldLease {
    client: Client,
    lease: Lease,
    terms: LeaseTerms,
    /// When it was asked for. This and the other times are by the system's clock.
    began: Time,
    /// The store has said that the lease is no longer ours, its last renewal has run out, or the
    /// fetch was abandoned. A store that does not answer is no reason to stop a fetch.
    is_lost: AtomicBool,
    /// It has been freed, or left to run out.
    is_given_up: AtomicBool,
    renewals: Mutex<Renewals>,
}

struct Renewals {
    /// When the last one that the store confirmed was asked for.
    confirmed: Time,
    next: Alarm,
}

impl LeaseGuard {
    /// Makes the read, and gives a guard too if that was granted its lease.
    pub fn read(
        client: &Client,
        request: &Read,
        terms: LeaseTerms,
    ) -> Result<(Reading, Option<Self>), StoreError> {
        let reading = client.read(request)?;
        let granted = request.lease.filter(|_| reading.reply.lease == LeaseState::Granted);
        let guard = granted
            .map(|lease| Self::new(client.after(&reading), lease, terms, reading.clock.asked));
        Ok((reading, guard))
    }

    fn new(client: Client, lease: Lease, terms: LeaseTerms, began: Time) -> Self {
        let (is_lost, is_given_up) = Default::default();
        let renewals = Mutex::new(Renewals { confirmed: began, next: Alarm::default() });
        let held =
            Arc::new(HeldLease { client, lease, terms, began, is_lost, is_given_up, renewals });
        if held.terms.renew_up_to > Span::ZERO {
            held.schedule(began + held.interval());
        }
        Self(held)
    }

    /// The flag that tells a fetcher of the loss of its lease, if anything would set it.
    pub fn lost_flag(&self) -> Option<&AtomicBool> {
        (self.0.terms.renew_up_to > Span::ZERO).then_some(&self.0.is_lost)
    }

    pub fn is_lost(&self) -> bool {
        self.0.is_lost.load(Relaxed)
    }

    /// Fails unless the lease is still ours. It asks the store only if it may have run out.
    pub async fn confirm(&self) -> Result<(), StoreError> {
        let (held, lease) = (&self.0, self.0.lease);
        let runs_out = lock(&held.renewals).confirmed + lease.length();
        let is_ours = !self.is_lost()
            && (Clock::System.now() < runs_out
                || held.client.run(Span::ZERO, move |client| client.renew(lease)).await?);
        if is_ours {
            Ok(())
        } else {
            Err(StoreError::new("the lease ran out before its fetch began"))
        }
    }

    /// Makes the write, and frees the lease with it. After a failure, only a write that
    /// [keeps the lease](Write::keeps_lease_on_failure) still has it to free the next time.
    pub fn write(&self, write: &Write) -> Result<bool, StoreError> {
        let free = (!self.0.is_given_up.load(Relaxed)).then_some(self.0.lease);
        let result = self.0.client.write(free, write);
        if result.is_ok() || !write.keeps_lease_on_failure {
            self.0.give_up();
        }
        result
    }
}

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        if self.0.give_up() {
            self.0.client.free(self.0.lease);
        }
    }
}

impl HeldLease {
    /// Renewing after a third of the length leaves room for renewals that fail.
    fn interval(&self) -> Span {
        Span(self.terms.length.0 / 3)
    }

    /// Whether the fetch has surely outlasted `abandon_after`. After a step of the clock the slot
    /// abandons it sooner, but its value can still reach the store.
    fn is_overdue(&self) -> bool {
        let LeaseTerms { clock, abandon_at, .. } = &self.terms;
        !clock.is_before(*abandon_at + clock.jumped(self.began, clock.now()))
    }

    /// Ends the renewals. Returns `false` if that had been done before.
    fn give_up(&self) -> bool {
        lock(&self.renewals).next.cancel();
        !self.is_given_up.swap(true, Relaxed)
    }

    /// Plans a renewal at `time`. If that is past the limit, it plans the end of the lease.
    fn schedule(self: &Arc<Self>, time: Time) {
        // A step of the clock must not end the renewals, and with them the lease.
        let jumped = Clock::System.jumped(self.began, time);
        let renews = time <= self.began + jumped + self.terms.renew_up_to;
        let held = Arc::downgrade(self);
        let waker =
            self.client.state().threads.waker(StoreLane::Renewals, move |started| {
                match held.upgrade().filter(|held| !held.is_given_up.load(Relaxed)) {
                    Some(held) if started.is_err() => held.is_lost.store(true, Relaxed),
                    Some(held) if renews && !held.is_overdue() => {
                        held.renew();
                    }
                    Some(held) => held.end(),
                    None => {}
                }
            });
        let mut renewals = lock(&self.renewals);
        let time = if renews { time } else { renewals.confirmed + self.terms.length };
        let result = renewals.next.set(&Clock::System, time, &waker);
        drop(renewals);
        _ = result.map_err(|cause| no_thread(&cause));
    }

    fn renew(self: &Arc<Self>) {
        let asked = Clock::System.now();
        match self.client.renew(self.lease) {
            Ok(true) => {
                lock(&self.renewals).confirmed = asked;
                self.schedule(asked + self.interval());
            }
            Ok(false) => self.is_lost.store(true, Relaxed),
            Err(_) => self.schedule(Clock::System.now() + Span(self.interval().0 / 3)),
        }
    }

    /// A lease that is stored for longer than its own length would not run out in time.
    fn end(&self) {
        self.is_lost.store(true, Relaxed);
        if self.terms.stored_length > self.terms.length && self.give_up() {
            _ = self.client.write(Some(self.lease), &Write::default());
        }
    }
}
