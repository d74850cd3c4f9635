//! An axum service that holds an OAuth2 token, under hundreds of concurrent requests, through a
//! cold start, a revocation and an outage. `app.rs` is the part to copy, and the rest drives it.
//!
//! ```text
//! cargo run --release --example service --features async
//! ```

mod app;
mod load;
#[path = "../../token/oauth.rs"]
mod oauth;
#[path = "../../token/server.rs"]
mod server;

use std::mem;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use freshslot::BoxError;
use tokio::time::sleep;

use self::app::{Client, TOKEN};
use self::load::{Callers, Service, listen, until};
use self::server::{LIFETIME, Server};

const CALLERS: u32 = 300;
/// How many of them hang up during a fetch.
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
    let mut demo = Demo::start()?;
    println!("{CALLERS} callers at once ask a service on http://{}.", demo.service.address);
    println!("It calls an API on {} with {LIFETIME:?} tokens.\n", demo.issuer.url);
    println!("phase         served  failed  hung up  401s  fetches  of them failed  dropped");

    let cold_start = demo.hang_up_during_a_fetch().await?;
    demo.report("cold start", &cold_start);

    demo.issuer.state().tokens.clear();
    let revocation = demo.hang_up_during_a_fetch().await?;
    demo.report("revocation", &revocation);

    let outage = demo.outage().await?;
    demo.report("outage", &outage);

    let recovery = demo.recovery().await?;
    demo.report("recovery", &recovery);

    let state = demo.issuer.state();
    let failed = cold_start.failed + revocation.failed + recovery.failed;
    println!("\nA fetch is dropped with the caller that runs it, and a waiter takes over. The");
    println!("issuer may still be working on the dropped request, which counts as no overlap.");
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
    /// Since the last report.
    dropped_fetches: u32,
}

impl Demo {
    fn start() -> Result<Self, BoxError> {
        // Both ends of every connection are in this process.
        rlimit::increase_nofile_limit((10 * CALLERS).into())?;

        let socket = listen()?.into_std()?;
        socket.set_nonblocking(false)?;
        let issuer = Server::start(socket)?;

        let http = reqwest::Client::builder().timeout(Duration::from_secs(20)).no_proxy();
        let client = Client {
            // The demo issuer can leave a new connection waiting behind idle ones, so keep none.
            http: http.pool_max_idle_per_host(0).build()?,
            credentials: server::credentials(format!("{}/token", issuer.url)),
            api_url: format!("{}/api", issuer.url),
        };
        Ok(Self { issuer, service: Service::start(app::router(client))?, dropped_fetches: 0 })
    }

    /// Stalls one caller's fetch while the others arrive. Some of those hang up, and then it does.
    ///
    /// The order is fixed so that we know which fetch is dropped: the issuer cannot tell.
    async fn hang_up_during_a_fetch(&mut self) -> Result<Callers, BoxError> {
        let (issuer, service) = (&self.issuer, &self.service);
        let fetching = || !issuer.state().pending.is_empty();

        issuer.state().stalled = true;
        let refresher = service.send(1).await?;
        until("the first fetch", fetching).await?;
        let stayers = service.send(CALLERS - QUITTERS).await?;
        let quitters = service.send(QUITTERS - 1).await?;
        until("every handler to start", || service.handlers() == CALLERS).await?;

        drop(quitters);
        until("handlers to be dropped", || service.handlers() == CALLERS - QUITTERS + 1).await?;
        // The issuer forgets the one request that is about to be dropped.
        if mem::take(&mut issuer.state().pending).len() > 1 {
            return Err("fetches overlap".into());
        }
        drop(refresher);
        self.dropped_fetches += 1;
        until("a waiter to take over the fetch", fetching).await?;

        issuer.state().stalled = false;
        Ok(Callers { hung_up: QUITTERS, ..load::answers(stayers).await? })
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
        until("the backoff to end", || TOKEN.status().retry_in.is_none()).await?;
        self.service.call(CALLERS).await
    }

    fn report(&mut self, phase: &str, Callers { served, failed, hung_up }: &Callers) {
        let counts = mem::take(&mut self.issuer.state().counts);
        let dropped = mem::take(&mut self.dropped_fetches);
        println!(
            "{phase:<12}{served:>8}{failed:>8}{hung_up:>9}{:>6}{:>9}{:>16}{dropped:>9}",
            counts.unauthorized, counts.fetches, counts.failed_fetches
        );
    }
}
