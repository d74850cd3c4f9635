//! What `RedisStore` leaves on the server.

use freshslot::{Access, Fetched, Snapshot};

use super::server::{Server, free_port};
use super::{join_with, layer, peer};
use crate::support::*;

const RECORD: &str = "freshslot:{4:test:3:key}:record";
const LEASE: &str = "freshslot:{4:test:3:key}:lease";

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
