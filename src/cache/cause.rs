//! Why a value left a cache.

/// Why a value left a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionCause {
    /// It was the least recently used, and the cache needed the room.
    Capacity,
    /// It alone weighs more than the capacity.
    TooHeavy,
    /// A fetch or `set` gave its key a new value.
    Replaced,
    /// Its key was invalidated.
    Invalidated,
    /// The cache was cleared.
    Cleared,
}

impl EvictionCause {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Capacity => "capacity",
            Self::TooHeavy => "too_heavy",
            Self::Replaced => "replaced",
            Self::Invalidated => "invalidated",
            Self::Cleared => "cleared",
        }
    }
}
