//! One reply from the store, and what its record means to one fetch.

use super::record::{self, Header};
use super::store::Reply;
use crate::Action;
use crate::Attempt;
use crate::clock::Clock;
use crate::fetched::Revision;
use crate::policy::Lifetime;
use crate::time::{Span, Time};

/// A reply, with this host's time on either side of it. Only lengths of time cross between the
/// store's clock and the host's, so neither has to be right about the date.
pub(super) struct Sighting {
    pub bytes: Vec<u8>,
    /// The store's time.
    pub now: Time,
    asked: Time,
    answered: Time,
}

impl Sighting {
    /// `asked` is the system's time just before the request.
    pub fn new(reply: Reply, asked: Time) -> Self {
        Self { bytes: reply.record, now: reply.now, asked, answered: Clock::System.now() }
    }

    /// The store's clock shows at least this by now.
    pub fn store_time(&self) -> Time {
        self.now + (Clock::System.now() - self.answered)
    }

    /// The system's time at which the store's clock showed `time`, or a little before that.
    fn on_system(&self, time: Time) -> Time {
        // The store's clock is read in whole microseconds.
        shift(time, self.now + Span(1000), self.asked)
    }

    /// The record, if it is sound and newer than the slot's previous value. One that was fetched
    /// in the store's future has no age to go by.
    pub fn newer_record<T>(&self, attempt: &Attempt<'_, T>) -> Option<(Header, &[u8])> {
        record::decode(&self.bytes).filter(|(header, _)| {
            header.fetched <= self.now
                && attempt.context.previous_revision.is_none_or(|origin| match origin {
                    Revision::Shared(fetched) => header.fetched > fetched,
                    Revision::Local(started) => self.on_system(header.fetched) > started,
                })
        })
    }

    /// A time of the store's on the slot's clock, erring towards the earlier.
    pub fn locate(&self, time: Time, clock: &Clock) -> Time {
        let now = clock.now();
        shift(self.on_system(time), clock.real(now), now)
    }

    /// The record's life on the slot's clock, if it will do for this fetch.
    pub fn accept<T>(&self, header: Header, attempt: &Attempt<'_, T>) -> Option<Lifetime> {
        let (clock, terms) = (&attempt.settings.clock, &attempt.context.call);
        let [started, arrived, deadline] =
            [header.fetched, header.arrived, header.expires].map(|time| self.locate(time, clock));
        let life = Lifetime { started, arrived, deadline, issued: false };
        let (times, now) = (attempt.settings.policy.schedule(life), clock.now());
        let will_do = now < times.expires
            && self.on_system(header.fetched) >= attempt.context.invalidated_at
            && terms.limits.verdict(&times, terms.began, now) == Action::Use;
        will_do.then_some(life)
    }
}

/// Moves `time` from one clock to another, given that `from` on the first is `to` on the second.
pub(super) fn shift(time: Time, from: Time, to: Time) -> Time {
    to + (time - from) - (from - time)
}
