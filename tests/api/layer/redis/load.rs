//! Real processes that refresh the same keys without a pause, while a test breaks their store.

use std::io::{BufRead, BufReader, Write};
use std::process::{self, Child, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};
use std::time::Instant;
use std::{env, io};

use freshslot::{Fetched, Policy, RedisStore, Slot};

use crate::layer::layer;
use crate::support::*;

pub const PROCESSES: u32 = 4;
pub const KEYS: [&str; 12] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"];

/// How often the origin was asked for each key, while every process refreshed each key once.
pub type Round = [u32; KEYS.len()];
pub const SHARED: Round = [1; KEYS.len()];

pub struct Load {
    /// A round starts only when the one before it has been taken.
    rounds: Receiver<Round>,
    /// Declared last: its thread ends when `rounds` is gone.
    _driver: Driver,
}

struct Driver(Option<JoinHandle<()>>);

struct Worker(Child, BufReader<ChildStdout>);

/// In a worker, which is the test run again, this opens the store from its words and never returns.
pub fn become_worker(open: impl FnOnce(Vec<&str>) -> RedisStore) -> impl Fn() -> Command {
    if let Ok(words) = env::var("LOAD_STORE") {
        work(&open(words.split(' ').collect()).timeout(10 * SECOND));
    }
    move || this_test_again(&open)
}

/// For each line, which is the origin's version, it rejects what it holds and reads again.
fn work(store: &RedisStore) -> ! {
    let layer = layer(store).lease(10 * SECOND);
    let slots = KEYS.map(|_| Slot::new().with_policy(Policy::token().min_interval(ZERO)));
    for line in io::stdin().lines() {
        let version: u32 = line.unwrap().parse().unwrap();
        for (key, slot) in KEYS.iter().zip(&slots) {
            let held = slot.peek().inspect(|held| assert!(slot.reject(held)));
            let mut fetches = 0;
            let value = slot.get(|attempt| {
                layer.fetch(key, attempt, |_| {
                    fetches += 1;
                    // A slow origin gives the others time to pile up behind the lease.
                    thread::sleep(SECOND / 500);
                    Ok(Fetched::new(version, HOUR))
                })
            });
            let value = value.expect("no call fails");
            assert!(held.is_none_or(|held| *held <= *value), "`{key}` went back");
            println!("fetches {fetches}");
        }
    }
    process::exit(0)
}

impl Load {
    pub fn start(worker: impl Fn() -> Command, words: &[String]) -> Self {
        let spawn = |_| {
            let mut command = worker();
            command.env("LOAD_STORE", words.join(" ")).stdin(Stdio::piped()).stdout(Stdio::piped());
            let mut child = command.spawn().unwrap();
            let answers = BufReader::new(child.stdout.take().unwrap());
            Worker(child, answers)
        };
        let mut workers: Vec<_> = (0..PROCESSES).map(spawn).collect();
        let (sender, rounds) = mpsc::sync_channel(0);
        let driver = thread::spawn(move || {
            for version in 1.. {
                if sender.send(round(&mut workers, version)).is_err() {
                    return;
                }
            }
        });
        Self { rounds, _driver: Driver(Some(driver)) }
    }

    /// Waits for the round in progress. The next has begun when this returns.
    pub fn round(&self) -> Round {
        self.rounds.recv().expect("no worker fails")
    }

    /// Runs `fault` beside one round after another, and gives each round that it overlapped.
    pub fn during(&self, fault: impl FnOnce() + Send) -> Vec<Round> {
        thread::scope(|scope| {
            let fault = scope.spawn(fault);
            let mut rounds = Vec::new();
            while !fault.is_finished() {
                rounds.push(self.round());
            }
            rounds.push(self.round());
            rounds
        })
    }

    /// Gives the rounds until three in a row have cost one fetch for each key.
    pub fn until_shared(&self) -> Vec<Round> {
        let (mut rounds, start) = (Vec::new(), Instant::now());
        while !rounds.ends_with(&[SHARED; 3]) {
            assert!(start.elapsed() < MINUTE, "sharing never resumed: {:?}", rounds.last());
            rounds.push(self.round());
        }
        rounds
    }
}

fn round(workers: &mut [Worker], version: u32) -> Round {
    for Worker(child, _) in &mut *workers {
        writeln!(child.stdin.as_mut().unwrap(), "{version}").unwrap();
    }
    let mut round = [0; KEYS.len()];
    for Worker(_, answers) in workers {
        let lines = answers.lines().map(Result::unwrap);
        let mut counts =
            lines.filter_map(|line| line.split_once("fetches ")?.1.parse::<u32>().ok());
        round.iter_mut().for_each(|sum| *sum += counts.next().expect("the worker goes on"));
    }
    round
}

impl Drop for Driver {
    fn drop(&mut self) {
        _ = self.0.take().map(JoinHandle::join);
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
