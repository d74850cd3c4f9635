//! The directories that releases wrote still open, with all that they hold.
//!
//! Each was written on 1 January 2024 by `.ci/compat/pin.rs`, whose history has the program for
//! each. Release b54b200 wrote one file of every kind, and what can last for a century there does.
//! Release 5c7473d added what `rotating` writes, which lasts for good.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use freshslot::{Error, Fetched, Json, Layer, Policy, Slot, Snapshot};

use super::directory::{Directory, lock};

const WRITTEN: Duration = Duration::from_secs(1_704_067_200);
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// A copy of the pinned directory, and a layer on it.
struct Pinned {
    directory: Directory,
    layer: Layer<String>,
}

impl Pinned {
    fn open() -> Self {
        Self::open_copy_of(&fixture("store"))
    }

    fn open_logins() -> Self {
        let pinned = Self::open_copy_of(&fixtures().join("5c7473d/logins"));
        Self { layer: pinned.layer.rotating(), ..pinned }
    }

    fn open_copy_of(original: &Path) -> Self {
        let directory = Directory::new();
        // An empty store first, for a directory with the right mode.
        drop(directory.store());
        for path in files_in(original) {
            copy(&path, &directory);
        }
        Self { layer: Layer::new(directory.store(), "pinned", Json), directory }
    }

    /// Reads through an empty slot. A fetch gives "fetched".
    fn read(&self, key: &str) -> Result<Snapshot<String>, Error> {
        read(&Slot::new(), &self.layer, key)
    }
}

fn read(slot: &Slot<String>, layer: &Layer<String>, key: &str) -> Result<Snapshot<String>, Error> {
    slot.get(|attempt| layer.fetch(key, attempt, |_| Ok(Fetched::forever("fetched".into()))))
}

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

fn fixture(name: &str) -> PathBuf {
    fixtures().join("b54b200").join(name)
}

fn files_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path())
}

fn file_with_extension(directory: &Path, extension: &str) -> PathBuf {
    files_in(directory).find(|path| path.extension().unwrap() == extension).unwrap()
}

/// Git keeps no modes, and a store ignores a file that others may write to.
fn copy(file: &Path, directory: &Directory) -> PathBuf {
    let copy = directory.0.join(file.file_name().unwrap());
    fs::copy(file, &copy).unwrap();
    #[cfg(unix)]
    fs::set_permissions(&copy, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    copy
}

/// An invalidation is kept for 30 days at most, so its file's expiry is changed to never.
fn copy_the_invalidation(directory: &Directory) {
    let path = copy(&file_with_extension(&fixture("store"), "invalidated"), directory);
    let mut bytes = fs::read(&path).unwrap();
    let (checked, checksum) = bytes.split_last_chunk_mut().unwrap();
    assert_eq!(crc32fast::hash(checked).to_be_bytes(), *checksum);
    checked[4..12].fill(0xff);
    *checksum = crc32fast::hash(checked).to_be_bytes();
    fs::write(path, bytes).unwrap();
}

#[test]
fn opening_it_removes_only_the_file_that_has_expired() {
    let pinned = Pinned::open();
    for path in files_in(&fixture("store")) {
        let kept = fs::read(pinned.directory.0.join(path.file_name().unwrap())).ok();
        let has_expired = path.extension().unwrap() == "invalidated";
        assert_eq!(kept, (!has_expired).then(|| fs::read(&path).unwrap()), "{path:?}");
    }
}

#[test]
fn its_records_are_served_with_their_expiry() {
    let pinned = Pinned::open();
    let (fresh, forever) = (pinned.read("fresh").unwrap(), pinned.read("forever").unwrap());
    assert_eq!([fresh.as_str(), forever.as_str()], ["the fresh value", "the forever value"]);
    assert_eq!(Snapshot::remaining(&forever), None);

    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let expires = now + Snapshot::remaining(&fresh).unwrap();
    assert!(expires.abs_diff(WRITTEN + CENTURY) < Duration::from_secs(60), "{expires:?}");
}

#[test]
fn its_expired_record_is_the_next_fetcher_s_previous_value() {
    let pinned = Pinned::open();
    let value = Slot::new().get(|attempt| {
        pinned.layer.fetch("expired", attempt, |attempt| {
            Ok(Fetched::forever(format!("after {}", attempt.previous().unwrap())))
        })
    });
    assert_eq!(*value.unwrap(), "after the expired value");
}

#[test]
fn its_lease_holds_for_as_long_as_its_file_is_locked() {
    let pinned = Pinned::open();
    let lease = lock(&file_with_extension(&pinned.directory.0, "lease"));
    let impatient = Slot::new().with_policy(Policy::new().wait_timeout(Duration::from_millis(100)));
    read(&impatient, &pinned.layer, "leased").expect_err("it waits for the holder, and times out");

    drop(lease);
    assert_eq!(*pinned.read("leased").unwrap(), "fetched");
}

#[test]
fn its_pause_keeps_a_process_from_the_origin() {
    let pinned = Pinned::open();
    let error = read(&Slot::new(), &pinned.layer.clone().share_pauses(), "paused").unwrap_err();
    assert!(format!("{error:?}").contains("the fleet has paused"), "{error:?}");
}

#[test]
fn its_invalidation_withdraws_the_record_from_before_it() {
    let pinned = Pinned::open();
    copy(&file_with_extension(&fixture("withdrawn"), "record"), &pinned.directory);
    assert_eq!(*pinned.read("invalidated").unwrap(), "the invalidated value");
    copy_the_invalidation(&pinned.directory);
    assert_eq!(*pinned.read("invalidated").unwrap(), "fetched");
}

#[test]
fn a_login_that_expired_years_ago_still_gives_its_last_token() {
    let pinned = Pinned::open_logins();
    let value = Slot::new().get(|attempt| {
        pinned.layer.fetch("in", attempt, |attempt| {
            Ok(Fetched::forever(format!("after {}", attempt.previous().unwrap())))
        })
    });
    assert_eq!(*value.unwrap(), "after the second token");
}

#[test]
fn a_logout_from_years_ago_still_withdraws_the_login_before_it() {
    let pinned = Pinned::open_logins();
    copy(&file_with_extension(&fixtures().join("5c7473d/withdrawn"), "record"), &pinned.directory);
    let value = Slot::new().get(|attempt| {
        pinned.layer.fetch("out", attempt, |attempt| {
            Ok(Fetched::forever(format!("after {:?}", attempt.previous())))
        })
    });
    assert_eq!(*value.unwrap(), "after None");
}
