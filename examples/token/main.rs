//! An OAuth2 token through a cold start, early refreshes, an outage and a revocation.
//! `client.rs` is the part to copy.
//!
//! ```text
//! cargo run --release --example token
//! CLIENT_SECRET=... [SCOPE=...] cargo run --release --example token -- TOKEN_URL CLIENT_ID
//! ```

mod client;
mod server;

use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, mem, thread};

use freshslot::{BoxError, Snapshot};

use self::client::{Client, TOKEN};
use self::server::{LIFETIME, Server};

const THREADS: usize = 8;
const USAGE: &str = "usage: token [TOKEN_URL CLIENT_ID [CLIENT_SECRET]]
The variable CLIENT_SECRET keeps the secret off the command line, and SCOPE asks for a scope.";

fn main() -> ExitCode {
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
    let client = Client {
        http: http.build().into(),
        token_url: url.into(),
        id: id.into(),
        secret: secret.into(),
        scope: env::var("SCOPE").ok(),
    };
    let tokens = on_threads(|| TOKEN.get(|attempt| client.fetch_token(attempt)));
    let token = tokens.into_iter().collect::<Result<Vec<_>, _>>()?.remove(0);
    let left = Snapshot::remaining(&token).unwrap_or(Duration::MAX).as_secs();
    println!("{THREADS} threads got a token that is good for {left} s");
    println!("token fetches: {}", TOKEN.status().fetches);
    Ok(())
}

fn demo() -> Result<(), BoxError> {
    let server = Server::start()?;
    let http = ureq::config::Config::builder().timeout_global(Some(Duration::from_secs(2)));
    let client = Client {
        // The demo server can leave a new connection waiting behind idle ones, so keep none.
        http: http.proxy(None).max_idle_connections(0).build().into(),
        token_url: format!("{}/token", server.url),
        id: server::ID.into(),
        secret: server::SECRET.into(),
        scope: None,
    };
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
