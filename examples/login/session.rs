//! The part to copy: a login that every run of a tool shares, whose refresh token works only once.

use std::path::Path;
use std::time::Duration;

use freshslot::{Attempt, BoxError, Fetched, FileStore, Json, Layer, Policy, Slot, Snapshot};

use crate::issuer::{InvalidGrant, Issuer, Tokens};
use crate::signals::DeferredSignals;

pub const KEY: &str = "default";

pub struct Session {
    pub issuer: Issuer,
    pub layer: Layer<Tokens>,
    slot: Slot<Tokens>,
}

impl Session {
    pub fn open(directory: &Path, issuer: Issuer) -> Result<Self, BoxError> {
        // With `rotating`, a token is spent only by the one process that the store has granted the
        // lease, and the login is kept for as long as the tool goes unused.
        let layer = Layer::new(FileStore::open(directory)?, "login-v1", Json).rotating();
        Ok(Self { issuer, layer, slot: Slot::new().with_policy(Policy::token()) })
    }

    pub fn log_in(&self) -> Result<(), BoxError> {
        let (tokens, lifetime) = self.issuer.log_in()?;
        self.layer.set(KEY, Fetched::new(tokens, lifetime))?;
        self.slot.invalidate();
        Ok(())
    }

    pub fn log_out(&self) -> Result<(), BoxError> {
        self.layer.invalidate(KEY)?;
        self.slot.invalidate();
        Ok(())
    }

    /// Calls the API. If that refuses the access token, the call is made once more with a new one.
    pub fn call(&self) -> Result<String, BoxError> {
        let tokens = self.tokens()?;
        if let Some(answer) = self.issuer.call_api(&tokens.access) {
            return Ok(answer);
        }
        self.slot.reject(&tokens);
        // Within a second of the last rejection the tokens stay, to spare the issuer.
        let next = Some(self.tokens()?).filter(|next| next.access != tokens.access);
        let answer = next.and_then(|next| self.issuer.call_api(&next.access));
        Ok(answer.ok_or("the API refused a new access token")?)
    }

    /// Ctrl-C works at once while this waits for another run's refresh. During its own refresh, it
    /// takes effect when the new tokens are stored, so give a real issuer's requests a timeout.
    fn tokens(&self) -> Result<Snapshot<Tokens>, BoxError> {
        let mut deferred = None;
        let tokens = self.slot.get(|attempt| {
            self.layer.fetch(KEY, attempt, |attempt| {
                deferred = Some(DeferredSignals::begin());
                self.refresh(attempt)
            })
        });
        if deferred.is_some() {
            // A signal that was put off ends the process before `close` could report this.
            _ = self.save().inspect_err(|error| eprintln!("{error}"));
        }
        Ok(tokens?)
    }

    /// The refresh token must come from `previous()`, which is read under the lease.
    fn refresh(&self, attempt: &Attempt<'_, Tokens>) -> Result<Fetched<Tokens>, BoxError> {
        let previous = attempt.previous().ok_or("not logged in; run `login`")?;
        let (tokens, lifetime) = self.issuer.refresh(&previous.refresh).inspect_err(|error| {
            // This logs every run out. After any other error the token may still be good.
            if error.is::<InvalidGrant>() {
                attempt.discard_previous();
            }
        })?;
        Ok(Fetched::new(tokens, lifetime))
    }

    /// Call it before the process exits, even after an error: a new refresh token that has not
    /// reached the store would be lost, and the login with it.
    pub fn close(self) -> Result<(), BoxError> {
        self.save()
    }

    fn save(&self) -> Result<(), BoxError> {
        let flushed = self.layer.flush(Duration::from_secs(10));
        flushed.map_err(|cause| format!("the login could not be saved: {cause}").into())
    }
}
