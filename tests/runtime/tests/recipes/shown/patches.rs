use freshslot::{BackgroundSlot, Fetched};
use std::{collections::BTreeMap, time::Duration};

/// How long the flags last if no patch comes. The fetcher gives its flags the same lifetime.
pub const POLL: Duration = Duration::from_secs(300);

#[derive(Clone, Default)]
pub struct Flags {
    pub version: u64,
    pub values: BTreeMap<String, bool>,
}

pub fn patch(flags: &BackgroundSlot<Flags>, version: u64, name: &str, value: bool) {
    while let Some(seen) = flags.peek() {
        if version <= seen.version {
            return; // The held flags have this patch already.
        }
        if version > seen.version + 1 {
            break;
        }
        let mut next = Flags { version, ..(*seen).clone() };
        next.values.insert(name.into(), value);
        if flags.set_if(&seen, Fetched::new(next, POLL)) {
            return;
        }
    }
    flags.expire(); // There is nothing to patch, or a patch was missed.
}
