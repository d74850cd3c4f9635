//! A store on Redis: one server, a cluster, or the primary that sentinels name.

mod call;
mod calls;
#[cfg(feature = "redis-cluster")]
mod cluster;
mod connection;
mod connector;
mod error;
mod health;
mod idle;
mod protocol;
mod race;
#[cfg(feature = "redis-sentinel")]
mod sentinel;
mod server;
mod socket;
#[cfg(feature = "redis-tls")]
mod tls;
mod topology;
mod url;

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use self::calls::StoreCalls;
use self::connector::Connector;
pub use self::error::OpenError;
use self::server::Location;
use self::topology::Topology;
use super::store::Store;
use crate::BoxError;
use crate::sys::time::Span;

/// A [`Store`] on Redis. Needs the feature `redis`. Clones share their connections, until one
/// is given credentials or TLS settings of its own.
///
/// A server that is down, slow, full or read-only costs a few timeouts at most, and a log line. It
/// is then skipped for 3 seconds at a time, until it works again.
///
/// Values sit in Redis unencrypted, unless the [`Codec`](crate::Codec) encrypts them. For TLS, turn
/// on the feature `redis-tls` and give `rediss://` URLs. The server's certificate is checked
/// against the system's roots, or those given to `tls_roots`.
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
    topology: Topology,
    connector: Connector,
    shared: Arc<StoreCalls>,
}

impl RedisStore {
    /// A store on the one server at `url`, which may name a user, a password and a database. It
    /// needs no live server: the first fetch connects.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or asks for TLS in a build without it. A `#`, `/` or `?` in a
    /// password must be percent-encoded.
    pub fn open(url: impl AsRef<str>) -> Result<Self, OpenError> {
        let url = url.as_ref().trim();
        let info = url::parse_leniently(url).map_err(OpenError::url)?;
        let hidden = url::may_hold_password_in_host(url);
        let location = if hidden { Location::Hidden(info) } else { Location::Fixed(info) };
        Ok(Self::on(Topology::server(location)))
    }

    /// A store on the Redis Cluster that the nodes at `urls` belong to. Needs the feature
    /// `redis-cluster`, and no live server.
    ///
    /// It learns of the other nodes from any of these, and follows redirects, resharding and
    /// failover. While one shard is down, only its keys go unshared.
    ///
    /// ```
    /// let store = freshslot::RedisStore::cluster([
    ///     "redis://:hunter2@127.0.0.1:7000",
    ///     "redis://:hunter2@127.0.0.1:7001",
    /// ])?;
    /// # Ok::<(), freshslot::OpenError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`open`](Self::open). Also if there is no URL, if one is of a Unix socket, or if they
    /// differ in user, password or TLS.
    #[cfg(feature = "redis-cluster")]
    pub fn cluster(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, OpenError> {
        let seeds = url::parse_all(urls).map_err(OpenError::url)?;
        cluster::Cluster::check(&seeds).map_err(OpenError::url)?;
        Ok(Self::on(Topology::Cluster(Arc::new(cluster::Cluster::new(seeds)))))
    }

    /// A store on the primary that the sentinels at `urls` name for `service`. They are asked
    /// again when it fails or turns read-only. Needs the feature `redis-sentinel`, and no live
    /// server.
    ///
    /// The user and password in `urls` are the sentinels' own. To give the primary's, or its
    /// database or TLS, write `service` as a URL whose host is the name. With a plain name, the
    /// primary gets no password, and uses TLS if the first sentinel does.
    ///
    /// ```
    /// use freshslot::RedisStore;
    ///
    /// let sentinels = ["redis://127.0.0.1:26379", "redis://127.0.0.1:26380"];
    /// let plain = RedisStore::sentinel(sentinels, "mymaster")?;
    /// let with_login = RedisStore::sentinel(sentinels, "redis://app:hunter2@mymaster/2")?;
    /// # Ok::<(), freshslot::OpenError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`open`](Self::open). Also if there is no URL, if a sentinel's names a database, or if
    /// `service` is neither a name nor a URL.
    #[cfg(feature = "redis-sentinel")]
    pub fn sentinel(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        service: impl AsRef<str>,
    ) -> Result<Self, OpenError> {
        let sentinels = url::parse_all(urls)
            .and_then(|infos| sentinel::Sentinels::new(infos, service.as_ref().trim()))
            .map_err(OpenError::url)?;
        Ok(Self::on(Topology::server(Location::Primary(Arc::new(sentinels)))))
    }

    fn on(topology: Topology) -> Self {
        Self { topology, connector: Connector::default(), shared: Arc::default() }
    }

    /// Sets the timeout of each connect, read and write. The default is 250 ms, and the least is
    /// 1 ms. A connect includes the name lookup, the TLS handshake and logging in.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.connector.timeout = Duration::from_millis(millis(timeout));
        self
    }

    /// Takes the user and password from `credentials` at each connect, in place of the URL's, as a
    /// cloud's short-lived tokens need. An empty user is the server's default one. Sentinels keep
    /// the login of their own URLs.
    ///
    /// It is called by the thread that needs the connection, with no timeout, and may read a slot.
    /// If it fails or panics, so does the connect. Its error is logged, so that must hold no secret.
    ///
    /// ```
    /// use freshslot::{Fetched, Policy, RedisStore, Slot};
    /// use std::time::Duration;
    ///
    /// # fn sign_token() -> Result<String, freshslot::BoxError> { Ok("t1".into()) }
    /// static TOKEN: Slot<String> = Slot::new().with_policy(Policy::token());
    ///
    /// let store = RedisStore::open("redis://127.0.0.1:6379")?.credentials(|| {
    ///     let token = TOKEN.get(|_| Ok(Fetched::new(sign_token()?, Duration::from_secs(900))))?;
    ///     Ok(("app".into(), token.to_string()))
    /// });
    /// # Ok::<(), freshslot::OpenError>(())
    /// ```
    #[must_use]
    pub fn credentials(
        mut self,
        credentials: impl Fn() -> Result<(String, String), BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.connector.credentials = Some(Arc::new(AssertUnwindSafe(Box::new(credentials))));
        self.topology = self.topology.unshared();
        self
    }
}

/// These need the feature `redis-tls`. They hold for every server of the store that is reached by
/// TLS, sentinels included, and for nothing else in the program.
#[cfg(feature = "redis-tls")]
impl RedisStore {
    /// Trusts the authorities whose certificates are in `pem`, in place of the system's.
    ///
    /// ```no_run
    /// use std::fs::read;
    ///
    /// let store = freshslot::RedisStore::open("rediss://10.0.0.7:6379")?
    ///     .tls_roots(read("ca.pem")?)?
    ///     .tls_identity(read("client.pem")?, read("client.key")?)?
    ///     .tls_server_name("redis.internal")?;
    /// # Ok::<(), freshslot::BoxError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If `pem` holds no certificate or a malformed one, or if no URL of the store is `rediss://`.
    pub fn tls_roots(self, pem: impl AsRef<[u8]>) -> Result<Self, OpenError> {
        self.with_tls("tls_roots", |tls| tls.set_roots(pem.as_ref()))
    }

    /// Shows a client certificate to a server that asks for one, as Redis and Valkey do by default.
    ///
    /// `cert_pem` has the client's certificate first, and then any intermediate ones. `key_pem` has
    /// its private key, unencrypted, as PKCS #8, PKCS #1 or SEC 1. One PEM may serve as both.
    ///
    /// # Errors
    ///
    /// If either is missing or malformed, if the key is not the certificate's or the TLS provider
    /// cannot use it, or if no URL of the store is `rediss://`.
    pub fn tls_identity(
        self,
        cert_pem: impl AsRef<[u8]>,
        key_pem: impl AsRef<[u8]>,
    ) -> Result<Self, OpenError> {
        self.with_tls("tls_identity", |tls| tls.set_identity(cert_pem.as_ref(), key_pem.as_ref()))
    }

    /// Asks every server for a certificate of this name, in place of the address that it is reached
    /// by. Clusters and sentinels announce IP addresses, which few certificates name.
    ///
    /// # Errors
    ///
    /// If `name` is not a host name or an IP address, or if no URL of the store is `rediss://`.
    pub fn tls_server_name(self, name: &str) -> Result<Self, OpenError> {
        self.with_tls("tls_server_name", |tls| tls.set_server_name(name))
    }

    fn with_tls(
        mut self,
        method: &'static str,
        set: impl FnOnce(&mut tls::TlsSettings) -> Result<(), String>,
    ) -> Result<Self, OpenError> {
        if !self.topology.uses_our_tls() {
            let cause = "it would have no effect, since the store has no `rediss://` URL, or only \
                         ones that end in `#insecure`";
            return Err(OpenError::tls(method, cause.into()));
        }
        set(&mut self.connector.tls).map_err(|cause| OpenError::tls(method, cause))?;
        self.topology = self.topology.unshared();
        Ok(self)
    }
}

/// Whole milliseconds, within the range that Redis and sockets accept.
fn millis(duration: Duration) -> u64 {
    Span::of(duration).0.div_ceil(1_000_000).max(1)
}

impl Store for RedisStore {}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = &self.topology.health().address;
        f.debug_struct("RedisStore").field("address", address).finish_non_exhaustive()
    }
}
