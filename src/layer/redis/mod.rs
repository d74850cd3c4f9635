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

/// A [`Store`] on Redis. Needs the feature `redis`. Its clones share their connections, until one
/// of them is given credentials or TLS settings of its own.
///
/// If the server is down, slow, full or read-only, a call waits for a few timeouts at most, and a
/// warning is logged. The server is then tried only once in 3 seconds, until it works again.
///
/// The values in Redis are not encrypted, unless the [`Codec`](crate::Codec) encrypts them. For
/// TLS, turn on the feature `redis-tls` and give `rediss://` URLs. The server's certificate is
/// checked against the system's roots, or against those that you give to `tls_roots`. It must be
/// X.509 version 3, and must name the server in a subjectAltName.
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
    /// It fails if the URL is malformed, or asks for TLS in a build that has none. A `#`, `/` or
    /// `?` in a password must be percent-encoded.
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
    /// failover. While one shard is down, the keys of the other shards are still shared.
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
    /// It fails as [`open`](Self::open) does. It also fails if there is no URL, if a URL names a
    /// Unix socket, or if the URLs differ in their user, password or use of TLS.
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
    /// It fails as [`open`](Self::open) does. It also fails if there is no URL, if a sentinel's URL
    /// names a database, or if `service` is neither a name nor a URL.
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

    /// Asks `credentials` for the user and password at each connect, in place of those in the URL.
    /// That suits a cloud's short-lived tokens. An empty user means the server's default user.
    /// Sentinels keep the login that is in their own URLs.
    ///
    /// The thread that needs the connection calls `credentials`, with no timeout, and the function
    /// may read a slot. If it fails or panics, the connect fails. Its error is logged, so that must
    /// hold no secret.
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
    /// It fails if `pem` holds no certificate or a malformed one, or if none of the store's URLs is
    /// `rediss://`.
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
    /// It fails if the certificate or the key is missing or malformed, or if the certificate is not
    /// X.509 version 3. It also fails if the key is not the certificate's, if the TLS provider
    /// cannot use the key, or if none of the store's URLs is `rediss://`.
    pub fn tls_identity(
        self,
        cert_pem: impl AsRef<[u8]>,
        key_pem: impl AsRef<[u8]>,
    ) -> Result<Self, OpenError> {
        self.with_tls("tls_identity", |tls| tls.set_identity(cert_pem.as_ref(), key_pem.as_ref()))
    }

    /// Expects each server's certificate to have this name, in place of the address at which the
    /// server is reached. Clusters and sentinels announce IP addresses, which few certificates
    /// name. The name must be in the certificate's subjectAltName, since a common name does not
    /// count.
    ///
    /// # Errors
    ///
    /// It fails if `name` is neither a host name nor an IP address, or if none of the store's URLs
    /// is `rediss://`.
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
