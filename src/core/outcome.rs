//! What a fetcher's result comes to, once it is dated and weighed.

use std::sync::Arc;

use super::Owner;
use super::lock::emit;
use crate::clock::Moment;
use crate::entry::{Details, Entry};
use crate::event::Event;
use crate::fetched::{Body, Revision};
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
    Failed(Error),
    /// Nothing new, and no failure: ask again at this time.
    Deferred(Time),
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
        let (renewed, weight, value) = match (fetched.body, previous) {
            (Body::New(value), _) => (false, owner.weigh(&value), Arc::new(value)),
            (Body::Unchanged, Some(old)) => (true, old.weight(), Arc::clone(&old.value)),
            (Body::Unchanged, None) => {
                let cause = "`Fetched::unchanged` has no previous value to renew";
                return Self::Failed(Error::fetch(cause));
            }
            (Body::Deferred(wait), _) => {
                return Self::Deferred(end.time + clock.in_real_time(wait));
            }
        };
        let life = fetched.life.resolve(clock, start, end);
        if life.issued && life.deadline <= life.arrived {
            emit(owner, &Event::ArrivedLate(life.arrived - life.deadline));
        }
        let revision = fetched.revision.unwrap_or(Revision::Local(real_start));
        let details = Details { clock: clock.clone(), revision, weight };
        let entry = Entry::new(value, policy.schedule(life), details);
        Self::Value { entry, renewed, reused: fetched.reused }
    }
}
