//! The recipe for a certificate, through real handshakes in memory.

use std::fs;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use crate::shown::certificate::Certificate;

type Pair = rcgen::CertifiedKey<rcgen::KeyPair>;

/// ring keeps the build short. It is deprecated for having no post-quantum key exchange.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Whether a client that trusts only `trusted` can finish a handshake.
fn connects(server: &Arc<ServerConfig>, trusted: &Pair) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add(trusted.cert.der().clone()).unwrap();
    let client = ClientConfig::builder_with_provider(provider());
    let client = client.with_safe_default_protocol_versions().unwrap();
    let client = client.with_root_certificates(roots).with_no_client_auth();
    let mut client = ClientConnection::new(client.into(), "localhost".try_into().unwrap()).unwrap();
    let mut server = ServerConnection::new(Arc::clone(server)).unwrap();

    while client.is_handshaking() {
        let (mut request, mut reply) = (Vec::new(), Vec::new());
        client.write_tls(&mut request).unwrap();
        server.read_tls(&mut &request[..]).unwrap();
        server.process_new_packets().unwrap();
        server.write_tls(&mut reply).unwrap();
        assert_ne!(client.read_tls(&mut &reply[..]).unwrap(), 0);
        if client.process_new_packets().is_err() {
            return false;
        }
    }
    true
}

#[test]
fn a_renewal_is_served_only_once_both_of_its_files_are_there() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name, pem: String| fs::write(folder.path().join(name), pem).unwrap();
    let watch = || Certificate::watch(folder.path().into(), provider());
    let [old, new] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["localhost".into()]));
    let (old, new) = (old.unwrap(), new.unwrap());
    assert!(watch().is_err());

    write("cert.pem", old.cert.pem());
    write("key.pem", old.signing_key.serialize_pem());
    let certificate = Arc::new(watch().unwrap());
    let server = ServerConfig::builder_with_provider(provider());
    let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let server = Arc::new(server.with_cert_resolver(certificate.clone()));
    assert!(connects(&server, &old) && !connects(&server, &new));

    for certificate_file in [String::new(), new.cert.pem()] {
        write("cert.pem", certificate_file);
        assert!(certificate.0.reload().is_err());
        assert!(connects(&server, &old));
    }

    write("key.pem", new.signing_key.serialize_pem());
    certificate.0.reload().unwrap();
    assert!(connects(&server, &new) && !connects(&server, &old));
}
