//! TLS that leaves the rest of the program's TLS alone.
//!
//! The redis crate's own would not. It can only use rustls's default provider, which is one for
//! the process, and turning it on moves the program's other Redis clients off native-tls. So each
//! store has a rustls configuration of its own.

use std::io;
use std::sync::{Arc, OnceLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{
    ClientConfig, ClientConnection, ConfigBuilder, RootCertStore, StreamOwned, WantsVerifier,
};

use super::connection::{OLD_VERSION, Stream};
use super::socket::Socket;
use crate::sys::crypto::built_in_provider;

/// What a store's `tls_` builders have set. The setters' errors quote no part of a PEM.
#[derive(Clone, Default)]
pub(super) struct TlsSettings {
    roots: Option<Arc<RootCertStore>>,
    identity: Option<Arc<Identity>>,
    server_name: Option<ServerName<'static>>,
}

struct Identity {
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
}

impl TlsSettings {
    pub fn set_roots(&mut self, pem: &[u8]) -> Result<(), String> {
        let mut roots = RootCertStore::empty();
        for (number, certificate) in (1..).zip(certificates(pem)?) {
            roots.add(certificate).map_err(|_| format!("certificate {number} is malformed"))?;
        }
        self.roots = Some(Arc::new(roots));
        Ok(())
    }

    pub fn set_identity(&mut self, cert_pem: &[u8], key_pem: &[u8]) -> Result<(), String> {
        let chain = certificates(cert_pem)?;
        let key = PrivateKeyDer::from_pem_slice(&tidy(key_pem)).map_err(|error| match error {
            pem::Error::NoItemsFound => "the key's PEM holds no private key, or an encrypted one",
            _ => "the key's PEM is malformed, or the key is encrypted",
        })?;
        // With no provider yet, the check is left to the first connect.
        if let Ok(builder) = builder() {
            let builder = builder.with_root_certificates(RootCertStore::empty());
            builder.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(bad_identity)?;
        }
        self.identity = Some(Arc::new(Identity { chain, key }));
        Ok(())
    }

    pub fn set_server_name(&mut self, name: &str) -> Result<(), String> {
        let name = ServerName::try_from(name.to_owned());
        let cause = "it must be a host name or an IP address, with no scheme, port or `*`";
        self.server_name = Some(name.map_err(|_| cause)?);
        Ok(())
    }

    /// Puts TLS on a socket to `host`. The handshake is made at the first write or flush.
    pub fn start(&self, host: &str, socket: Socket) -> io::Result<impl Stream> {
        let roots = self.roots.clone().map_or_else(system_roots, Ok)?;
        let builder = builder()?.with_root_certificates(roots);
        let config = match self.identity.as_deref() {
            None => builder.with_no_client_auth(),
            Some(Identity { chain, key }) => builder
                .with_client_auth_cert(chain.clone(), key.clone_key())
                .map_err(|error| io::Error::other(bad_identity(error)))?,
        };
        let name = match &self.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
        };
        let session = ClientConnection::new(Arc::new(config), name).map_err(io::Error::other)?;
        Ok(StreamOwned::new(session, socket))
    }
}

impl Stream for StreamOwned<ClientConnection, Socket> {
    fn socket(&mut self) -> &mut Socket {
        &mut self.sock
    }
}

/// Removes indents and byte order marks, behind which the parser would skip a section in silence.
fn tidy(pem: &[u8]) -> Vec<u8> {
    let text = String::from_utf8_lossy(pem).replace('\u{feff}', "");
    text.split(['\r', '\n']).flat_map(|line| line.trim().bytes().chain([b'\n'])).collect()
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    match CertificateDer::pem_slice_iter(&tidy(pem)).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => {
            Err("the PEM holds no certificate; give a PEM file's contents, not its path or DER")
        }
        found => found.map_err(|_| "a certificate's PEM is malformed"),
    }
}

fn bad_identity(error: rustls::Error) -> String {
    match error {
        rustls::Error::InconsistentKeys(_) => "the key is not that of the first certificate".into(),
        // Rustls would call it the peer's certificate.
        _ if error.to_string().contains(OLD_VERSION) => {
            "the client's certificate is not X.509 version 3, the only version that rustls reads; \
             sign it again with an extension, such as `extendedKeyUsage=clientAuth`"
                .into()
        }
        rustls::Error::InvalidCertificate(cause) => {
            format!("the client's certificate cannot be used: {cause:?}")
        }
        _ => format!("the client's certificate or key cannot be used: {error}"),
    }
}

/// The system's root certificates, which are read once.
pub(super) fn system_roots() -> io::Result<Arc<RootCertStore>> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    if let Some(roots) = ROOTS.get() {
        return Ok(Arc::clone(roots));
    }
    let found = rustls_native_certs::load_native_certs();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs);
    if roots.is_empty() {
        let why = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        let cause = format!("no root certificates were found{why}; use `RedisStore::tls_roots`");
        return Err(io::Error::other(cause));
    }
    Ok(Arc::clone(ROOTS.get_or_init(|| Arc::new(roots))))
}

/// It uses the provider that the program has installed, or else ours, which is never installed.
fn builder() -> io::Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    let installed = CryptoProvider::get_default().cloned();
    let provider = installed.or_else(|| built_in_provider().map(Arc::new)).ok_or_else(|| {
        io::Error::other("this CPU is too old for the built-in TLS; install a rustls provider")
    })?;
    let builder = ClientConfig::builder_with_provider(provider);
    builder.with_safe_default_protocol_versions().map_err(io::Error::other)
}
