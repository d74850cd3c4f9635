//! A key set that is refreshed in the background with an ETag. An unknown key id forces a
//! refetch, but at most one in each cool-down, however many such tokens arrive.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use freshslot::{
    Access, Action, Attempt, BackgroundSlot, BoxError, Fetched, Policy, Slot, Snapshot,
};

const TTL: Duration = Duration::from_secs(1);
const COOL_DOWN: Duration = Duration::from_millis(500);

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

/// Whether the issuer has a key with this id. A real service would go on to check the signature.
fn knows(keys: &BackgroundSlot<KeySet>, id: &str) -> bool {
    let named = |key: &Key| key.kid.as_deref() == Some(id);
    let has_key = |set: &Snapshot<KeySet>| match set.keys.iter().any(named) {
        true => Action::Use,
        false => Action::Wait,
    };
    keys.get_with(Access::new().decide(has_key)).is_ok()
}

fn key_set(url: String) -> BackgroundSlot<KeySet> {
    let http = ureq::config::Config::builder().timeout_global(Some(Duration::from_secs(5)));
    let http = http.proxy(None).build().new_agent();
    Slot::new()
        .with_policy(Policy::new().min_interval(COOL_DOWN))
        .in_background(move |attempt| {
            fetch(&http, &url, attempt).map_err(|cause| format!("{url}: {cause}").into())
        })
        .keep_fresh()
}

fn main() -> Result<(), BoxError> {
    let (url, issuer) = Issuer::start()?;
    let keys = key_set(url);
    let report = |what: &str| {
        let answers = std::mem::take(&mut issuer.lock().unwrap().answers);
        println!("{what}; the issuer answered {answers:?}");
    };

    report(&format!("key-1 is known: {}", knows(&keys, "key-1")));
    thread::sleep(TTL + COOL_DOWN / 2);
    report("nobody read for a while");

    issuer.lock().unwrap().keys += 1;
    report(&format!("after a rotation, key-2 is known: {}", knows(&keys, "key-2")));

    thread::sleep(COOL_DOWN);
    let forged = (0..1000).filter(|n| knows(&keys, &format!("forged-{n}"))).count();
    report(&format!("{forged} of 1000 forged ids are known"));

    let right = forged == 0 && knows(&keys, "key-1") && knows(&keys, "key-2");
    right.then_some(()).ok_or("a key id was misjudged".into())
}

/// The demo's server.
struct Issuer {
    keys: u32,
    answers: Vec<u16>,
}

impl Issuer {
    fn start() -> Result<(String, Arc<Mutex<Self>>), BoxError> {
        let server = tiny_http::Server::http("127.0.0.1:0")?;
        let url = format!("http://{}/jwks.json", server.server_addr());
        let issuer = Arc::new(Mutex::new(Self { keys: 1, answers: Vec::new() }));
        let theirs = Arc::clone(&issuer);
        thread::spawn(move || {
            server.incoming_requests().for_each(|r| theirs.lock().unwrap().answer(r))
        });
        Ok((url, issuer))
    }

    fn answer(&mut self, request: tiny_http::Request) {
        let etag = format!("\"{}\"", self.keys);
        let current = |h: &tiny_http::Header| h.field.equiv("If-None-Match") && h.value == *etag;
        let status = if request.headers().iter().any(current) { 304 } else { 200 };
        self.answers.push(status);

        let mut keys = vec![serde_json::json!({ "kty": "RSA", "use": "enc" })];
        let key = |n| serde_json::json!({ "kty": "RSA", "kid": format!("key-{n}") });
        keys.extend((1..=self.keys).map(key));
        let body = serde_json::json!({ "keys": keys });
        let response = tiny_http::Response::from_string(body.to_string())
            .with_header(tiny_http::Header::from_bytes("ETag", etag).unwrap());
        _ = request.respond(response.with_status_code(status));
    }
}

#[test]
fn a_key_without_an_id_spoils_no_other() {
    let keys = key_set(Issuer::start().unwrap().0);
    let ids: Vec<_> = keys.get().unwrap().keys.iter().map(|key| key.kid.clone()).collect();
    assert_eq!(ids, [None, Some("key-1".to_owned())]);
    assert!(knows(&keys, "key-1"));
    assert!(!knows(&keys, ""));
}
