//! One connection: the redis crate's commands and parser, on a stream of ours.
//!
//! The crate's own connection cannot go on with a reply that a signal has interrupted, nor be put
//! on a given socket. So it is used only for the crate's own TLS.

use std::io::{self, Read, Write};
use std::time::Duration;

use redis::{
    Cmd, ConnectionLike, ErrorKind, Parser, RedisConnectionInfo, RedisError, RedisResult, Value,
    cmd,
};

use super::socket::Socket;

/// How rustls tells of a certificate from before X.509 version 3, and of one with no
/// subjectAltName. Its errors reach us through the redis crate, and the first has no public type.
pub(super) const OLD_VERSION: &str = "UnsupportedCertVersion";
const NO_NAMES: &str = "not valid for any names";

pub(super) trait Connection: Send {
    /// Sets the timeout of each read and write.
    fn set_timeout(&mut self, timeout: Duration) -> RedisResult<()>;

    /// An error reply is an `Err`.
    fn send(&mut self, command: &Cmd) -> RedisResult<Value>;
}

impl Connection for redis::Connection {
    fn set_timeout(&mut self, timeout: Duration) -> RedisResult<()> {
        self.set_read_timeout(Some(timeout))?;
        self.set_write_timeout(Some(timeout))
    }

    fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        self.req_command(command)?.extract_error()
    }
}

/// A socket, or TLS on one.
pub(super) trait Stream: Read + Write + Send + 'static {
    fn socket(&mut self) -> &mut Socket;
}

impl Stream for Socket {
    fn socket(&mut self) -> &mut Socket {
        self
    }
}

/// It speaks RESP2 whatever the URL asks for, since the scripts' replies are the same in RESP3.
struct Resp2<S> {
    stream: S,
    parser: Parser,
}

impl<S: Stream> Resp2<S> {
    fn write(&mut self, commands: &[u8]) -> io::Result<()> {
        self.stream.write_all(commands)?;
        self.stream.flush()
    }

    fn read(&mut self) -> RedisResult<Value> {
        self.parser.parse_value(&mut self.stream)?.extract_error()
    }
}

impl<S: Stream> Connection for Resp2<S> {
    fn set_timeout(&mut self, timeout: Duration) -> RedisResult<()> {
        Ok(self.stream.socket().set_timeout(timeout)?)
    }

    fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        self.write(&command.get_packed_command())?;
        self.read()
    }
}

/// Completes any handshake, and then logs in and selects the database in one round trip.
pub(super) fn log_in(
    stream: impl Stream,
    login: &RedisConnectionInfo,
) -> RedisResult<Box<dyn Connection>> {
    let mut connection = Resp2 { stream, parser: Parser::new() };
    let mut try_as = |user: Option<&str>| {
        let mut commands = Vec::new();
        commands.extend(login.password().map(|it| cmd("AUTH").arg(user).arg(it).clone()));
        commands.extend((login.db() != 0).then(|| cmd("SELECT").arg(login.db()).clone()));
        connection.write(&commands.iter().flat_map(Cmd::get_packed_command).collect::<Vec<_>>())?;
        // A refusal ends the reading only after each reply has been taken off the stream.
        let mut result = Ok(());
        for _ in commands {
            match connection.read() {
                Err(error) if error.code().is_none() => return result.and(Err(error)),
                reply => result = result.and(reply.map(drop)),
            }
        }
        result
    };
    let result = match try_as(login.username()) {
        // Before Redis 6 there are no users.
        Err(error) if error.to_string().contains("arguments for 'auth'") => try_as(None),
        result => result,
    };
    result.map_err(|error| hide_password(error, login))?;
    Ok(Box::new(connection))
}

/// A server or a proxy that refuses a password may quote it.
fn hide_password(error: RedisError, login: &RedisConnectionInfo) -> RedisError {
    match (error.detail(), login.password()) {
        (Some(detail), Some(password)) if without_arguments(detail).contains(password) => {
            (ErrorKind::AuthenticationFailed, "the server refused the login").into()
        }
        _ => error,
    }
}

/// A server that does not know a command quotes its arguments: a password, or a record.
fn without_arguments(message: &str) -> &str {
    message.split(", with args").next().unwrap_or_default()
}

/// An error in words that are fit for a log.
pub(super) fn describe(error: &RedisError, timeout: Duration) -> String {
    if error.is_timeout() {
        // The system's words for it are "Resource temporarily unavailable".
        return format!("timed out after {timeout:?}");
    }
    if error.code() == Some("MOVED") {
        return "it is a node of a cluster, which needs `RedisStore::cluster`".into();
    }
    let text = without_arguments(&error.to_string()).to_owned();
    let remedy =
        "sign it again with a subjectAltName that has the server's host name or IP address";
    if text.contains(OLD_VERSION) {
        format!("{text}: the server's certificate is not X.509 version 3; {remedy}")
    } else if text.contains(NO_NAMES) {
        format!("{text}: a common name does not count, even for `tls_server_name`; {remedy}")
    } else {
        text
    }
}
