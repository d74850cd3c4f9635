//! The fleet's processes, each of which is this program run again, and the orders that they take.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{self, ChildStdout, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use freshslot::{Attempt, Cache, Fetched, Json, Layer, ManualClock, Policy, RedisStore};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use crate::KEYS;
use crate::server::Process;

pub const URL_VARIABLE: &str = "FRESHSLOT_SCALE_WORKER";
const LIFETIME: Duration = Duration::from_secs(3600);
const ORIGIN_DELAY: Duration = Duration::from_millis(2);

pub struct Fleet(Vec<(Process, BufReader<ChildStdout>)>);

impl Fleet {
    pub fn start(processes: usize, url: &str) -> Self {
        let spawn = |_| {
            let mut command = Command::new(env::current_exe().unwrap());
            command.env(URL_VARIABLE, url).stdin(Stdio::piped()).stdout(Stdio::piped());
            let mut process = Process(command.spawn().unwrap());
            let answers = BufReader::new(process.0.stdout.take().unwrap());
            (process, answers)
        };
        Self((0..processes).map(spawn).collect())
    }

    /// Ends a lifetime, and has every process read every key. Gives the key of each fetch, sorted.
    pub fn read_all(&mut self) -> Vec<usize> {
        self.order("all")
    }

    /// Has every process ask for one new key that takes this long to fetch. Counts the fetches.
    pub fn wait_for_one(&mut self, seconds: u64) -> usize {
        self.order(&seconds.to_string()).len()
    }

    fn order(&mut self, order: &str) -> Vec<usize> {
        for (process, _) in &mut self.0 {
            writeln!(process.0.stdin.as_mut().unwrap(), "{order}").unwrap();
        }
        let mut fetched = Vec::new();
        for (_, answers) in &mut self.0 {
            let line = answers.lines().next().expect("no call fails").unwrap();
            fetched.extend(line.split_whitespace().map(|key| key.parse::<usize>().unwrap()));
        }
        fetched.sort_unstable();
        fetched
    }
}

/// Answers each order with a line of the keys that it fetched from the origin.
pub fn run(url: &str) {
    // So many processes on one machine wait for a core longer than the default timeout.
    let store = RedisStore::open(url).unwrap().timeout(Duration::from_secs(10));
    let layer: Layer<String> = Layer::new(store, "scale", Json).lease(Duration::from_secs(30));
    let clock = ManualClock::new();
    let cache = Cache::new(2 * KEYS as u64).with_policy(Policy::token()).with_clock(clock.clone());
    let mut random = SmallRng::seed_from_u64(process::id().into());

    for order in io::stdin().lines().map(Result::unwrap) {
        let (mut keys, delay) = match order.parse::<usize>() {
            Ok(seconds) => (vec![KEYS + seconds], Duration::from_secs(seconds as u64)),
            Err(_) => {
                clock.advance(LIFETIME);
                ((0..KEYS).collect(), ORIGIN_DELAY)
            }
        };
        keys.shuffle(&mut random);
        for key in keys {
            let origin = |_: &Attempt<'_, String>| {
                print!("{key} ");
                thread::sleep(delay);
                Ok(Fetched::new("x".repeat(1000), LIFETIME))
            };
            cache.get(&key, |attempt| layer.fetch(key.to_string(), attempt, origin)).unwrap();
        }
        println!();
    }
}
