//! `RedisStore::cluster`, while nodes die and slots move.

use std::thread;

use freshslot::RedisStore;

use super::load::{KEYS, Load, PROCESSES, SHARED, become_worker};
use super::servers::{Cluster, Single};
use super::{cold, poll, shares, shares_key};
use crate::layer::server::{Server, free_port};
use crate::support::log::Lines;
use crate::support::*;

/// The replica has missed the last writes, so the promoted one offers records that are too old.
#[test]
#[ignore = "needs redis-server"]
fn a_killed_primary_costs_only_its_keys_and_only_until_its_replica_takes_over() {
    let worker = become_worker(|urls| RedisStore::cluster(urls).unwrap());
    let mut cluster = Cluster::start(None);
    let shards = KEYS.map(|key| cluster.shard_of(key));
    assert!((0..3).all(|shard| shards.contains(&shard)));
    cluster.await_replica(0);
    // The one node that the workers are told of is the one that dies.
    let load = Load::start(worker, &cluster.urls()[..1]);
    assert_eq!([load.round(), load.round()], [SHARED; 2]);

    let replica = &cluster.nodes[3];
    poll(|| replica.run::<u32>("DBSIZE") > 0);
    replica.run::<()>("CONFIG SET masterauth wrong");
    replica.run::<()>("CLIENT KILL TYPE master");
    assert_eq!([load.round(), load.round(), load.round()], [SHARED; 3]);

    let mut rounds = load.during(|| cluster.nodes[0].kill());
    rounds.extend([load.round(), load.round()]);
    assert_eq!(load.round(), shards.map(|shard| if shard == 0 { PROCESSES } else { 1 }));

    rounds.extend(load.during(|| cluster.promote_replica(0)));
    rounds.extend(load.until_shared());
    for round in rounds {
        let mut costs = round.iter().zip(shards);
        assert!(costs.all(|(&fetches, shard)| shard == 0 || fetches == 1), "{round:?}");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn moving_slots_costs_no_fetch_even_with_a_node_down() {
    let worker = become_worker(|urls| RedisStore::cluster(urls).unwrap());
    let mut cluster = Cluster::start(None);
    let urls: Vec<_> = cluster.urls().into_iter().rev().collect();
    cluster.nodes[5].kill();
    let load = Load::start(worker, &urls);
    assert_eq!(load.round(), SHARED);

    let mut rounds = load.during(|| {
        for key in &KEYS[..6] {
            let (slot, from) = (cluster.slot_of(key), cluster.shard_of(key));
            cluster.move_slot(slot, from, (from + 1) % 3, || thread::sleep(SECOND / 10));
        }
    });
    rounds.extend([load.round(), load.round()]);
    assert!(rounds.iter().all(|&round| round == SHARED), "{rounds:?}");

    let errors = |node: usize| cluster.nodes[node].run::<String>("INFO errorstats");
    let errors: String = (0..3).map(errors).collect();
    assert!(
        errors.contains("errorstat_MOVED") && errors.contains("errorstat_TRYAGAIN"),
        "{errors}"
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_slot_stuck_in_a_move_and_a_hung_shard_are_no_outage_for_other_keys() {
    let cluster = Cluster::start(None);
    let keys_of = |shard| KEYS.into_iter().filter(|key| cluster.shard_of(key) == shard).collect();
    let [first, second, third]: [Vec<_>; 3] = [0, 1, 2].map(keys_of);
    let store = cluster.store().timeout(SECOND);
    let lines = Lines::with(format!("127.0.0.1:{}", cluster.nodes[0].port));
    assert_eq!(cold(&store, first[0], 1), 1);

    let mut reads = Vec::new();
    cluster.move_slot(cluster.slot_of(first[0]), 0, 1, || {
        reads.push(cold(&store, first[0], 2));
        assert!(shares_key(&store, first[1]));
    });
    assert_eq!((reads, cold(&store, first[0], 3)), (vec![2, 2], 1));
    assert_eq!(lines.text().contains("a slot is still answered with"), cfg!(feature = "log"));

    let lines = Lines::with(format!("at 127.0.0.1:{} ", cluster.nodes[2].port));
    cluster.nodes[2].signal(libc::SIGSTOP);
    assert!(!shares_key(&store, third[0]));
    assert!(shares_key(&store, first[1]) && shares_key(&store, second[0]));
    assert_eq!(lines.text().contains("timed out after 1s"), cfg!(feature = "log"));
    cluster.nodes[2].signal(libc::SIGCONT);
    poll(|| shares_key(&store, third[0]));
}

#[test]
#[ignore = "needs redis-server"]
fn the_log_names_a_store_of_the_wrong_kind() {
    let cluster = Cluster::shared();
    let lines = Lines::with(format!(":{} ", cluster.nodes[0].port));
    let elsewhere = KEYS.into_iter().find(|key| cluster.shard_of(key) != 0).unwrap();
    let store = RedisStore::open(&cluster.urls()[0]).unwrap().timeout(MINUTE);
    assert!(!shares_key(&store, elsewhere));
    assert_eq!(lines.text().contains("needs `RedisStore::cluster`"), cfg!(feature = "log"));

    let single = Single::start(None);
    let lines = Lines::with(format!(":{} ", single.0.port));
    assert!(!shares(&RedisStore::cluster([single.0.url()]).unwrap().timeout(MINUTE)));
    assert_eq!(lines.text().contains("cluster support disabled"), cfg!(feature = "log"));
}

/// As while a cluster is down: its nodes give their map, and refuse every script.
#[test]
#[ignore = "needs redis-server"]
fn a_node_that_gives_only_its_map_is_one_outage_in_the_log() {
    let node = Server::start_with(|| {
        let options = format!("--cluster-enabled yes --cluster-port {}", free_port());
        options.split(' ').map(String::from).collect()
    });
    node.run::<()>("CLUSTER ADDSLOTSRANGE 0 16382");
    let store = RedisStore::cluster([node.url()]).unwrap().timeout(MINUTE);
    let lines = Lines::with(format!("at 127.0.0.1:{} ", node.port));
    poll(|| {
        assert!(!shares_key(&store, "key"));
        node.run::<String>("INFO errorstats").contains("errorstat_CLUSTERDOWN:count=2")
    });
    assert_eq!(lines.levels().len(), usize::from(cfg!(feature = "log")), "{}", lines.text());
}
