//! A store on a Redis server.

mod link;

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::{Script, ScriptInvocation};

use self::link::Link;
use super::record::MAX_RECORD;
use super::store::{Lease, Protocol, Reply, Store, Unavailable, Write};
use crate::time::Span;

static READ: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("read.lua")));
static RELEASE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("release.lua")));

/// A [`Store`] on one Redis server. Needs the feature `redis`. Clones share their connections.
///
/// A server that is down, slow, full or read-only costs one timeout and a log line. It is then
/// skipped for 3 seconds at a time, until it works again.
///
/// Values sit in Redis unencrypted, unless the [`Codec`](crate::Codec) encrypts them. For TLS,
/// depend on the `redis` crate with its feature `tls-rustls` or `tls-native-tls`, and open a
/// `rediss://` URL.
///
/// ```
/// use freshslot::RedisStore;
/// use std::time::Duration;
///
/// let store = RedisStore::open("redis://:hunter2@127.0.0.1:6379/2")?
///     .timeout(Duration::from_millis(100));
/// assert!(!format!("{store:?}").contains("hunter2"));
/// # Ok::<(), freshslot::OpenError>(())
/// ```
#[derive(Clone)]
pub struct RedisStore {
    link: Arc<Link>,
    timeout: Duration,
}

/// A URL that [`RedisStore::open`] cannot use. It never quotes the URL, which may hold a password.
///
/// ```
/// let error = freshslot::RedisStore::open("http://127.0.0.1/").unwrap_err();
/// assert!(error.to_string().starts_with("bad Redis URL"));
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("bad Redis URL ({0}); expected redis://[[user]:password@]host[:port][/database]")]
pub struct OpenError(String);

impl RedisStore {
    /// A store at `url`, which may name a user, a password and a database. It needs no live
    /// server: the first fetch connects.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or asks for TLS in a build without it.
    pub fn open(url: impl AsRef<str>) -> Result<Self, OpenError> {
        let link = Link::new(url.as_ref().trim()).map_err(OpenError)?;
        Ok(Self { link: Arc::new(link), timeout: Duration::from_millis(250) })
    }

    /// Sets the timeout of each connect, read and write. The default is 250 ms, and the least is
    /// 1 ms. Looking up a host name has only the system's own timeout.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Duration::from_millis(millis(timeout));
        self
    }
}

/// Whole milliseconds, within the range that Redis and sockets accept.
fn millis(duration: Duration) -> u64 {
    Span::of(duration).0.div_ceil(1_000_000).max(1)
}

fn on_keys<'a>(script: &'a Script, name: &[u8]) -> ScriptInvocation<'a> {
    let mut call = script.key([name, b":record"].concat());
    call.key([name, b":lease"].concat());
    call
}

fn lease_value(lease: Lease) -> String {
    format!("{:016x}:{}", lease.token, millis(lease.length))
}

impl Store for RedisStore {}

impl Protocol for RedisStore {
    fn read(&self, name: &[u8], lease: Option<Lease>) -> Result<Reply, Unavailable> {
        self.link.admit()?;
        let mut call = on_keys(&READ, name);
        call.arg(MAX_RECORD);
        if let Some(lease) = lease {
            call.arg(lease_value(lease)).arg(millis(lease.length));
        }
        let (seconds, micros, record, leased): (u64, u64, _, _) =
            self.link.invoke(&call, self.timeout)?;
        Ok(Reply { now: seconds.saturating_mul(1_000_000).saturating_add(micros), record, leased })
    }

    /// This is tried even while the store is skipped, because others wait for it.
    fn release(&self, name: &[u8], lease: Lease, write: Option<Write<'_>>) {
        let mut call = on_keys(&RELEASE, name);
        call.arg(lease_value(lease));
        if let Some(write) = write {
            call.arg(write.record).arg(write.replaces).arg(write.keep.map(millis));
        }
        // A failure has been logged, and the lease runs out by itself.
        let _: Result<(), _> = self.link.invoke(&call, self.timeout);
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore").field("address", &self.link.address()).finish_non_exhaustive()
    }
}
