//! What the core reports once it has released its lock.

use std::sync::Arc;

use crate::Error;
use crate::core::entry::Entry;
use crate::sys::time::Span;

pub(crate) enum Event<T> {
    /// Readers can see a new value. Events may arrive out of order, but `sequence` only grows.
    Stored {
        entry: Arc<Entry<T>>,
        sequence: u64,
    },
    /// A value, held or rejected, has left for good.
    #[cfg_attr(not(feature = "keyed"), expect(dead_code, reason = "a slot only drops it"))]
    Removed {
        entry: Arc<Entry<T>>,
        cause: Removal,
    },
    FetchEnded {
        outcome: OutcomeLabel,
        took: Span,
    },
    /// A fetch failed. It is `hidden` if some callers, or all, are not told.
    Failed {
        error: Error,
        in_a_row: u32,
        hidden: bool,
    },
    /// A good fetch followed a failure that was hidden, or that a timeout hid.
    Recovered,
    /// A fetch of a `keep_fresh` slot has run for this long, and has not ended.
    Slow(Span),
    /// A call has begun to wait.
    Waiting,
    /// A call timed out. `is_news` for the first one since the failure in `cause`.
    TimedOut {
        cause: Option<Error>,
        is_news: bool,
    },
    /// A value arrived this long after the deadline that its issuer gave it.
    ArrivedLate(Span),
    /// `set` was given `Fetched::unchanged` with no value held.
    NothingToRenew,
}

#[derive(Clone, Copy)]
pub(crate) enum Removal {
    Replaced,
    Invalidated,
}

/// How a fetch that was started came to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OutcomeLabel {
    Ok,
    Unchanged,
    Error,
    Abandoned,
    /// The fetcher had nothing new, and will be asked again.
    Deferred,
    /// Its result was no longer wanted.
    Cancelled,
    /// Its fetcher panicked on its caller's thread, or its future was dropped.
    Dropped,
}
