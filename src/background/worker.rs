//! Running a fetch on a thread that has no caller to panic at.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::BoxError;
use crate::fetched::FetchResult;
use crate::sync::thread::{self, Thread};

/// Starts a thread that nobody joins.
pub(crate) fn spawn(body: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let handle = thread::Builder::new().name("freshslot".into()).spawn(body)?;
    Ok(handle.thread().clone())
}

/// Calls a fetcher, for which a panic is a failed fetch.
pub(crate) fn fetch<T>(fetcher: impl FnOnce() -> FetchResult<T>) -> FetchResult<T> {
    catch_unwind(AssertUnwindSafe(fetcher)).unwrap_or_else(|panic| {
        // Only a literal is quoted: a formatted message could show a value.
        Err(match panic.downcast_ref::<&'static str>() {
            Some(message) => format!("the fetcher panicked: {message}").into(),
            None => "the fetcher panicked".into(),
        })
    })
}

/// Carries on after a panic in a hook or a `Drop`, which the panic hook has already reported.
pub(crate) fn survive(step: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(step));
}

pub(crate) fn no_thread(cause: &io::Error) -> BoxError {
    io::Error::new(cause.kind(), format!("could not start a background thread: {cause}")).into()
}
