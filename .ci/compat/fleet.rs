//! A release and today's source as two processes of one fleet, on a real Redis server and in one
//! directory. The two libraries share no state, so they meet only in the store.
//!
//! `.ci/released` builds this with the release as the crate `released`, and with the release's
//! features. `file` came with pauses, `set` and `invalidate`, so here it stands for all four.
//! With a release that has `Layer::rotating`, every test runs both without it and with it.

#![cfg(all(feature = "json", feature = "redis"))]
#![allow(unexpected_cfgs, dead_code, reason = "early releases lack `file` or `rotating`")]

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
const NAMESPACE: &[u8] = b"name:{space}\xff";
const KEY: &[u8] = b"key";

/// Takes the previous value, and gives the new one with its TTL.
type Fetcher<'a> = &'a dyn Fn(Option<&str>) -> (&'static str, Duration);
/// A value, and the time that it has left.
type Read = (String, Option<Duration>);

/// One version of the library. Each call opens the store and has an empty slot, as a new process
/// would.
trait Version: Sync {
    fn read(
        &self,
        store: &Store,
        key: &[u8],
        wait: Duration,
        fetcher: Fetcher<'_>,
    ) -> Result<Read, String>;

    /// Reads [`KEY`]. A fetch gives `value` for an hour.
    fn read_or(&self, store: &Store, value: &'static str) -> Result<String, String> {
        self.read(store, KEY, MINUTE, &|_| (value, HOUR)).map(|(value, _)| value)
    }
}

/// What every version after the first release can do to [`KEY`].
trait LaterVersion: Version {
    /// Fails a fetch, which pauses the fleet. Gives the failures before it, if the origin was asked.
    fn fail(&self, store: &Store, pause: Duration) -> Option<u32>;
    fn set(&self, store: &Store, value: &str);
    fn invalidate(&self, store: &Store);
    /// A process that keeps its slot, and rechecks the store at each read. A fetch gives the
    /// argument.
    fn rechecking(&self, store: &Store) -> Box<dyn Fn(&str) -> String>;
}

macro_rules! version {
    ($module:ident, $krate:ident, is_later: $is_later:meta, can_rotate: $can_rotate:meta) => {
        mod $module {
            use ::$krate::{Fetched, Json, Layer, Policy, RedisStore, Slot, Snapshot};

            use super::*;

            pub struct Library;

            fn layer(store: &Store) -> Layer<String> {
                let layer = match &store.place {
                    Place::Redis(server) => {
                        let store = RedisStore::open(&server.url).unwrap().timeout(MINUTE);
                        Layer::new(store, NAMESPACE, Json)
                    }
                    #[cfg(feature = "file")]
                    Place::Files(directory) => {
                        let store = ::$krate::FileStore::open(&directory.0).unwrap();
                        Layer::new(store, NAMESPACE, Json)
                    }
                };
                #[cfg($is_later)]
                let layer = layer.share_pauses();
                #[cfg($can_rotate)]
                let layer = if store.is_rotating { layer.rotating() } else { layer };
                layer.lease(store.lease)
            }

            impl Version for Library {
                fn read(
                    &self,
                    store: &Store,
                    key: &[u8],
                    wait: Duration,
                    fetcher: Fetcher<'_>,
                ) -> Result<Read, String> {
                    let slot = Slot::new().with_policy(Policy::new().wait_timeout(wait));
                    let read = slot.get(|attempt| {
                        layer(store).fetch(key, attempt, |attempt| {
                            let (value, ttl) = fetcher(attempt.previous().map(String::as_str));
                            Ok(Fetched::new(value.to_owned(), ttl))
                        })
                    });
                    read.map(|value| (String::clone(&value), Snapshot::remaining(&value)))
                        .map_err(|error| format!("{error}: {error:?}"))
                }
            }

            #[cfg($is_later)]
            impl LaterVersion for Library {
                fn fail(&self, store: &Store, pause: Duration) -> Option<u32> {
                    let mut failures = None;
                    let policy = Policy::new().backoff(::$krate::Backoff::fixed(pause));
                    let read = Slot::new().with_policy(policy).get(|attempt| {
                        layer(store).fetch(KEY, attempt, |attempt| {
                            failures = Some(attempt.failures());
                            Err("the origin is down".into())
                        })
                    });
                    read.expect_err("there is no record to serve");
                    failures
                }

                fn set(&self, store: &Store, value: &str) {
                    layer(store).set(KEY, Fetched::new(value.to_owned(), HOUR)).unwrap();
                }

                fn invalidate(&self, store: &Store) {
                    layer(store).invalidate(KEY).unwrap();
                }

                fn rechecking(&self, store: &Store) -> Box<dyn Fn(&str) -> String> {
                    let (layer, slot) = (layer(store).recheck_every(Duration::ZERO), Slot::new());
                    Box::new(move |value| {
                        let fetched = Fetched::new(value.to_owned(), HOUR);
                        let read = slot.get(|attempt| layer.fetch(KEY, attempt, |_| Ok(fetched)));
                        String::clone(&read.unwrap())
                    })
                }
            }
        }
    };
}

version!(old, released, is_later: feature = "file", can_rotate: feature = "rotating");
version!(new, freshslot, is_later: all(), can_rotate: all());

fn on_each_place(is_rotating: bool, test: impl Fn(&Store)) {
    test(&Store { place: Place::Redis(Server::start()), is_rotating, lease: HOUR });
    #[cfg(feature = "file")]
    test(&Store { place: Place::Files(Directory::new()), is_rotating, lease: HOUR });
}

fn on_each_store(test: impl Fn(&Store)) {
    on_each_place(false, &test);
    #[cfg(feature = "rotating")]
    on_each_place(true, &test);
}

fn in_both_directions(test: impl Fn(&Store, &dyn Version, &dyn Version)) {
    on_each_store(|store| test(store, &old::Library, &new::Library));
    on_each_store(|store| test(store, &new::Library, &old::Library));
}

/// Runs `meanwhile` while `holder` has the lease on [`KEY`]. Then its fetch gives "the holder's".
fn during_a_fetch(store: &Store, holder: &dyn Version, meanwhile: impl FnOnce()) {
    thread::scope(|scope| {
        let (started, has_started) = mpsc::channel();
        let (_finish, may_finish) = mpsc::channel::<()>();
        scope.spawn(move || {
            holder.read(store, KEY, MINUTE, &|_| {
                started.send(()).unwrap();
                _ = may_finish.recv();
                ("the holder's", HOUR)
            })
        });
        has_started.recv().unwrap();
        meanwhile();
    });
}

#[test]
fn each_reads_the_records_of_the_other() {
    in_both_directions(|store, writer, reader| {
        for (key, ttl) in [(&b"hour"[..], HOUR), (b"", HOUR), (b"\0}:forever", Duration::MAX)] {
            writer.read(store, key, MINUTE, &|_| ("written", ttl)).unwrap();
            let (value, left) =
                reader.read(store, key, MINUTE, &|_| ("fetched again", ttl)).unwrap();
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
    in_both_directions(|store, first, second| {
        first.read(store, KEY, MINUTE, &|_| ("expired", Duration::ZERO)).unwrap();
        let replace: Fetcher<'_> = &|previous| {
            assert_eq!(previous, Some("expired"));
            ("new", HOUR)
        };
        assert_eq!(second.read(store, KEY, MINUTE, replace).unwrap().0, "new");
        assert_eq!(first.read_or(store, "fetched again").unwrap(), "new");
    });
}

#[test]
fn each_respects_the_lease_of_the_other() {
    in_both_directions(|store, holder, other| {
        during_a_fetch(store, holder, || {
            let wait = Duration::from_millis(300);
            let read = other.read(store, KEY, wait, &|_| ("the other's", HOUR));
            read.expect_err("it waits for the holder, and times out");
        });
        assert_eq!(other.read_or(store, "the other's").unwrap(), "the holder's");
    });
}

#[test]
fn a_mixed_fleet_makes_one_fetch() {
    let fleet = [&old::Library as &dyn Version, &new::Library].repeat(4);
    on_each_store(|store| {
        for key in 0..5 {
            let (fetches, start) = (AtomicU32::new(0), Barrier::new(fleet.len()));
            let process = |version: &dyn Version| {
                start.wait();
                let read = version.read(store, &[key], MINUTE, &|_| {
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
    });
}

#[cfg(not(feature = "file"))]
mod first_release {
    use super::*;

    #[test]
    fn it_heeds_no_pause_and_its_record_is_served_in_one() {
        on_each_store(|store| {
            assert_eq!(new::Library.fail(store, HOUR), Some(0));
            assert_eq!(old::Library.read_or(store, "old").unwrap(), "old");
            assert_eq!(new::Library.read_or(store, "new").unwrap(), "old");
        });
    }

    #[test]
    fn it_takes_a_set_value_and_finds_an_invalidated_one_absent() {
        on_each_store(|store| {
            new::Library.set(store, "set");
            assert_eq!(old::Library.read_or(store, "old").unwrap(), "set");
            new::Library.invalidate(store);
            assert_eq!(old::Library.read_or(store, "old").unwrap(), "old");
            assert_eq!(new::Library.read_or(store, "new").unwrap(), "old");
        });
    }

    #[test]
    fn what_it_stores_from_before_an_invalidation_is_refused() {
        on_each_store(|store| {
            during_a_fetch(store, &old::Library, || new::Library.invalidate(store));
            assert_eq!(new::Library.read_or(store, "new").unwrap(), "new");
        });
    }
}

#[cfg(feature = "file")]
mod later_releases {
    use super::*;

    fn in_both_directions(test: impl Fn(&Store, &dyn LaterVersion, &dyn LaterVersion)) {
        on_each_store(|store| test(store, &old::Library, &new::Library));
        on_each_store(|store| test(store, &new::Library, &old::Library));
    }

    #[test]
    fn each_heeds_the_pause_of_the_other_until_a_value_is_set() {
        in_both_directions(|store, first, second| {
            assert_eq!(first.fail(store, HOUR), Some(0));
            assert_eq!(second.fail(store, HOUR), None, "the origin is not asked");
            second.set(store, "set");
            second.invalidate(store);
            assert_eq!(first.read_or(store, "after the pause").unwrap(), "after the pause");
        });
    }

    #[test]
    fn each_goes_on_with_the_other_s_count_of_failures() {
        in_both_directions(|store, first, second| {
            assert_eq!(first.fail(store, Duration::ZERO), Some(0));
            assert_eq!(second.fail(store, Duration::ZERO), Some(1));
        });
    }

    #[test]
    fn a_recheck_finds_what_the_other_has_set_or_invalidated() {
        in_both_directions(|store, holder, other| {
            let read = holder.rechecking(store);
            assert_eq!([read("first"), read("not fetched")], ["first", "first"]);
            other.set(store, "set");
            assert_eq!(read("not fetched"), "set");
            other.invalidate(store);
            assert_eq!(read("fetched again"), "fetched again");
            assert_eq!(other.read_or(store, "not fetched").unwrap(), "fetched again");
        });
    }

    #[test]
    fn a_fetch_from_before_the_other_s_invalidation_is_not_stored() {
        in_both_directions(|store, holder, other| {
            during_a_fetch(store, holder, || other.invalidate(store));
            let refetch: Fetcher<'_> = &|previous| {
                assert_eq!(previous, None);
                ("later", HOUR)
            };
            assert_eq!(holder.read(store, KEY, MINUTE, refetch).unwrap().0, "later");
        });
    }

    #[test]
    fn a_fetch_from_before_the_other_s_set_does_not_overwrite_it() {
        in_both_directions(|store, holder, other| {
            during_a_fetch(store, holder, || other.set(store, "set"));
            assert_eq!(holder.read_or(store, "not fetched").unwrap(), "set");
        });
    }
}

#[cfg(feature = "rotating")]
mod logins {
    use super::*;

    const VERSIONS: [&dyn LaterVersion; 2] = [&old::Library, &new::Library];

    /// Every token has expired as it arrives, so each read that gets the lease spends one.
    #[test]
    fn a_mixed_fleet_spends_each_token_once() {
        on_each_place(true, |store| {
            old::Library.read(store, KEY, MINUTE, &|_| ("0", Duration::ZERO)).unwrap();
            let valid = AtomicU32::new(0);
            let spend: &(dyn Fn(Option<&str>) -> (&'static str, Duration) + Sync) = &|previous| {
                let token = valid.fetch_add(1, SeqCst);
                assert_eq!(previous, Some(token.to_string().as_str()));
                ((token + 1).to_string().leak(), Duration::ZERO)
            };
            let refresh = |version: &dyn LaterVersion| {
                version.read(store, KEY, MINUTE, spend).unwrap();
            };
            VERSIONS.repeat(2).into_iter().for_each(refresh);
            assert_eq!(valid.load(SeqCst), 4, "each took its turn with the other's token");
            thread::scope(|scope| {
                for version in VERSIONS.repeat(3) {
                    scope.spawn(move || (0..5).for_each(|_| refresh(version)));
                }
            });
            assert!(valid.load(SeqCst) > 4);
        });
    }

    #[test]
    fn on_files_the_other_s_lease_lasts_for_as_long_as_its_holder() {
        for [holder, other] in [VERSIONS, [VERSIONS[1], VERSIONS[0]]] {
            let (place, lease) = (Place::Files(Directory::new()), Duration::from_millis(50));
            let store = &Store { place, is_rotating: true, lease };
            during_a_fetch(store, holder, || {
                let read = other.read(store, KEY, 10 * lease, &|_| ("the other's", HOUR));
                read.expect_err("it waits for the holder, and times out");
            });
            assert_eq!(other.read_or(store, "the other's").unwrap(), "the holder's");
        }
    }
}

/// Where the versions meet, and the settings of their layers.
struct Store {
    place: Place,
    is_rotating: bool,
    lease: Duration,
}

enum Place {
    Redis(Server),
    #[cfg(feature = "file")]
    Files(Directory),
}

/// A directory of the test's own. Whoever opens it first creates it.
struct Directory(PathBuf);

impl Directory {
    fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("fleet-{}-{}.d", std::process::id(), COUNT.fetch_add(1, SeqCst));
        Self(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name))
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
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
