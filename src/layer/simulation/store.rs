//! The store: the real [steps](crate::layer::steps), on keys that can be full and can be lost.

use super::scheduler::ProcessId;
use crate::layer::StoreError;
use crate::layer::deadline::Deadline;
use crate::layer::keys::{Key, Lease, to_millis};
use crate::layer::steps::{self, KeySet, Stored};
use crate::layer::store::{Invalidate, Marker, Read, Reply, Write};
use crate::sys::time::{Span, Time};

#[derive(Clone, Debug)]
pub(in crate::layer) enum StoreStep {
    Read(Read),
    Renew(Lease),
    Write(Option<Lease>, Write),
    Invalidate(Invalidate),
}

impl StoreStep {
    pub fn deadline(&self) -> Deadline {
        match self {
            Self::Read(request) => request.deadline,
            Self::Renew(_) => Deadline::default(),
            Self::Write(_, write) => write.deadline,
            Self::Invalidate(request) => request.deadline,
        }
    }
}

#[derive(Debug, PartialEq)]
pub(in crate::layer) enum StoreAnswer {
    Reply(Reply),
    Done(bool),
    Marker(Marker),
    /// It came at this time, after its deadline.
    Late(Time),
}

/// What the store has room for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(in crate::layer) enum Room {
    #[default]
    All,
    AllButRecords,
    Nothing,
}

#[derive(Clone, Debug, Default)]
pub(in crate::layer) struct SimulatedKeys {
    /// The store's clock.
    pub now: Time,
    /// Indexed by [`Key`].
    pub stored: [Option<Stored>; 4],
    pub room: Room,
    /// The process that was last granted the lease, until that is freed or is found to have run
    /// out.
    pub holder: Option<ProcessId>,
    /// The world's time of that grant.
    pub granted_at: Time,
}

impl SimulatedKeys {
    pub fn take(&mut self, step: &StoreStep) -> Result<StoreAnswer, StoreError> {
        match step {
            StoreStep::Read(request) => steps::read(self, request).map(StoreAnswer::Reply),
            StoreStep::Renew(lease) => steps::renew(self, *lease).map(StoreAnswer::Done),
            StoreStep::Write(free, write) => {
                steps::write(self, *free, write).map(StoreAnswer::Done)
            }
            StoreStep::Invalidate(request) => {
                steps::invalidate(self, request).map(StoreAnswer::Marker)
            }
        }
    }

    pub fn live(&self, key: Key) -> Option<&Stored> {
        self.stored[key as usize].as_ref().filter(|stored| self.now < stored.expires)
    }

    pub fn bytes_at(&self, key: Key, time: Time) -> Option<&[u8]> {
        Some(&self.live(key).filter(|stored| time < stored.expires)?.bytes)
    }

    pub fn lease(&self) -> Option<Lease> {
        Lease::decode(&self.live(Key::Lease)?.bytes)
    }

    /// As when the file of a lease is closed.
    pub fn drop_lease(&mut self) {
        (self.stored[Key::Lease as usize], self.holder) = (None, None);
    }
}

impl KeySet for SimulatedKeys {
    fn now(&self) -> Time {
        self.now
    }

    fn get(&self, key: Key) -> Result<Option<Stored>, StoreError> {
        Ok(self.live(key).cloned())
    }

    /// It keeps a key for whole milliseconds, as Redis does.
    fn put(&mut self, key: Key, Stored { bytes, expires }: Stored) -> Result<(), StoreError> {
        if self.room == Room::Nothing || self.room == Room::AllButRecords && key == Key::Record {
            return Err(StoreError::new("the store is full"));
        }
        let expires = self.now + Span::millis(to_millis(expires - self.now));
        self.stored[key as usize] = Some(Stored { bytes, expires });
        Ok(())
    }

    fn remove(&mut self, key: Key) -> Result<(), StoreError> {
        self.stored[key as usize] = None;
        self.holder = self.holder.filter(|_| key != Key::Lease);
        Ok(())
    }
}
