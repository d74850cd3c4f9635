//! Why a store was not changed.

use std::fmt::Display;
use std::sync::Arc;

use super::record::MAX_VALUE;
use crate::BoxError;
use crate::sys::time::Time;

/// Why [`Layer::set`](crate::Layer::set), [`invalidate`](crate::Layer::invalidate) or
/// [`flush`](crate::Layer::flush) failed, or why a [`rotating`](crate::Layer::rotating) layer did
/// not call its fetcher.
///
/// If it was only the store's reply that was lost, the change has been made despite the error. You
/// can safely repeat the call, except for a `set` of a single-use token that may have been used
/// since.
///
/// The error shows no key and no password. If a [`Codec`](crate::Codec) failed, `source()` is its
/// error.
#[derive(Clone, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    message: String,
    source: Option<SharedCause>,
    /// The store's time, if it refused the request as late.
    refused_at: Option<Time>,
}

/// Not an `Error` itself, so that `source()` reaches through it.
#[derive(Clone)]
struct SharedCause(Arc<dyn std::error::Error + Send + Sync>);

impl std::ops::Deref for SharedCause {
    type Target = dyn std::error::Error + Send + Sync;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl StoreError {
    pub(super) fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), source: None, refused_at: None }
    }

    /// The store did nothing, since the request arrived at its time `now`, after its deadline.
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "no store has a network"))]
    pub(super) fn late(now: Time) -> Self {
        let message = "each request took so long to reach the store that it was refused";
        Self { refused_at: Some(now), ..Self::new(message) }
    }

    pub(super) fn refused_at(&self) -> Option<Time> {
        self.refused_at
    }

    pub(super) fn encoding(error: BoxError) -> Self {
        let message = format!("the value could not be encoded: {error}");
        Self { message, source: Some(SharedCause(error.into())), refused_at: None }
    }

    pub(super) fn too_large(what: &str) -> Self {
        Self::new(format_args!("the {what} is too large to share: it has over {MAX_VALUE} bytes"))
    }

    /// An error that says what came of this one, and has it as its source.
    pub(super) fn context(self, consequence: impl Display) -> Self {
        let message = format!("{consequence}: {self}");
        Self { message, source: Some(SharedCause(Arc::new(self))), refused_at: None }
    }
}

impl std::fmt::Debug for StoreError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("StoreError").field(&self.message).finish()
    }
}
