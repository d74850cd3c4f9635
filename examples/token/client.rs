//! The part to copy: an OAuth2 client-credentials token, shared by every thread.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use freshslot::{Attempt, BoxError, Fetched, Policy, Slot};

pub static TOKEN: Slot<Token> = Slot::new().with_policy(Policy::token());

#[derive(serde::Deserialize)]
pub struct Token {
    access_token: String,
    expires_in: Option<u64>,
}

pub struct Client {
    /// Give it a timeout: a slot cannot interrupt its caller's own fetch.
    pub http: ureq::Agent,
    pub token_url: String,
    pub id: String,
    pub secret: String,
    pub scope: Option<String>,
}

impl Client {
    /// Calls the API. A 401 withdraws the token, and the call is made once more.
    pub fn get(&self, url: &str) -> Result<String, BoxError> {
        let send = |token: &Token| {
            self.http
                .get(url)
                .header("Authorization", format!("Bearer {}", token.access_token))
                .call()
        };
        let token = TOKEN.get(|attempt| self.fetch_token(attempt))?;
        let mut response = match send(&token) {
            Err(ureq::Error::StatusCode(401)) => {
                TOKEN.reject(&token);
                send(&*TOKEN.get(|attempt| self.fetch_token(attempt))?)?
            }
            response => response?,
        };
        Ok(response.body_mut().read_to_string()?)
    }

    pub fn fetch_token(&self, attempt: &Attempt<'_, Token>) -> Result<Fetched<Token>, BoxError> {
        let [id, secret] = [&self.id, &self.secret]
            .map(|part| form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>());
        let login = format!("Basic {}", BASE64_STANDARD.encode(format!("{id}:{secret}")));
        let scope = self.scope.as_deref().map(|scope| ("scope", scope));
        let request = self.http.post(&self.token_url).header("Authorization", login);
        let mut response = (request.config().http_status_as_error(false).build())
            .send_form([("grant_type", "client_credentials")].into_iter().chain(scope))?;

        if !response.status().is_success() {
            let quiet = response.headers().get("Retry-After");
            if let Some(seconds) = quiet.and_then(|value| value.to_str().ok()?.parse().ok()) {
                attempt.retry_after(Duration::from_secs(seconds));
            }
            return Err(format!("the token endpoint answered {}", response.status()).into());
        }
        let token: Token = response.body_mut().read_json()?;
        let lifetime = Duration::from_secs(token.expires_in.unwrap_or(3600));
        Ok(Fetched::new(token, lifetime))
    }
}
