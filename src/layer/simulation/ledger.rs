//! The issuer, and the judge: what has really happened to each login, and which rule that breaks.

use std::fmt::Display;

use super::scheduler::ProcessId;
use crate::sys::time::Time;
use crate::{BoxError, Codec};

/// A refresh token: the number of its login, and how many came before it in that login.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Token {
    pub login: u8,
    pub serial: u8,
}

pub(super) struct TokenCodec;

impl Codec<Token> for TokenCodec {
    fn encode(&self, token: &Token) -> Result<Vec<u8>, BoxError> {
        Ok(vec![token.login, token.serial])
    }

    fn decode(&self, bytes: &[u8]) -> Result<Token, BoxError> {
        let [login, serial] = bytes.try_into()?;
        Ok(Token { login, serial })
    }
}

/// The ways to lose a login that `docs/shared-layer.md` lists. Each voids the promises about the
/// logins so far, and about no later one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Excuse {
    HolderDied,
    IssuersReplyLost,
    HolderCutOff,
    StoreLostData,
    SetFailedHalfway,
    /// Only without `rotating`.
    FetchBeganDuringSet,
}

/// From the call of a fetcher until it has failed, or the store has had its value or its discard.
pub(super) struct Rotation {
    pub process: ProcessId,
    pub successor: Option<Token>,
    /// The token that the issuer refused, which the store must now discard.
    pub refused: Option<Token>,
    login: u8,
    id: usize,
}

#[derive(Default)]
pub(super) struct Ledger {
    pub is_rotating: bool,
    /// The first rule that was broken.
    pub violation: Option<String>,
    pub excuses: Vec<Excuse>,
    /// The newest token of each login, and the store's time of its `set` once that is known.
    logins: Vec<(Token, Option<Time>)>,
    /// The logins below this number have an excuse.
    excused: usize,
    /// The true time at which each token was issued, or at which a login first reached the store.
    issued: Vec<(Token, Time)>,
    /// The logins that the issuer has ended.
    revoked: Vec<u8>,
    /// Each record that has been written.
    records: Vec<(Time, Token)>,
    rotations: Vec<Rotation>,
    pub rotations_begun: usize,
    /// The store's time of the last `set` or `invalidate`, and the login that it should have since.
    expected: (Time, Option<u8>),
    /// The newest record that the store has had.
    newest: Option<(Time, Token)>,
}

impl Ledger {
    pub fn new(is_rotating: bool) -> Self {
        Self { is_rotating, ..Self::default() }
    }

    pub fn violate(&mut self, rule: impl Display) {
        self.violation.get_or_insert_with(|| rule.to_string());
    }

    pub fn excuse(&mut self, excuse: Excuse) {
        self.excuses.push(excuse);
        self.excused = self.logins.len();
        if excuse == Excuse::StoreLostData {
            self.newest = None;
        }
    }

    fn is_excused(&self, login: u8) -> bool {
        usize::from(login) < self.excused
    }

    pub fn log_in(&mut self) -> Token {
        let token = Token { login: self.logins.len() as u8, serial: 0 };
        self.logins.push((token, None));
        token
    }

    /// The login that the fleet must have, if there is one with no excuse.
    pub fn promised_login(&self) -> Option<u8> {
        self.expected.1.filter(|&login| !self.is_excused(login) && !self.revoked.contains(&login))
    }

    /// The issuer ends the fleet's login. It is still to be sent only once more.
    pub fn revoke(&mut self) {
        self.revoked.extend(self.expected.1.filter(|_| self.is_rotating));
    }

    /// A fetcher was given `token`, in a process that has seen the invalidation at `seen`.
    pub fn begin_rotation(
        &mut self,
        process: ProcessId,
        token: Token,
        seen: Option<Time>,
    ) -> usize {
        let (_, set_at) = self.logins[usize::from(token.login)];
        if set_at <= seen && !self.is_excused(token.login) {
            self.violate(format_args!("a logout was undone: {token:?} is `previous()` after it"));
        }
        self.rotations_begun += 1;
        self.rotations.push(Rotation {
            process,
            successor: None,
            refused: None,
            login: token.login,
            id: self.rotations_begun,
        });
        self.rotations_begun
    }

    /// The issuer's answer. Unless tokens rotate, it takes any token again and again.
    pub fn refresh(&mut self, rotation: usize, token: Token, now: Time) -> Option<Token> {
        let (is_excused, newest) =
            (self.is_excused(token.login), self.logins[usize::from(token.login)].0);
        let is_spent = self.is_rotating && token != newest;
        let is_revoked = self.revoked.contains(&token.login);
        if is_spent && !is_excused {
            let rule = if is_revoked { "a revoked token was sent" } else { "a token was spent" };
            self.violate(format_args!("{rule} twice: {token:?}"));
        }
        let successor = Token { serial: newest.serial + 1, ..newest };
        if !is_spent {
            self.logins[usize::from(token.login)].0 = successor;
        }
        let rotation = self.rotations.iter_mut().find(|it| it.id == rotation)?;
        if is_spent || is_revoked {
            rotation.refused = Some(token);
            return None;
        }
        rotation.successor = Some(successor);
        self.issued.push((successor, now));
        Some(successor)
    }

    /// A slot has given `token`, which must not be from before an `event` at the true time `since`.
    pub fn check_issued_since(&mut self, token: Token, since: Time, event: &str) {
        if self.issued.iter().find(|it| it.0 == token).is_some_and(|it| it.1 < since) {
            self.violate(format_args!("{token:?} is from before {event}"));
        }
    }

    /// Those that are under way, of the login that the fleet is to have.
    pub fn rotations(&self) -> impl Iterator<Item = &Rotation> {
        self.rotations.iter().filter(|it| Some(it.login) == self.expected.1)
    }

    /// Nothing has kept `holder` from renewing its lease.
    pub fn lease_ran_out(&mut self, holder: ProcessId) {
        let is_fetching = self.rotations().any(|it| it.process == holder);
        if self.is_rotating && is_fetching && self.promised_login().is_some() {
            self.violate("a lease ran out during its fetch");
        }
    }

    pub fn died(&mut self, process: ProcessId) {
        self.rotations.retain(|it| it.process != process);
    }

    /// The fetcher has failed.
    pub fn end_rotation(&mut self, rotation: usize) {
        self.rotations.retain(|it| it.id != rotation);
    }

    pub fn logged_out(&mut self, time: Time) {
        self.expected = (time, None);
    }

    /// The store has carried out the discard of the record whose fetch began at `fetched`.
    pub fn discarded(&mut self, fetched: Time) {
        let is_discarded = |token| self.records.contains(&(fetched, token));
        self.rotations.retain(|it| !it.refused.is_some_and(is_discarded));
    }

    /// The last record's grace has passed, so none is to be stored from now on.
    pub fn outlive_grace(&mut self) {
        self.expected = (Time::NEVER, None);
    }

    /// The store has carried out the write of a record, whether or not it kept it.
    pub fn written(&mut self, fetched: Time, token: Token, now: Time) {
        self.rotations.retain(|it| it.successor != Some(token));
        self.records.push((fetched, token));
        if token.serial == 0 {
            self.issued.push((token, now));
            self.logins[usize::from(token.login)].1 = Some(fetched);
            if fetched > self.expected.0 {
                self.expected = (fetched, Some(token.login));
            }
        }
    }

    /// Judges the record that the store has after a step.
    pub fn check_record(&mut self, record: Option<(Time, Token)>) {
        let Some((fetched, token)) = record else {
            if let Some(login) = self.promised_login() {
                self.violate(format_args!("a login was lost: the store has no record of {login}"));
            }
            return;
        };
        let is_excused = self.is_excused(token.login);
        if let Some((time, newest)) = self.newest.replace((fetched, token)) {
            let is_spent = self.is_rotating && token.login == newest.login && token < newest;
            if fetched < time || is_spent && !is_excused {
                self.violate(format_args!("the record went back from {newest:?} to {token:?}"));
            }
        }
        match self.expected.1 {
            None if !is_excused => {
                self.violate(format_args!("a logout was undone: {token:?} is stored"))
            }
            Some(login) if login != token.login && !self.is_excused(login) => {
                self.violate(format_args!(
                    "a login was lost: {token:?} has replaced login {login}"
                ));
            }
            _ => {}
        }
    }
}
