//! The part to copy, with the token example's `oauth.rs`: an axum handler that calls a protected
//! API, with a token that every task shares.

use std::error::Error;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{Response, StatusCode};
use axum::routing::get;
use freshslot::{Attempt, BoxError, Fetched, Policy, Slot, Snapshot};

use crate::oauth::{self, Credentials, Token};

pub static TOKEN: Slot<Token> = Slot::new().with_policy(Policy::token());

pub struct Client {
    /// Give it a timeout, so that a hung request ends.
    pub http: reqwest::Client,
    pub credentials: Credentials,
    pub api_url: String,
}

pub fn router(client: Client) -> Router {
    Router::new().route("/", get(handler)).with_state(Arc::new(client))
}

/// A real service would log the error. Its callers should not see it.
async fn handler(State(client): State<Arc<Client>>) -> Result<String, StatusCode> {
    client.call_api().await.map_err(|_| StatusCode::BAD_GATEWAY)
}

impl Client {
    /// A 401 withdraws the token, and the call is made once more.
    async fn call_api(&self) -> Result<String, BoxError> {
        let send = |token: &Token| self.http.get(&self.api_url).bearer_auth(&token.0).send();
        let token = self.token().await?;
        let mut response = send(&token).await?;
        if response.status() == StatusCode::UNAUTHORIZED {
            TOKEN.reject(&token);
            let token = self.token().await?;
            response = send(&token).await?;
        }
        Ok(response.error_for_status()?.text().await?)
    }

    /// axum drops a handler whose caller hangs up, and with it any fetch that it runs. A waiting
    /// handler then fetches instead. That is fine for client credentials, but would lose a
    /// single-use refresh token: docs/recipes.md has the form for those.
    async fn token(&self) -> Result<Snapshot<Token>, freshslot::Error> {
        TOKEN.get_async(async |attempt| self.fetch_token(attempt).await).await
    }

    async fn fetch_token(&self, attempt: &Attempt<'_, Token>) -> Result<Fetched<Token>, BoxError> {
        let fetch = async {
            let response = self.http.execute(self.credentials.request()?.try_into()?).await?;
            let (status, headers) = (response.status(), response.headers().clone());
            let mut reply = Response::new(response.bytes().await?);
            (*reply.status_mut(), *reply.headers_mut()) = (status, headers);
            oauth::read_reply(reply, attempt)
        };
        let url = &self.credentials.token_url;
        fetch.await.map_err(|error| format!("{url}: {}", root_cause(&*error)).into())
    }
}

/// reqwest's own text says only that a request failed.
fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a dyn Error {
    error.source().map_or(error, root_cause)
}
