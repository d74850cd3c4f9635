//! The tower layer, over an API that records the tokens that it is sent.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshslot::{BackgroundSlot, BoxError, Error, Fetched, ManualClock, Policy, Slot};
use http::header::AUTHORIZATION;
use http::{Request, Response};
use tower::{ServiceBuilder, ServiceExt};

use crate::bearer::BearerLayer;
use crate::oauth::Token;

/// A slot whose issuer gives out `tokens` in turn, and then fails.
fn slot_of(tokens: &'static [&str], clock: ManualClock) -> BackgroundSlot<Token> {
    let mut tokens = tokens.iter();
    let slot = Slot::new().with_policy(Policy::token()).with_clock(clock);
    let (token, task) = slot.in_task(async move |_| {
        Ok(Fetched::forever(Token(tokens.next().ok_or("no more tokens")?.to_string())))
    });
    tokio::spawn(task);
    token
}

/// Makes one request of an API that gives each token the status `answer(token)`. Returns the
/// outcome, and the tokens that were sent.
async fn request(
    token: &BackgroundSlot<Token>,
    answer: impl Fn(&str) -> u16 + Clone + Send + 'static,
) -> (Result<u16, BoxError>, Vec<String>) {
    let sent = Arc::new(Mutex::new(Vec::new()));
    let record = Arc::clone(&sent);
    let api = move |request: Request<&str>| {
        let header = &request.headers()[AUTHORIZATION];
        assert!(header.is_sensitive());
        assert_eq!(*request.body(), "body");
        let token = header.to_str().unwrap().strip_prefix("Bearer ").unwrap();
        record.lock().unwrap().push(token.to_owned());
        std::future::ready(Response::builder().status(answer(token)).body(()))
    };
    let client = ServiceBuilder::new().layer(BearerLayer(token.clone())).service_fn(api);
    let status = client.oneshot(Request::new("body")).await.map(|reply| reply.status().as_u16());
    (status, sent.lock().unwrap().clone())
}

#[track_caller]
fn check((status, sent): (Result<u16, BoxError>, Vec<String>), expected: u16, tokens: &[&str]) {
    assert_eq!(status.unwrap(), expected);
    assert_eq!(sent, tokens);
}

#[tokio::test]
async fn only_a_401_is_retried() {
    let token = slot_of(&["a", "b"], ManualClock::new());
    for status in [200, 403, 500] {
        check(request(&token, move |_| status).await, status, &["a"]);
    }
    check(request(&token, |token| if token == "b" { 200 } else { 401 }).await, 200, &["a", "b"]);
}

#[tokio::test]
async fn a_token_that_reject_declined_to_withdraw_is_not_sent_again() {
    let clock = ManualClock::new();
    let token = slot_of(&["a", "b", "c"], clock.clone());
    check(request(&token, |_| 401).await, 401, &["a", "b"]);

    // `Policy::token()` allows one rejection a second.
    check(request(&token, |_| 401).await, 401, &["b"]);
    assert_eq!(token.status().fetches, 2);

    clock.advance(Duration::from_secs(1));
    check(request(&token, |_| 401).await, 401, &["b", "c"]);
}

#[tokio::test]
async fn a_late_401_is_retried_with_the_token_that_has_come_since() {
    let token = slot_of(&["a"], ManualClock::new());
    let other_request = token.clone();
    let answer = move |token: &str| match token {
        "a" => {
            other_request.set(Fetched::forever(Token("b".into())));
            401
        }
        _ => 200,
    };
    check(request(&token, answer).await, 200, &["a", "b"]);
    assert_eq!(token.status().fetches, 1);
}

#[tokio::test]
async fn a_refused_token_that_the_issuer_repeats_is_not_sent_again() {
    let token = slot_of(&["a", "a"], ManualClock::new());
    check(request(&token, |_| 401).await, 401, &["a"]);
    assert_eq!(token.status().fetches, 2);
}

#[tokio::test]
async fn without_a_token_nothing_is_sent() {
    let (status, sent) = request(&slot_of(&[], ManualClock::new()), |_| 200).await;
    assert!(matches!(status.unwrap_err().downcast_ref(), Some(Error::Fetch(_))));
    assert!(sent.is_empty());
}

#[tokio::test]
async fn no_expired_token_is_sent_after_an_idle_day_or_in_an_outage() {
    let (clock, hour) = (ManualClock::new(), Duration::from_secs(3600));
    let token = slot_of(&["new"], clock.clone());
    token.set(Fetched::new(Token("old".into()), hour));
    clock.advance(24 * hour);
    check(request(&token, |_| 200).await, 200, &["new"]);

    // The issuer has no more tokens.
    token.set(Fetched::new(Token("last".into()), hour));
    clock.advance(hour - Duration::from_secs(60));
    check(request(&token, |_| 200).await, 200, &["last"]);
    clock.advance(Duration::from_secs(60));
    let (status, sent) = request(&token, |_| 200).await;
    assert!(status.is_err() && sent.is_empty());
}
