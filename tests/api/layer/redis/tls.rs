//! `rediss://` by the feature `redis-tls`. `.ci/tls` tries it in programs with other providers.

use std::net::TcpListener;

use freshslot::RedisStore;
use rustls::crypto::CryptoProvider;

use super::servers::{Certificate, Single, with_trusted_certificate};
use super::shares;
use crate::support::log::Lines;
use crate::support::*;

#[test]
#[ignore = "needs redis-server"]
fn it_installs_no_provider_and_uses_the_programs_if_there_is_one() {
    with_trusted_certificate(|tls| {
        let server = Single::start(Some(tls));
        assert!(shares(&server.store()));
        assert!(CryptoProvider::get_default().is_none());

        // A provider with TLS 1.2 alone shows by failing that it is the one in use.
        #[allow(deprecated, reason = "any provider will do")]
        let mut provider = rustls::crypto::ring::default_provider();
        provider.cipher_suites.retain(|suite| suite.tls13().is_none());
        server.0.run::<()>("CONFIG SET tls-protocols TLSv1.3");
        assert!(shares(&server.store()));
        provider.install_default().unwrap();
        assert!(!shares(&server.store()));
        server.0.run::<()>("CONFIG SET tls-protocols TLSv1.2");
        assert!(shares(&server.store()));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_certificate_of_another_signer_or_for_another_name_is_refused() {
    with_trusted_certificate(|tls| {
        let unknown = Certificate::new();
        for (folder, host) in [(&*unknown.0, "127.0.0.1"), (tls, "localhost")] {
            let server = Single::start(Some(folder));
            let lines = Lines::with(format!(":{} ", server.0.public_port()));
            let store = RedisStore::open(server.url().replace("127.0.0.1", host)).unwrap();
            assert!(!shares(&store.timeout(MINUTE)));
            assert_eq!(lines.text().contains("invalid peer certificate"), cfg!(feature = "log"));
        }
    });
}

#[test]
#[ignore = "needs openssl"]
fn a_handshake_has_the_timeout() {
    with_trusted_certificate(|_| {
        let silent = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = silent.local_addr().unwrap();
        let lines = Lines::with(format!("{address} "));
        let store = RedisStore::open(format!("rediss://{address}")).unwrap();
        assert!(!shares(&store.timeout(SECOND / 20)));
        assert_eq!(lines.text().contains("timed out after 50ms"), cfg!(feature = "log"));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_closed_connection_is_replaced() {
    with_trusted_certificate(|tls| {
        let server = Single::start(Some(tls));
        let store = server.store();
        assert!(shares(&store));
        assert_eq!(server.0.run::<u32>("CLIENT KILL USER app"), 1);
        assert!(shares(&store));
    });
}

#[test]
#[cfg(feature = "redis-cluster")]
#[ignore = "needs redis-server"]
fn it_reaches_every_shard_of_a_cluster() {
    with_trusted_certificate(|tls| {
        let cluster = super::servers::Cluster::start(Some(tls));
        let store = cluster.store();
        assert!(super::load::KEYS.iter().all(|key| super::shares_key(&store, key)));
        assert!(cluster.nodes[..3].iter().all(|primary| primary.run::<u32>("DBSIZE") > 0));
    });
}

#[test]
#[cfg(feature = "redis-sentinel")]
#[ignore = "needs redis-server"]
fn it_reaches_sentinels_and_their_primary() {
    with_trusted_certificate(|tls| {
        let set = super::servers::Monitored::start(Some(tls));
        assert!(shares(&set.store()));
        set.primary.run::<()>("ACL SETUSER default nopass");
        assert!(shares(&RedisStore::sentinel(set.urls(), "Main").unwrap().timeout(MINUTE)));
    });
}
