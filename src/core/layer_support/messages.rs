//! What a layer and the core tell each other.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};

use crate::BoxError;
use crate::access::Limits;
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

/// Tells a layer which of two values is the newer. The core only keeps it.
#[derive(Clone, Copy)]
pub(crate) enum Revision {
    /// When the value's fetch began, by this host's clock.
    Local(Time),
    /// The same, by a clock that processes share.
    Shared(Time),
    /// Fetched with the store down, from a previous value. It stands or falls with its ancestor:
    /// the last value in its line that was not fetched so.
    Derived { started: Time, ancestor: Time, ancestor_is_shared: bool },
}

impl Revision {
    /// For a value that is not `Derived`, itself.
    pub fn ancestor(self) -> Self {
        match self {
            Self::Derived { ancestor, ancestor_is_shared: true, .. } => Self::Shared(ancestor),
            Self::Derived { ancestor, .. } => Self::Local(ancestor),
            _ => self,
        }
    }

    /// The revision of a value that was derived from this one, by a fetch that `started` then.
    pub fn derive(self, started: Time) -> Self {
        let (Self::Local(ancestor) | Self::Shared(ancestor) | Self::Derived { ancestor, .. }) =
            self;
        let ancestor_is_shared = matches!(self.ancestor(), Self::Shared(_));
        Self::Derived { started, ancestor, ancestor_is_shared }
    }
}

/// What the call that started a fetch asks of it.
#[derive(Clone, Copy)]
pub(crate) struct Requirements {
    pub limits: Limits,
    pub began: Time,
    /// How long the fetcher may wait for another process's fetch.
    pub patience: Span,
}

impl Default for Requirements {
    fn default() -> Self {
        Self { limits: Limits::NONE, began: Time::ZERO, patience: Span::MAX }
    }
}

/// What a layer is told as a fetch starts.
#[derive(Clone, Copy)]
pub(crate) struct LayerContext {
    /// The start of the fetch, by the system's clock.
    pub real_start: Time,
    pub previous_revision: Option<Revision>,
    /// Until when the held value can be served if this fetch fails.
    pub usable_until: Time,
    /// The system's time of the last `expire` or `invalidate`. No fetch from before it will do.
    pub invalidated_at: Time,
}

/// The rechecks that go on during a pause, in case the store has a new record.
#[derive(Clone, Copy)]
pub(crate) struct PauseRechecks {
    /// When the next one is due, by the slot's clock. [`Time::NEVER`] if no layer asked for them.
    pub at: Time,
    /// A record is new if its fetch began after this, by the system's clock.
    pub since: Time,
}

/// What a layer and the core tell each other while a fetch runs.
///
/// Relaxed throughout, with no partner: each flag is a whole message and guards no data.
#[derive(Default)]
pub(crate) struct LayerSignals {
    pub requirements: Requirements,
    is_recheck: AtomicBool,
    previous_is_rejected: AtomicBool,
    /// In a recheck during a pause, that pause's [`PauseRechecks::since`].
    pub paused_since: Option<Time>,
    pause_has_ended: AtomicBool,
    met_shared_pause: AtomicBool,
    /// For a pause after this fetch: the time between its rechecks, and [`PauseRechecks::since`].
    /// The second is zero for no rechecks.
    pause_rechecks: [AtomicU64; 2],
}

impl LayerSignals {
    pub fn new(requirements: Requirements, is_recheck: bool, paused_since: Option<Time>) -> Self {
        Self { requirements, is_recheck: is_recheck.into(), paused_since, ..Self::default() }
    }

    /// Whether a change to the slot, or a new record, has ended the pause since this recheck began.
    pub fn pause_has_ended(&self) -> bool {
        self.pause_has_ended.load(Relaxed)
    }

    pub fn end_pause(&self) {
        self.pause_has_ended.store(true, Relaxed);
    }

    /// Whether the fetch failed only because the fleet has paused, which is no answer to a reload.
    pub fn met_shared_pause(&self) -> bool {
        self.met_shared_pause.load(Relaxed)
    }

    pub fn set_met_shared_pause(&self) {
        self.met_shared_pause.store(true, Relaxed);
    }

    /// Should this fetch fail, its pause is to have a recheck `every` so often, for a record that
    /// is new from now.
    pub fn ask_for_pause_rechecks(&self, every: Span) {
        self.pause_rechecks[0].store(every.0, Relaxed);
        self.pause_rechecks[1].store(Clock::System.now().0, Relaxed);
    }

    /// For a pause that begins at `now`.
    pub fn pause_rechecks(&self, now: Time) -> PauseRechecks {
        let [every, since] = self.pause_rechecks.each_ref().map(|word| word.load(Relaxed));
        PauseRechecks {
            at: if since == 0 { Time::NEVER } else { now + Span(every) },
            since: Time(since),
        }
    }

    /// Whether the value is not due, so the fetcher is only to check that it still stands.
    pub fn is_recheck(&self) -> bool {
        self.is_recheck.load(Relaxed)
    }

    /// Makes a recheck into an ordinary fetch.
    pub fn end_recheck(&self) {
        self.is_recheck.store(false, Relaxed);
    }

    /// Whether the previous value was rejected, before this fetch or during it.
    pub fn previous_is_rejected(&self) -> bool {
        self.previous_is_rejected.load(Relaxed)
    }

    pub fn set_previous_rejected(&self) {
        self.previous_is_rejected.store(true, Relaxed);
    }
}

/// What a layer adds to a fetched value.
#[derive(Clone, Copy)]
pub(crate) struct LayerNotes {
    /// `None` for a value that came from the origin, and was shared with nobody.
    pub revision: Option<Revision>,
    /// An earlier fetch brought the value, and this one only found it.
    pub reused: bool,
    /// When to call the fetcher for a recheck. [`Span::MAX`] is never.
    pub recheck_after: Span,
}

impl LayerNotes {
    pub const NONE: Self = Self { revision: None, reused: false, recheck_after: Span::MAX };
}

/// What a layer may answer in place of a value.
pub(crate) enum LayerAnswer<T> {
    /// Nothing new, and no failure. Ask again after this much real time.
    Deferred(Span),
    /// A recheck found nothing new.
    Rechecked,
    /// The fetch failed, but found an older value to serve. Nothing looks at the error after a
    /// panic, so it need not cost `Fetched` its auto traits.
    Stale(T, AssertUnwindSafe<BoxError>),
}

/// What an entry keeps for a layer.
pub(crate) struct LayerDetails {
    pub revision: Revision,
    /// Relaxed throughout: the slot's lock orders it.
    recheck_at: AtomicU64,
}

impl LayerDetails {
    pub fn new(revision: Revision, recheck_at: Time) -> Self {
        Self { revision, recheck_at: recheck_at.0.into() }
    }

    /// Whether no layer had a part in the value, so that the entry need not keep this.
    pub fn is_unused(&self) -> bool {
        matches!(self.revision, Revision::Local(_)) && self.recheck_at() == Time::NEVER
    }

    /// When the value next wants a recheck.
    pub fn recheck_at(&self) -> Time {
        Time(self.recheck_at.load(Relaxed))
    }

    pub fn set_recheck_at(&self, time: Time) {
        self.recheck_at.store(time.0, Relaxed);
    }
}

/// The system's time at which any key of a cache last threw a value away. A key that has left the
/// cache remembers nothing, so a key with no value accepts no record from before this.
#[derive(Default)]
pub(crate) struct LastInvalidation(AtomicU64);

impl LastInvalidation {
    pub fn set_to_now(&self) {
        // Relaxed: ordered by the fence.
        self.0.fetch_max(Clock::System.now().0, Relaxed);
        // SeqCst: pairs with the fence in `get`. Either this thread's next lookup finds a key that
        // is being inserted, or that key's fetch sees the new time.
        fence(SeqCst);
    }

    pub fn get(&self) -> Time {
        // SeqCst: pairs with the fence in `set_to_now`, and orders the Relaxed load.
        fence(SeqCst);
        Time(self.0.load(Relaxed))
    }
}
