//! The recipe for single-use refresh tokens, on both flavours of tokio, against an issuer that
//! rotates them.

mod recipe;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::post;
use freshslot::{BackgroundSlot, BoxError, Fetched, Slot};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::{self, JoinHandle};
use tokio::time::timeout;

use self::recipe::{Grant, session};

/// Spends each refresh token as its request arrives, and answers when the test lets it.
struct Issuer {
    url: String,
    /// The one good refresh token.
    current: AtomicU32,
    refusals: AtomicU32,
    arrivals: Semaphore,
    answers: Semaphore,
}

impl Issuer {
    async fn start() -> Arc<Self> {
        let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let issuer = Arc::new(Self {
            url: format!("http://{}/", socket.local_addr().unwrap()),
            current: AtomicU32::new(0),
            refusals: AtomicU32::new(0),
            arrivals: Semaphore::new(0),
            answers: Semaphore::new(0),
        });
        let router = Router::new().route("/", post(Self::rotate)).with_state(Arc::clone(&issuer));
        tokio::spawn(axum::serve(socket, router).into_future());
        issuer
    }

    async fn rotate(State(issuer): State<Arc<Self>>, token: String) -> Result<String, StatusCode> {
        let token: u32 = token.parse().unwrap();
        if issuer.current.compare_exchange(token, token + 1, SeqCst, SeqCst).is_err() {
            issuer.refusals.fetch_add(1, SeqCst);
            return Err(StatusCode::BAD_REQUEST);
        }
        issuer.arrivals.add_permits(1);
        issuer.answers.acquire().await.unwrap().forget();
        Ok((token + 1).to_string())
    }

    async fn token_spent(&self) {
        self.arrivals.acquire().await.unwrap().forget();
    }

    fn answer(&self) {
        self.answers.add_permits(1);
    }

    fn session(&self) -> BackgroundSlot<Grant> {
        let url = self.url.clone();
        session("0".into(), move |token| exchange(url.clone(), token))
    }
}

async fn exchange(url: String, token: String) -> Result<Grant, BoxError> {
    let request = reqwest::Client::builder().no_proxy().build()?.post(url).body(token);
    let next = request.send().await?.error_for_status()?.text().await?;
    Ok(Grant {
        access_token: format!("access-{next}"),
        refresh_token: next,
        expires_in: Duration::from_secs(3600),
    })
}

fn caller(session: &BackgroundSlot<Grant>) -> JoinHandle<String> {
    let session = session.clone();
    tokio::spawn(async move { session.get_async().await.unwrap().access_token.clone() })
}

async fn cancel<T>(caller: JoinHandle<T>) {
    caller.abort();
    assert!(caller.await.is_err_and(|error| error.is_cancelled()));
}

async fn no_token_is_lost_when_every_caller_is_cancelled() {
    let issuer = Issuer::start().await;
    let session = issuer.session();
    for round in 1..=5 {
        let callers: Vec<_> = (0..50).map(|_| caller(&session)).collect();
        issuer.token_spent().await;
        for caller in callers {
            cancel(caller).await;
        }
        issuer.answer();
        assert_eq!(caller(&session).await.unwrap(), format!("access-{round}"));
        session.expire();
    }
    assert_eq!((issuer.current.load(SeqCst), issuer.refusals.load(SeqCst)), (5, 0));
    assert_eq!(session.status().failed_fetches, 0);
}

async fn a_rejected_grant_still_gives_its_refresh_token() {
    let issuer = Issuer::start().await;
    let session = issuer.session();
    issuer.answer();
    assert!(session.reject(&session.get_async().await.unwrap()));
    issuer.answer();
    assert_eq!(caller(&session).await.unwrap(), "access-2");
    assert_eq!(issuer.refusals.load(SeqCst), 0);
}

async fn shutdown_waits_for_the_rotated_token() {
    let issuer = Issuer::start().await;
    let session = issuer.session();
    let caller = caller(&session);
    issuer.token_spent().await;
    cancel(caller).await;

    let closing = session.clone();
    let ended = task::spawn_blocking(move || closing.shutdown_timeout(Duration::from_secs(30)));
    issuer.answer();
    assert!(ended.await.unwrap());
    assert_eq!(session.peek().unwrap().refresh_token, "1");
}

/// Why the recipe exists, and proof that this issuer notices a lost token.
async fn an_inline_fetch_loses_the_token() {
    let issuer = Issuer::start().await;
    let slot = Arc::new(Slot::new());
    let caller = || {
        let (slot, url) = (Arc::clone(&slot), issuer.url.clone());
        tokio::spawn(async move {
            slot.get_async(async |_| Ok(Fetched::forever(exchange(url, "0".into()).await?))).await
        })
    };
    let first = caller();
    issuer.token_spent().await;
    cancel(first).await;
    assert!(caller().await.unwrap().is_err());
    assert_eq!(issuer.refusals.load(SeqCst), 1);
}

macro_rules! on_both_flavours {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[tokio::test(flavor = "current_thread")]
            async fn current_thread() {
                timeout(Duration::from_secs(60), $test()).await.unwrap();
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn multi_thread() {
                timeout(Duration::from_secs(60), $test()).await.unwrap();
            }
        }
    )*};
}

on_both_flavours!(
    no_token_is_lost_when_every_caller_is_cancelled,
    a_rejected_grant_still_gives_its_refresh_token,
    shutdown_waits_for_the_rotated_token,
    an_inline_fetch_loses_the_token,
);

#[test]
fn the_docs_show_the_code_that_is_tested() {
    assert!(include_str!("../../../../docs/recipes.md").contains(include_str!("recipe.rs")));
}
