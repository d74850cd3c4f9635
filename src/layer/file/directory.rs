//! A private directory whose files are replaced whole, under advisory locks.
//!
//! Files are in 256 groups, by the first two characters of their names. Whoever changes a file has
//! its group's lock, `<group>.lock`, and writes `<group>.tmp` before renaming that into place. So a
//! reader needs no lock, and a crash leaves the old file or the new.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::Errno;
use rustix::process::geteuid;

pub(super) struct Directory(PathBuf);

/// The right to change the files of one group.
pub(super) struct GroupLock<'a> {
    directory: &'a Directory,
    temporary: String,
    file: File,
}

pub(super) fn group(file_name: &str) -> &str {
    &file_name[..2]
}

/// Takes the lock on `file` unless somebody has it. Closing the file, or dying, frees it.
pub(super) fn try_lock(file: &File) -> io::Result<bool> {
    match flock(file, FlockOperation::NonBlockingLockExclusive) {
        Ok(()) => Ok(true),
        Err(Errno::WOULDBLOCK) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Follows no link, and does not hang on a pipe.
fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.mode(0o600).custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32);
    options
}

impl Directory {
    /// The path is made absolute, so that it outlasts a change of the working directory.
    pub fn new(path: &Path) -> io::Result<Self> {
        std::path::absolute(path).map(Self)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Creates it if it is missing, and refuses one in which another user could plant a value.
    pub fn prepare(&self) -> io::Result<()> {
        let metadata = fs::metadata(&self.0).or_else(|_| {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            fs::metadata(&self.0)
        })?;
        let refuse = |why| Err(io::Error::new(ErrorKind::PermissionDenied, why));
        if !metadata.is_dir() {
            Err(io::Error::new(ErrorKind::NotADirectory, "it is not a directory"))
        } else if metadata.uid() != geteuid().as_raw() {
            refuse("it belongs to another user")
        } else if metadata.mode() & 0o022 != 0 {
            refuse("others may write to it; give it the mode 0700, or name a new directory in it")
        } else {
            Ok(())
        }
    }

    /// `None` unless it is a plain file that only this user can have written.
    pub fn open(&self, file_name: &str) -> io::Result<Option<File>> {
        let file = match options().read(true).open(self.0.join(file_name)) {
            Ok(file) => file,
            Err(error) => {
                let absent = [Errno::NOENT, Errno::LOOP, Errno::ACCESS].map(Some);
                return if absent.contains(&Errno::from_io_error(&error)) {
                    Ok(None)
                } else {
                    Err(error)
                };
            }
        };
        let metadata = file.metadata()?;
        let ours = metadata.uid() == geteuid().as_raw() && metadata.mode() & 0o022 == 0;
        Ok((metadata.is_file() && ours).then_some(file))
    }

    /// Locks the group of `file_name`. The wait is bounded, since a holder may have been stopped.
    pub fn lock(&self, file_name: &str, timeout: Duration) -> io::Result<GroupLock<'_>> {
        let group = group(file_name);
        let file = options().write(true).create(true).open(self.0.join(format!("{group}.lock")))?;
        let start = Instant::now();
        while !try_lock(&file)? {
            let waited = start.elapsed();
            if waited >= timeout {
                let why = format!("timed out after {timeout:?} waiting for {group}.lock");
                return Err(io::Error::new(ErrorKind::TimedOut, why));
            }
            thread::sleep(
                (waited / 4).clamp(Duration::from_micros(100), Duration::from_millis(20)),
            );
        }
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
            let mut file = options().write(true).create_new(true).open(&temporary)?;
            file.write_all(bytes)?;
            if durable {
                file.sync_all()?;
            }
            fs::rename(&temporary, directory.join(file_name))?;
            Ok(file)
        };
        let file = write().inspect_err(|_: &io::Error| _ = self.remove(&self.temporary))?;
        if durable {
            // The file is in place, and some file systems cannot sync a directory.
            _ = File::open(directory).and_then(|directory| directory.sync_all());
        }
        Ok(file)
    }

    pub fn remove(&self, file_name: &str) -> io::Result<()> {
        match fs::remove_file(self.directory.path().join(file_name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}

impl Drop for GroupLock<'_> {
    /// Closing the file would not do if the process has forked meanwhile.
    fn drop(&mut self) {
        _ = flock(&self.file, FlockOperation::Unlock);
    }
}
