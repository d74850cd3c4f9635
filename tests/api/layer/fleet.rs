//! Real processes, a real Redis, and real faults.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{self, Child, ChildStdout, Stdio};
use std::{env, thread};

use freshslot::{Fetched, ManualClock, Policy, RedisStore, Slot};

use super::layer;
use super::server::{self, PASSWORD, Server};
use crate::support::*;

/// The origin is a file that gains a byte with each fetch, and its length is the value.
struct Fleet {
    server: Server,
    origin: PathBuf,
    workers: Vec<(Child, BufReader<ChildStdout>)>,
    rounds: u32,
}

/// Runs `test` on a fleet of eight. Each worker is this very test, run again.
fn with_fleet(test: impl FnOnce(&mut Fleet)) {
    if let (Ok(url), Some(origin)) = (env::var("FLEET_URL"), env::var_os("FLEET_ORIGIN")) {
        work(&url, origin.into());
    }
    let server = Server::start(&[]);
    let origin = server.directory.join("origin");
    File::create(&origin).unwrap();
    let spawn = |_| {
        let mut command = this_test_again(&test);
        command.env("FLEET_URL", server.url()).env("FLEET_ORIGIN", &origin);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        (child, answers)
    };
    let workers = (0..8).map(spawn).collect();
    test(&mut Fleet { server, origin, workers, rounds: 0 });
}

/// Answers each line of the form `<order> <key>` with that key's value.
fn work(url: &str, origin: PathBuf) -> ! {
    let layer = layer(&RedisStore::open(url).unwrap().timeout(SECOND)).lease(3 * SECOND);
    let (clock, mut slots) = (ManualClock::new(), HashMap::new());
    for line in std::io::stdin().lines().map(Result::unwrap) {
        let (order, key) = line.split_once(' ').unwrap();
        let new = || {
            Slot::new().with_policy(Policy::token().min_interval(ZERO)).with_clock(clock.clone())
        };
        let slot: &Slot<u32> = slots.entry(key.to_owned()).or_insert_with(new);
        match order {
            "age" => clock.advance(HOUR - 2 * MINUTE),
            "401" => assert!(slot.reject(&slot.peek().unwrap())),
            _ => {}
        }
        let value = slot.get(|attempt| {
            layer.fetch(key, attempt, |_| {
                File::options().append(true).open(&origin)?.write_all(b".")?;
                // A slow origin gives the others time to pile up behind the lease.
                thread::sleep(if order == "hang" { MINUTE } else { SECOND / 20 });
                Ok(Fetched::new(fs::metadata(&origin)?.len() as u32, HOUR))
            })
        });
        println!("answer {}", *value.unwrap());
    }
    process::exit(0)
}

impl Fleet {
    fn fetches(&self) -> u64 {
        fs::metadata(&self.origin).unwrap().len()
    }

    /// Gives all workers the order before it reads any answer. A failed call ends its worker.
    fn order(&mut self, order: &str) -> Vec<u32> {
        for (worker, _) in &mut self.workers {
            writeln!(worker.stdin.as_mut().unwrap(), "{order}").unwrap();
        }
        let answer = |(_, answers): &mut (_, BufReader<_>)| {
            let mut lines = answers.lines().map(Result::unwrap);
            lines
                .find_map(|line| line.split_once("answer ")?.1.parse().ok())
                .expect("no call fails")
        };
        self.workers.iter_mut().map(answer).collect()
    }

    /// How many fetches it costs for all to read a new key.
    fn cost_of_a_cold_start(&mut self) -> u64 {
        let before = self.fetches();
        self.rounds += 1;
        self.order(&format!("get cold-{}", self.rounds));
        self.fetches() - before
    }

    fn rides_out(&mut self, fault: impl FnOnce(&mut Server), repair: impl FnOnce(&mut Server)) {
        assert_eq!(self.cost_of_a_cold_start(), 1);
        fault(&mut self.server);
        assert_eq!([(); 2].map(|()| self.cost_of_a_cold_start()), [8, 8]);
        repair(&mut self.server);
        eventually(|| self.cost_of_a_cold_start() == 1);
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for (worker, _) in &mut self.workers {
            _ = worker.kill();
            _ = worker.wait();
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_cold_start_each_refresh_and_a_401_cost_one_fetch_each() {
    with_fleet(|fleet| {
        assert_eq!(fleet.order("get token"), [1; 8]);
        for refreshed in 2..5 {
            fleet.order("age token");
            eventually(|| fleet.order("get token") == [refreshed; 8]);
        }
        assert_eq!((fleet.order("401 token"), fleet.fetches()), (vec![5; 8], 5));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_killed_holders_lease_is_taken_over() {
    with_fleet(|fleet| {
        let (mut holder, _answers) = fleet.workers.pop().unwrap();
        writeln!(holder.stdin.as_mut().unwrap(), "hang token").unwrap();
        eventually(|| fleet.fetches() == 1);
        holder.kill().unwrap();
        holder.wait().unwrap();
        assert_eq!((fleet.order("get token"), fleet.fetches()), (vec![2; 7], 2));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_killed_and_comes_back() {
    with_fleet(|fleet| fleet.rides_out(Server::kill, Server::restart));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_restarts_empty_between_calls() {
    with_fleet(|fleet| {
        assert_eq!(fleet.order("get token"), [1; 8]);
        fleet.server.restart();
        assert_eq!((fleet.order("get token"), fleet.order("401 token")), (vec![1; 8], vec![2; 8]));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_stopped() {
    with_fleet(|fleet| fleet.rides_out(|r| r.signal(libc::SIGSTOP), |r| r.signal(libc::SIGCONT)));
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_out_of_memory() {
    with_fleet(|fleet| {
        fleet.rides_out(|r| r.run("CONFIG SET maxmemory 1"), |r| r.run("CONFIG SET maxmemory 0"));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_read_only() {
    with_fleet(|fleet| {
        let primary = TcpListener::bind("127.0.0.1:0").unwrap();
        let follow = format!("REPLICAOF 127.0.0.1 {}", primary.local_addr().unwrap().port());
        fleet.rides_out(|r| r.run(&follow), |r| r.run("REPLICAOF NO ONE"));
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
        fleet.rides_out(fault, repair);
    });
}
