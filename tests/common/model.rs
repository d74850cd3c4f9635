//! Random calls by threads and tasks, failures, policies and clock moves, against a plain
//! single-threaded model. With every other seed the clock also moves by a nanosecond at each read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use freshslot::{Access, Backoff, Error, Fetched, ManualClock, Policy, Slot, Snapshot, TryError};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::support::{FALLBACK, Fixture, Kind, eventually};

/// Times are milliseconds, and this is never.
const NEVER: u64 = u64::MAX;

fn duration(millis: u64) -> Duration {
    if millis == NEVER { Duration::MAX } else { Duration::from_millis(millis) }
}

fn plus(time: u64, span: u64) -> u64 {
    time.saturating_add(span)
}

struct Random(SmallRng);

impl Random {
    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.0.random_range(0..from.len())]
    }

    fn span(&mut self) -> u64 {
        self.pick(&[0, 1000, 2000, 5000, 10_000, 30_000])
    }

    fn span_or(&mut self, other: u64) -> u64 {
        if self.0.random() { self.span() } else { other }
    }

    fn change(&mut self, value: u32, kind: Kind) -> Change {
        let (ttl, ago, is_current) = (self.span_or(NEVER), self.span(), self.0.random());
        let changes = [
            Change::Set(value, ttl),
            Change::SetPast(value, ago),
            Change::Expire,
            Change::Reject,
            Change::Invalidate,
            Change::SetIf(value, ttl, is_current),
            Change::Reset,
        ];
        self.pick(&changes[..if kind.keyed { 5 } else { 7 }])
    }
}

#[derive(Clone, Copy, Debug)]
struct Rules {
    while_refreshing: u64,
    if_error: u64,
    expire_early: u64,
    refresh_early: u64,
    first_pause: u64,
    fail_fast: bool,
    ttl_from_start: bool,
    min_interval: u64,
    abandon_after: u64,
    has_fallback: bool,
    clock_moves: bool,
}

#[derive(Clone, Copy, Debug)]
struct Requirements {
    min_ttl: Option<u64>,
    max_age: u64,
    refresh_after: u64,
    accept_fetched: bool,
    reload: bool,
    /// It goes by `try_get_with`.
    typed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Set(u32, u64),
    /// With a date that is this long ago.
    SetPast(u32, u64),
    /// With a snapshot of the held value, or else of another.
    SetIf(u32, u64, bool),
    Reset,
    Expire,
    Reject,
    Invalidate,
}

#[derive(Clone, Copy, Debug)]
enum Reply {
    New(u32, u64),
    Unchanged(u64),
    Fail { retry_after: u64, discards: bool },
}

/// What the next fetch does, in this order.
#[derive(Clone, Copy, Debug)]
struct Fetch {
    takes: u64,
    meanwhile: Option<Change>,
    reply: Reply,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Answer {
    Value(u32),
    Failed,
    /// A typed call got the error of its own fetcher.
    OwnError,
    Unsatisfied,
}

#[derive(Clone, Copy, Debug)]
struct Value {
    id: u32,
    started: u64,
    due: u64,
    expires: u64,
}

#[derive(Debug, Default)]
struct State {
    held: Option<Value>,
    /// The previous value, if it is not held: it was rejected, or the fallback has its place.
    withdrawn: Option<u32>,
    failing: bool,
    failures: u32,
    paused_until: u64,
    quiet_until: u64,
    next_early: u64,
    next_reject: u64,
    fetches: u64,
    failed_fetches: u64,
}

#[derive(Debug)]
struct Model {
    kind: Kind,
    rules: Rules,
    now: u64,
    state: State,
}

impl Model {
    fn value(&self, id: u32, started: u64, ttl: u64) -> Value {
        if ttl == NEVER {
            return Value { id, started, due: NEVER, expires: NEVER };
        }
        let from = if self.rules.ttl_from_start { started } else { self.now };
        let expires = from + ttl - self.rules.expire_early.min(ttl / 10);
        Value { id, started, due: expires - self.rules.refresh_early.min(ttl / 2), expires }
    }

    fn expired(&self, value: Value) -> Value {
        let expires = value.expires.min(self.now);
        Value { due: expires, expires, ..value }
    }

    fn usable(&self, failing: bool) -> Option<Value> {
        let limit = if failing { self.rules.if_error } else { self.rules.while_refreshing };
        self.state.held.filter(|held| held.id == FALLBACK || self.now < plus(held.expires, limit))
    }

    fn real(&self) -> Option<Value> {
        self.state.held.filter(|held| held.id != FALLBACK)
    }

    /// What a call may get after a failure. The slot keeps a new fallback only if `is_kept`.
    fn usable_or_fallback(&mut self, is_kept: bool) -> Option<Value> {
        if self.usable(true).is_some() || !self.rules.has_fallback {
            return self.usable(true);
        }
        let fallback = Value { id: FALLBACK, started: self.now, due: 0, expires: self.now };
        if is_kept {
            let unusable = self.state.held.replace(fallback).map(|held| held.id);
            self.state.withdrawn = unusable.or(self.state.withdrawn);
        }
        Some(fallback)
    }

    fn after_failure(&mut self, needs: Requirements, asked: u64, error: Answer) -> Answer {
        let (usable, needs) = match needs.reload {
            true => (self.usable(true), Requirements { max_age: 0, ..needs }),
            false => (self.usable_or_fallback(self.state.failures > 0), needs),
        };
        match usable {
            Some(held) if self.meets(held, needs, asked) => Answer::Value(held.id),
            _ => error,
        }
    }

    fn lasts(&self, value: Value, needs: Requirements) -> bool {
        needs.min_ttl.is_none_or(|ttl| self.now + ttl < value.expires)
    }

    fn meets(&self, value: Value, needs: Requirements, asked: u64) -> bool {
        let asked = if value.id == FALLBACK { asked.max(value.started) } else { asked };
        self.lasts(value, needs) && asked < plus(value.started, needs.max_age)
    }

    fn clear_backoff(&mut self) {
        (self.state.failures, self.state.paused_until, self.state.quiet_until) = (0, 0, 0);
    }

    fn store(&mut self, value: Value) {
        (self.state.held, self.state.withdrawn, self.state.failing) = (Some(value), None, false);
        self.clear_backoff();
    }

    /// Whether it did anything.
    fn change(&mut self, change: Change) -> bool {
        match change {
            Change::Set(id, ttl) => self.store(self.value(id, self.now, ttl)),
            Change::SetPast(id, ago) => {
                let date = self.now - ago;
                self.store(Value { id, started: self.now, due: date, expires: date });
            }
            Change::SetIf(id, ttl, is_current) => {
                return is_current
                    && self.state.held.is_some()
                    && self.change(Change::Set(id, ttl));
            }
            Change::Reset => self.state = State::default(),
            Change::Expire => {
                self.state.held = self.real().map(|held| self.expired(held)).or(self.state.held);
            }
            Change::Invalidate => (self.state.held, self.state.withdrawn) = (None, None),
            Change::Reject if self.real().is_some() && self.now >= self.state.next_reject => {
                self.state.withdrawn = self.state.held.take().map(|held| held.id);
                self.state.next_reject = self.now + self.rules.min_interval;
                return true;
            }
            Change::Reject => return false,
        }
        self.clear_backoff();
        true
    }

    fn get(&mut self, needs: Requirements, fetch: Fetch) -> Answer {
        let (asked, state) = (self.now, &self.state);
        let (paused, too_soon) = (asked < state.paused_until, asked < state.next_early);
        let (servable, early) = match self.usable(state.failing) {
            _ if needs.reload => (None, false),
            Some(held) if self.meets(held, needs, asked) => {
                let due = asked >= held.due.min(plus(held.started, needs.refresh_after));
                if !due || paused || too_soon && asked < held.expires {
                    return Answer::Value(held.id);
                }
                (Some(held), asked < held.expires)
            }
            Some(_) if paused => return Answer::Failed,
            Some(_) if too_soon => return Answer::Unsatisfied,
            Some(_) => (None, true),
            None if paused && self.rules.fail_fast || asked < state.quiet_until => {
                return self.after_failure(needs, asked, Answer::Failed);
            }
            None => (None, false),
        };
        if early {
            self.state.next_early = asked + self.rules.min_interval;
        }
        let result = self.fetch(fetch);
        let fails_in_time =
            matches!(fetch.reply, Reply::Fail { .. }) && fetch.takes < self.rules.abandon_after;
        match (servable, result) {
            (Some(held), _) if self.kind.background => Answer::Value(held.id),
            (_, Some(new)) if needs.accept_fetched || self.lasts(new, needs) => {
                Answer::Value(new.id)
            }
            (_, Some(_)) => Answer::Unsatisfied,
            (_, None) if needs.typed && fails_in_time => {
                self.after_failure(needs, asked, Answer::OwnError)
            }
            (_, None) => self.after_failure(needs, asked, Answer::Failed),
        }
    }

    fn fetch(&mut self, fetch: Fetch) -> Option<Value> {
        let started = self.now;
        let previous = self.real().map(|held| held.id).or(self.state.withdrawn);
        self.state.fetches += 1;
        self.now += fetch.takes;
        if fetch.takes >= self.rules.abandon_after {
            self.usable_or_fallback(true);
            self.fail(started + self.rules.abandon_after, 0, false);
            return None;
        }
        let change = fetch.meanwhile.filter(|&change| self.change(change));
        let overtaker = match change {
            Some(Change::Set(..) | Change::SetIf(..)) => self.state.held,
            Some(Change::SetPast(..)) => self.usable(false),
            _ => None,
        };
        let afresh = !matches!(change, None | Some(Change::Expire | Change::Reject));
        // `expire` clears the backoff of this failure too, which still puts `stale_if_error` in force.
        let expired = change == Some(Change::Expire);
        let mut new = match (fetch.reply, previous) {
            (Reply::New(id, ttl), _) | (Reply::Unchanged(ttl), Some(id)) => {
                self.value(id, started, ttl)
            }
            _ if change == Some(Change::Reset) => return None,
            (reply, _) => {
                let (retry_after, discards) = match reply {
                    Reply::Fail { retry_after, discards } => (retry_after, discards),
                    _ => (0, false),
                };
                if discards && !afresh {
                    self.state.held.take_if(|held| held.id != FALLBACK);
                    self.state.withdrawn = None;
                }
                self.usable_or_fallback(!afresh);
                self.state.failing |= expired;
                self.fail(self.now, retry_after, afresh || expired);
                return overtaker;
            }
        };
        if expired {
            new = self.expired(new);
        }
        if !afresh {
            self.store(new);
        }
        overtaker.or(Some(new))
    }

    fn fail(&mut self, at: u64, retry_after: u64, afresh: bool) {
        self.state.failed_fetches += 1;
        if afresh && retry_after == 0 {
            return;
        }
        let pause = (self.rules.first_pause << self.state.failures.min(20)).min(20_000);
        let value_ends = self.real().map(|held| plus(held.expires, self.rules.if_error));
        let latest = value_ends.filter(|&end| at < end).unwrap_or(NEVER);
        let state = &mut self.state;
        state.quiet_until = at + retry_after;
        state.paused_until = (at + pause).min(latest).max(state.quiet_until);
        (state.failing, state.failures) = (true, state.failures + 1);
    }

    /// A cache forgets a key that has neither a value nor a failure, once no thread uses it.
    fn tidy(&mut self, fixture: &Fixture) {
        let state = &self.state;
        if self.kind.keyed
            && state.held.is_none()
            && state.withdrawn.is_none()
            && state.failures == 0
        {
            self.state = State::default();
            eventually(|| fixture.status().fetches == 0);
        }
    }
}

fn apply(fixture: &Fixture, change: Change) -> bool {
    match change {
        Change::Set(id, ttl) => fixture.set(Fetched::new(id, duration(ttl))),
        Change::SetPast(id, ago) => {
            fixture.set(Fetched::until(id, fixture.clock.now() - duration(ago)))
        }
        Change::SetIf(id, ttl, is_current) => {
            let other = || Slot::new().get(|_| Ok(Fetched::forever(id))).unwrap();
            let seen = fixture.peek().filter(|_| is_current).unwrap_or_else(other);
            return fixture.set_if(&seen, Fetched::new(id, duration(ttl)));
        }
        Change::Reset => fixture.reset(),
        Change::Expire => fixture.expire(),
        Change::Invalidate => fixture.invalidate(),
        Change::Reject => return fixture.peek().is_some_and(|held| fixture.reject(&held)),
    }
    true
}

fn get(fixture: &Fixture, needs: Requirements, fetch: Fetch) -> Answer {
    let (inside, (running, ended)) = (fixture.clone(), std::sync::mpsc::channel::<()>());
    fixture.script(move |attempt, _| {
        let _running = &running;
        inside.clock.advance(duration(fetch.takes));
        fetch.meanwhile.map(|change| apply(&inside, change));
        match fetch.reply {
            Reply::New(id, ttl) => Ok(Fetched::new(id, duration(ttl))),
            Reply::Unchanged(ttl) => Ok(Fetched::unchanged(duration(ttl))),
            Reply::Fail { retry_after, discards } => {
                if discards {
                    attempt.discard_previous();
                }
                attempt.retry_after(duration(retry_after));
                Err("down".into())
            }
        }
    });
    let access =
        Access::new().max_age(duration(needs.max_age)).refresh_after(duration(needs.refresh_after));
    let access = needs.min_ttl.map_or(access, |ttl| access.min_ttl(duration(ttl)));
    let access = if needs.accept_fetched { access.accept_fetched() } else { access };
    let access = if needs.reload { access.reload() } else { access };
    let answer = match needs.typed {
        true => fixture.try_get_with(access),
        false => fixture.get_with(access).map_err(TryError::Slot),
    };
    fixture.settle();
    // An abandoned fetcher may still be running. The script is dropped when it has returned.
    fixture.go_down();
    _ = ended.recv();
    match answer {
        Ok(value) => Answer::Value(*value),
        Err(TryError::Fetcher(_)) => Answer::OwnError,
        Err(TryError::Slot(Error::Fetch(_) | Error::Abandoned)) => Answer::Failed,
        Err(TryError::Slot(Error::Unsatisfied { .. })) => Answer::Unsatisfied,
        Err(error) => panic!("{error}"),
    }
}

fn compare(fixture: &Fixture, model: &Model, story: &str) {
    let (state, status) = (&model.state, fixture.status());
    // The model's times are multiples of 100 ms, far more than a moving clock adds by itself.
    let exact = |time: Duration| match model.rules.clock_moves {
        true => duration((time.as_millis() as u64 + 50) / 100 * 100),
        false => time,
    };
    let seen = (fixture.peek())
        .map(|held| (*held, exact(Snapshot::age(&held)), Snapshot::remaining(&held).map(exact)));
    let expected = state.held.map(|held| {
        let left =
            (held.expires != NEVER).then(|| duration(held.expires.saturating_sub(model.now)));
        (held.id, duration(model.now - held.started), left)
    });
    assert_eq!(seen, expected, "{story}");
    let due = model.real().map_or(0, |held| held.due.max(held.expires.min(state.next_early)));
    let refresh_in =
        (due != NEVER).then(|| duration(due.max(state.paused_until).saturating_sub(model.now)));
    assert_eq!(
        (
            [status.age, status.remaining, status.refresh_in].map(|it| it.map(exact)),
            status.is_fallback
        ),
        (
            [seen.map(|it| it.1), seen.and_then(|it| it.2), refresh_in],
            seen.is_some_and(|it| it.0 == FALLBACK)
        ),
        "{story}"
    );
    let retry_in =
        (model.now < state.paused_until).then(|| duration(state.paused_until - model.now));
    assert_eq!(
        (status.consecutive_failures, status.retry_in.map(exact)),
        (state.failures, retry_in),
        "{story}"
    );
    assert_eq!(
        (status.fetches, status.failed_fetches),
        (state.fetches, state.failed_fetches),
        "{story}"
    );
    assert_eq!(
        (status.present, status.last_error.is_some()),
        (seen.is_some(), state.failures > 0),
        "{story}"
    );
}

pub fn run(kind: Kind, seed: u64) {
    let mut random = Random(SmallRng::seed_from_u64(seed));
    let rules = Rules {
        while_refreshing: random.span_or(NEVER),
        if_error: random.span_or(NEVER),
        expire_early: random.span_or(0),
        refresh_early: random.span_or(0),
        first_pause: random.span(),
        fail_fast: random.0.random(),
        ttl_from_start: random.0.random(),
        min_interval: random.span_or(0),
        abandon_after: random.pick(&[NEVER, NEVER, 10_000]),
        has_fallback: !kind.keyed && random.0.random(),
        clock_moves: seed % 2 == 1,
    };
    let policy = Policy::new()
        .stale_while_refreshing(duration(rules.while_refreshing))
        .stale_if_error(duration(rules.if_error))
        .expire_early(duration(rules.expire_early))
        .refresh_early(duration(rules.refresh_early))
        .backoff(Backoff::exponential(duration(rules.first_pause), 2.0, duration(20_000)))
        .fail_fast(rules.fail_fast)
        .ttl_from_start(rules.ttl_from_start)
        .min_interval(duration(rules.min_interval))
        .abandon_after(duration(rules.abandon_after));
    let reads = AtomicU64::new(0);
    let clock = match rules.clock_moves {
        true => ManualClock::following(move || Duration::from_nanos(reads.fetch_add(1, Relaxed))),
        false => ManualClock::new(),
    };
    let fixture = Fixture::build(kind, policy, clock, rules.has_fallback);
    let mut model = Model { kind, rules, now: 100_000, state: State::default() };

    for step in 1..=60 {
        let mut story = format!("seed {seed}, step {step}, from {model:?}: ");
        match random.0.random_range(0..10) {
            0 => fixture.clock.step_back(duration(random.span())),
            1..4 => {
                let by = random.span();
                let pass: [fn(&ManualClock, Duration); 2] =
                    [ManualClock::advance, ManualClock::suspend];
                random.pick(&pass)(&fixture.clock, duration(by));
                model.now += by;
            }
            4 => {
                let change = random.change(step, kind);
                story += &format!("{change:?}");
                assert_eq!(apply(&fixture, change), model.change(change), "{story}");
            }
            _ => {
                let [min_ttl, max_age, refresh_after] =
                    [(); 3].map(|()| random.0.random_ratio(1, 5).then(|| random.span()));
                let needs = Requirements {
                    min_ttl,
                    max_age: max_age.unwrap_or(NEVER),
                    refresh_after: refresh_after.unwrap_or(NEVER),
                    accept_fetched: random.0.random(),
                    reload: random.0.random_ratio(1, 8),
                    typed: !kind.background && random.0.random(),
                };
                let fetch = random_fetch(&mut random, step, kind, rules.abandon_after);
                let caller = fixture.clone().awaiting(random.0.random());
                story += &format!("{needs:?} {fetch:?}, awaits: {}", caller.awaits);
                assert_eq!(get(&caller, needs, fetch), model.get(needs, fetch), "{story}");
            }
        }
        model.tidy(&fixture);
        compare(&fixture, &model, &story);
    }
}

/// It leaves out the two cases whose course depends on which thread is first: a change to a fetch
/// that is abandoned, and renewing a value that is rejected meanwhile.
fn random_fetch(random: &mut Random, id: u32, kind: Kind, abandon_after: u64) -> Fetch {
    let (takes, ttl) = (random.span_or(0), random.span_or(10_000));
    let meanwhile = (takes < abandon_after && random.0.random_ratio(1, 6))
        .then(|| random.change(id + 100, kind));
    // Whether a value that is set in the same millisecond is newer than the call depends on the clock.
    let takes = if let Some(Change::SetPast(..)) = meanwhile { takes.max(1000) } else { takes };
    let fail = Reply::Fail {
        retry_after: if takes < abandon_after { random.span_or(0) } else { 0 },
        discards: takes < abandon_after && random.0.random_ratio(1, 8),
    };
    let renew = if meanwhile == Some(Change::Reject) { fail } else { Reply::Unchanged(ttl) };
    let new = Reply::New(id, ttl);
    Fetch {
        takes,
        meanwhile,
        reply: random.pick(&[new, new, new, Reply::New(id, NEVER), renew, fail, fail]),
    }
}
