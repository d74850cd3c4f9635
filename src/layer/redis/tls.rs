//! TLS that leaves the rest of the program's TLS alone.
//!
//! The redis crate's own would not. It can only use rustls's default provider, which is one for
//! the process, and turning it on moves the program's other Redis clients off native-tls. So this
//! puts the crate's commands and parser on a rustls stream with its own configuration.

use std::io::{self, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::io::tcp::socket2::SockRef;
use redis::{Cmd, Parser, RedisConnectionInfo, RedisResult, Value, cmd};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::connection::{Connection, KEEPALIVE};

pub(super) struct TlsConnection {
    stream: StreamOwned<ClientConnection, TcpStream>,
    parser: Parser,
}

impl Connection for TlsConnection {
    fn set_timeout(&mut self, timeout: Duration) -> RedisResult<()> {
        self.stream.sock.set_read_timeout(Some(timeout))?;
        Ok(self.stream.sock.set_write_timeout(Some(timeout))?)
    }

    fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        self.stream.write_all(&command.get_packed_command())?;
        self.stream.flush()?;
        self.parser.parse_value(&mut self.stream)?.extract_error()
    }
}

/// It speaks RESP2 whatever the URL asks for, since the scripts' replies are the same in both.
pub(super) fn connect(
    host: &str,
    port: u16,
    settings: &RedisConnectionInfo,
    timeout: Duration,
) -> RedisResult<TlsConnection> {
    let config = ClientConfig::builder_with_provider(provider()?)
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots()?)
        .with_no_client_auth();
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let session = ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?;
    let stream = StreamOwned::new(session, connect_tcp(host, port, timeout)?);

    let mut connection = TlsConnection { stream, parser: Parser::new() };
    connection.set_timeout(timeout)?;
    // This completes the handshake.
    connection.stream.flush()?;
    if let Some(password) = settings.password() {
        connection.send(cmd("AUTH").arg(settings.username()).arg(password))?;
    }
    if settings.db() != 0 {
        connection.send(cmd("SELECT").arg(settings.db()))?;
    }
    Ok(connection)
}

fn connect_tcp(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let mut result = Err(io::Error::other("the host name has no address"));
    for address in (host, port).to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let socket = result?;
    socket.set_nodelay(true)?;
    SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(socket)
}

/// The system's root certificates, or those of `SSL_CERT_FILE` and `SSL_CERT_DIR`.
pub(super) fn roots() -> io::Result<Arc<RootCertStore>> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    if let Some(roots) = ROOTS.get() {
        return Ok(Arc::clone(roots));
    }
    let found = rustls_native_certs::load_native_certs();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        let why = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        let cause = format!("no root certificates were found{why}; set SSL_CERT_FILE");
        return Err(io::Error::other(cause));
    }
    Ok(Arc::clone(ROOTS.get_or_init(|| Arc::new(roots))))
}

/// The provider that the program has installed, or else ours, which is never installed.
fn provider() -> io::Result<Arc<CryptoProvider>> {
    match CryptoProvider::get_default() {
        Some(installed) => Ok(Arc::clone(installed)),
        None => own_provider().map(Arc::new).ok_or_else(|| {
            io::Error::other("this CPU is too old for the built-in TLS; install a rustls provider")
        }),
    }
}

/// Graviola, because it needs no feature of rustls. With `rustls/ring` on, a program that relies
/// on rustls's default of aws-lc-rs would have two providers, and its own TLS would panic.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn own_provider() -> Option<CryptoProvider> {
    #[cfg(target_arch = "aarch64")]
    let supported = {
        use std::arch::is_aarch64_feature_detected as has;
        has!("neon") && has!("aes") && has!("pmull") && has!("sha2")
    };
    #[cfg(target_arch = "x86_64")]
    let supported = {
        use std::arch::is_x86_feature_detected as has;
        has!("aes") && has!("pclmulqdq") && has!("bmi1") && has!("adx") && has!("avx2")
    };
    supported.then(rustls_graviola::default_provider)
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn own_provider() -> Option<CryptoProvider> {
    #[allow(deprecated, reason = "rustls 0.23 has no other provider for these targets")]
    Some(rustls::crypto::ring::default_provider())
}
