//! The [protocol](super::store)'s steps for the stores of one host. The Lua scripts do the same.

use super::StoreError;
use super::keys::{self, Key, Lease, Pause};
use super::record;
use super::store::{
    Discard, INVALIDATION_KEPT, Invalidate, LeaseState, Marker, NewRecord, Read, Reply, Write,
};
use crate::sys::time::{Span, Time};

type Result<T> = std::result::Result<T, StoreError>;

/// The keys of one name. Nobody else changes them during a step that writes.
pub(super) trait KeySet {
    fn now(&self) -> Time;
    /// `None` if it is absent or has expired.
    fn get(&self, key: Key) -> Result<Option<Stored>>;
    fn put(&mut self, key: Key, stored: Stored) -> Result<()>;
    fn remove(&mut self, key: Key) -> Result<()>;
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Stored {
    pub bytes: Vec<u8>,
    pub expires: Time,
}

/// The store's clock, in the whole microseconds that a record holds.
fn now(keys: &impl KeySet) -> Time {
    record::from_micros(record::to_micros(keys.now()))
}

fn bytes(keys: &impl KeySet, key: Key) -> Result<Vec<u8>> {
    Ok(keys.get(key)?.unwrap_or_default().bytes)
}

fn put(keys: &mut impl KeySet, key: Key, bytes: impl Into<Vec<u8>>, keep: Span) -> Result<()> {
    keys.put(key, Stored { bytes: bytes.into(), expires: keys.now() + keep })
}

fn holds(keys: &impl KeySet, lease: Lease) -> Result<bool> {
    Ok(Lease::decode(&bytes(keys, Key::Lease)?) == Some(lease))
}

/// With no lease to take, this may overlap other steps. It reads the record first, so that it sees
/// any invalidation that the record predates, and the time last, so that nothing is in the future.
pub(super) fn read(keys: &mut impl KeySet, request: &Read) -> Result<Reply> {
    let mut record = bytes(keys, Key::Record)?;
    let is_unknown = !record.is_empty() && record::rank(&record) != request.known;
    if !is_unknown {
        record.truncate(request.known.len());
    }
    let invalidated = bytes(keys, Key::Invalidated)?;
    let pause = if request.wants_pause { bytes(keys, Key::Pause)? } else { Vec::new() };
    let lease = match request.lease {
        Some(wanted) if request.takes_over => grant(keys, wanted)?,
        Some(wanted) => take_lease(keys, wanted, is_unknown)?,
        None => LeaseState::NotTaken,
    };
    let now = now(keys);
    Ok(Reply {
        now,
        record,
        invalidated: keys::decode_invalidation(&invalidated, now),
        pause: Pause::decode(&pause, now),
        lease,
    })
}

fn take_lease(keys: &mut impl KeySet, wanted: Lease, is_unknown: bool) -> Result<LeaseState> {
    let stored = keys.get(Key::Lease)?.unwrap_or_default();
    let left = stored.expires - keys.now();
    // A sound lease has no more than its own length left. Any other is replaced.
    match Lease::decode(&stored.bytes).filter(|holder| left <= holder.length()) {
        Some(holder) if holder != wanted => {
            Ok(LeaseState::Held { age: holder.length() - left, left })
        }
        None if is_unknown => Ok(LeaseState::NotTaken),
        _ => grant(keys, wanted),
    }
}

fn grant(keys: &mut impl KeySet, lease: Lease) -> Result<LeaseState> {
    put(keys, Key::Lease, lease.encode(), lease.length()).map(|()| LeaseState::Granted)
}

pub(super) fn renew(keys: &mut impl KeySet, lease: Lease) -> Result<bool> {
    let held = holds(keys, lease)?;
    if held {
        grant(keys, lease)?;
    }
    Ok(held)
}

pub(super) fn write(keys: &mut impl KeySet, free: Option<Lease>, write: &Write) -> Result<bool> {
    let mut write_all = || {
        write.pause.map_or(Ok(()), |(pause, keep)| write_pause(keys, pause, keep))?;
        write.record.as_ref().map_or(Ok(true), |record| write_record(keys, record))
    };
    let result = write_all();
    let frees = result.is_ok() || !write.keeps_lease_on_failure;
    if frees && free.map_or(Ok(false), |lease| holds(keys, lease))? {
        keys.remove(Key::Lease)?;
    }
    result
}

fn write_pause(keys: &mut impl KeySet, pause: Pause, keep: Span) -> Result<()> {
    let stored = keys.get(Key::Pause)?.unwrap_or_default();
    if Pause::decode(&stored.bytes, now(keys)).is_none() || stored.expires <= keys.now() + keep {
        put(keys, Key::Pause, pause.encode(), keep)?;
    }
    Ok(())
}

fn write_record(keys: &mut impl KeySet, new: &NewRecord) -> Result<bool> {
    let invalidated = keys::decode_invalidation(&bytes(keys, Key::Invalidated)?, now(keys));
    if invalidated.is_some_and(|time| new.fetched <= time) {
        return Ok(false);
    }
    let stored = bytes(keys, Key::Record)?;
    if record::rank(&stored) == new.replaces || !record::outranks(&stored, &new.bytes) {
        put(keys, Key::Record, &*new.bytes, new.keep)?;
        keys.remove(Key::Pause)?;
    }
    Ok(true)
}

/// The marker is written first, because it invalidates the record even if that is never removed.
pub(super) fn invalidate(keys: &mut impl KeySet, request: &Invalidate) -> Result<Marker> {
    let expires = |key| Ok(keys.get(key)?.unwrap_or_default().expires);
    let (now, (least, most)) = (now(keys), INVALIDATION_KEPT);
    let keep = Time::max(expires(Key::Record)?, expires(Key::Invalidated)?) - now;
    let keep = if request.for_good { Span::MAX } else { keep.clamp(least, most) };
    let (mut time, mut marks, mut removes) = (now, true, true);
    if let Some(Discard { fetched, marker }) = request.only {
        time = marker;
        marks = keys::decode_invalidation(&bytes(keys, Key::Invalidated)?, now) < Some(marker);
        removes = record::rank(&bytes(keys, Key::Record)?) == record::rank_of(fetched);
    }
    if marks {
        put(keys, Key::Invalidated, keys::encode_invalidation(time), keep)?;
    }
    if removes {
        keys.remove(Key::Record)?;
    }
    Ok(Marker(time))
}
