//! `RedisStore::sentinel`, while primaries and sentinels fail.

use std::net::TcpListener;

use freshslot::RedisStore;

use super::load::{KEYS, Load, PROCESSES, SHARED, become_worker};
use super::servers::Monitored;
use super::{cold, poll, shares};
use crate::support::log::Lines;
use crate::support::*;

#[test]
#[ignore = "needs redis-server"]
fn a_killed_primary_costs_sharing_only_until_the_sentinels_promote_its_replica() {
    let worker = become_worker(|words| RedisStore::sentinel(&words[1..], words[0]).unwrap());
    let mut set = Monitored::start(None);
    set.await_readiness();
    let load = Load::start(worker, &[vec![set.service()], set.urls()].concat());
    assert_eq!([load.round(), load.round()], [SHARED; 2]);

    load.during(|| [&mut set.primary, &mut set.sentinels[0]].into_iter().for_each(|n| n.kill()));
    assert_eq!(load.round(), [PROCESSES; KEYS.len()]);

    load.during(|| {
        for sentinel in &set.sentinels[1..] {
            sentinel.run::<()>("SENTINEL SET Main down-after-milliseconds 1000");
        }
        set.await_failover(&set.sentinels[1]);
    });
    load.until_shared();
}

/// The first sentinel still names the old primary, which keeps its connections open.
#[test]
#[ignore = "needs redis-server"]
fn a_primary_that_turns_read_only_is_left_at_once() {
    let set = Monitored::start(None);
    let (store, lines) = (set.store(), Lines::with(format!(":{}", set.sentinels[0].port)));
    assert_eq!(cold(&store, "key", 1), 1);
    poll(|| set.replica.run::<String>("INFO keyspace").contains("db3:keys=1,"));

    let port = set.replica.port;
    set.sentinels[1].run::<()>("SENTINEL REMOVE Main");
    set.sentinels[1].run::<()>(&format!("SENTINEL MONITOR Main 127.0.0.1 {port} 2"));
    set.replica.run::<()>("REPLICAOF NO ONE");
    set.primary.run::<()>(&format!("REPLICAOF 127.0.0.1 {port}"));
    assert!(shares(&store));
    assert_eq!((cold(&store, "key", 2), lines.text()), (1, String::new()));
}

#[test]
#[ignore = "needs redis-server"]
fn a_silent_sentinel_is_passed_over_and_then_asked_last() {
    let (set, silent) = (Monitored::start(None), TcpListener::bind("127.0.0.1:0").unwrap());
    let urls = [vec![format!("redis://{}", silent.local_addr().unwrap())], set.urls()].concat();
    let store = RedisStore::sentinel(urls, set.service()).unwrap().timeout(2 * SECOND);
    assert!(shares(&store));
    set.primary.run::<()>("CLIENT KILL USER app");
    assert!(shares(&store));
    silent.set_nonblocking(true).unwrap();
    assert_eq!(silent.incoming().map_while(Result::ok).count(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn a_plain_name_reaches_a_primary_with_no_password_and_an_unknown_name_is_logged() {
    let set = Monitored::start(None);
    let open = |service| RedisStore::sentinel(set.urls(), service).unwrap().timeout(MINUTE);
    let lines = Lines::with(format!(":{}", set.sentinels[0].port));
    assert!(!shares(&open("Other")));
    assert_eq!(lines.text().contains("does not know the service"), cfg!(feature = "log"));

    assert!(!shares(&open("Main")), "the sentinels' password is not sent to the primary");
    set.primary.run::<()>("ACL SETUSER default nopass");
    assert!(shares(&open("Main")));
}
