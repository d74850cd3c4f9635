//! A fleet on one Redis server.

use std::net::TcpListener;

use freshslot::RedisStore;

use super::{Fleet, work_if_worker};
use crate::layer::layer;
use crate::layer::server::{self, PASSWORD, Server};
use crate::support::*;

fn with_fleet(test: impl FnOnce(&mut Fleet<Server>)) {
    work_if_worker(|url| layer(&RedisStore::open(url).unwrap().timeout(SECOND)));
    let server = Server::start(&[]);
    let mut fleet = Fleet::start(&test, &server.url(), server.directory.join("origin"), server);
    test(&mut fleet);
}

impl Fleet<Server> {
    fn recovers_from(&mut self, fault: impl FnOnce(&mut Server), repair: impl FnOnce(&mut Server)) {
        assert_eq!(self.cost_of_a_cold_start(), 1);
        fault(&mut self.backend);
        assert_eq!([(); 2].map(|()| self.cost_of_a_cold_start()), [8, 8]);
        repair(&mut self.backend);
        eventually(|| self.cost_of_a_cold_start() == 1);
    }
}

on_a_fleet!(with_fleet, #[ignore = "needs redis-server"]);

#[test]
#[ignore = "needs redis-server"]
fn redis_is_killed_and_comes_back() {
    with_fleet(|fleet| fleet.recovers_from(Server::kill, Server::restart));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_restarts_empty_between_calls() {
    with_fleet(|fleet| {
        assert_eq!(fleet.run_on_all("get token"), [1; 8]);
        fleet.backend.restart();
        assert_eq!(
            (fleet.run_on_all("get token"), fleet.run_on_all("401 token")),
            (vec![1; 8], vec![2; 8])
        );
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_stopped() {
    with_fleet(|fleet| {
        fleet.recovers_from(|r| r.signal(libc::SIGSTOP), |r| r.signal(libc::SIGCONT))
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_out_of_memory() {
    with_fleet(|fleet| {
        fleet.recovers_from(
            |r| r.run("CONFIG SET maxmemory 1"),
            |r| r.run("CONFIG SET maxmemory 0"),
        );
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_read_only() {
    with_fleet(|fleet| {
        let primary = TcpListener::bind("127.0.0.1:0").unwrap();
        let follow = format!("REPLICAOF 127.0.0.1 {}", primary.local_addr().unwrap().port());
        fleet.recovers_from(|r| r.run(&follow), |r| r.run("REPLICAOF NO ONE"));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_password_is_wrong() {
    with_fleet(|fleet| {
        let fault = |r: &mut Server| {
            let mut admin = r.connect();
            server::run::<()>(&mut admin, "CONFIG SET requirepass changed");
            server::run(&mut admin, "CLIENT KILL TYPE normal")
        };
        let repair = |r: &mut Server| {
            let url = r.url().replace(PASSWORD, "changed");
            let mut admin = redis::Client::open(url).unwrap().get_connection().unwrap();
            server::run(&mut admin, &format!("CONFIG SET requirepass {PASSWORD}"))
        };
        fleet.recovers_from(fault, repair);
    });
}
