//! What a fetcher's result comes to, once it is dated and weighed.

use std::sync::Arc;

use super::Owner;
use super::lock::emit;
use crate::clock::Moment;
use crate::entry::{Details, Entry};
use crate::event::Event;
use crate::fetched::{Body, NOTHING_TO_RENEW, Revision};
use crate::time::Time;
use crate::{Error, Fetched};

pub(crate) enum Outcome<T> {
    Value {
        entry: Arc<Entry<T>>,
        /// It is the previous value with a new lifetime.
        renewed: bool,
        /// An earlier fetch brought it, and this one only found it.
        reused: bool,
    },
    /// With any older value that the fetcher found, to serve in place of the held one.
    Failed(Error, Option<Arc<Entry<T>>>),
    /// Nothing new, and no failure: ask again at this time.
    Deferred(Time),
    /// A check found nothing new: check again at this time.
    Checked(Time),
}

impl<T> Outcome<T> {
    /// `real_start` is `start` by the system's clock. It weighs and may log, so no lock is held.
    pub(super) fn new(
        owner: &impl Owner<T>,
        fetched: Fetched<T>,
        previous: Option<&Entry<T>>,
        [start, end]: [Moment; 2],
        real_start: Time,
    ) -> Self {
        let (clock, policy) = (&owner.settings().clock, &owner.settings().policy);
        let (check_at, mut failure) = (end.time + fetched.check_after, None);
        let (renewed, weight, value) = match (fetched.body, previous) {
            (Body::New(value), _) => (false, owner.weigh(&value), Arc::new(value)),
            (Body::Unchanged, Some(old)) => (true, old.weight(), Arc::clone(&old.value)),
            (Body::Unchanged, None) => return Self::Failed(Error::fetch(NOTHING_TO_RENEW), None),
            (Body::Fallback(value, error), _) => {
                failure = Some(Error::fetch(error.0));
                (false, owner.weigh(&value), Arc::new(value))
            }
            (Body::Checked, _) => return Self::Checked(check_at),
            (Body::Deferred(wait), _) => {
                return Self::Deferred(end.time + clock.in_real_time(wait));
            }
        };
        let life = fetched.life.resolve(clock, start, end);
        if life.issued && life.deadline <= life.arrived {
            emit(owner, &Event::ArrivedLate(life.arrived - life.deadline));
        }
        let revision = fetched.revision.unwrap_or(Revision::Local(real_start));
        let details = Details { clock: clock.clone(), revision, weight, check_at: check_at.into() };
        let entry = Entry::new(value, policy.schedule(life), details);
        match failure {
            Some(error) => Self::Failed(error, Some(entry)),
            None => Self::Value { entry, renewed, reused: fetched.reused },
        }
    }
}
