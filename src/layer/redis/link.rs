//! Connections to one server: reused while it works, and not tried while it does not.

use std::process;
use std::time::Duration;

use redis::{
    Client, Connection, FromRedisValue, IntoConnectionInfo, RedisError, RedisResult,
    ScriptInvocation,
};

use crate::clock::Clock;
use crate::layer::store::Unavailable;
use crate::sync::Mutex;
use crate::time::{Span, Time};
use crate::util::{lock, report};

/// How long a server that has failed is left alone.
const SKIP: Span = Span::millis(3000);
const IDLE_CONNECTIONS: usize = 8;

pub(super) struct Link {
    client: Client,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    idle: Vec<Connection>,
    /// The process that opened them. A forked child must not talk over its parent's.
    process: u32,
    /// `Some` from a failure until a success.
    skip_until: Option<Time>,
}

impl Link {
    pub fn new(url: &str) -> Result<Self, String> {
        // The crate's messages for a bad URL are fixed strings, but for one that quotes a query.
        let describe = |error: RedisError| match error.detail() {
            None => error.to_string(),
            Some(detail) => error.to_string().replace(detail, "(not shown)"),
        };
        let info = url.into_connection_info().map_err(describe)?;
        // Each command of the handshake has a timeout of its own, so send none that is not needed.
        let settings = info.redis_settings().clone().set_skip_set_lib_name();
        let client = Client::open(info.set_redis_settings(settings)).map_err(describe)?;
        Ok(Self { client, state: Mutex::default() })
    }

    pub fn address(&self) -> String {
        self.client.get_connection_info().addr().to_string()
    }

    /// Refuses while the server is skipped. When that ends, it lets one caller through to try.
    pub fn admit(&self) -> Result<(), Unavailable> {
        let now = Clock::System.now();
        match &mut lock(&self.state).skip_until {
            Some(until) if now < *until => return Err(Unavailable),
            Some(until) => *until = now + SKIP,
            None => {}
        }
        Ok(())
    }

    pub fn invoke<R: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
        timeout: Duration,
    ) -> Result<R, Unavailable> {
        let ask = |mut connection: Connection| {
            connection.set_read_timeout(Some(timeout))?;
            connection.set_write_timeout(Some(timeout))?;
            RedisResult::Ok((call.invoke(&mut connection)?, connection))
        };
        let result = match self.take_idle().map(ask) {
            // A connection that idled may have been closed by a server that is well.
            Some(Err(error)) if error.is_io_error() && !error.is_timeout() => None,
            result => result,
        };
        match result.unwrap_or_else(|| ask(self.client.get_connection_with_timeout(timeout)?)) {
            Ok((reply, connection)) => {
                self.succeed(connection);
                Ok(reply)
            }
            Err(error) => Err(self.fail(&error)),
        }
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut state = lock(&self.state);
        if state.process != process::id() {
            state.process = process::id();
            state.idle.clear();
        }
        state.idle.pop()
    }

    fn succeed(&self, connection: Connection) {
        let mut state = lock(&self.state);
        if state.idle.len() < IDLE_CONNECTIONS {
            state.idle.push(connection);
        }
        let was_skipped = state.skip_until.take().is_some();
        drop(state);
        if was_skipped {
            report!(Info, "Redis at {} answers again", self.address());
        }
    }

    fn fail(&self, error: &RedisError) -> Unavailable {
        let mut state = lock(&self.state);
        state.idle.clear();
        state.skip_until = Some(Clock::System.now() + SKIP);
        drop(state);

        // A server that does not know a command quotes its arguments: a password, or a record.
        let cause = error.to_string();
        let cause = cause.split(", with args").next().unwrap_or_default();
        let (address, skip) = (self.address(), SKIP.duration());
        report!(Warn, "Redis at {address} failed, so it is skipped for {skip:?}: {cause}");
        Unavailable
    }
}
