//! Why a call got no value.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

/// The error that a fetcher returns. `?` makes one from any error that is `Send + Sync`, and
/// `.into()` from a string.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Why a call got no value.
///
/// A fetcher's error is shown by its `Display` only, in `Debug` output and log lines too, because
/// a parser's `Debug` can hold the whole file. Even `Display` may quote input: if that is secret,
/// map the error in your fetcher.
///
/// The text of [`Fetch`](Self::Fetch) holds its cause, and so does its `source()`. To print the
/// cause once, print this error alone (`{error}`), and not its chain (anyhow's `{error:#}`).
///
/// ```
/// use freshslot::Slot;
/// use std::error::Error as _;
/// use std::io;
///
/// let slot: Slot<String> = Slot::new();
/// let error = slot.get(|_| Err(io::Error::other("no route").into())).unwrap_err();
///
/// assert_eq!(error.to_string(), "fetch failed: no route");
/// assert!(error.source().unwrap().downcast_ref::<io::Error>().is_some());
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The fetch failed. `source()` is the fetcher's own error.
    #[error("fetch failed: {0}")]
    Fetch(#[source] FetchError),

    /// Another caller's fetch, or a background one, outlasted the timeout. If fetches have been
    /// failing, [`status().last_error`](crate::Status::last_error) says why, and so does the log.
    #[error("timed out waiting for a fetch")]
    Timeout,

    /// A fetcher read its own slot, which held nothing usable.
    #[error("a fetcher read its own slot, which holds nothing usable")]
    Reentrant,

    /// The newest value that can be had now does not meet the call's [`Access`](crate::Access).
    #[error("the value (age {age:?}, {}) does not meet this call's rules", Left(*.remaining))]
    #[non_exhaustive]
    Unsatisfied {
        /// How old that value is.
        age: Duration,
        /// How long it has left. `None` is forever.
        remaining: Option<Duration>,
    },

    /// The fetch outlasted [`Policy::abandon_after`](crate::Policy::abandon_after).
    #[error("the fetch took too long and was abandoned")]
    Abandoned,

    /// The slot was shut down, and holds nothing that the call can use.
    #[error("the slot has been shut down")]
    Shutdown,
}

impl Error {
    pub(crate) fn fetch(error: impl Into<BoxError>) -> Self {
        Self::Fetch(FetchError(error.into().into()))
    }
}

struct Left(Option<Duration>);

impl fmt::Display for Left {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(left) => write!(f, "{left:?} left"),
            None => f.write_str("no expiry"),
        }
    }
}

/// A fetcher's error, shared by all who waited for it. It dereferences to that error.
///
/// ```
/// use freshslot::{Error, Fetched, Slot};
/// use std::num::ParseIntError;
///
/// let port: Slot<u16> = Slot::new();
/// let Err(Error::Fetch(cause)) = port.get(|_| Ok(Fetched::forever("http".parse()?))) else {
///     unreachable!()
/// };
/// assert!(cause.is::<ParseIntError>());
/// ```
// Not an `Error` itself, so that `source()` reaches through it.
#[derive(Clone)]
pub struct FetchError(Arc<dyn std::error::Error + Send + Sync>);

impl Deref for FetchError {
    type Target = dyn std::error::Error + Send + Sync;

    fn deref(&self) -> &Self::Target {
        &*self.0
    }
}

impl fmt::Display for FetchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for FetchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
