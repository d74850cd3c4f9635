//! A primary and a replica under three sentinels.

use freshslot::RedisStore;

use super::{Node, Tls};
use crate::layer::redis::poll;
use crate::layer::server::PASSWORD;
use crate::support::*;

pub struct Monitored {
    pub primary: Node,
    pub replica: Node,
    pub sentinels: Vec<Node>,
}

impl Monitored {
    /// The sentinels are slow to judge a server dead, so a busy machine causes no failover.
    pub fn start(tls: Tls<'_>) -> Self {
        let primary = Node::start(tls, String::new);
        let port = primary.public_port();
        let replica = Node::start(tls, || format!("--replicaof 127.0.0.1 {port}"));
        for node in [&primary, &replica] {
            node.grant("app", "On every server");
            node.grant("app", "Also on a primary under sentinels, and on its replicas");
        }
        let start = |_| {
            let sentinel = Node::start(tls, || {
                format!(
                    "--sentinel monitor Main 127.0.0.1 {port} 2 \
                     --sentinel auth-pass Main {PASSWORD} \
                     --sentinel known-replica Main 127.0.0.1 {} \
                     --sentinel down-after-milliseconds Main 3600000 \
                     --sentinel failover-timeout Main 3000 --sentinel",
                    replica.public_port()
                )
            });
            sentinel.grant("watcher", "On each sentinel that asks for a password");
            sentinel
        };
        let sentinels = (0..3).map(start).collect();
        Self { primary, replica, sentinels }
    }

    pub fn urls(&self) -> Vec<String> {
        self.sentinels.iter().map(|sentinel| sentinel.public_url("watcher")).collect()
    }

    pub fn service(&self) -> String {
        self.primary.url_for("app", "Main/3")
    }

    pub fn store(&self) -> RedisStore {
        RedisStore::sentinel(self.urls(), self.service()).unwrap().timeout(MINUTE)
    }

    /// Waits until the sentinels know each other, and have a replica to promote.
    pub fn await_readiness(&self) {
        poll(|| self.replica.run::<String>("INFO replication").contains("master_link_status:up"));
        for sentinel in &self.sentinels {
            poll(|| sentinel.run::<String>("INFO sentinel").contains("slaves=1,sentinels=3"));
        }
    }

    /// Waits until `sentinel` names the replica as the primary.
    pub fn await_failover(&self, sentinel: &Node) {
        poll(|| {
            let (_, port): (String, u16) = sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME Main");
            port == self.replica.public_port()
        });
    }
}
