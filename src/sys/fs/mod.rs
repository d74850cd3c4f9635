//! Files that only this user can write, and locks on them that end with their holder.
//!
//! Each system has a file that gives the items named below. Their contracts are in `unix.rs`.

#[cfg(unix)]
mod unix;
#[cfg(not(any(unix, windows)))]
mod unsupported;
#[cfg(windows)]
mod windows;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

pub(crate) use self::os::{
    check_private_dir, create_new, create_private_dir, is_locked, lock_new, sync_dir, sync_file,
    unlock,
};
#[cfg(unix)]
use self::unix as os;
#[cfg(not(any(unix, windows)))]
use self::unsupported as os;
#[cfg(windows)]
use self::windows as os;

/// How long to wait for a reader or a virus scanner to close a file that is in the way.
const BUSY_TIMEOUT: Duration = Duration::from_secs(1);

/// Opens a plain file that only this user can have written, to read it. Anything else at `path` is
/// an error of the kind `PermissionDenied`, which says why.
pub(crate) fn open_private(path: &Path) -> io::Result<File> {
    retry(BUSY_TIMEOUT, os::is_busy, || os::open_private(path))
}

/// Renames a file, in place of any that is at `to`, even a locked one.
pub(crate) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    retry(BUSY_TIMEOUT, os::is_busy, || os::rename(from, to))
}

/// Removes a file, even a locked one.
pub(crate) fn remove_file(path: &Path) -> io::Result<()> {
    retry(BUSY_TIMEOUT, os::is_busy, || os::remove_file(path))
}

/// Opens or creates a private file whose only use is to be locked, and locks it. `None` if somebody
/// keeps the lock for all of `timeout`.
pub(crate) fn lock_within(path: &Path, timeout: Duration) -> io::Result<Option<File>> {
    let is_taken = |error: &io::Error| error.kind() == ErrorKind::WouldBlock;
    match retry(timeout, is_taken, || os::open_locked(path)) {
        Err(error) if is_taken(&error) => Ok(None),
        result => result.map(Some),
    }
}

/// It polls, because no system has a wait with a timeout for these things.
fn retry<R>(
    timeout: Duration,
    may_pass: impl Fn(&io::Error) -> bool,
    call: impl Fn() -> io::Result<R>,
) -> io::Result<R> {
    let start = Instant::now();
    loop {
        let (result, waited) = (call(), start.elapsed());
        if waited >= timeout || !result.as_ref().is_err_and(&may_pass) {
            return result;
        }
        thread::sleep((waited / 4).clamp(Duration::from_micros(100), Duration::from_millis(20)));
    }
}
