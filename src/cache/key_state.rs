//! What a cache knows of one key. The methods of [`KeyState`] are its only transitions.
//!
//! # Invariants
//!
//! 1. **A guard pins its key.** While it is `InUse`, a key keeps its id, its node and its lock. So
//!    no removal can start a second fetcher or lose a waiter.
//! 2. **Only a guard changes a value.** The one exception is the eviction of a key that is `Idle`
//!    and has nothing but its node, which leaves whole.
//! 3. **Counted means evictable.** A value is in `len`, `weight` and the eviction order exactly
//!    while its key is `Idle` or its state is [`Counted`](ValueState::Counted).
//! 4. **Each guard counts on its way out.** A value that changes is counted again when the next of
//!    its key's guards is dropped, so the totals are exact once no call is in progress.
//! 5. **An eviction has a guard.** A key is never left [`Evicting`](ValueState::Evicting): whoever
//!    chose its value holds a guard until it has ended that.
//!
//! # When an eviction meets a running fetch
//!
//! The fetch has a guard, so the eviction takes only the value. Under the cache's lock it stops
//! counting the value and marks it `Evicting`. Then, under the key's lock, it ends the eviction and
//! takes the value away. The fetch and its waiters go on, and the fetcher keeps its view of the
//! previous value. What it brings is counted as a new key's value is. If it only renews the value
//! that has gone, its callers get that but it is not stored, since it was reported as having left.
//!
//! The fetch may also end between the eviction's two steps. The value that was chosen has then
//! been replaced or renewed, so the eviction is called off, and room is made for the new value
//! when that is counted.

use std::mem;

use super::eviction::EvictionCause;

/// Orders the remembered keys: the lowest was used longest ago.
pub(super) type Rank = u64;

pub(super) enum KeyState {
    /// It has a value, and no guard.
    Idle,
    /// It has no value and no guard, but a failure or a `min_interval` that must not be lost.
    Remembered(Rank),
    InUse {
        guards: usize,
        value: ValueState,
    },
}

/// What the cache's totals make of the value of a key that is in use.
pub(super) enum ValueState {
    /// There was none when the key was last counted. If the key was remembered, it had this rank.
    Uncounted(Option<Rank>),
    Counted,
    /// It was chosen to leave and is no longer counted, but has yet to be taken away.
    Evicting(EvictionCause),
}

impl KeyState {
    /// A key that has just been added, with the guard of the call that added it.
    pub const NEW: Self = Self::InUse { guards: 1, value: ValueState::Uncounted(None) };

    /// To `InUse`, with one more guard. Returns its rank if it was `Remembered`.
    pub fn acquire(&mut self) -> Option<Rank> {
        let (value, rank) = match *self {
            Self::Idle => (ValueState::Counted, None),
            Self::Remembered(rank) => (ValueState::Uncounted(Some(rank)), Some(rank)),
            Self::InUse { ref mut guards, .. } => {
                *guards += 1;
                return None;
            }
        };
        *self = Self::InUse { guards: 1, value };
        rank
    }

    /// Takes a guard back. After the last, a key with a value is `Idle`. One without is `Remembered`
    /// if `rank` gives it a rank, given its old one. Returns `false` if nothing is left of the key.
    pub fn release(&mut self, rank: impl FnOnce(Option<Rank>) -> Option<Rank>) -> bool {
        match self {
            Self::InUse { guards: guards @ 2.., .. } => *guards -= 1,
            Self::InUse { value: ValueState::Counted, .. } => *self = Self::Idle,
            Self::InUse { value: ValueState::Uncounted(old), .. } => match rank(*old) {
                Some(rank) => *self = Self::Remembered(rank),
                None => return false,
            },
            _ => unreachable!("a guard's key is in use, and an eviction has a guard of its own"),
        }
        true
    }

    /// To `Counted`. Returns whether it was that already.
    pub fn count(&mut self) -> bool {
        matches!(mem::replace(self.value(), ValueState::Counted), ValueState::Counted)
    }

    /// `Counted` to `Uncounted`. Returns whether it was `Counted`.
    pub fn uncount(&mut self) -> bool {
        let was_counted = matches!(self.value(), ValueState::Counted);
        if was_counted {
            *self.value() = ValueState::Uncounted(None);
        }
        was_counted
    }

    /// To `Evicting`. Returns whether it was `Counted`.
    pub fn begin_eviction(&mut self, cause: EvictionCause) -> bool {
        matches!(mem::replace(self.value(), ValueState::Evicting(cause)), ValueState::Counted)
    }

    /// `Evicting` to `Uncounted`. Returns the cause, unless the eviction has been ended already.
    pub fn end_eviction(&mut self) -> Option<EvictionCause> {
        let ValueState::Evicting(cause) = *self.value() else { return None };
        *self.value() = ValueState::Uncounted(None);
        Some(cause)
    }

    pub fn is_evicting(&self) -> bool {
        matches!(self, Self::InUse { value: ValueState::Evicting(_), .. })
    }

    fn value(&mut self) -> &mut ValueState {
        let Self::InUse { value, .. } = self else { unreachable!("a guard's key is in use") };
        value
    }
}
