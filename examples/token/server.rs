//! The demo's token endpoint and protected API, which also watch for a client's mistakes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use freshslot::BoxError;
use tiny_http::{Request, Response};

pub const LIFETIME: Duration = Duration::from_secs(3);
pub const ID: &str = "demo";
pub const SECRET: &str = "open-sesame";

#[derive(Default)]
pub struct State {
    pub down: bool,
    /// Each good token, with its expiry.
    pub tokens: HashMap<String, Instant>,
    pub counts: Counts,
    pub expired_tokens: u32,
    pub overlaps: u32,
    issued: u32,
    issuing: u32,
}

#[derive(Default)]
pub struct Counts {
    pub requests: u32,
    pub unauthorized: u32,
    pub fetches: u32,
    pub failed_fetches: u32,
}

pub struct Server {
    pub url: String,
    state: Mutex<State>,
}

impl Server {
    pub fn start() -> Result<Arc<Self>, BoxError> {
        let http = tiny_http::Server::http("127.0.0.1:0")?;
        let url = format!("http://{}", http.server_addr());
        let server = Arc::new(Self { url, state: Mutex::default() });
        let listener = Arc::clone(&server);
        thread::spawn(move || {
            for request in http.incoming_requests() {
                let server = Arc::clone(&listener);
                thread::spawn(move || server.answer(request));
            }
        });
        Ok(server)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn answer(&self, mut request: Request) {
        let form = std::io::read_to_string(request.as_reader()).unwrap_or_default();
        let header = request.headers().iter().find(|header| header.field.equiv("Authorization"));
        let credentials = header.map_or("", |header| header.value.as_str());
        let (status, body) = match request.url() {
            "/token" => self.issue(credentials, &form),
            _ => self.serve(credentials.trim_start_matches("Bearer ")),
        };
        _ = request.respond(Response::from_string(body).with_status_code(status));
    }

    fn issue(&self, login: &str, form: &str) -> (u16, String) {
        self.state().issuing += 1;
        // It is slow, so that a second fetch would overlap this one.
        thread::sleep(Duration::from_millis(40));
        let mut state = self.state();
        state.issuing -= 1;
        state.overlaps += state.issuing;
        state.counts.fetches += 1;

        let known = login == format!("Basic {}", BASE64_STANDARD.encode(format!("{ID}:{SECRET}")));
        if state.down || !known || form != "grant_type=client_credentials" {
            state.counts.failed_fetches += 1;
            return (if state.down { 503 } else { 401 }, String::new());
        }
        state.issued += 1;
        let token = format!("token-{}", state.issued);
        let body = serde_json::json!({
            "access_token": token,
            "token_type": "Bearer",
            "expires_in": LIFETIME.as_secs(),
        });
        state.tokens.insert(token, Instant::now() + LIFETIME);
        (200, body.to_string())
    }

    fn serve(&self, token: &str) -> (u16, String) {
        let mut state = self.state();
        state.counts.requests += 1;
        match state.tokens.get(token) {
            Some(&expiry) if Instant::now() < expiry => return (200, "hello".into()),
            Some(_) => state.expired_tokens += 1,
            None => {}
        }
        state.counts.unauthorized += 1;
        (401, String::new())
    }
}
