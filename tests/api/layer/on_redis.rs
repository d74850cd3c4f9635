//! `RedisStore`: its URLs, its connections, and what it leaves on the server.

use std::net::TcpListener;
use std::time::Instant;

use freshslot::{Access, Fetched, RedisStore, Snapshot};

use super::server::{self, PASSWORD, Server, free_port};
use super::{join_with, layer, peer};
use crate::support::log::Lines;
use crate::support::*;

const RECORD: &str = "freshslot:{4:test:3:key}:record";
const LEASE: &str = "freshslot:{4:test:3:key}:lease";

#[test]
fn a_bad_url_is_an_error_that_does_not_quote_it() {
    for url in
        ["", "hunter2", "http://:hunter2@h", "redis://:hunter2@h/db", "redis://h?protocol=hunter2"]
    {
        let error = RedisStore::open(url).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
    #[cfg(not(feature = "redis-tls"))]
    assert!(RedisStore::open("rediss://127.0.0.1").unwrap_err().to_string().contains("TLS"));
}

#[test]
fn a_silent_server_costs_one_connection_and_under_a_second() {
    let first_fetch = |_| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let lines = Lines::with(format!("{address} "));
        let layer = layer(&RedisStore::open(format!("redis://:{PASSWORD}@{address}/3")).unwrap());
        let start = Instant::now();
        assert_eq!(peer(&layer, 1).read(), Ok(1));
        let took = start.elapsed();
        (2..10).for_each(|n| assert_eq!(peer(&layer, n).read(), Ok(n)));

        listener.set_nonblocking(true).unwrap();
        assert_eq!(listener.incoming().map_while(Result::ok).count(), 1);
        assert_eq!(lines.levels().len(), usize::from(cfg!(feature = "log")));
        took
    };
    // This bounds a sum of timeouts. The machine may stall in any one try.
    assert!((0..5).map(first_fetch).any(|took| took < SECOND));
}

#[test]
#[ignore = "needs redis-server"]
fn no_password_reaches_a_log() {
    for options in [&[][..], &["--rename-command", "AUTH", ""]] {
        let server = Server::start(options);
        let lines = Lines::with(format!(":{} ", server.port));
        let store = RedisStore::open(server.url().replace(PASSWORD, "wr0ng")).unwrap();
        assert_eq!(peer(&layer(&store), 1).read(), Ok(1));
        assert_eq!(lines.levels().len(), usize::from(cfg!(feature = "log")));
        assert!(!format!("{} {:?}", lines.text(), layer(&store)).contains("wr0ng"));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn the_urls_database_is_used_on_one_connection_that_is_replaced_when_it_closes() {
    let server = Server::start(&[]);
    let layer = layer(&RedisStore::open(server.url() + "/3").unwrap().timeout(MINUTE));
    let mut admin = server.connect();
    (1..10).for_each(|n| assert_eq!(peer(&layer, n).read(), Ok(1)));
    let info: String = server::run(&mut admin, "INFO");
    assert!(
        info.contains("db3:keys=1,") && info.contains("total_connections_received:2\r"),
        "{info}"
    );

    assert_eq!(server::run::<u32>(&mut admin, "CLIENT KILL TYPE normal"), 1);
    server::run::<()>(&mut admin, "SCRIPT FLUSH");
    assert_eq!(peer(&layer, 2).read(), Ok(1));
}

#[test]
#[ignore = "needs redis-server"]
fn a_record_expires_in_redis_after_its_grace() {
    let server = Server::start(&[]);
    let layer = layer(&server.store());
    let rig = peer(&layer, 1);
    assert_eq!(rig.read(), Ok(1));
    assert!((25 * 3600 - 60..=25 * 3600).contains(&server.run::<i64>(&format!("TTL {RECORD}"))));
    assert_eq!(server.run::<Vec<String>>("KEYS *"), [RECORD]);

    join_with(&rig, &layer, |_| Ok(Fetched::forever(2)));
    assert!(rig.fetches_after(HOUR));
    assert_eq!(server.run::<i64>(&format!("TTL {RECORD}")), -1);
}

fn put(server: &Server, record: &[u8]) {
    redis::cmd("SET").arg(RECORD).arg(record).exec(&mut server.connect()).unwrap();
}

/// A 7 that never expires, from November 2023. Every release must read it.
const FORMAT_1: &[u8] = b"FSL\x01\
    \x00\x06\x0a\x24\x18\x1e\x40\x00\
    \x00\x06\x0a\x24\x18\x22\x10\x90\
    \xff\xff\xff\xff\xff\xff\xff\xff\
    7\
    \x20\x98\x07\x41";

#[test]
#[ignore = "needs redis-server"]
fn a_record_in_format_1_opens() {
    let server = Server::start(&[]);
    put(&server, FORMAT_1);
    let value = peer(&layer(&server.store()), 1).get().unwrap();
    assert_eq!((*value, Snapshot::remaining(&value)), (7, None));
}

#[test]
#[ignore = "needs redis-server"]
fn any_damaged_key_is_replaced() {
    let server = Server::start(&[]);
    let layer = layer(&server.store());
    let heals = |damage: &str| {
        let hasty = Access::new().timeout(ZERO);
        assert_eq!([1, 2].map(|n| peer(&layer, n).read_with(hasty)), [Ok(1), Ok(1)], "{damage}");
        server.run::<()>("FLUSHALL");
    };
    let commands = [
        format!("SET {RECORD} junk"),
        format!("LPUSH {RECORD} junk"),
        format!("SET {LEASE} junk"),
        format!("SET {LEASE} 1f:10000"),
        format!("SET {LEASE} 1f:10000 EX 999999"),
        format!("HSET {LEASE} a b"),
    ];
    for command in commands {
        server.run::<()>(&command);
        heals(&command);
    }

    let mut from_the_future = [&FORMAT_1[..4], b"\x01", &FORMAT_1[5..29]].concat();
    from_the_future.extend(crc32fast::hash(&from_the_future).to_be_bytes());
    let records = [
        ("cut short", FORMAT_1[..20].to_vec()),
        ("another version", [b"FSL\x02", &FORMAT_1[4..]].concat()),
        ("looks new", [&FORMAT_1[..4], &[0xff; 40]].concat()),
        ("too large", [&FORMAT_1[..4], &vec![0xff; 5 << 20]].concat()),
        ("from the future", from_the_future),
    ];
    for (damage, record) in records {
        put(&server, &record);
        heals(damage);
    }
}

/// A cluster node refuses a script whose keys are in two hash slots.
#[test]
#[ignore = "needs redis-server"]
fn each_step_stays_in_one_hash_slot() {
    let server =
        Server::start(&["--cluster-enabled", "yes", "--cluster-port", &free_port().to_string()]);
    server.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually(|| server.run::<String>("CLUSTER INFO").contains("cluster_state:ok"));
    for namespace in ["", "}", "{}", "a{b}c"] {
        let layer = freshslot::Layer::new(server.store(), namespace, freshslot::Json);
        assert_eq!([1, 2].map(|n| peer(&layer, n).read()), [Ok(1), Ok(1)]);
    }
}
