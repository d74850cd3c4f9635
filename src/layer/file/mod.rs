//! A store in a directory, which the processes of one host share.

mod directory;
mod format;
mod sweep;

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read as _};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, mem};

use self::directory::{Directory, GroupLock, group};
use super::StoreError;
use super::keys::{Key, Lease};
use super::state::StoreState;
use super::steps::{self, KeySet, Stored};
use super::store::{Invalidate, Marker, Protocol, Read, Reply, Store, Write};
use crate::core::observe::report;
use crate::sys::clock::{Clock, since_epoch};
use crate::sys::fs::{is_locked, lock_new};
use crate::sys::process;
use crate::sys::sync::{Mutex, MutexGuard, lock};
use crate::sys::time::{Span, Time};

/// A step holds its lock for a few file operations, but those may include a sync to a busy disk.
const LOCK_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a lock that timed out is not waited for, and the least time between two warnings.
const SKIP: Span = Span::millis(10_000);

/// A [`Store`] that needs no server. The processes of one user on one host share a directory, and a
/// program that restarts finds the last good value. Needs the feature `file`. Its clones are the
/// same store.
///
/// After a crash or a full disk, either the old record or the new one remains. If a process exits
/// or is killed while it fetches, its lease is free at once. Expired files are removed as others
/// are written. The store goes by the host's wall clock, and on Unix the file system must have
/// working `flock` locks.
///
/// The values in the files are not encrypted, unless the [`Codec`](crate::Codec) encrypts them. On
/// Unix the files have the mode 0600. On Windows they inherit the folder's access rules, which the
/// store does not check. So name a folder that is the user's alone, such as one in
/// `%LOCALAPPDATA%`.
///
/// ```
/// # #[cfg(feature = "json")] {
/// use freshslot::{Fetched, FileStore, Json, Layer, Slot};
///
/// # let directory = std::env::temp_dir().join(format!("freshslot-doc-{}", std::process::id()));
/// let layer: Layer<String> = Layer::new(FileStore::open(&directory)?, "tokens", Json);
/// let token = Slot::new().get(|attempt| {
///     layer.fetch("billing", attempt, |_| Ok(Fetched::forever("t1".into())))
/// })?;
/// assert_eq!(*token, "t1");
/// # std::fs::remove_dir_all(directory)?;
/// # }
/// # Ok::<(), freshslot::BoxError>(())
/// ```
#[derive(Clone)]
pub struct FileStore(Arc<OpenStore>);

struct OpenStore {
    directory: Directory,
    state: StoreState,
    notes: Mutex<Notes>,
}

/// What this process keeps in mind about the directory.
#[derive(Default)]
struct Notes {
    /// By token, the files of the leases held here. Each is locked, to show that its holder lives.
    leases: HashMap<u64, File>,
    /// The [generation](process::generation) that holds them.
    generation: u32,
    /// The group whose lock last timed out, and until when it is not waited for.
    stuck: (String, Time),
    next_warning: Time,
    sweeps: sweep::SweepSchedule,
}

fn wall_clock() -> Time {
    Time::ZERO + since_epoch()
}

impl FileStore {
    /// Opens a store in `dir`. If that directory is missing, now or later, it is created with the
    /// mode 0700.
    ///
    /// # Errors
    ///
    /// It fails if `dir` cannot be created. On Unix it also fails if `dir` belongs to another user,
    /// or if others may write to it. A fault that comes later is logged, and each process fetches
    /// for itself while it lasts.
    pub fn open(dir: impl AsRef<Path>) -> io::Result<Self> {
        let dir = dir.as_ref();
        let directory = Directory::new(dir)
            .and_then(|directory| directory.prepare().map(|()| directory))
            .map_err(|error| io::Error::new(error.kind(), describe(dir, &error)))?;
        let (state, notes) = Default::default();
        let store = Self(Arc::new(OpenStore { directory, state, notes }));
        store.sweep_if_due();
        Ok(store)
    }

    fn notes(&self) -> MutexGuard<'_, Notes> {
        let (generation, mut notes) = (process::generation(), lock(&self.0.notes));
        if mem::replace(&mut notes.generation, generation) != generation {
            // A forked child must close its copies, which a `PerProcess` would leave open. They
            // would keep the files locked after the parent's death.
            notes.leases.clear();
        }
        notes
    }

    fn step<R>(
        &self,
        name: &[u8],
        writes: bool,
        step: impl FnOnce(&mut Files<'_>) -> Result<R, StoreError>,
    ) -> Result<R, StoreError> {
        let stem = format::stem(name);
        let lock =
            self.0.directory.prepare().and_then(|()| writes.then(|| self.lock(&stem)).transpose());
        let result = match lock {
            Ok(lock) => step(&mut Files { store: self, name, stem, lock }),
            Err(error) => Err(self.error(error)),
        };
        result.inspect_err(|error| self.warn(error))
    }

    fn lock(&self, stem: &str) -> io::Result<GroupLock<'_>> {
        let (stuck, until) = self.notes().stuck.clone();
        let skipped = stuck == group(stem) && Clock::System.now() < until;
        let timeout = if skipped { Duration::ZERO } else { LOCK_TIMEOUT };
        self.0.directory.lock(stem, timeout).inspect_err(|error| {
            if error.kind() == ErrorKind::TimedOut && !skipped {
                self.notes().stuck = (group(stem).to_owned(), Clock::System.now() + SKIP);
            }
        })
    }

    fn error(&self, error: io::Error) -> StoreError {
        StoreError::new(describe(self.0.directory.path(), &error))
    }

    fn warn(&self, error: &StoreError) {
        let (now, mut notes) = (Clock::System.now(), self.notes());
        if now >= notes.next_warning {
            notes.next_warning = now + SKIP;
            drop(notes);
            report!(Warn, "{error}");
        }
    }

    fn sweep_if_due(&self) {
        let due = self.notes().sweeps.is_due(Clock::System.now());
        if due {
            sweep::sweep(&self.0.directory, wall_clock());
        }
    }
}

fn describe(directory: &Path, error: &io::Error) -> String {
    format!("the file store at `{}` cannot be used: {error}", directory.display())
}

/// The files of one name, during one step.
struct Files<'a> {
    store: &'a FileStore,
    name: &'a [u8],
    stem: String,
    /// `None` in a step that only reads.
    lock: Option<GroupLock<'a>>,
}

impl Files<'_> {
    fn file_name(&self, key: Key) -> String {
        format!("{}.{}", self.stem, key.suffix())
    }

    fn lock(&self) -> &GroupLock<'_> {
        self.lock.as_ref().expect("a step that writes has the lock")
    }

    fn read_file(&self, key: Key) -> io::Result<Option<Stored>> {
        let (directory, file_name) = (&self.store.0.directory, self.file_name(key));
        let Some(file) = directory.open(&file_name)? else { return Ok(None) };
        // If a lease's file is not locked, its holder has exited.
        if key == Key::Lease && !is_locked(&file, &directory.path().join(&file_name))? {
            return Ok(None);
        }
        let mut bytes = Vec::new();
        file.take(format::MAX_FILE as u64).read_to_end(&mut bytes)?;
        let decoded = format::decode(self.name, &bytes);
        if decoded.is_none() {
            directory.warn_of_skipping(&file_name, "it is damaged or of another version");
        }
        let live = decoded.filter(|&(expires, _)| self.now() < expires);
        Ok(live.map(|(expires, content)| Stored { bytes: content.to_vec(), expires }))
    }

    fn write_file(&self, key: Key, stored: &Stored) -> io::Result<()> {
        let bytes = format::encode(self.name, stored.expires, &stored.bytes);
        let durable = matches!(key, Key::Record | Key::Invalidated);
        let file = self.lock().replace(&self.file_name(key), &bytes, durable)?;
        if let (Key::Lease, Some(lease)) = (key, Lease::decode(&stored.bytes)) {
            // Nobody else tries this lock without the group's.
            lock_new(&file)?;
            self.store.notes().leases.insert(lease.token, file);
        }
        Ok(())
    }
}

impl KeySet for Files<'_> {
    fn now(&self) -> Time {
        wall_clock()
    }

    fn get(&self, key: Key) -> Result<Option<Stored>, StoreError> {
        self.read_file(key).map_err(|error| self.store.error(error))
    }

    fn put(&mut self, key: Key, stored: Stored) -> Result<(), StoreError> {
        self.write_file(key, &stored).map_err(|error| self.store.error(error))
    }

    fn remove(&mut self, key: Key) -> Result<(), StoreError> {
        self.lock().remove(&self.file_name(key)).map_err(|error| self.store.error(error))
    }
}

impl Store for FileStore {}

impl Protocol for FileStore {
    fn state(&self) -> &StoreState {
        &self.0.state
    }

    fn notices_deaths(&self) -> bool {
        true
    }

    fn read(&self, name: &[u8], request: &Read) -> Result<Reply, StoreError> {
        self.step(name, request.lease.is_some(), |files| steps::read(files, request))
    }

    fn renew(&self, name: &[u8], lease: Lease) -> Result<bool, StoreError> {
        self.step(name, true, |files| steps::renew(files, lease))
    }

    fn write(&self, name: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        let result = self.step(name, true, |files| steps::write(files, free, write));
        if result.is_ok() || !write.keeps_lease_on_failure {
            // Closing its file frees the lease even if the step failed.
            drop(free.and_then(|lease| self.notes().leases.remove(&lease.token)));
        }
        self.sweep_if_due();
        result
    }

    fn invalidate(&self, name: &[u8], request: &Invalidate) -> Result<Marker, StoreError> {
        let result = self.step(name, true, |files| steps::invalidate(files, request));
        result.inspect(|_| self.sweep_if_due())
    }
}

impl fmt::Debug for FileStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileStore").field("dir", &self.0.directory.path()).finish_non_exhaustive()
    }
}
