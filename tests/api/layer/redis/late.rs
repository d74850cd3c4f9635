//! A request that is held back on its way, is sent again, and arrives after its call has returned.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use freshslot::{Access, Fetched, Layer, RedisStore, Slot};

use crate::layer::server::{PASSWORD, Server};
use crate::layer::{connect_with, connect_with_attempt, layer, peer};
use crate::support::*;

/// What the sender of a request that is held back notices.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Symptom {
    Timeout,
    ClosedConnection,
}

#[derive(Default)]
struct Hold {
    /// How many calls of a script pass before one is held.
    passes: Option<usize>,
    /// The request, and its connection to the server.
    request: Option<(Vec<u8>, TcpStream)>,
}

/// Passes all on to a server, but for one call of a script.
struct Proxy {
    store: RedisStore,
    hold: Arc<Mutex<Hold>>,
}

impl Proxy {
    fn start(server: &Server, symptom: Symptom) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("redis://:{PASSWORD}@{}", listener.local_addr().unwrap());
        let (port, hold) = (server.port, Arc::<Mutex<Hold>>::default());
        let theirs = Arc::clone(&hold);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let hold = Arc::clone(&theirs);
                thread::spawn(move || forward(client, port, &hold, symptom));
            }
        });
        let timeout = if symptom == Symptom::Timeout { 2 * SECOND } else { MINUTE };
        Self { store: RedisStore::open(url).unwrap().timeout(timeout), hold }
    }

    /// Runs `call` with one of its requests held back. `false` if it made too few for that.
    fn holding(&self, passes: usize, call: impl FnOnce()) -> bool {
        // Only a request on a connection that was idle is sent again.
        layer(&self.store).invalidate("other").unwrap();
        self.hold.lock().unwrap().passes = Some(passes);
        call();
        self.hold.lock().unwrap().passes.take().is_none()
    }

    /// Returns once the server has carried the request out.
    fn release(&self) {
        let (request, mut server) = self.hold.lock().unwrap().request.take().unwrap();
        server.write_all(&request).unwrap();
        let mut reply = [0];
        server.read_exact(&mut reply).unwrap();
        assert_ne!(&reply, b"-", "the script has failed");
    }
}

/// Each request and each reply is small enough to come in one read.
fn forward(
    mut client: TcpStream,
    port: u16,
    hold: &Mutex<Hold>,
    symptom: Symptom,
) -> io::Result<()> {
    let (mut server, mut buffer) = (TcpStream::connect(("127.0.0.1", port))?, vec![0; 1 << 16]);
    while let length @ 1.. = client.read(&mut buffer)? {
        let request = &buffer[..length];
        let mut hold = hold.lock().unwrap();
        if let Some(passes) = hold.passes.filter(|_| request.windows(7).any(|it| it == b"EVALSHA"))
        {
            hold.passes = passes.checked_sub(1);
            if passes == 0 {
                hold.request = Some((request.to_vec(), server));
                drop(hold);
                return match symptom {
                    Symptom::Timeout => client.read(&mut buffer).map(drop),
                    Symptom::ClosedConnection => client.shutdown(Shutdown::Both),
                };
            }
        }
        drop(hold);
        server.write_all(request)?;
        let length = server.read(&mut buffer)?;
        client.write_all(&buffer[..length])?;
    }
    Ok(())
}

fn keys(server: &Server) -> [Option<Vec<u8>>; 4] {
    ["record", "lease", "pause", "invalidated"]
        .map(|key| server.run(&format!("GET freshslot:{{4:test:3:key}}:{key}")))
}

/// Holds back each request of `call` in turn. Then `afterwards` goes on with another store, and at
/// some point calls the function that lets the request arrive, which must change no key.
fn hold_each_request(
    symptom: Symptom,
    call: impl Fn(Layer<u32>),
    afterwards: impl Fn(Layer<u32>, &dyn Fn()),
) {
    let server = Server::start(&[]);
    let proxy = Proxy::start(&server, symptom);
    // A script that the server has yet to load would be called twice.
    layer(&server.store()).set("other", Fetched::forever(0)).unwrap();
    for passes in 0.. {
        server.run::<()>("FLUSHALL");
        if !proxy.holding(passes, || call(layer(&proxy.store))) {
            return assert!(passes >= 2);
        }
        afterwards(layer(&server.store()), &|| {
            let before = keys(&server);
            proxy.release();
            assert_eq!(keys(&server), before, "request {passes}, after a {symptom:?}");
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_late_logout_leaves_the_next_login() {
    for symptom in [Symptom::Timeout, Symptom::ClosedConnection] {
        let log_in = |layer: Layer<u32>, arrive: &dyn Fn()| {
            layer.clone().rotating().set("key", Fetched::new(2, HOUR)).unwrap();
            arrive();
            assert_eq!(peer(&layer, 3).read(), Ok(2));
        };
        hold_each_request(symptom, |layer| layer.rotating().invalidate("key").unwrap(), log_in);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_late_login_takes_no_lease_from_the_next_rotation() {
    let log_in = |layer: Layer<u32>| layer.rotating().set("key", Fetched::new(1, ZERO)).unwrap();
    hold_each_request(Symptom::ClosedConnection, log_in, |layer, arrive| {
        let rotate = |_: &freshslot::Attempt<'_, u32>| {
            arrive();
            Ok(Fetched::new(2, HOUR))
        };
        assert_eq!(*Slot::new().get(|at| layer.rotating().fetch("key", at, rotate)).unwrap(), 2);
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_late_requests_of_a_failed_fetch_leave_no_lease_and_no_pause() {
    for shares_pauses in [false, true] {
        let fail = |layer: Layer<u32>| {
            let layer = if shares_pauses { layer.share_pauses() } else { layer };
            let fixture = peer(&layer, 0);
            connect_with_attempt(&fixture, &layer, |attempt| {
                attempt.retry_after(HOUR);
                Err("down".into())
            });
            assert!(fixture.read().unwrap_err().ends_with("down"));
        };
        hold_each_request(Symptom::ClosedConnection, fail, |layer, arrive| {
            if shares_pauses {
                layer.set("key", Fetched::new(1, ZERO)).unwrap();
            }
            arrive();
            let no_wait = Access::new().timeout(ZERO);
            assert_eq!(peer(&layer.share_pauses(), 2).read_with(no_wait), Ok(2));
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_late_write_does_not_bring_back_a_value_whose_successor_has_gone() {
    let fetch = |layer: Layer<u32>| {
        let fixture = peer(&layer, 0);
        connect_with(&fixture, &layer.grace(ZERO), |_| Ok(Fetched::forever(1)));
        assert_eq!(fixture.read(), Ok(1));
    };
    let set = |layer: Layer<u32>| layer.set("key", Fetched::forever(1)).unwrap();
    for call in [fetch, set] {
        hold_each_request(Symptom::ClosedConnection, call, |layer, arrive| {
            layer.clone().grace(ZERO).set("key", Fetched::new(2, ZERO)).unwrap();
            thread::sleep(Duration::from_millis(5));
            arrive();
            assert_eq!(peer(&layer, 3).read(), Ok(3));
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_late_discard_leaves_the_next_login() {
    let discard = |layer: Layer<u32>| {
        let (layer, slot) = (layer.rotating(), Slot::<u32>::new());
        layer.set("key", Fetched::new(1, ZERO)).unwrap();
        let refuse = |attempt: &freshslot::Attempt<'_, u32>| {
            attempt.discard_previous();
            Err("invalid_grant".into())
        };
        assert!(slot.get(|at| layer.fetch("key", at, refuse)).is_err());
    };
    hold_each_request(Symptom::ClosedConnection, discard, |layer, arrive| {
        layer.clone().rotating().set("key", Fetched::new(2, HOUR)).unwrap();
        arrive();
        assert_eq!(peer(&layer, 3).read(), Ok(2));
    });
}
