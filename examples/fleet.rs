//! Several processes share one token through Redis, and count their fetches from the origin.
//! With no URL it starts a `redis-server` of its own on loopback.
//!
//! ```text
//! cargo run --example fleet --features redis,json -- [REDIS_URL]
//! ```

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{self, Child, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use freshslot::{BoxError, Fetched, Json, Layer, Policy, RedisStore, Slot};

const WORKERS: usize = 8;
const LIFETIME: Duration = Duration::from_secs(3);

static TOKEN: Slot<String> = Slot::new().with_policy(Policy::token());

/// One process of the fleet. It prints a line for each fetch that it makes from the origin.
fn work(url: &str, key: &str) -> Result<(), BoxError> {
    let layer = Layer::new(RedisStore::open(url)?, "freshslot-example", Json).grace(LIFETIME);
    let start = Instant::now();
    while start.elapsed() < LIFETIME {
        let token = TOKEN.get(|attempt| {
            layer.fetch(key, attempt, |_| {
                println!("process {} fetches a token", process::id());
                thread::sleep(Duration::from_millis(100));
                Ok(Fetched::new(format!("token of {}", process::id()), LIFETIME))
            })
        })?;
        assert!(token.starts_with("token"));
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn lead(url: &str) -> Result<(), BoxError> {
    RedisStore::open(url)?;
    let mut worker = Command::new(env::current_exe()?);
    worker.env("FLEET_URL", url).env("FLEET_KEY", process::id().to_string()).stdout(Stdio::piped());
    let workers = (0..WORKERS).map(|_| worker.spawn()).collect::<Result<Vec<_>, _>>()?;
    let mut fetches = 0;
    for worker in workers {
        let output = worker.wait_with_output()?;
        if !output.status.success() {
            return Err(format!("a worker ended with {}", output.status).into());
        }
        fetches += output.stdout.lines().count();
        print!("{}", String::from_utf8_lossy(&output.stdout));
    }
    println!(
        "{WORKERS} processes used {LIFETIME:?} tokens for {LIFETIME:?}: {fetches} origin fetches"
    );
    Ok(())
}

struct OwnRedis(Child);

impl OwnRedis {
    fn start() -> Result<(Self, String), BoxError> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string();
        let started = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
            .args(["--dbfilename", "freshslot-example.rdb"])
            .stdout(Stdio::piped())
            .spawn();
        let mut redis = Self(started.map_err(|cause| {
            format!(
                "could not start redis-server: {cause}\nInstall it (`apt install redis-server`, or \
                 `brew install redis`), or give the URL of a running one."
            )
        })?);
        let log = BufReader::new(redis.0.stdout.as_mut().ok_or("no log")?);
        if !log.lines().map_while(Result::ok).any(|line| line.contains("Ready to accept")) {
            return Err(format!("redis-server did not start on port {port}").into());
        }
        Ok((redis, format!("redis://127.0.0.1:{port}")))
    }
}

impl Drop for OwnRedis {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A layer reports a store that does not work only through `log`.
struct Stderr;

impl log::Log for Stderr {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        // In one write, so that the workers' lines do not mix.
        let line = format!("{}: {}\n", record.level(), record.args());
        eprint!("{line}");
    }

    fn flush(&self) {}
}

fn main() -> ExitCode {
    _ = log::set_logger(&Stderr).map(|()| log::set_max_level(log::LevelFilter::Info));
    let result = match (env::var("FLEET_URL"), env::var("FLEET_KEY"), env::args().nth(1)) {
        (Ok(url), Ok(key), _) => work(&url, &key),
        (_, _, Some(url)) => lead(&url),
        _ => OwnRedis::start().and_then(|(_redis, url)| lead(&url)),
    };
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}
