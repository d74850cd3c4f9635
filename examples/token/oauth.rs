//! Part to copy: the client-credentials grant of OAuth2 (RFC 6749), for any HTTP client.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use freshslot::{Attempt, BoxError, Fetched};
use http::{HeaderMap, Request, Response};
use serde_json::Value;

/// The slot takes `retry_after` at its word, so one wrong header could stop fetches for a year.
pub const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// For a reply with no `expires_in`. Put in what your issuer documents.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3600);

/// It has no `Debug`, so that it stays out of logs.
pub struct Token(pub String);

pub struct Credentials {
    pub token_url: String,
    pub id: String,
    pub secret: String,
    pub scope: Option<String>,
}

impl Credentials {
    /// The request for a token.
    pub fn request(&self) -> http::Result<Request<String>> {
        let [id, secret] = [&self.id, &self.secret]
            .map(|part| form_urlencoded::byte_serialize(part.as_bytes()).collect::<String>());
        let login = BASE64_STANDARD.encode(format!("{id}:{secret}"));
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "client_credentials")
            .extend_pairs(self.scope.as_ref().map(|scope| ("scope", scope)))
            .finish();
        Request::post(&self.token_url)
            .header("Authorization", format!("Basic {login}"))
            .header("Content-Type", "application/x-www-form-urlencoded")
            .header("Accept", "application/json")
            .body(form)
    }
}

/// The token in the issuer's reply, or why there is none.
pub fn read_reply(
    response: Response<impl AsRef<[u8]>>,
    attempt: &Attempt<'_, Token>,
) -> Result<Fetched<Token>, BoxError> {
    // A parser's error can quote the reply, token and all, so it is not passed on.
    let reply: Value = serde_json::from_slice(response.body().as_ref()).unwrap_or_default();

    // Some issuers refuse with a 200.
    let refused = reply["error"].is_string() && reply["access_token"].is_null();
    if refused || !response.status().is_success() {
        if let Some(pause) = retry_after(response.headers()) {
            attempt.retry_after(pause.min(LONGEST_PAUSE));
        }
        let mut message = format!("the issuer answered {}", response.status());
        for reason in ["error", "error_description"].iter().filter_map(|&f| reply[f].as_str()) {
            message += &format!(": {}", one_line(reason));
        }
        return Err(message.into());
    }

    let token = reply["access_token"].as_str().filter(|token| !token.is_empty());
    let token = token.ok_or("the reply is not JSON with an access_token")?;
    if !token.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err("access_token has a character that no header can carry".into());
    }
    match &reply["token_type"] {
        Value::Null => {}
        Value::String(kind) if kind.eq_ignore_ascii_case("Bearer") => {}
        kind => {
            return Err(format!("token_type is {}, not Bearer", one_line(&kind.to_string())).into());
        }
    }
    let lifetime = lifetime(&reply["expires_in"]).ok_or("expires_in is not a number of seconds")?;
    Ok(Fetched::new(Token(token.into()), lifetime))
}

fn lifetime(expires_in: &Value) -> Option<Duration> {
    let seconds = match expires_in {
        Value::Null => return Some(DEFAULT_LIFETIME),
        Value::String(digits) => digits.parse().ok()?,
        number => number.as_f64()?,
    };
    Duration::try_from_secs_f64(seconds).ok()
}

/// `Retry-After` is a number of seconds or a date (RFC 9110, section 10.2.3).
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| httpdate::parse_http_date(text(name)?).ok();

    let seconds = text("Retry-After")?;
    if !seconds.is_empty() && seconds.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(seconds.parse().map_or(Duration::MAX, Duration::from_secs));
    }
    // The date is on the issuer's clock, which may differ from ours.
    let now = date("Date").unwrap_or_else(SystemTime::now);
    date("Retry-After")?.duration_since(now).ok()
}

/// The issuer's words, made fit for a log.
fn one_line(text: &str) -> String {
    text.chars().take(300).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
