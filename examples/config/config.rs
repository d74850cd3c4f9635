//! The part to copy: a global config, with one function for each thing that happens to it.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use freshslot::{Attempt, Backoff, BoxError, Error, Fetched, Policy, Slot, Snapshot, Status};
use serde::{Deserialize, Serialize};

use crate::file::load;
#[cfg(test)]
use crate::tests::global::slot_and_path;

/// How often the file is read again, whether it was good or not.
pub const RECHECK: Duration = Duration::from_millis(500);
/// How long a file must stay the same to count as written.
const SETTLE: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 250 });

#[derive(Debug, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Config {
    pub port: u16,
    pub workers: u8,
    /// This lets the example follow any TOML file. A real program has `deny_unknown_fields` in its
    /// place, so that a misspelt key is an error.
    #[serde(flatten)]
    other: toml::Table,
}

impl Default for Config {
    fn default() -> Self {
        Self { port: 8080, workers: 4, other: toml::Table::new() }
    }
}

pub static CONFIG: Slot<Config> = new_slot();
/// `main` sets it before the first call.
pub static PATH: OnceLock<PathBuf> = OnceLock::new();

pub const fn new_slot() -> Slot<Config> {
    Slot::new()
        .with_name("config")
        .with_policy(Policy::new().backoff(Backoff::fixed(RECHECK)))
        .with_fallback(Config::default)
}

/// Tests have their own version of this function, which can give each thread a slot to itself.
#[cfg(not(test))]
fn slot_and_path() -> (&'static Slot<Config>, &'static Path) {
    (&CONFIG, PATH.get().expect("`main` sets the path first"))
}

/// The config, for any request on any thread. It is the last good one while the file is broken,
/// and the default if the file has never been good.
pub fn config() -> Snapshot<Config> {
    let (slot, path) = slot_and_path();
    slot.get(|attempt| fetch(path, attempt)).expect("the fallback stands in for every failure")
}

/// Reads the file now, and gives that attempt's own result. It serves at start-up and on SIGHUP.
pub fn reload() -> Result<Snapshot<Config>, Error> {
    let (slot, path) = slot_and_path();
    slot.reload(|attempt| fetch(path, attempt))
}

pub fn status() -> Status {
    slot_and_path().0.status()
}

/// It opens the file by its path each time and compares contents, not dates. So it follows an
/// editor's rename, and the swap of a symlink by which Kubernetes updates a ConfigMap.
fn fetch(path: &Path, attempt: &Attempt<'_, Config>) -> Result<Fetched<Config>, BoxError> {
    // Nearly always nothing has changed, and the request that is running this need not wait.
    if load(path, || ()).is_ok_and(|config| Some(&config) == attempt.previous()) {
        return Ok(Fetched::unchanged(RECHECK));
    }
    match load(path, || thread::sleep(SETTLE)) {
        Ok(config) => Ok(Fetched::new(config, RECHECK)),
        Err(cause) => Err(format!("{}: {cause}", path.display()).into()),
    }
}

/// One line for a health page.
pub fn health(status: &Status) -> String {
    let mut line = match status.age {
        _ if status.is_fallback => format!("{}: the built-in default", status.name),
        Some(age) => format!("{}: read {age:.1?} ago", status.name),
        None => format!("{}: not read yet", status.name),
    };
    if let Some(time) = status.refresh_in {
        line += &format!(", next read in {time:.1?}");
    }
    if let Some(time) = status.refreshing_for {
        line += &format!(", reading for {time:.1?}");
    }
    if let Some(error) = &status.last_error {
        // A parser's message goes on to draw the place, on more lines.
        let (error, failures) = (error.to_string(), status.consecutive_failures);
        line += &format!(", failing ({failures} in a row): {}", error.lines().next().unwrap_or(""));
    }
    line
}
