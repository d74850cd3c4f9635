//! One connection, and opening it within a timeout.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;
use std::{io, process, thread};

use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{
    Client, Cmd, ConnectionAddr, ConnectionInfo, ConnectionLike, ErrorKind, RedisError,
    RedisResult, Value,
};

/// Keeps a firewall from forgetting an idle connection, and ends a handshake with a dead host.
pub(super) const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));

/// How many threads may be stuck in connects to one address before no more are started.
const MAX_STUCK: usize = 8;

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

/// Connects and logs in, all within `timeout`.
///
/// It takes a thread, because the redis crate cannot interrupt a name lookup, a connect to a Unix
/// socket or a native-tls handshake, and panics if rustls cannot tell which provider to use.
pub(super) fn connect(
    info: &ConnectionInfo,
    timeout: Duration,
) -> RedisResult<Box<dyn Connection>> {
    if Stuck::count(info.addr()) >= MAX_STUCK {
        return Err((ErrorKind::Io, "earlier connects timed out and are still stuck").into());
    }
    let (sender, receiver) = mpsc::channel();
    let running = Arc::new(());
    let stuck = Stuck {
        process: process::id(),
        address: info.addr().clone(),
        thread: Arc::downgrade(&running),
    };
    let info = info.clone();
    thread::Builder::new().name("freshslot-connect".into()).spawn(move || {
        let _running = running;
        _ = sender.send(connect_here(info, timeout));
    })?;
    match receiver.recv_timeout(timeout) {
        Ok(result) => result,
        Err(RecvTimeoutError::Timeout) => {
            stuck.remember();
            Err(io::Error::from(io::ErrorKind::TimedOut).into())
        }
        Err(RecvTimeoutError::Disconnected) => {
            let cause = "the connect panicked; if rustls has no default provider, install one, or \
                         use the feature `redis-tls`";
            Err(io::Error::other(cause).into())
        }
    }
}

fn connect_here(info: ConnectionInfo, timeout: Duration) -> RedisResult<Box<dyn Connection>> {
    #[cfg(feature = "redis-tls")]
    if let ConnectionAddr::TcpTls { host, port, insecure: false, .. } = info.addr() {
        return Ok(Box::new(super::tls::connect(host, *port, info.redis_settings(), timeout)?));
    }
    let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(KEEPALIVE);
    let client = Client::open(info.set_tcp_settings(tcp))?;
    let mut connection = client.get_connection_with_timeout(timeout)?;
    connection.set_timeout(timeout)?;
    Ok(Box::new(connection))
}

/// A connect that timed out, whose thread may still be running.
struct Stuck {
    /// A forked child has none of its parent's threads.
    process: u32,
    address: ConnectionAddr,
    thread: Weak<()>,
}

static STUCK: Mutex<Vec<Stuck>> = Mutex::new(Vec::new());

impl Stuck {
    fn remember(self) {
        STUCK.lock().unwrap_or_else(PoisonError::into_inner).push(self);
    }

    fn count(address: &ConnectionAddr) -> usize {
        let mut all = STUCK.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|stuck| stuck.process == process::id() && stuck.thread.strong_count() > 0);
        all.iter().filter(|stuck| stuck.address == *address).count()
    }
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
    // A server that does not know a command quotes its arguments: a password, or a record.
    error.to_string().split(", with args").next().unwrap_or_default().to_owned()
}
