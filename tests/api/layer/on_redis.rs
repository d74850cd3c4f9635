//! What `RedisStore` leaves on the server.

use freshslot::{Access, Fetched, Snapshot};

use super::server::{Server, free_port};
use super::{connect_with, connect_with_attempt, layer, peer};
use crate::support::*;

const RECORD: &str = "freshslot:{4:test:3:key}:record";
const LEASE: &str = "freshslot:{4:test:3:key}:lease";
const PAUSE: &str = "freshslot:{4:test:3:key}:pause";
const INVALIDATED: &str = "freshslot:{4:test:3:key}:invalidated";

#[test]
#[ignore = "needs redis-server"]
fn a_record_expires_in_redis_after_its_grace() {
    let server = Server::start(&[]);
    let layer = layer(&server.store());
    let fixture = peer(&layer, 1);
    assert_eq!(fixture.read(), Ok(1));
    assert!((25 * 3600 - 60..=25 * 3600).contains(&server.run::<i64>(&format!("TTL {RECORD}"))));
    assert_eq!(server.run::<Vec<String>>("KEYS *"), [RECORD]);

    connect_with(&fixture, &layer, |_| Ok(Fetched::forever(2)));
    assert!(fixture.fetches_after(HOUR));
    assert_eq!(server.run::<i64>(&format!("TTL {RECORD}")), -1);
}

fn micros(server: &Server) -> u64 {
    let (seconds, micros): (u64, u64) = server.run("TIME");
    seconds * 1_000_000 + micros
}

/// The times at the end of a key's text, which starts with `prefix`.
fn times_in(server: &Server, key: &str, prefix: &str) -> Vec<u64> {
    let text: String = server.run(&format!("GET {key}"));
    text.strip_prefix(prefix).unwrap().split(':').map(|time| time.parse().unwrap()).collect()
}

#[test]
#[ignore = "needs redis-server"]
fn a_pause_is_a_count_and_two_times_and_expires() {
    let server = Server::start(&[]);
    let (layer, hour) = (layer(&server.store()).share_pauses(), HOUR.as_micros() as u64);
    let (fixture, before) = (peer(&layer, 1), micros(&server));
    server.run::<()>(&format!("SET {PAUSE} 1:4:1700000000000000:1700000005000000 EX 60"));
    connect_with_attempt(&fixture, &layer, |attempt| {
        attempt.retry_after(HOUR);
        Err("down".into())
    });
    assert!(fixture.read().is_err());
    let [fetched, until] = times_in(&server, PAUSE, "1:5:")[..] else { panic!("not two times") };
    assert!([before, fetched, until - hour, micros(&server)].is_sorted());
    assert!((7200 - 60..=7200).contains(&server.run::<i64>(&format!("TTL {PAUSE}"))));
    assert_eq!(server.run::<Vec<String>>("KEYS *"), [PAUSE]);
}

#[test]
#[ignore = "needs redis-server"]
fn after_the_clock_steps_back_a_pause_is_ignored_and_replaced() {
    let server = Server::start(&[]);
    let layer = layer(&server.store()).share_pauses();
    server.run::<()>(&format!("SET {PAUSE} 1:4:9000000000000000:9000000005000000 EX 999999"));
    let fixture = peer(&layer, 0);
    connect_with_attempt(&fixture, &layer, |attempt| {
        attempt.retry_after(HOUR);
        Err("down".into())
    });
    assert!(fixture.read().unwrap_err().ends_with("down"));
    assert!(peer(&layer, 1).read().unwrap_err().contains("(1 in a row)"));
}

#[test]
#[ignore = "needs redis-server"]
fn an_invalidation_is_a_time_that_outlasts_the_record_and_overrides_an_old_releases_write() {
    let server = Server::start(&[]);
    let layer = layer(&server.store()).grace(ZERO);
    for (ttl, hours) in
        [(MINUTE, 24), (100 * HOUR, 100), (MINUTE, 100), (std::time::Duration::MAX, 720)]
    {
        layer.set("key", Fetched::new(1, ttl)).unwrap();
        let before = micros(&server);
        layer.invalidate("key").unwrap();
        let [time] = times_in(&server, INVALIDATED, "1:")[..] else { panic!("not one time") };
        assert!((before..=micros(&server)).contains(&time));
        let kept: i64 = server.run(&format!("TTL {INVALIDATED}"));
        assert!((hours * 3600 - 60..=hours * 3600).contains(&kept), "{kept}");
        assert_eq!(server.run::<Vec<String>>("KEYS *"), [INVALIDATED]);
    }
    put(&server, FORMAT_1);
    assert_eq!([2, 3].map(|n| peer(&layer, n).read()), [Ok(2), Ok(2)]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_request_for_a_lease_that_is_sent_twice_is_granted_twice() {
    let server = Server::start(&[]);
    let granted = |lease: &str| {
        let mut read = redis::cmd("EVAL");
        read.arg(include_str!("../../../src/layer/redis/read.lua"));
        read.arg(4)
            .arg(&[RECORD, LEASE, PAUSE, INVALIDATED])
            .arg(&["100", "", "0", lease, "60000"]);
        read.query::<Vec<redis::Value>>(&mut server.connect()).unwrap()[5] == redis::Value::Int(1)
    };
    assert_eq!(["1f:60000", "1f:60000", "2f:60000"].map(granted), [true, true, false]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_holder_whose_lease_was_evicted_is_cancelled() {
    let server = Server::start(&[]);
    let layer = layer(&server.store()).lease(SECOND).renew_lease(HOUR);
    let value = freshslot::Slot::new().get(|attempt| {
        layer.fetch("key", attempt, |attempt| {
            server.run::<()>(&format!("DEL {LEASE}"));
            eventually(|| attempt.is_cancelled());
            Ok(Fetched::forever(1))
        })
    });
    assert_eq!((*value.unwrap(), peer(&layer, 2).read()), (1, Ok(1)));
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
    let layer = layer(&server.store()).share_pauses();
    let is_replaced = |damage: &str| {
        let no_wait = Access::new().timeout(ZERO);
        assert_eq!([1, 2].map(|n| peer(&layer, n).read_with(no_wait)), [Ok(1), Ok(1)], "{damage}");
        server.run::<()>("FLUSHALL");
    };
    let commands = [
        format!("SET {RECORD} junk"),
        format!("LPUSH {RECORD} junk"),
        format!("SET {LEASE} junk"),
        format!("SET {LEASE} 1f:10000"),
        format!("SET {LEASE} 1f:10000 EX 999999"),
        format!("HSET {LEASE} a b"),
        format!("SET {LEASE} 1f:0 EX 999999"),
        format!("HSET {PAUSE} a b"),
        format!("SET {PAUSE} 1:1:1:9999999999999999"),
        format!("SET {PAUSE} 2:1:1:9999999999999999 EX 999999"),
        format!("HSET {INVALIDATED} a b"),
        format!("SET {INVALIDATED} junk"),
        format!("SET {INVALIDATED} 1:9999999999999999 EX 999999"),
    ];
    for command in commands {
        server.run::<()>(&command);
        is_replaced(&command);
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
        is_replaced(damage);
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
