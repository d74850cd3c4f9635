//! A private directory whose files are replaced whole, under advisory locks.
//!
//! Files are in 256 groups, by the first two characters of their names. Whoever changes a file has
//! its group's lock, `<group>.lock`, and writes `<group>.tmp` before renaming that into place. So a
//! reader needs no lock, and a crash leaves the old file or the new.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::core::observe::report;
use crate::sys;
use crate::sys::clock::Clock;
use crate::sys::sync::{Mutex, lock};
use crate::sys::time::{Span, Time};

/// The least time between two warnings of a skipped file.
const WARNING_INTERVAL: Span = Span::millis(10_000);

pub(super) struct Directory {
    path: PathBuf,
    next_warning: Mutex<Time>,
}

/// The right to change the files of one group.
pub(super) struct GroupLock<'a> {
    directory: &'a Directory,
    temporary: String,
    file: File,
}

pub(super) fn group(file_name: &str) -> &str {
    &file_name[..2]
}

impl Directory {
    /// The path is made absolute, so that it outlasts a change of the working directory.
    pub fn new(path: &Path) -> io::Result<Self> {
        // A directory that really has such a name is not refused, since it may hold records.
        if path.as_os_str().as_encoded_bytes().starts_with(b"~") && !path.exists() {
            let why = "only a shell expands `~`; give the home directory's full path, or write \
                       `./~` for a directory of that name";
            return Err(io::Error::new(ErrorKind::InvalidInput, why));
        }
        Ok(Self { path: std::path::absolute(path)?, next_warning: Mutex::default() })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Creates it if it is missing, and refuses one in which another user could plant a value.
    pub fn prepare(&self) -> io::Result<()> {
        let metadata = fs::metadata(&self.path).or_else(|_| {
            sys::fs::create_private_dir(&self.path).map_err(|error| self.explain(error))?;
            fs::metadata(&self.path)
        })?;
        if !metadata.is_dir() {
            let why = "it is not a directory; name a directory, or a path at which to create one";
            return Err(io::Error::new(ErrorKind::NotADirectory, why));
        }
        sys::fs::check_private_dir(&metadata)
    }

    /// Says why the directory could not be created, and what to do about it.
    fn explain(&self, error: io::Error) -> io::Error {
        let why = match self.path.ancestors().find(|path| path.is_symlink() && !path.exists()) {
            Some(link) => format!(
                "`{}` is a link to nothing; create the directory that it names, or remove the link",
                link.display()
            ),
            None if error.kind() == ErrorKind::Unsupported => return error,
            None => format!("{error}; name a path at which this user can create a directory"),
        };
        io::Error::new(error.kind(), why)
    }

    /// `None` unless it is a plain file that only this user can have written. If something else is
    /// there, the log says why it is skipped.
    pub fn open(&self, file_name: &str) -> io::Result<Option<File>> {
        match sys::fs::open_private(&self.path.join(file_name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                self.warn_of_skipping(file_name, error);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub fn warn_of_skipping(&self, file_name: &str, cause: impl Display) {
        let (now, mut next_warning) = (Clock::System.now(), lock(&self.next_warning));
        if now >= *next_warning {
            *next_warning = now + WARNING_INTERVAL;
            drop(next_warning);
            report!(Warn, "the file `{}` is skipped: {cause}", self.path.join(file_name).display());
        }
    }

    /// Locks the group of `file_name`. The wait is bounded, since a holder may have been stopped.
    pub fn lock(&self, file_name: &str, timeout: Duration) -> io::Result<GroupLock<'_>> {
        let group = group(file_name);
        let path = self.path.join(format!("{group}.lock"));
        let Some(file) = sys::fs::lock_within(&path, timeout)? else {
            let why = format!("timed out after {timeout:?} waiting for {group}.lock");
            return Err(io::Error::new(ErrorKind::TimedOut, why));
        };
        Ok(GroupLock { directory: self, temporary: format!("{group}.tmp"), file })
    }
}

impl GroupLock<'_> {
    /// Replaces a file, and gives the new one. If `durable`, it also survives a loss of power.
    pub fn replace(&self, file_name: &str, bytes: &[u8], durable: bool) -> io::Result<File> {
        let directory = self.directory.path();
        let temporary = directory.join(&self.temporary);
        let write = || {
            self.remove(&self.temporary)?;
            let mut file = sys::fs::create_new(&temporary)?;
            file.write_all(bytes)?;
            if durable {
                sys::fs::sync_file(&file)?;
            }
            sys::fs::rename(&temporary, &directory.join(file_name))?;
            Ok(file)
        };
        let file = write().inspect_err(|_: &io::Error| _ = self.remove(&self.temporary))?;
        if durable {
            // The file is in place, and some file systems cannot sync a directory.
            _ = sys::fs::sync_dir(directory);
        }
        Ok(file)
    }

    pub fn remove(&self, file_name: &str) -> io::Result<()> {
        match sys::fs::remove_file(&self.directory.path().join(file_name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

impl Drop for GroupLock<'_> {
    fn drop(&mut self) {
        sys::fs::unlock(&self.file);
    }
}
