//! The memory of a key that has more to remember than its value.

use std::time::Duration;

use freshslot::{Attempt, BoxError, ManualClock, Policy};

use super::*;
use crate::allocator::usage;
use crate::table::{print_heading, print_row};

const KEYS: u64 = 10_000;
const EARLY: Duration = Duration::from_secs(60);

type Fetcher = fn(&Attempt<'_, u64>) -> Result<Fetched<u64>, BoxError>;

const GOOD: Fetcher = |_| Ok(Fetched::new(7, TTL));
const BAD: Fetcher = |_| Err("down".into());

/// For each round, reads every key and then lets `pause` pass.
fn bytes_for_each_key(rounds: &[Fetcher], pause: Duration) -> isize {
    let clock = ManualClock::new();
    let policy = Policy::new().refresh_early(EARLY).min_interval(Duration::from_secs(1));
    let (_cache, used) = usage(|| {
        let cache = Cache::new(KEYS).with_policy(policy).with_clock(clock.clone());
        for fetcher in rounds {
            (0..KEYS).for_each(|key| _ = cache.get(&key, fetcher));
            clock.advance(pause);
        }
        assert_eq!(cache.status(&0).fetches, rounds.len() as u64);
        cache
    });
    used.bytes / KEYS as isize
}

pub fn run() {
    // A value on a manual clock is larger, by the same in each row, so only differences are shown.
    let idle = bytes_for_each_key(&[GOOD], TTL);
    print_heading("a key that", &["more bytes than an idle one".into()]);
    for (name, rounds, pause) in [
        ("was refreshed after it expired", &[GOOD, GOOD][..], TTL),
        ("was refreshed early", &[GOOD, GOOD], TTL - EARLY / 2),
        ("has a value, and is failing", &[GOOD, BAD], TTL),
        ("has failed, and has recovered", &[BAD, GOOD], TTL),
    ] {
        print_row(name, [(bytes_for_each_key(rounds, pause) - idle).to_string()]);
    }
    print_heading("a key that", &["bytes in all".into()]);
    print_row("has no value, and is failing", [bytes_for_each_key(&[BAD], TTL).to_string()]);
}
