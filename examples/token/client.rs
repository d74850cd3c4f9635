//! The part to copy: an OAuth2 client-credentials token, shared by every thread.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use freshslot::{Attempt, BoxError, Fetched, Policy, Slot};
use serde_json::Value;

pub static TOKEN: Slot<Token> = Slot::new().with_policy(Policy::token());

pub struct Token(String);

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
            self.http.get(url).header("Authorization", format!("Bearer {}", token.0)).call()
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

        // A parser's error can quote the reply, token and all, so it is not passed on.
        let reply: Value = response.body_mut().read_json().unwrap_or_default();
        if !response.status().is_success() {
            let quiet = response.headers().get("Retry-After");
            if let Some(seconds) = quiet.and_then(|value| value.to_str().ok()?.parse().ok()) {
                attempt.retry_after(Duration::from_secs(seconds));
            }
            let (status, why) = (response.status(), reply["error"].as_str().unwrap_or("no reason"));
            return Err(format!("the token endpoint answered {status} ({why})").into());
        }
        let token = reply["access_token"].as_str().filter(|token| !token.is_empty());
        let token = Token(token.ok_or("the reply is not JSON with an access_token")?.into());
        let seconds = match &reply["expires_in"] {
            Value::Null => Some(3600),
            Value::String(digits) => digits.parse().ok(),
            number => number.as_u64(),
        };
        let seconds = seconds.ok_or("expires_in is not a whole number of seconds")?;
        Ok(Fetched::new(token, Duration::from_secs(seconds)))
    }
}
