//! Finding a primary by way of its sentinels.
//!
//! This takes the steps of Redis's client specification on our own connections. The redis crate's
//! `Sentinel` sets no timeout on any connect or read, so one hung host would hang it for good.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::{
    ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisResult, Role, cmd, from_redis_value,
};

use super::connection::{Connection, connect, describe};
use super::{OpenError, url};

pub(super) struct Sentinels {
    sentinels: Vec<ConnectionInfo>,
    service: String,
    /// The primary's user, password, database and TLS. Its address is not used.
    primary: ConnectionInfo,
    /// Which to ask first: the last that was right. It is only a hint, so it orders nothing.
    first: AtomicUsize,
}

impl Sentinels {
    pub fn new(sentinels: Vec<ConnectionInfo>, service: &str) -> Result<Self, OpenError> {
        let refuse = |cause: &str| Err(OpenError(cause.into()));
        if sentinels.iter().any(|sentinel| sentinel.redis_settings().db() != 0) {
            return refuse("a sentinel has no databases; give the primary's in the service's URL");
        }
        let (service, primary) = if service.contains("://") {
            let primary = url::parse(service)
                .map_err(|error| OpenError(format!("the service: {}", error.0)))?;
            match primary.addr().clone() {
                ConnectionAddr::Tcp(host, _) | ConnectionAddr::TcpTls { host, .. } => {
                    (host, primary)
                }
                _ => return refuse("the service's URL must have its name as the host"),
            }
        } else if service.is_empty() || service.contains(['@', ' ']) {
            return refuse("the service must be a name, or a URL whose host is the name");
        } else {
            let no_login = RedisConnectionInfo::default().set_skip_set_lib_name();
            (service.to_owned(), sentinels[0].clone().set_redis_settings(no_login))
        };
        Ok(Self { sentinels, service, primary, first: AtomicUsize::new(0) })
    }

    /// Asks each sentinel in turn, until one names a server that agrees that it is a primary.
    pub fn connect_to_primary(&self, timeout: Duration) -> Result<Box<dyn Connection>, String> {
        let (first, count) = (self.first.load(Relaxed), self.sentinels.len());
        let (mut tried, mut causes) = (Vec::new(), Vec::new());
        for index in (first..count).chain(0..first) {
            let sentinel = &self.sentinels[index];
            let mut note = |role, info: &ConnectionInfo, cause: &str| {
                causes.push(format!("{role} {}: {cause}", info.addr()));
            };
            match self.ask(sentinel, timeout) {
                Err(error) => note("sentinel", sentinel, &describe(&error, timeout)),
                Ok(None) => note("sentinel", sentinel, "it does not know the service"),
                Ok(Some(primary)) if tried.contains(primary.addr()) => {}
                Ok(Some(primary)) => {
                    match connect_if_primary(&primary, timeout) {
                        Ok(Some(connection)) => {
                            self.first.store(index, Relaxed);
                            return Ok(connection);
                        }
                        Ok(None) => note("server", &primary, "it is not a primary"),
                        Err(error) => note("primary", &primary, &describe(&error, timeout)),
                    }
                    tried.push(primary.addr().clone());
                }
            }
        }
        Err(causes.join("; "))
    }

    fn ask(
        &self,
        sentinel: &ConnectionInfo,
        timeout: Duration,
    ) -> RedisResult<Option<ConnectionInfo>> {
        let reply = connect(sentinel, timeout)?
            .send(cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service))?;
        let address: Option<(String, u16)> = from_redis_value(reply)?;
        Ok(address.map(|(host, port)| url::with_address(&self.primary, host, port)))
    }
}

fn connect_if_primary(
    info: &ConnectionInfo,
    timeout: Duration,
) -> RedisResult<Option<Box<dyn Connection>>> {
    let mut connection = connect(info, timeout)?;
    let role = from_redis_value(connection.send(&cmd("ROLE"))?)?;
    Ok(matches!(role, Role::Primary { .. }).then_some(connection))
}

impl fmt::Display for Sentinels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<_> = self.sentinels.iter().map(|info| info.addr().to_string()).collect();
        write!(f, "{} (sentinels {})", self.service, addresses.join(", "))
    }
}
