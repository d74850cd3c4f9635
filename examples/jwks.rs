//! A key set that is refreshed in the background with an ETag, and is never used once it has
//! expired.
//!
//! An unknown key id forces a refresh, but at most one in each cool-down, however many such tokens
//! arrive. One forged id therefore uses up the cool-down, and a real rotation has to wait for it.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use freshslot::{
    Access, Action, Attempt, BackgroundSlot, BoxError, Fetched, Policy, Slot, Snapshot,
};

// These are short for the demo. A real service might take an hour, ten minutes and a minute.
const TTL: Duration = Duration::from_secs(2);
const REFRESH_EARLY: Duration = Duration::from_millis(500);
const COOL_DOWN: Duration = Duration::from_millis(500);

/// Without the two stale limits, a key that the issuer has retired would be accepted for as long
/// as the issuer could not be reached. Without `fail_fast`, every request would then try to reach it.
const POLICY: Policy = Policy::new()
    .stale_while_refreshing(Duration::ZERO)
    .stale_if_error(Duration::ZERO)
    .refresh_early(REFRESH_EARLY)
    .min_interval(COOL_DOWN)
    .fail_fast(true);

#[derive(serde::Deserialize)]
struct KeySet {
    keys: Vec<Key>,
    #[serde(skip)]
    etag: Option<String>,
}

#[derive(serde::Deserialize)]
struct Key {
    /// RFC 7517 makes it optional. A key without one is never found by id.
    kid: Option<String>,
}

fn fetch(
    http: &ureq::Agent,
    url: &str,
    at: &Attempt<'_, KeySet>,
) -> Result<Fetched<KeySet>, BoxError> {
    let mut request = http.get(url);
    if let Some(etag) = at.previous().and_then(|old| old.etag.as_ref()) {
        request = request.header("If-None-Match", etag);
    }
    let mut response = request.call()?;
    if response.status() == 304 {
        return Ok(Fetched::unchanged(TTL));
    }
    let etag = response.headers().get("ETag").and_then(|tag| Some(tag.to_str().ok()?.to_owned()));
    Ok(Fetched::new(KeySet { etag, ..response.body_mut().read_json()? }, TTL))
}

/// Whether the issuer is known to have a key with this id. A real service would go on to check the
/// signature.
fn knows(keys: &BackgroundSlot<KeySet>, id: &str) -> bool {
    let named = |key: &Key| key.kid.as_deref() == Some(id);
    let has_key = |set: &Snapshot<KeySet>| match set.keys.iter().any(named) {
        true => Action::Use,
        false => Action::Wait,
    };
    keys.get_with(Access::new().decide(has_key)).is_ok()
}

/// A test passes a slot that has a clock of its own.
fn key_set(slot: Slot<KeySet>, url: String) -> BackgroundSlot<KeySet> {
    let http = ureq::config::Config::builder().timeout_global(Some(Duration::from_secs(5)));
    let http = http.proxy(None).build().new_agent();
    slot.with_policy(POLICY).in_background(move |attempt| {
        fetch(&http, &url, attempt).map_err(|cause| format!("{url}: {cause}").into())
    })
}

fn main() -> Result<(), BoxError> {
    let (url, issuer) = Issuer::start()?;
    let keys = key_set(Slot::new(), url).keep_fresh();
    let report = |what: &str| {
        let answers = std::mem::take(&mut issuer.lock().unwrap().answers);
        println!("{what}; the issuer answered {answers:?}");
    };

    report(&format!("key-1 is known: {}", knows(&keys, "key-1")));
    thread::sleep(TTL + COOL_DOWN / 2);
    report("nobody read for a while");

    issuer.lock().unwrap().keys = 1..=2;
    report(&format!("after a rotation, key-2 is known: {}", knows(&keys, "key-2")));

    thread::sleep(COOL_DOWN);
    let forged = (0..1000).filter(|n| knows(&keys, &format!("forged-{n}"))).count();
    report(&format!("{forged} of 1000 forged ids are known"));

    let right = forged == 0 && knows(&keys, "key-1") && knows(&keys, "key-2");
    right.then_some(()).ok_or("a key id was misjudged".into())
}

/// The demo's server.
struct Issuer {
    keys: RangeInclusive<u32>,
    is_down: bool,
    answers: Vec<u16>,
}

impl Issuer {
    fn start() -> Result<(String, Arc<Mutex<Self>>), BoxError> {
        let server = tiny_http::Server::http("127.0.0.1:0")?;
        let url = format!("http://{}/jwks.json", server.server_addr());
        let issuer =
            Arc::new(Mutex::new(Self { keys: 1..=1, is_down: false, answers: Vec::new() }));
        let theirs = Arc::clone(&issuer);
        thread::spawn(move || {
            server.incoming_requests().for_each(|r| theirs.lock().unwrap().answer(r))
        });
        Ok((url, issuer))
    }

    fn answer(&mut self, request: tiny_http::Request) {
        let etag = format!("\"{:?}\"", self.keys);
        let current = |h: &tiny_http::Header| h.field.equiv("If-None-Match") && h.value == *etag;
        let status = match request.headers().iter().any(current) {
            _ if self.is_down => 503,
            true => 304,
            false => 200,
        };
        self.answers.push(status);

        let mut keys = vec![serde_json::json!({ "kty": "RSA", "use": "enc" })];
        let key = |n| serde_json::json!({ "kty": "RSA", "kid": format!("key-{n}") });
        keys.extend(self.keys.clone().map(key));
        let body = serde_json::json!({ "keys": keys });
        let response = tiny_http::Response::from_string(body.to_string())
            .with_header(tiny_http::Header::from_bytes("ETag", etag).unwrap());
        _ = request.respond(response.with_status_code(status));
    }
}

#[test]
fn a_key_without_an_id_spoils_no_other() {
    let slot = Slot::new().with_clock(freshslot::ManualClock::new());
    let keys = key_set(slot, Issuer::start().unwrap().0);
    let ids: Vec<_> = keys.get().unwrap().keys.iter().map(|key| key.kid.clone()).collect();
    assert_eq!(ids, [None, Some("key-1".to_owned())]);
    assert!(knows(&keys, "key-1"));
    assert!(!knows(&keys, ""));
}

#[test]
fn a_retired_key_is_refused_once_the_set_has_expired() {
    let a_month = Duration::from_secs(30 * 24 * 3600);
    for (idle, is_down) in [(TTL, false), (TTL, true), (a_month, false), (a_month, true)] {
        let ((url, issuer), clock) = (Issuer::start().unwrap(), freshslot::ManualClock::new());
        let keys = key_set(Slot::new().with_clock(clock.clone()), url);
        assert!(knows(&keys, "key-1"));

        *issuer.lock().unwrap() = Issuer { keys: 2..=2, is_down, answers: Vec::new() };
        clock.advance(idle);
        assert!((0..100).all(|_| !knows(&keys, "key-1")));
        assert_eq!(knows(&keys, "key-2"), !is_down);
        assert_eq!(issuer.lock().unwrap().answers, if is_down { &[503][..] } else { &[200, 304] });
    }
}
