//! The store's protocol, as calls of Lua scripts.

#[cfg(test)]
#[cfg(all(unix, feature = "async"))]
mod tests;

use redis::FromRedisValue;

use super::RedisStore;
use super::call::{Call, Demand, Script, refusal_time};
use crate::layer::StoreError;
use crate::layer::keys::{self, Key, Lease, Pause, to_millis};
use crate::layer::record::{MAX_RECORD, from_micros, rank_of, to_micros};
use crate::layer::state::StoreState;
use crate::layer::store::{
    INVALIDATION_KEPT, Invalidate, LeaseState, Marker, Protocol, Read, Reply, Write,
};
use crate::sys::time::Span;

static READ: Script = Script::new(concat!(include_str!("deadline.lua"), include_str!("read.lua")));
static RENEW: Script = Script::new(include_str!("renew.lua"));
static WRITE: Script =
    Script::new(concat!(include_str!("deadline.lua"), include_str!("write.lua")));
static INVALIDATE: Script =
    Script::new(concat!(include_str!("deadline.lua"), include_str!("invalidate.lua")));

/// What `read.lua` returns.
type ReadReply = (u64, u64, Vec<u8>, Vec<u8>, Vec<u8>, bool, u64, u64);

fn on_keys(script: &'static Script, name: &[u8]) -> Call {
    Call::new(script, Key::ALL.map(|key| [name, b":", key.suffix().as_bytes()].concat()))
}

impl RedisStore {
    /// Runs a script on the server that has its keys.
    fn step<R: FromRedisValue>(&self, call: &Call) -> Result<R, StoreError> {
        let reply = self.topology.run(call, &self.connector).map_err(StoreError::new)?;
        if let Some(now) = refusal_time(&reply) {
            return Err(StoreError::late(now));
        }
        // The crate's error would quote the reply, which may hold a value.
        R::from_redis_value(reply).map_err(|_| {
            let cause = "its reply is not the script's".into();
            StoreError::new(self.topology.health().fail(cause, Demand::Answer))
        })
    }

    /// For a step that other processes depend on. It is tried even while the server is skipped,
    /// unless another such step is under way.
    fn urgent_step<R: FromRedisValue>(&self, call: &mut Call) -> Result<R, StoreError> {
        let insistence = self.shared.insist();
        self.step(if insistence.is_some() { call.even_if_skipped() } else { call })
    }
}

impl Protocol for RedisStore {
    fn state(&self) -> &StoreState {
        &self.shared.state
    }

    fn uses_our_clock(&self) -> bool {
        false
    }

    fn read(&self, name: &[u8], request: &Read) -> Result<Reply, StoreError> {
        self.step(&read_call(name, request)).map(to_reply)
    }

    fn renew(&self, name: &[u8], lease: Lease) -> Result<bool, StoreError> {
        self.urgent_step(&mut renew_call(name, lease))
    }

    fn write(&self, name: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        self.urgent_step(&mut write_call(name, free, write))
    }

    fn invalidate(&self, name: &[u8], request: &Invalidate) -> Result<Marker, StoreError> {
        self.step(invalidate_call(name, request).even_if_skipped()).map(from_micros).map(Marker)
    }
}

fn read_call(name: &[u8], request: &Read) -> Call {
    let mut call = on_keys(&READ, name);
    call.arg(MAX_RECORD).arg(&request.known).arg(request.wants_pause);
    if let Some(lease) = request.lease {
        call.writes().arg(lease.encode()).arg(to_millis(lease.length())).arg(request.takes_over);
    }
    call.with_deadline(request.deadline)
}

fn to_reply(reply: ReadReply) -> Reply {
    let (seconds, micros, record, invalidated, pause, granted, length, left) = reply;
    let now = from_micros(seconds.saturating_mul(1_000_000).saturating_add(micros));
    let (length, left) = (Span::millis(length), Span::millis(left));
    let lease = match granted {
        true => LeaseState::Granted,
        false if length == Span::ZERO => LeaseState::NotTaken,
        false => LeaseState::Held { age: length - left, left },
    };
    let invalidated = keys::decode_invalidation(&invalidated, now);
    Reply { now, record, invalidated, pause: Pause::decode(&pause, now), lease }
}

fn renew_call(name: &[u8], lease: Lease) -> Call {
    let mut call = on_keys(&RENEW, name);
    call.writes().arg(lease.encode()).arg(to_millis(lease.length()));
    call
}

fn write_call(name: &[u8], free: Option<Lease>, write: &Write) -> Call {
    let mut call = on_keys(&WRITE, name);
    call.arg(free.map(Lease::encode).unwrap_or_default());
    if let Some(record) = &write.record {
        call.writes().arg("record").arg(&*record.bytes).arg(to_micros(record.fetched));
        call.arg(&record.replaces).arg((record.keep < Span::MAX).then(|| to_millis(record.keep)));
    } else if let Some((pause, keep)) = write.pause {
        call.writes().arg("pause").arg(pause.encode()).arg(to_millis(keep));
    }
    call.with_deadline(write.deadline)
}

fn invalidate_call(name: &[u8], request: &Invalidate) -> Call {
    let (mut call, (least, most)) = (on_keys(&INVALIDATE, name), INVALIDATION_KEPT);
    call.writes();
    match request.for_good {
        true => call.arg("").arg(""),
        false => call.arg(to_millis(least)).arg(to_millis(most)),
    };
    if let Some(discard) = request.only {
        call.arg(rank_of(discard.fetched)).arg(to_micros(discard.marker));
    }
    call.with_deadline(request.deadline)
}

#[cfg(test)]
#[cfg(not(unix))]
#[test]
#[ignore = "needs redis-server on a Unix socket"]
fn the_scripts_agree_with_the_local_steps() {
    panic!("needs redis-server on a Unix socket");
}
