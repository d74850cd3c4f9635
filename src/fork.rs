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

/// As [`generation`], for the start of a fetch. A cache starts one for each miss, of which the
/// system call would be a good part. So with that feature it is left out until `fork` is called.
pub(crate) fn generation_for_fetch() -> u32 {
    #[cfg(all(unix, feature = "keyed", not(freshslot_loom)))]
    {
        use std::cell::Cell;

        use forkguard::atfork::Guard;

        thread_local! {
            static GUARD: Cell<Option<Guard>> = const { Cell::new(None) };
        }
        let mut guard = GUARD.take();
        let is_same_process = guard.as_mut().is_some_and(|guard| !guard.detected_fork());
        GUARD.set(guard.or_else(|| Guard::try_new().ok()));
        if is_same_process {
            return last_generation();
        }
    }
    generation()
}

/// What [`generation`] last gave. The clock calls that at least once a second while it is in use.
#[inline]
pub(crate) fn last_generation() -> u32 {
    (SEEN.load(Relaxed) >> 32) as u32
}
