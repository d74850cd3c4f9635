//! The client against replies that real issuers give, over HTTP on loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use freshslot::{ManualClock, Slot, Snapshot};

use crate::client::{Client, TOKEN};
use crate::oauth::{LONGEST_PAUSE, Token};
use crate::server::Server;
use crate::{local_client, show_refresh};

/// A client whose issuer reads one request, writes `reply` and hangs up. The thread gives the
/// request.
fn client_of(reply: String) -> (Client, JoinHandle<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client = local_client(format!("http://{}/token", listener.local_addr().unwrap()));
    let issuer = thread::spawn(move || {
        let mut stream = BufReader::new(listener.accept().unwrap().0);
        let mut request = String::new();
        while stream.read_line(&mut request).unwrap() > "\r\n".len() {}
        let length = request.lines().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.unwrap().parse().unwrap();
        stream.by_ref().take(length).read_to_string(&mut request).unwrap();
        stream.get_mut().write_all(reply.as_bytes()).unwrap();
        request
    });
    (client, issuer)
}

fn reply(head: &str, body: &str) -> String {
    format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// The result of one fetch, and the pause that the slot then keeps.
fn fetch(client: &Client) -> (Result<Snapshot<Token>, String>, Duration) {
    let policy = freshslot::Policy::new().backoff(freshslot::Backoff::fixed(Duration::ZERO));
    let slot = Slot::new().with_policy(policy).with_clock(ManualClock::new());
    let result = slot.get(|attempt| client.fetch_token(attempt)).map_err(|e| e.to_string());
    (result, slot.status().retry_in.unwrap_or_default())
}

fn answered(head: &str, body: &str) -> Result<Snapshot<Token>, String> {
    fetch(&client_of(reply(head, body)).0).0
}

fn granted(field: &str) -> Result<Snapshot<Token>, String> {
    answered("200 OK", &format!(r#"{{"access_token": "s3cret", {field}}}"#))
}

fn pause_after(headers: &str) -> Duration {
    let (result, pause) = fetch(&client_of(reply(&format!("429 Slow\r\n{headers}"), "")).0);
    assert!(result.unwrap_err().contains("429"));
    pause
}

#[test]
fn retry_after_is_seconds_or_a_date_on_the_issuers_clock() {
    for value in [
        "90",
        "Tue, 03 Mar 2015 10:01:30 GMT",
        "Tuesday, 03-Mar-15 10:01:30 GMT",
        "Tue Mar  3 10:01:30 2015",
    ] {
        let headers = format!("Date: Tue, 03 Mar 2015 10:00:00 GMT\r\nRetry-After: {value}");
        assert_eq!(pause_after(&headers), Duration::from_secs(90), "{value}");
    }
}

#[test]
fn a_date_is_on_our_clock_if_the_issuer_shows_none() {
    let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(200));
    let pause = pause_after(&format!("Retry-After: {date}")).as_secs();
    assert!((150..=200).contains(&pause), "{pause}");
}

#[test]
fn retry_after_is_capped() {
    for value in ["31536000", "99999999999999999999999", "Fri, 31 Dec 9999 23:59:59 GMT"] {
        assert_eq!(pause_after(&format!("Retry-After: {value}")), LONGEST_PAUSE, "{value}");
    }
}

#[test]
fn a_past_or_garbled_retry_after_asks_for_nothing() {
    for value in ["Tue, 03 Mar 2015 10:01:30 GMT", "-5", "soon", ""] {
        assert_eq!(pause_after(&format!("Retry-After: {value}")), Duration::ZERO, "{value}");
    }
}

#[test]
fn expires_in_may_be_a_fraction_a_string_or_missing() {
    for (field, millis) in [
        (r#""expires_in": 60"#, 60_000),
        (r#""expires_in": 3599.5"#, 3_599_500),
        (r#""expires_in": "3599.5""#, 3_599_500),
        (r#""scope": "read""#, 3_600_000),
    ] {
        let lifetime = Snapshot::remaining(&granted(field).unwrap());
        assert_eq!(lifetime, Some(Duration::from_millis(millis)), "{field}");
    }
}

#[test]
fn an_expires_in_that_is_no_lifetime_is_named() {
    for value in ["-1", "1e300", "true", r#""1h""#, r#""NaN""#, r#""inf""#] {
        let error = granted(&format!(r#""expires_in": {value}"#)).unwrap_err();
        assert!(error.ends_with("expires_in is not a number of seconds"), "{error}");
    }
}

#[test]
fn token_type_is_bearer_in_any_case_or_missing() {
    for value in [r#""Bearer""#, r#""bearer""#, r#""BEARER""#, "null"] {
        assert_eq!(granted(&format!(r#""token_type": {value}"#)).unwrap().0, "s3cret");
    }
    assert_eq!(granted(r#""expires_in": 60"#).unwrap().0, "s3cret");

    for value in [r#""DPoP""#, r#""mac""#, "7"] {
        let error = granted(&format!(r#""token_type": {value}"#)).unwrap_err();
        assert!(error.ends_with(&format!("token_type is {value}, not Bearer")), "{error}");
    }
}

#[test]
fn a_reply_with_no_usable_token_is_not_quoted() {
    for body in [r#"{"access_token": "s3cret"#, r#"{"access_token": "s3cret\n"}"#, "s3cret", "[]"] {
        let error = answered("200 OK", body).unwrap_err();
        assert!(error.contains("access_token") && !error.contains("s3cret"), "{error}");
    }
}

#[test]
fn a_refusal_gives_the_issuers_reasons_on_one_line() {
    let body = r#"{"error": "invalid_client", "error_description": "no such\nclient"}"#;
    for status in ["401 Unauthorized", "200 OK"] {
        let error = answered(status, body).unwrap_err();
        assert!(error.ends_with(&format!("{status}: invalid_client: no such client")), "{error}");
    }
    let error = answered("502 Bad Gateway", "<html>").unwrap_err();
    assert!(error.ends_with("answered 502 Bad Gateway"), "{error}");
}

#[test]
fn a_redirect_is_not_followed() {
    let error = answered("302 Found\r\nLocation: /login", "").unwrap_err();
    assert!(error.ends_with("answered 302 Found"), "{error}");
}

#[test]
fn a_connection_error_names_the_url() {
    for broken in ["", "HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n{"] {
        let (client, _) = client_of(broken.into());
        let error = fetch(&client).0.unwrap_err();
        assert!(error.contains(&format!("{}: io: ", client.credentials.token_url)), "{error}");
    }
}

#[test]
fn the_credentials_and_the_scope_are_form_encoded() {
    use base64::prelude::{BASE64_STANDARD, Engine};

    let (mut client, issuer) = client_of(reply("200 OK", r#"{"access_token": "t"}"#));
    client.credentials.id = "a:b".into();
    client.credentials.secret = "c d+é".into();
    client.credentials.scope = Some("read write".into());
    fetch(&client).0.unwrap();

    let request = issuer.join().unwrap();
    let login = BASE64_STANDARD.encode("a%3Ab:c+d%2B%C3%A9");
    assert!(request.contains(&format!("authorization: Basic {login}\r\n")), "{request}");
    assert!(request.ends_with("\r\ngrant_type=client_credentials&scope=read+write"), "{request}");
}

/// The only test that uses `TOKEN`.
#[test]
fn a_users_own_endpoint_sees_a_refresh_and_its_failure_is_reported() {
    let server = Server::start(TcpListener::bind("127.0.0.1:0").unwrap()).unwrap();
    let client = local_client(format!("{}/token", server.url));
    let soon = Duration::from_millis(100);

    show_refresh(&client, soon).unwrap();
    let fetches = server.state().counts.fetches;
    assert!(fetches >= 2);
    assert_eq!(TOKEN.peek().unwrap().0, format!("token-{fetches}"));

    server.state().down = true;
    let error = show_refresh(&client, soon).unwrap_err().to_string();
    assert!(error.contains("503"), "{error}");
}
