//! A Lua script, and one call of it.

use std::sync::OnceLock;

use redis::{Cmd, ServerErrorKind, ToRedisArgs, Value, cmd};

use super::connection::Connection;
use crate::layer::deadline::Deadline;
use crate::layer::record::{from_micros, to_micros};
use crate::sys::time::Time;

pub(super) struct Script {
    pub source: &'static str,
    hash: OnceLock<String>,
}

impl Script {
    pub const fn new(source: &'static str) -> Self {
        Self { source, hash: OnceLock::new() }
    }

    fn hash(&self) -> &str {
        self.hash.get_or_init(|| redis::Script::new(self.source).get_hash().to_owned())
    }

    /// Runs `send`, and again after loading the script if the server does not have it. The redis
    /// crate would load it on every node of a cluster, which fails while any one is down.
    pub fn send_or_load(
        &self,
        connection: &mut dyn Connection,
        send: impl Fn(&mut dyn Connection) -> redis::RedisResult<Value>,
    ) -> redis::RedisResult<Value> {
        match send(connection) {
            Err(error) if error.kind() == ServerErrorKind::NoScript.into() => {
                connection.send(cmd("SCRIPT").arg("LOAD").arg(self.source))?;
                send(connection)
            }
            result => result,
        }
    }
}

/// A call whose reply is lost is sent again, so every script must be safe to repeat. The first copy
/// may also arrive late, so every script says why that does no harm.
pub(super) struct Call {
    pub script: &'static Script,
    pub command: Cmd,
    pub options: Options,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Options {
    pub demand: Demand,
    pub even_if_skipped: bool,
    pub deadline: Deadline,
}

/// What a call asks of a server, from the least to the most. A server that refuses one of these
/// may well meet those before it: a full one answers reads.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Demand {
    /// Any answer, such as a redirect or a map of the cluster.
    Answer,
    #[default]
    Read,
    Write,
}

impl Call {
    /// The keys must be of one hash slot.
    pub fn new(script: &'static Script, keys: impl IntoIterator<Item = Vec<u8>>) -> Self {
        let keys: Vec<_> = keys.into_iter().collect();
        let mut command = cmd("EVALSHA");
        command.arg(script.hash()).arg(keys.len()).arg(keys);
        Self { script, command, options: Options::default() }
    }

    pub fn arg(&mut self, arg: impl ToRedisArgs) -> &mut Self {
        self.command.arg(arg);
        self
    }

    /// Adds the last argument, for a script that begins with `deadline.lua`.
    pub fn with_deadline(mut self, deadline: Deadline) -> Self {
        self.options.deadline = deadline;
        match deadline.at {
            Time::NEVER => self.arg(""),
            time => self.arg(to_micros(time)),
        };
        self
    }

    /// Marks a call that sets a key. Only such a call shows that a full server has room again.
    pub fn writes(&mut self) -> &mut Self {
        self.options.demand = Demand::Write;
        self
    }

    /// Marks a call that is worth a timeout even though the server has just failed.
    pub fn even_if_skipped(&mut self) -> &mut Self {
        self.options.even_if_skipped = true;
        self
    }
}

/// The server's time, if this is the reply of `deadline.lua` to a request that came too late.
pub(super) fn refusal_time(reply: &Value) -> Option<Time> {
    let Value::SimpleString(micros) = reply else { return None };
    micros.parse().ok().map(from_micros)
}
