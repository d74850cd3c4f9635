//! An OAuth2 token through a cold start, early refreshes, an outage and a revocation.
//! `client.rs` and `oauth.rs` are the part to copy.
//!
//! ```text
//! cargo run --release --example token
//! CLIENT_SECRET=... [SCOPE=...] cargo run --release --example token -- TOKEN_URL CLIENT_ID
//! ```

mod client;
mod oauth;
mod server;
#[cfg(test)]
mod tests;

use std::net::TcpListener;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, mem, thread};

use freshslot::{Access, BoxError, Snapshot};

use self::client::{Client, TOKEN};
use self::oauth::Credentials;
use self::server::{LIFETIME, Server};

const THREADS: usize = 8;
const USAGE: &str = "usage: token [TOKEN_URL CLIENT_ID [CLIENT_SECRET]]
The variable CLIENT_SECRET keeps the secret off the command line, and SCOPE asks for a scope.";

fn main() -> ExitCode {
    // ring keeps this demo's build short, but has no post-quantum key exchange. In your own
    // program, keep ureq's default features and leave this out.
    #[allow(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();

    let args: Vec<_> = env::args().skip(1).collect();
    let result = match (&args[..], env::var("CLIENT_SECRET")) {
        ([], _) => demo(),
        ([url, id, secret], _) => own_endpoint(url, id, secret),
        ([url, id], Ok(secret)) => own_endpoint(url, id, &secret),
        _ => Err(USAGE.into()),
    };
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

fn on_threads<R: Send>(work: impl Fn() -> R + Sync) -> Vec<R> {
    thread::scope(|scope| {
        [(); THREADS].map(|()| scope.spawn(&work)).map(|t| t.join().unwrap()).into()
    })
}

fn own_endpoint(url: &str, id: &str, secret: &str) -> Result<(), BoxError> {
    let http = ureq::config::Config::builder().timeout_global(Some(Duration::from_secs(10)));
    let credentials = Credentials {
        token_url: url.into(),
        id: id.into(),
        secret: secret.into(),
        scope: env::var("SCOPE").ok(),
    };
    show_refresh(&Client { http: http.build().into(), credentials }, Duration::from_secs(3))
}

/// Reads the token on all threads until it has been refreshed, at the age of `soon` at the latest.
fn show_refresh(client: &Client, soon: Duration) -> Result<(), BoxError> {
    println!("{THREADS} threads read the token until it is refreshed. The policy would wait until");
    println!("shortly before its expiry, so they ask for that after {soon:?}.\n");

    let (start, fetches, reads) = (Instant::now(), AtomicU32::new(0), AtomicU32::new(0));
    let read_until_refreshed = || {
        while fetches.load(SeqCst) < 2 {
            let mut fetched = None;
            let token = TOKEN.get_with(Access::new().refresh_after(soon), |attempt| {
                let result = client.fetch_token(attempt);
                fetched =
                    Some(if attempt.previous().is_some() { "refresh" } else { "first fetch" });
                fetches.fetch_add(1, SeqCst);
                result
            })?;
            // A failed refresh fails no call while the old token is good.
            if let Some(error) = TOKEN.status().last_error {
                return Err(error);
            }
            if let Some(what) = fetched {
                let left = Snapshot::remaining(&token).unwrap_or(Duration::MAX).as_secs_f64();
                let time = start.elapsed().as_secs_f64();
                println!("{time:>5.1} s  {what}: the token will be used for {left:.0} s at most");
            }
            reads.fetch_add(1, SeqCst);
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    };
    on_threads(read_until_refreshed).into_iter().collect::<Result<(), _>>()?;
    println!("\nreads: {}\ntoken fetches: {}", reads.into_inner(), fetches.into_inner());
    Ok(())
}

/// A client for the demo's issuer, or another on loopback.
fn local_client(token_url: String) -> Client {
    let http = ureq::config::Config::builder().timeout_global(Some(Duration::from_secs(10)));
    Client {
        // The demo server can leave a new connection waiting behind idle ones, so keep none.
        http: http.proxy(None).max_idle_connections(0).build().into(),
        credentials: server::credentials(token_url),
    }
}

fn demo() -> Result<(), BoxError> {
    let server = Server::start(TcpListener::bind("127.0.0.1:0")?)?;
    let client = local_client(format!("{}/token", server.url));
    let api = format!("{}/api", server.url);

    // Calls the API from all threads until `done`, and gives the number of calls that failed.
    let phase = |name: &str, done: &(dyn Fn(Duration) -> bool + Sync)| {
        let start = Instant::now();
        let call = || {
            let failed = client.get(&api).is_err();
            thread::sleep(Duration::from_millis(10));
            usize::from(failed)
        };
        let calls = || std::iter::from_fn(|| (!done(start.elapsed())).then(call)).sum::<usize>();
        let failed: usize = on_threads(calls).into_iter().sum();
        let counts = mem::take(&mut server.state().counts);
        println!(
            "{name:<16}{:>9}{:>7}{:>15}{:>16}{failed:>14}",
            counts.requests, counts.unauthorized, counts.fetches, counts.failed_fetches
        );
        failed
    };
    let moment = Duration::from_millis(300);

    println!("{THREADS} threads call an API on {} with {LIFETIME:?} tokens\n", server.url);
    println!("phase            requests   401s  token fetches  failed fetches  failed calls");
    let mut failed = phase("cold start", &|time| time > moment);
    failed += phase("early refreshes", &|time| time > LIFETIME - moment);
    server.state().down = true;
    phase("outage", &|time| time > LIFETIME + moment);
    server.state().down = false;
    phase("recovery", &|time| time > 8 * moment || TOKEN.status().consecutive_failures == 0);
    server.state().tokens.clear();
    failed += phase("revocation", &|time| time > moment);

    let state = server.state();
    println!("\nThe outage outlasts the token. Calls then fail at once and send nothing, until");
    println!("the backoff ends and a fetch works.\n");
    println!("expired tokens sent: {}", state.expired_tokens);
    println!("overlapping fetches: {}", state.overlaps);
    println!("calls that failed before the outage or after the recovery: {failed}");
    match state.expired_tokens + state.overlaps + failed as u32 {
        0 => Ok(()),
        _ => Err("a promise was broken".into()),
    }
}
