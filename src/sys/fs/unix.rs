//! Private files by owner and mode, and locks by `flock`.

use std::fs::{DirBuilder, File, Metadata, OpenOptions};
pub(super) use std::fs::{remove_file, rename};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::Errno;
use rustix::process::geteuid;

const OTHERS_MAY_WRITE: u32 = 0o022;
/// The bits by which to know a directory that Kubernetes has given to a pod's `fsGroup`.
const SETGID_AND_GROUP_WRITE: u32 = 0o2020;

/// Creates a directory and its missing parents, for this user alone.
pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Refuses a directory in which another user could plant a file, and says what to do about it.
pub(crate) fn check_private_dir(directory: &Metadata) -> io::Result<()> {
    let why = if directory.uid() != geteuid().as_raw() {
        "it belongs to another user; run as that user, or name a new directory, which may be in it"
    } else if directory.mode() & SETGID_AND_GROUP_WRITE == SETGID_AND_GROUP_WRITE {
        "others may write to it, as after Kubernetes has applied `fsGroup`; run `chmod -R go-w` on \
         it, and set `fsGroupChangePolicy: OnRootMismatch` so that the next mount leaves it alone"
    } else if directory.mode() & OTHERS_MAY_WRITE != 0 {
        "others may write to it; give it the mode 0700, or name a new directory in it"
    } else {
        return Ok(());
    };
    Err(io::Error::new(ErrorKind::PermissionDenied, why))
}

/// Follows no link, and does not hang on a pipe. An error calls the file `what`.
fn open(options: &mut OpenOptions, path: &Path, what: &str) -> io::Result<File> {
    options.mode(0o600).custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32);
    // No one error means a link. Most systems give `ELOOP`, FreeBSD `EMLINK`, and NetBSD `EFTYPE`.
    match options.open(path) {
        Err(error) if error.kind() != ErrorKind::NotFound && path.is_symlink() => {
            Err(io::Error::new(ErrorKind::PermissionDenied, format!("{what} is a link")))
        }
        result => result,
    }
}

pub(super) fn open_private(path: &Path) -> io::Result<File> {
    let file = open(File::options().read(true), path, "it")?;
    let why = match file.metadata()? {
        it if !it.is_file() => "it is not a plain file",
        it if it.uid() != geteuid().as_raw() => "it belongs to another user",
        it if it.mode() & OTHERS_MAY_WRITE != 0 => "others may write to it",
        _ => return Ok(file),
    };
    Err(io::Error::new(ErrorKind::PermissionDenied, why))
}

/// Creates a private file, to write it. While it is open it can be locked, renamed, replaced and
/// removed, and others can read it.
pub(crate) fn create_new(path: &Path) -> io::Result<File> {
    open(File::options().write(true).create_new(true), path, "a temporary file")
}

/// Whether `error` may only mean that somebody has the file open. Here that stops nothing.
pub(super) fn is_busy(_: &io::Error) -> bool {
    false
}

/// Makes what was written to a file survive a loss of power.
pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    match file.sync_all() {
        #[cfg(target_vendor = "apple")]
        Err(error) => fsync_if_unsupported(file, error),
        result => result,
    }
}

/// On Apple's systems `sync_all` is `F_FULLFSYNC`, which SMB mounts and some drives refuse. Any
/// other error stands, since a second sync can succeed although the first has lost the data.
#[cfg(any(target_vendor = "apple", test))]
fn fsync_if_unsupported(file: &File, error: io::Error) -> io::Result<()> {
    match Errno::from_io_error(&error) {
        Some(Errno::NOTSUP | Errno::NOTTY | Errno::INVAL) => Ok(rustix::fs::fsync(file)?),
        _ => Err(error),
    }
}

/// Makes the renames in a directory survive a loss of power.
pub(crate) fn sync_dir(path: &Path) -> io::Result<()> {
    sync_file(&File::open(path)?)
}

/// Opens or creates a private file and locks it, or fails with `WouldBlock` if somebody has the lock.
/// Closing the file, or dying, frees it.
pub(super) fn open_locked(path: &Path) -> io::Result<File> {
    // NFS grants an exclusive lock only to a writer.
    let file = open(File::options().write(true).create(true), path, "a lock file")?;
    flock(&file, FlockOperation::NonBlockingLockExclusive)?;
    Ok(file)
}

/// Locks a file from [`create_new`], which nobody else may be trying to lock.
pub(crate) fn lock_new(file: &File) -> io::Result<()> {
    try_flock(file, FlockOperation::NonBlockingLockExclusive).map(drop)
}

/// Whether somebody has the lock on `file`, which is open for reading and is still at `path`.
///
/// It tries a shared lock, which is all that NFS grants to a reader, and which the holder's
/// exclusive one refuses.
pub(crate) fn is_locked(file: &File, _path: &Path) -> io::Result<bool> {
    let is_free = try_flock(file, FlockOperation::NonBlockingLockShared)?;
    if is_free {
        unlock(file);
    }
    Ok(!is_free)
}

/// Frees the lock on `file`. Closing it would not do if the process has forked meanwhile.
pub(crate) fn unlock(file: &File) {
    _ = flock(file, FlockOperation::Unlock);
}

fn try_flock(file: &File, operation: FlockOperation) -> io::Result<bool> {
    match flock(file, operation) {
        Ok(()) => Ok(true),
        Err(Errno::WOULDBLOCK) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::sys::random::random;

    #[test]
    fn only_a_full_sync_that_is_unsupported_falls_back_to_fsync() {
        let path = std::env::temp_dir().join(format!("freshslot-{:x}", random()));
        let (file, device) = (create_new(&path).unwrap(), File::open("/dev/null").unwrap());
        remove_file(path).unwrap();
        let after = |file, errno: Errno| fsync_if_unsupported(file, errno.into());
        for errno in [Errno::NOTSUP, Errno::NOTTY, Errno::INVAL] {
            after(&file, errno).unwrap();
        }
        for errno in [Errno::IO, Errno::NOSPC] {
            assert_eq!(Errno::from_io_error(&after(&file, errno).unwrap_err()), Some(errno));
        }
        assert_eq!(after(&device, Errno::NOTSUP).is_ok(), rustix::fs::fsync(&device).is_ok());
    }

    #[test]
    fn every_way_to_open_a_file_refuses_a_link_and_says_so() {
        let directory = std::env::temp_dir().join(format!("freshslot-{:x}", random()));
        let (link, target) = (directory.join("link"), directory.join("target"));
        create_private_dir(&directory).unwrap();
        symlink(&target, &link).unwrap();
        for open in [open_private, create_new, open_locked] {
            let error = open(&link).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::PermissionDenied);
            assert!(error.to_string().ends_with(" is a link"), "{error}");
            assert!(!target.exists());
        }
        fs::remove_dir_all(directory).unwrap();
    }
}
