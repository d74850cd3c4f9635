//! A token endpoint and a protected API, which also watch for a client's mistakes. The token
//! example and the service example both run against them.

use std::collections::{HashMap, HashSet};
use std::net::TcpListener;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use freshslot::BoxError;
use tiny_http::{Request, Response};

use crate::oauth::Credentials;

pub const LIFETIME: Duration = Duration::from_secs(3);
const ID: &str = "demo";
const SECRET: &str = "open-sesame";

pub fn credentials(token_url: String) -> Credentials {
    Credentials { token_url, id: ID.into(), secret: SECRET.into(), scope: None }
}

#[derive(Default)]
pub struct State {
    pub down: bool,
    /// No request for a token is answered while this is set.
    pub stalled: bool,
    /// Each good token, with its expiry.
    pub tokens: HashMap<String, Instant>,
    pub counts: Counts,
    pub expired_tokens: u32,
    pub overlaps: u32,
    /// The numbers of the requests for a token that await their answer.
    pub pending: HashSet<u32>,
    received: u32,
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
    pub fn start(socket: TcpListener) -> Result<Arc<Self>, BoxError> {
        let http = tiny_http::Server::from_listener(socket, None)?;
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
        let number = {
            let mut state = self.state();
            state.overlaps += state.pending.len() as u32;
            state.received += 1;
            let number = state.received;
            state.pending.insert(number);
            number
        };
        // It is slow, so that a second fetch would overlap this one.
        thread::sleep(Duration::from_millis(40));
        while self.state().stalled {
            thread::sleep(Duration::from_millis(5));
        }
        let mut state = self.state();
        state.pending.remove(&number);
        state.counts.fetches += 1;

        let known = login == format!("Basic {}", BASE64_STANDARD.encode(format!("{ID}:{SECRET}")));
        if state.down || !known || form != "grant_type=client_credentials" {
            state.counts.failed_fetches += 1;
            return (if state.down { 503 } else { 401 }, String::new());
        }
        let token = format!("token-{number}");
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
