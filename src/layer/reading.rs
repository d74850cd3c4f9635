//! One reply from the store: what its record means to a fetch, and how a new one is dated.

use std::mem;

use super::invalidations::Invalidation;
use super::record::{self, Header};
use super::store::{NewRecord, Reply};
use super::store_clock::{StoreClock, shift};
use crate::core::layer_support::Revision;
use crate::fetched::Life;
use crate::policy::Lifetime;
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

pub(super) struct Reading {
    pub reply: Reply,
    pub clock: StoreClock,
    /// The fleet's last invalidation, of those in the reply and those that have been added.
    pub invalidation: Option<Invalidation>,
}

/// A value that has yet to be dated by the store's clock.
#[derive(Clone)]
pub(super) struct Draft {
    /// The codec's bytes.
    pub value: Vec<u8>,
    pub life: Life,
    /// Its `life` on the slot's `clock`.
    pub lifetime: Lifetime,
    pub clock: Clock,
    pub grace: Span,
}

impl Draft {
    /// How long from now a store would keep it.
    pub fn keep(&self) -> Span {
        let now = self.clock.now();
        self.lifetime.deadline.max(now) + self.grace - now
    }
}

impl Reading {
    pub fn new(reply: Reply, clock: StoreClock) -> Self {
        let invalidation = (reply.invalidated)
            .map(|time| Invalidation { store_time: time, system_time: clock.latest(time) });
        Self { reply, clock, invalidation }
    }

    pub fn rank(&self) -> &[u8] {
        record::rank(&self.reply.record)
    }

    /// Takes over the record from an `earlier` reading, if the store left it out for being known.
    pub fn complete_from(&mut self, earlier: &mut Self) {
        if self.reply.record == earlier.rank() {
            self.reply.record = mem::take(&mut earlier.reply.record);
        }
    }

    /// The store's clock shows at least this by now.
    pub fn store_time(&self) -> Time {
        self.clock.at_least(Clock::System.now())
    }

    /// The store's time when the system's clock showed `time`, or a little before that.
    pub fn on_store(&self, time: Time) -> Time {
        record::from_micros(record::to_micros(self.clock.at_least(time)))
    }

    /// A time of the store's on the slot's clock, erring towards the earlier.
    fn locate(&self, time: Time, clock: &Clock) -> Time {
        let now = clock.now();
        shift(self.clock.earliest(time), clock.real(now), now)
    }

    /// The record, if it is sound, not invalidated, and newer than any valid value of this
    /// `revision`.
    pub fn record_after(&self, revision: Option<Revision>) -> Option<(Header, &[u8])> {
        let revision = revision.filter(|&revision| !self.invalidates(revision));
        record::decode(&self.reply.record).filter(|(header, _)| {
            !self.invalidates(Revision::Shared(header.fetched))
                && revision.is_none_or(|revision| match revision {
                    Revision::Shared(fetched) => header.fetched > fetched,
                    Revision::Local(started) | Revision::Derived { started, .. } => {
                        self.is_from_the_past(*header)
                            && self.clock.is_after(header.fetched, started)
                    }
                })
        })
    }

    /// `false` if the store's clock has stepped back past the record's fetch. It cannot be served
    /// then, but it may still carry the only good refresh token.
    pub fn is_from_the_past(&self, header: Header) -> bool {
        header.fetched <= self.reply.now
    }

    /// Adds one that this process has seen, unless the store's clock has since stepped back past
    /// it.
    pub fn add_invalidation(&mut self, seen: Option<Invalidation>) {
        let Some(Invalidation { store_time, system_time }) =
            seen.filter(|it| it.store_time <= self.reply.now || it.system_time >= self.clock.asked)
        else {
            return;
        };
        if self.invalidation.is_none_or(|known| known.store_time <= store_time) {
            // An estimate from before a jump of the system's clock is the closer one.
            let system_time = system_time.min(self.clock.latest(store_time));
            self.invalidation = Some(Invalidation { store_time, system_time });
        }
    }

    pub fn invalidates(&self, revision: Revision) -> bool {
        self.invalidation.is_some_and(|invalidation| invalidation.covers(revision))
    }

    /// A record's life on the slot's clock.
    pub fn lifetime(&self, header: Header, clock: &Clock) -> Lifetime {
        let [started, arrived, deadline] =
            [header.fetched, header.arrived, header.expires].map(|time| self.locate(time, clock));
        Lifetime { started, arrived, deadline, issued: false }
    }

    /// The record of a value whose fetch began at the store's time `fetched`. The draft's lifetime
    /// is corrected to what the other processes will see.
    pub fn new_record(&self, draft: &mut Draft, fetched: Time) -> NewRecord {
        let (Draft { value, life, lifetime, clock, grace }, now) = (draft, self.store_time());
        let slot_now = clock.now();
        // A time to live counts from before any jump during the fetch, and `now` leaves that jump
        // out too.
        let left_out = match life {
            Life::For(_) => {
                self.clock.in_doubt(clock, lifetime.started.max(self.clock.answered), slot_now)
            }
            _ => Span::ZERO,
        };
        let arrived = now - ((slot_now - lifetime.arrived) - left_out);
        let mut expires = shift(lifetime.deadline, lifetime.arrived, arrived);
        if let Life::Until(deadline) = *life {
            // The issuer's date is read by the store's clock.
            expires = Time::ZERO + Span::since_epoch(deadline);
            lifetime.deadline = self.locate(expires, clock);
        }
        NewRecord {
            bytes: record::encode(Header { fetched, arrived, expires }, value).into(),
            fetched,
            replaces: self.rank().to_vec(),
            keep: expires.max(now) + *grace - now,
        }
    }
}
