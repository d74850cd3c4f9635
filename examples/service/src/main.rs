//! An axum service that holds an OAuth2 token, under hundreds of concurrent requests, through a
//! cold start, a revocation and an outage. `bearer.rs` is the part to copy, `app.rs` puts it to
//! use, and the rest drives them.
//!
//! ```text
//! cargo run --release --example service --features async
//! ```

mod app;
mod bearer;
mod load;
#[path = "../../token/oauth.rs"]
mod oauth;
#[path = "../../token/server.rs"]
mod server;
#[cfg(test)]
mod tests;

use std::mem;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use freshslot::{BackgroundSlot, BoxError};
use tokio::time::sleep;

use self::app::Api;
use self::load::{Callers, Service, listen, until};
use self::oauth::Token;
use self::server::{LIFETIME, Server};

const CALLERS: u32 = 300;
/// How many of them disconnect during a fetch.
const QUITTERS: u32 = 60;

#[tokio::main]
async fn main() -> ExitCode {
    let result = run().await;
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

async fn run() -> Result<(), BoxError> {
    let demo = Demo::start()?;
    println!("{CALLERS} callers at once ask a service on http://{}.", demo.service.address);
    println!("It calls an API on {} with {LIFETIME:?} tokens.\n", demo.issuer.url);
    println!("phase         served  failed     gone  401s  fetches  of them failed");

    let cold_start = demo.disconnect_during_a_fetch().await?;
    demo.report("cold start", &cold_start);

    demo.issuer.state().tokens.clear();
    let revocation = demo.disconnect_during_a_fetch().await?;
    demo.report("revocation", &revocation);

    let outage = demo.outage().await?;
    demo.report("outage", &outage);

    let recovery = demo.recovery().await?;
    demo.report("recovery", &recovery);

    let state = demo.issuer.state();
    let failed = cold_start.failed + revocation.failed + recovery.failed;
    println!(
        "\nA fetch runs in a task, so it goes on when the caller that asked for it disconnects."
    );
    println!("The outage outlasts the token. Calls then fail, and send the API nothing.\n");
    println!("expired tokens sent: {}", state.expired_tokens);
    println!("overlapping fetches: {}", state.overlaps);
    println!("calls that failed outside the outage: {failed}");
    match state.expired_tokens + state.overlaps + failed {
        0 => Ok(()),
        _ => Err("a promise was broken".into()),
    }
}

struct Demo {
    issuer: Arc<Server>,
    service: Service,
    token: BackgroundSlot<Token>,
}

impl Demo {
    fn start() -> Result<Self, BoxError> {
        // Both ends of every connection are in this process.
        rlimit::increase_nofile_limit((10 * CALLERS).into())?;

        let socket = listen()?.into_std()?;
        socket.set_nonblocking(false)?;
        let issuer = Server::start(socket)?;

        let http = reqwest::Client::builder().timeout(Duration::from_secs(20)).no_proxy();
        // The demo issuer can leave a new connection waiting behind idle ones, so keep none.
        let http = http.pool_max_idle_per_host(0).build()?;
        let token = app::token(http.clone(), server::credentials(format!("{}/token", issuer.url)));
        let api = Api { http, token: token.clone(), url: format!("{}/api", issuer.url) };
        Ok(Self { issuer, service: Service::start(app::router(api))?, token })
    }

    /// Stalls a fetch while the callers arrive. Some disconnect, and the one that began it does too.
    async fn disconnect_during_a_fetch(&self) -> Result<Callers, BoxError> {
        let (issuer, service) = (&self.issuer, &self.service);

        issuer.state().stalled = true;
        let first = service.send(1).await?;
        until("the fetch", || !issuer.state().pending.is_empty()).await?;
        let stayers = service.send(CALLERS - QUITTERS).await?;
        let quitters = service.send(QUITTERS - 1).await?;
        until("every handler to start", || service.handlers() == CALLERS).await?;

        drop((first, quitters));
        until("handlers to be dropped", || service.handlers() == CALLERS - QUITTERS).await?;

        issuer.state().stalled = false;
        Ok(Callers { gone: QUITTERS, ..load::answers(stayers).await? })
    }

    /// A trickle of calls takes the token past its expiry, and then all the callers come.
    async fn outage(&self) -> Result<Callers, BoxError> {
        self.issuer.state().down = true;
        let (start, mut callers) = (Instant::now(), Callers::default());
        while start.elapsed() < LIFETIME {
            callers += self.service.call(4).await?;
            sleep(Duration::from_millis(25)).await;
        }
        callers += self.service.call(CALLERS).await?;
        Ok(callers)
    }

    async fn recovery(&self) -> Result<Callers, BoxError> {
        self.issuer.state().down = false;
        until("the backoff to end", || self.token.status().retry_in.is_none()).await?;
        self.service.call(CALLERS).await
    }

    fn report(&self, phase: &str, Callers { served, failed, gone }: &Callers) {
        let counts = mem::take(&mut self.issuer.state().counts);
        println!(
            "{phase:<12}{served:>8}{failed:>8}{gone:>9}{:>6}{:>9}{:>16}",
            counts.unauthorized, counts.fetches, counts.failed_fetches
        );
    }
}
