//! What a fetcher's result comes to, once it is dated and weighed.

use std::sync::Arc;

use super::Owner;
use super::layer_support::{LayerDetails, LayerOutcome, Revision};
use super::lock::emit;
use crate::core::entry::{Details, Entry, Source};
use crate::core::event::Event;
use crate::fetched::{Body, NOTHING_TO_RENEW};
use crate::sys::clock::Moment;
use crate::sys::time::Time;
use crate::{Error, Fetched};

pub(crate) enum Outcome<T> {
    Value(NewValue<T>),
    Failed(Error),
    Layer(LayerOutcome<T>),
}

pub(crate) struct NewValue<T> {
    pub entry: Arc<Entry<T>>,
    /// It is the previous value with a new lifetime.
    pub renewed: bool,
    /// An earlier fetch brought it, and this one only found it.
    pub reused: bool,
    /// If the value has become unusable during its fetch, a call that began at this time or later
    /// does not get it. That is its expiry. A value that had no lifetime to begin with goes to
    /// every waiter, or they would fetch without end, so for that one it is never.
    pub too_late_from: Time,
}

impl<T> Outcome<T> {
    /// `real_start` is `start` by the system's clock. It weighs and may log, so no lock is held.
    pub(super) fn new(
        owner: &impl Owner<T>,
        Fetched { body, life, refresh_after, layer }: Fetched<T>,
        previous: Option<&Entry<T>>,
        [start, end]: [Moment; 2],
        real_start: Time,
    ) -> Self {
        let (clock, policy) = (&owner.settings().clock, &owner.settings().policy);
        let life = life.resolve(clock, policy.ttl_from_start, [start, end]);
        let entry = |weight, value| {
            if life.issued && life.is_empty() {
                emit(owner, &Event::ArrivedLate(life.arrived - life.deadline));
            }
            let revision = layer.revision.unwrap_or(Revision::Local(real_start));
            let source =
                Source::Fetched(LayerDetails::new(revision, end.time + layer.recheck_after));
            Entry::new(
                value,
                policy.schedule_by(life, refresh_after),
                Details { clock: clock.clone(), weight, source },
            )
        };
        let new_entry = |value| entry(owner.weigh(&value), Arc::new(value));
        let (entry, renewed) = match (body, previous) {
            (Body::New(value), _) => (new_entry(value), false),
            (Body::Unchanged, Some(old)) => (entry(old.weight(), Arc::clone(&old.value)), true),
            (Body::Unchanged, None) => return Self::Failed(Error::fetch(NOTHING_TO_RENEW)),
            (Body::Layer(answer), _) => {
                let now = (clock, end.time);
                return Self::Layer(LayerOutcome::new(answer, now, layer.recheck_after, new_entry));
            }
        };
        let too_late_from = if life.is_empty() { Time::NEVER } else { entry.times.expires };
        Self::Value(NewValue { entry, renewed, reused: layer.reused, too_late_from })
    }

    pub(super) fn error(&self) -> Option<&Error> {
        match self {
            Self::Failed(error) | Self::Layer(LayerOutcome::Stale(error, _)) => Some(error),
            _ => None,
        }
    }
}
