//! An axum handler that calls a protected API through `bearer.rs`, with a token that every request
//! shares. The token example's `oauth.rs` speaks to the issuer.

use std::error::Error;

use axum::Router;
use axum::body::Bytes;
use axum::extract::State;
use axum::routing::get;
use freshslot::{BackgroundSlot, BoxError, Policy, Slot};
use http::{Request, Response, StatusCode};
use tower::{ServiceBuilder, ServiceExt};

use crate::bearer::BearerLayer;
use crate::oauth::{self, Credentials, Token};

/// axum drops a handler whose caller disconnects. The fetch runs in a task of its own, so it goes on.
///
/// Give `http` a timeout, so that a hung request ends.
pub fn token(http: reqwest::Client, credentials: Credentials) -> BackgroundSlot<Token> {
    let (token, task) = Slot::new().with_policy(Policy::token()).in_task(async move |attempt| {
        let reply = send(http.clone(), credentials.request()?).await;
        let fetched = reply.and_then(|reply| oauth::read_reply(reply, attempt));
        let url = &credentials.token_url;
        fetched.map_err(|error| format!("{url}: {}", root_cause(&*error)).into())
    });
    tokio::spawn(task);
    token
}

#[derive(Clone)]
pub struct Api {
    pub http: reqwest::Client,
    pub token: BackgroundSlot<Token>,
    pub url: String,
}

pub fn router(api: Api) -> Router {
    Router::new().route("/", get(handler)).with_state(api)
}

/// A real service would log the error. Its callers should not see it.
async fn handler(State(api): State<Api>) -> Result<Bytes, StatusCode> {
    call(api).await.map_err(|_| StatusCode::BAD_GATEWAY)
}

async fn call(Api { http, token, url }: Api) -> Result<Bytes, BoxError> {
    let client = ServiceBuilder::new()
        .layer(BearerLayer(token))
        .service_fn(move |request| send(http.clone(), request));
    let request = Request::get(url).body(String::new())?;
    let response = client.oneshot(request).await?;
    match response.status() {
        StatusCode::OK => Ok(response.into_body()),
        status => Err(format!("the API answered {status}").into()),
    }
}

/// Lets reqwest take and give the types of the `http` crate.
async fn send(
    http: reqwest::Client,
    request: Request<String>,
) -> Result<Response<Bytes>, BoxError> {
    let response = http.execute(request.try_into()?).await?;
    let (status, headers) = (response.status(), response.headers().clone());
    let mut reply = Response::new(response.bytes().await?);
    (*reply.status_mut(), *reply.headers_mut()) = (status, headers);
    Ok(reply)
}

/// reqwest's own text says only that a request failed.
fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a dyn Error {
    error.source().map_or(error, root_cause)
}
