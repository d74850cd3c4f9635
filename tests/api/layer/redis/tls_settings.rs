//! A private authority, a client certificate and a name to verify, as hosted servers need them.

use freshslot::{OpenError, RedisStore};

use super::servers::{Authority, Single, with_trusted_certificate};
use super::shares;
use crate::layer::layer;
use crate::support::log::Lines;

fn with_all(store: RedisStore, ca: &Authority) -> RedisStore {
    let store = store.tls_roots(ca.pem("ca")).unwrap().tls_server_name("redis.test").unwrap();
    store.tls_identity(ca.pem("client"), ca.pem("client-key")).unwrap()
}

#[track_caller]
fn assert_shows_no_key(text: &str, ca: &Authority) {
    let key = ca.pem("client-key");
    assert!(key.lines().all(|line| !text.contains(line)), "{text}");
}

#[test]
#[ignore = "needs redis-server"]
fn each_setting_is_needed_and_a_wrong_one_is_refused() {
    let (ca, other) = (Authority::new(), Authority::new());
    let server = Single::start(ca.tls());
    let lines = Lines::with(format!(":{} ", server.0.public_port()));
    let good = with_all(server.store(), &ca);
    assert!(shares(&good));

    let roots = || server.store().tls_roots(ca.pem("ca")).unwrap();
    let refused = [
        (good.clone().tls_roots(other.pem("ca")), "invalid peer certificate"),
        (good.clone().tls_server_name("other.test"), "not valid for name"),
        (roots().tls_identity(ca.pem("client"), ca.pem("client-key")), "not valid for name"),
        // The server's alert races with its closing of the socket, so the cause can be either.
        (roots().tls_server_name("redis.test"), "failed"),
        (good.clone().tls_identity(other.pem("client"), other.pem("client-key")), "failed"),
    ];
    for (store, cause) in refused {
        let error = layer(&store.unwrap()).invalidate("key").unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert_shows_no_key(&error, &ca);
    }
    assert!(shares(&good) && !shares(&server.store()), "no other store is changed");
    assert_shows_no_key(&format!("{good:?} {}", lines.text()), &ca);
}

#[test]
#[ignore = "needs redis-server"]
fn the_stores_roots_replace_the_systems() {
    with_trusted_certificate(|tls| {
        let server = Single::start(Some(tls));
        assert!(!shares(&server.store().tls_roots(Authority::new().pem("ca")).unwrap()));
        assert!(shares(&server.store()));
    });
}

#[test]
#[cfg(feature = "redis-cluster")]
#[ignore = "needs redis-server"]
fn they_hold_for_every_node_of_a_cluster_that_announces_addresses() {
    let ca = Authority::new();
    let cluster = super::servers::Cluster::start(ca.tls());
    let store = with_all(cluster.store(), &ca);
    assert!(super::load::KEYS.iter().all(|key| super::shares_key(&store, key)));
    assert!(cluster.nodes[..3].iter().all(|primary| primary.run::<u32>("DBSIZE") > 0));
}

#[test]
#[cfg(feature = "redis-sentinel")]
#[ignore = "needs redis-server"]
fn they_hold_for_sentinels_and_their_primary_together_with_credentials() {
    let ca = Authority::new();
    let set = super::servers::Monitored::start(ca.tls());
    set.primary.run::<()>("ACL SETUSER app resetpass >t0ken");
    let store = with_all(set.store(), &ca);
    assert!(!shares(&store));
    assert!(shares(&store.credentials(|| Ok(("app".into(), "t0ken".into())))));
}

#[test]
#[ignore = "needs redis-server"]
fn a_pem_may_be_saved_in_any_usual_way() {
    let (ca, other) = (Authority::new(), Authority::new());
    let server = Single::start(ca.tls());
    let forms: [fn(&str) -> String; 5] = [
        |pem| pem.replace('\n', "\r\n"),
        |pem| format!("\u{feff}{pem}"),
        |pem| pem.lines().map(|line| format!("    {line} \n")).collect(),
        |pem| format!("Bag Attributes\n    friendlyName: caf\u{e9}\n\n{pem}\n\n"),
        |pem| pem.trim_end().to_owned(),
    ];
    for form in forms {
        let roots = format!("{}\n{}", form(&other.pem("ca")), form(&ca.pem("ca")));
        let both = format!("{}\n{}", form(&ca.pem("client-key")), form(&ca.pem("client")));
        let store = with_all(server.store(), &ca).tls_roots(&roots).unwrap();
        assert!(shares(&store.tls_identity(&both, &both).unwrap()), "{roots}");
    }

    ca.0.openssl(&format!(
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=rsa -keyout rsa-key.pem -out rsa.pem {}",
        Authority::SIGNS
    ));
    for name in ["client", "rsa"] {
        for option in ["", "-traditional"] {
            let key = ca.0.openssl(&format!("pkey -in {name}-key.pem {option}"));
            let store = with_all(server.store(), &ca).tls_identity(ca.pem(name), key).unwrap();
            assert!(shares(&store), "{name} {option}");
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_bad_setting_is_an_error_that_names_the_cause_and_quotes_nothing() {
    let ca = Authority::new();
    let (cert, key) = (ca.pem("client"), ca.pem("client-key"));
    let encrypted =
        |form| ca.0.openssl(&format!("pkey -in client-key.pem -aes128 -passout pass:pw {form}"));
    let cut_short = |pem: &str| pem.lines().take(3).collect::<Vec<_>>().join("\n");
    let not_der = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    let store = || RedisStore::open("rediss://127.0.0.1").unwrap();
    let plain = || RedisStore::open("redis://127.0.0.1").unwrap();
    let cases: [(Result<RedisStore, OpenError>, &str); 17] = [
        (store().tls_roots(""), "`RedisStore::tls_roots`: the PEM holds no certificate"),
        (store().tls_roots("ca.pem"), "not its path"),
        (store().tls_roots(&key), "holds no certificate"),
        (store().tls_roots(cut_short(&cert)), "malformed"),
        (store().tls_roots(ca.pem("ca") + not_der), "certificate 2 is malformed"),
        (store().tls_identity(&key, &cert), "holds no certificate"),
        (store().tls_identity(&cert, &cert), "holds no private key"),
        (store().tls_identity(&cert, cut_short(&key)), "malformed"),
        (store().tls_identity(&cert, encrypted("")), "encrypted"),
        (store().tls_identity(&cert, encrypted("-traditional")), "encrypted"),
        (store().tls_identity(ca.pem("cert"), &key), "not that of the first certificate"),
        (store().tls_identity(not_der, &key), "cannot be used"),
        (store().tls_server_name("redis.test:6379"), "no scheme, port"),
        (store().tls_server_name(""), "must be a host name"),
        (plain().tls_roots(&cert), "no `rediss://` URL"),
        (plain().tls_identity(&cert, &key), "no `rediss://` URL"),
        (plain().tls_server_name("redis.test"), "no `rediss://` URL"),
    ];
    for (result, cause) in cases {
        let error = result.expect_err(cause);
        assert!(error.to_string().contains(cause), "{error} lacks {cause}");
        assert_shows_no_key(&format!("{error} {error:?}"), &ca);
    }
}

/// Signs `name`'s key again as X.509 version 1, which recent releases of openssl do only if told.
fn sign_as_version_1(ca: &Authority, name: &str, key: &str) {
    let can_be_told =
        ca.0.openssl("version")
            .split(['.', ' '])
            .skip(1)
            .take(2)
            .map(str::parse::<u32>)
            .map(Result::unwrap_or_default)
            .ge([3u32, 2]);
    let option = if can_be_told { "-x509v1" } else { "" };
    std::fs::write(ca.0.0.join("plain.cnf"), "[req]\ndistinguished_name=name\n[name]\n").unwrap();
    ca.0.openssl(&format!(
        "req -x509 -config plain.cnf {option} -key {key}.pem -subj /CN=redis.test -out {name}.pem {}",
        Authority::SIGNS
    ));
    assert!(ca.0.openssl(&format!("x509 -in {name}.pem -text")).contains("Version: 1"));
}

#[test]
#[ignore = "needs redis-server"]
fn certificates_as_the_guide_of_redis_makes_them_are_refused_with_the_remedy() {
    let ca = Authority::new();
    let refusal = || {
        let server = Single::start(ca.tls());
        layer(&with_all(server.store(), &ca)).invalidate("key").unwrap_err().to_string()
    };
    ca.0.openssl(&format!(
        "req -x509 -key key.pem -subj /CN=redis.test -addext basicConstraints=CA:FALSE -out cert.pem {}",
        Authority::SIGNS
    ));
    let error = refusal();
    assert!(
        error.contains("a common name does not count") && error.contains("with a subjectAltName"),
        "{error}"
    );

    sign_as_version_1(&ca, "cert", "key");
    let error = refusal();
    assert!(error.contains("the server's certificate is not X.509 version 3"), "{error}");

    sign_as_version_1(&ca, "client", "client-key");
    let store = RedisStore::open("rediss://127.0.0.1").unwrap();
    let error = store.tls_identity(ca.pem("client"), ca.pem("client-key")).unwrap_err().to_string();
    assert!(error.contains("the client's certificate is not X.509 version 3"), "{error}");
    assert!(!error.contains("peer"), "{error}");
}
