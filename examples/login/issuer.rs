//! A stand-in for an OAuth2 issuer that rotates its refresh tokens, and for the API behind it.
//!
//! It keeps its state in a directory, so that separate runs of the tool meet the same issuer.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use freshslot::BoxError;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
pub struct Tokens {
    pub access: String,
    pub refresh: String,
}

/// The issuer's word that a refresh token will never work again.
#[derive(Debug, thiserror::Error)]
#[error("invalid_grant: the refresh token has been spent or revoked; run `login`")]
pub struct InvalidGrant;

pub struct Issuer {
    /// It has a file for each refresh token that is not yet spent, and a log.
    directory: PathBuf,
    lifetime: Duration,
    /// Runs when a refresh token has been spent, before the reply. Tests stop a process here.
    pub before_reply: fn(),
}

impl Issuer {
    /// Its access tokens last for `lifetime`.
    pub fn new(directory: PathBuf, lifetime: Duration) -> Self {
        Self { directory, lifetime, before_reply: || () }
    }

    /// Stands for the user's visit to a browser.
    pub fn log_in(&self) -> io::Result<(Tokens, Duration)> {
        fs::create_dir_all(&self.directory)?;
        self.note("login")?;
        self.issue()
    }

    pub fn refresh(&self, token: &str) -> Result<(Tokens, Duration), BoxError> {
        // Of any that try at once, only one can remove the file.
        match fs::remove_file(self.directory.join(token)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.note(&format!("refused {token}"))?;
                return Err(InvalidGrant.into());
            }
            result => result?,
        }
        self.note(&format!("spent {token}"))?;
        (self.before_reply)();
        Ok(self.issue()?)
    }

    /// Stands for an administrator who ends every session.
    pub fn revoke_all(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.directory)? {
            let entry = entry?;
            if entry.file_name() != "log" {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }

    /// `None` stands for a 401.
    pub fn call_api(&self, access: &str) -> Option<String> {
        let (name, expires) = access.split_once('@')?;
        (now().as_millis() < expires.parse().ok()?).then(|| format!("the API accepted {name}"))
    }

    /// A line for each request: `login`, `spent <token>` or `refused <token>`.
    pub fn log(&self) -> io::Result<String> {
        fs::read_to_string(self.directory.join("log"))
    }

    fn issue(&self) -> io::Result<(Tokens, Duration)> {
        let id = RandomState::new().hash_one(now()) >> 16;
        let access = format!("access-{id:012x}@{}", (now() + self.lifetime).as_millis());
        let refresh = format!("refresh-{id:012x}");
        File::create_new(self.directory.join(&refresh))?;
        Ok((Tokens { access, refresh }, self.lifetime))
    }

    fn note(&self, line: &str) -> io::Result<()> {
        let mut log = File::options().append(true).create(true).open(self.directory.join("log"))?;
        // In one write, so that the lines of several processes do not mix.
        log.write_all(format!("{line}\n").as_bytes())
    }
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
