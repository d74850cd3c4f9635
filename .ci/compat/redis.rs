//! A release and today's source as two processes of one fleet, on a real Redis server.
//!
//! `.ci/released` builds this with the release as the crate `released`.

#![cfg(all(feature = "json", feature = "redis"))]

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Barrier, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

/// Takes the previous value, and gives the new one with its TTL.
type Fetcher<'a> = &'a dyn Fn(Option<&str>) -> (&'static str, Duration);
/// A value, and the time that it has left.
type Read = (String, Option<Duration>);
/// Reads a key through an empty slot with this wait timeout, as a new process would.
type Version = fn(&Server, &[u8], Duration, Fetcher<'_>) -> Result<Read, String>;

macro_rules! version {
    ($krate:ident) => {
        |server, key, timeout, fetcher| {
            use $krate::{Fetched, Json, Layer, Policy, RedisStore, Slot, Snapshot};

            let store = RedisStore::open(&server.url).unwrap().timeout(MINUTE);
            let layer: Layer<String> = Layer::new(store, b"name:{space}\xff", Json).lease(HOUR);
            let slot = Slot::new().with_policy(Policy::new().wait_timeout(timeout));
            let read = slot.get(|attempt| {
                layer.fetch(key, attempt, |attempt| {
                    let (value, ttl) = fetcher(attempt.previous().map(String::as_str));
                    Ok(Fetched::new(value.to_owned(), ttl))
                })
            });
            read.map(|value| (String::clone(&value), Snapshot::remaining(&value)))
                .map_err(|error| error.to_string())
        }
    };
}

const RELEASED: Version = version!(released);
const TODAY: Version = version!(freshslot);

fn in_both_directions(test: impl Fn(&Server, Version, Version)) {
    test(&Server::start(), RELEASED, TODAY);
    test(&Server::start(), TODAY, RELEASED);
}

#[test]
fn each_reads_the_records_of_the_other() {
    in_both_directions(|server, writer, reader| {
        for (key, ttl) in [(&b"hour"[..], HOUR), (b"", HOUR), (b"\0}:forever", Duration::MAX)] {
            writer(server, key, MINUTE, &|_| ("written", ttl)).unwrap();
            let (value, left) = reader(server, key, MINUTE, &|_| ("fetched again", ttl)).unwrap();
            assert_eq!(value, "written");
            match ttl {
                HOUR => assert!((HOUR - MINUTE..=HOUR).contains(&left.unwrap()), "{left:?}"),
                _ => assert_eq!(left, None),
            }
        }
    });
}

#[test]
fn each_replaces_an_expired_record_of_the_other() {
    in_both_directions(|server, first, second| {
        first(server, b"key", MINUTE, &|_| ("expired", Duration::ZERO)).unwrap();
        let replace: Fetcher<'_> = &|previous| {
            assert_eq!(previous, Some("expired"));
            ("new", HOUR)
        };
        assert_eq!(second(server, b"key", MINUTE, replace).unwrap().0, "new");
        assert_eq!(first(server, b"key", MINUTE, &|_| ("fetched again", HOUR)).unwrap().0, "new");
    });
}

#[test]
fn each_respects_the_lease_of_the_other() {
    in_both_directions(|server, holder, other| {
        thread::scope(|scope| {
            let (started, has_started) = mpsc::channel();
            let (finish, may_finish) = mpsc::channel::<()>();
            scope.spawn(move || {
                holder(server, b"key", MINUTE, &|_| {
                    started.send(()).unwrap();
                    _ = may_finish.recv();
                    ("the holder's", HOUR)
                })
            });
            has_started.recv().unwrap();
            let read = |timeout| other(server, b"key", timeout, &|_| ("the other's", HOUR));
            read(Duration::from_millis(300)).expect_err("it waits for the holder, and times out");
            drop(finish);
            assert_eq!(read(MINUTE).unwrap().0, "the holder's");
        });
    });
}

#[test]
fn a_mixed_fleet_makes_one_fetch() {
    let (server, fleet) = (Server::start(), [RELEASED, TODAY].repeat(4));
    for key in 0..5 {
        let (fetches, start) = (AtomicU32::new(0), Barrier::new(fleet.len()));
        let process = |version: Version| {
            start.wait();
            let read = version(&server, &[key], MINUTE, &|_| {
                fetches.fetch_add(1, SeqCst);
                thread::sleep(Duration::from_millis(20));
                ("shared", HOUR)
            });
            assert_eq!(read.unwrap().0, "shared");
        };
        thread::scope(|scope| {
            for &version in &fleet {
                scope.spawn(move || process(version));
            }
        });
        assert_eq!(fetches.into_inner(), 1);
    }
}

/// A server of the test's own, on a free loopback port.
struct Server {
    url: String,
    log: PathBuf,
    child: Child,
}

impl Server {
    fn start() -> Self {
        (0..5).find_map(|_| Self::try_start()).expect("redis-server starts")
    }

    /// `None` if another process took the port first.
    fn try_start() -> Option<Self> {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let name = format!("redis-{}-{port}.log", std::process::id());
        let child = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .args(["--logfile", &name])
            .current_dir(env!("CARGO_TARGET_TMPDIR"))
            .stdout(Stdio::null())
            .spawn()
            .expect("redis-server is installed");
        let log = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
        let mut server = Self { url: format!("redis://127.0.0.1:{port}"), log, child };
        let start = Instant::now();
        while start.elapsed() < MINUTE && server.child.try_wait().unwrap().is_none() {
            if fs::read_to_string(&server.log).is_ok_and(|log| log.contains("Ready to accept")) {
                return Some(server);
            }
            thread::sleep(Duration::from_millis(5));
        }
        None
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        _ = fs::remove_file(&self.log);
    }
}
