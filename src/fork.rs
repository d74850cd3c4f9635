//! Tells a forked child from its parent, whose threads it does not have.

use std::process;
use std::sync::atomic::AtomicU64;
// Relaxed throughout, with no partner: the word guards no data.
use std::sync::atomic::Ordering::Relaxed;

/// The last process id that was seen, in the low half, and how often it has changed.
static SEEN: AtomicU64 = AtomicU64::new(0);

/// A number that differs between a process and its ancestors, and is never zero. It costs a
/// system call.
pub(crate) fn generation() -> u32 {
    let id = process::id();
    let advance = |seen: u64| (seen as u32 != id).then(|| ((seen >> 32) + 1) << 32 | u64::from(id));
    _ = SEEN.fetch_update(Relaxed, Relaxed, advance);
    last_generation()
}

/// What [`generation`] last gave. The clock calls that at least once a second while it is in use.
#[inline]
pub(crate) fn last_generation() -> u32 {
    (SEEN.load(Relaxed) >> 32) as u32
}
