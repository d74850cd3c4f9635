//! Private files by the access rules that they inherit, and locks by sharing modes.
//!
//! A file is locked while somebody has it open for writing. `LockFileEx` would not do: it keeps
//! others from reading the file, and Windows may take its time to free it after a death.
//!
//! Only NTFS, since Windows 10, can replace a file that is open. Elsewhere that fails, and a removed
//! file blocks its name until it is closed. So a change waits for readers, who soon finish, and
//! moves a locked file out of its way.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;

use crate::sys::random::random;

/// `FILE_SHARE_READ | FILE_SHARE_DELETE`. The second allows renaming too.
const SHARE_ALL_BUT_WRITING: u32 = 0x1 | 0x4;
/// Without it, a directory cannot be opened.
const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
const ERROR_ACCESS_DENIED: i32 = 5;
const ERROR_SHARING_VIOLATION: i32 = 32;
const ERROR_DELETE_PENDING: i32 = 303;

pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)
}

/// The directory's access rules are the user's to choose, and are trusted.
pub(crate) fn check_private_dir(_: &Metadata) -> io::Result<()> {
    Ok(())
}

pub(super) fn open_private(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().read(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?;
    match file.metadata()?.is_file() {
        true => Ok(file),
        false => Err(io::Error::new(ErrorKind::PermissionDenied, "it is not a plain file")),
    }
}

pub(crate) fn create_new(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).open(path)
}

/// If `to` is locked and cannot be replaced in one step, it is missing for a moment.
pub(super) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    match fs::rename(from, to) {
        Err(_) if has_writer(to).unwrap_or(false) => {
            remove_file(to).and_then(|()| fs::rename(from, to))
        }
        result => result,
    }
}

pub(super) fn remove_file(path: &Path) -> io::Result<()> {
    if !has_writer(path).unwrap_or(false) {
        return fs::remove_file(path);
    }
    let aside = path.with_extension(format!("{:x}.removed", random()));
    fs::rename(path, &aside)?;
    fs::remove_file(aside)
}

/// A file that is open and must not be, or that is being removed, may also give "access denied".
pub(super) fn is_busy(error: &io::Error) -> bool {
    let code = error.raw_os_error();
    matches!(code, Some(ERROR_ACCESS_DENIED | ERROR_SHARING_VIOLATION | ERROR_DELETE_PENDING))
}

pub(crate) fn sync_file(file: &File) -> io::Result<()> {
    file.sync_all()
}

pub(crate) fn sync_dir(path: &Path) -> io::Result<()> {
    OpenOptions::new().write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?.sync_all()
}

pub(super) fn open_locked(path: &Path) -> io::Result<File> {
    open_unless_locked(OpenOptions::new().write(true).create(true).truncate(false), path)?
        .ok_or(ErrorKind::WouldBlock.into())
}

/// It is open for writing, and so is locked already.
pub(crate) fn lock_new(_: &File) -> io::Result<()> {
    Ok(())
}

pub(crate) fn is_locked(_: &File, path: &Path) -> io::Result<bool> {
    has_writer(path)
}

/// Closing the file does it.
pub(crate) fn unlock(_: &File) {}

fn has_writer(path: &Path) -> io::Result<bool> {
    Ok(open_unless_locked(OpenOptions::new().read(true), path)?.is_none())
}

fn open_unless_locked(options: &mut OpenOptions, path: &Path) -> io::Result<Option<File>> {
    match options.share_mode(SHARE_ALL_BUT_WRITING).open(path) {
        Err(error) if error.raw_os_error() == Some(ERROR_SHARING_VIOLATION) => Ok(None),
        result => result.map(Some),
    }
}
