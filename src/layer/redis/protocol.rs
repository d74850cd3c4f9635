//! The store's protocol, as calls of Lua scripts.

use super::call::{Call, Script};
use super::{RedisStore, millis};
use crate::layer::record::MAX_RECORD;
use crate::layer::store::{Lease, Protocol, Reply, Unavailable, Write};

static READ: Script = Script::new(include_str!("read.lua"));
static RELEASE: Script = Script::new(include_str!("release.lua"));

fn on_keys(script: &'static Script, name: &[u8]) -> Call {
    Call::new(script, [[name, b":record"].concat(), [name, b":lease"].concat()])
}

fn lease_value(lease: Lease) -> String {
    format!("{:016x}:{}", lease.token, millis(lease.length))
}

impl Protocol for RedisStore {
    fn read(&self, name: &[u8], lease: Option<Lease>) -> Result<Reply, Unavailable> {
        let mut call = on_keys(&READ, name);
        call.arg(MAX_RECORD);
        if let Some(lease) = lease {
            call.writes().arg(lease_value(lease)).arg(millis(lease.length));
        }
        let (seconds, micros, record, leased): (u64, u64, _, _) =
            self.run(&call).map_err(|_| Unavailable)?;
        Ok(Reply { now: seconds.saturating_mul(1_000_000).saturating_add(micros), record, leased })
    }

    fn release(&self, name: &[u8], lease: Lease, write: Option<Write<'_>>) {
        let mut call = on_keys(&RELEASE, name);
        // Others are waiting for this.
        call.even_if_skipped().arg(lease_value(lease));
        if let Some(write) = write {
            call.writes().arg(write.record).arg(write.replaces).arg(write.keep.map(millis));
        }
        // A failure has been logged, and the lease runs out by itself.
        let _: Result<(), _> = self.run(&call);
    }
}
