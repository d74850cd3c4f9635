//! Steps of a connect, run on threads so that the caller can stop waiting for them.
//!
//! A name lookup, a connect to a Unix socket and a native-tls handshake cannot be interrupted.

use std::collections::VecDeque;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, PoisonError, Weak};
use std::time::Duration;

use crate::sys::clock::Clock;
use crate::sys::pool::{NO_CAP, Pool, Worker};
use crate::sys::sync::{Condvar, Mutex, lock};
use crate::sys::time::Time;

/// One for all stores, so that its bound on stuck threads holds however many are opened. It needs
/// no cap, since each thread that is not stuck has a caller waiting for it.
static POOL: LazyLock<Arc<Pool>> =
    LazyLock::new(|| Pool::new("freshslot-connect", Clock::System, &[NO_CAP]));

/// The longest head start that one address gets on the next.
const MAX_HEAD_START: Duration = Duration::from_millis(250);
/// How long to wait for a thread that the system has not yet run.
const THREAD_START: Duration = Duration::from_secs(1);

/// Calls `step` for each address, and gives the first success before `deadline`, or the last error.
///
/// The next address is tried when one fails or has had its head start. Earlier ones go on, and even
/// the last has half of the time.
pub(super) fn first_success<A: Hash + Send + 'static, R: Send + 'static>(
    addresses: Vec<A>,
    deadline: Time,
    step: impl Fn(A) -> io::Result<R> + Send + Sync + 'static,
) -> io::Result<R> {
    let time_left = || (deadline - Clock::System.now()).duration();
    let head_start = time_left().div_f64(2.0 * addresses.len().max(1) as f64).min(MAX_HEAD_START);
    let (step, results) = (Arc::new(step), Mailbox::new());
    let mut error = io::Error::other("the host name has no address");
    let (mut unfinished, mut addresses) = (addresses.len(), addresses.into_iter());
    while unfinished > 0 {
        if let Some(address) = addresses.next() {
            let (key, step) = (key_of(&address), Arc::clone(&step));
            start(key, deadline, Arc::downgrade(&results), move || step(address));
        }
        let is_last = addresses.len() == 0;
        match results.take_within(if is_last { time_left() } else { head_start }) {
            Some(Ok(success)) => return Ok(success),
            Some(Err(cause)) => (error, unfinished) = (cause, unfinished - 1),
            None if time_left().is_zero() => return Err(ErrorKind::TimedOut.into()),
            None => {}
        }
    }
    Err(error)
}

fn key_of(address: &impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(address)
}

/// Runs `step` on a thread. It returns once the step has begun or its refusal has been sent, so
/// that a busy machine does not turn a refusal into a timeout.
///
/// If no thread can start, the caller runs the step, since a `flush` may depend on this connect.
fn start<R: Send + 'static>(
    key: u64,
    deadline: Time,
    results: Weak<Mailbox<io::Result<R>>>,
    step: impl FnOnce() -> io::Result<R> + Send + 'static,
) {
    let (refusals, started) = (Weak::clone(&results), Mailbox::new());
    let starting = Arc::downgrade(&started);
    let run = move || {
        let result = catch_unwind(AssertUnwindSafe(step));
        Mailbox::post(&results, result.unwrap_or_else(|_| Err(panicked())));
    };
    POOL.submit(0, move |worker: Result<Worker<'_>, &io::Error>| match worker {
        Err(_) => Mailbox::post(&starting, Some(run)),
        Ok(worker) if !worker.set_deadline(key, deadline) => {
            let refusal = io::Error::other("earlier connects timed out and are still stuck");
            Mailbox::post(&refusals, Err(refusal));
            Mailbox::post(&starting, None);
        }
        Ok(_) => {
            Mailbox::post(&starting, None);
            run();
        }
    });
    if let Some(run) = started.take_within(THREAD_START).flatten() {
        run();
    }
}

/// A channel that a forked child can wait on. The standard library's channels park the thread. On
/// macOS a thread parks on a Mach semaphore, which a child does not inherit, so it would crash.
struct Mailbox<T> {
    items: Mutex<VecDeque<T>>,
    arrived: Condvar,
}

impl<T> Mailbox<T> {
    fn new() -> Arc<Self> {
        Arc::new(Self { items: Mutex::default(), arrived: Condvar::new() })
    }

    /// If the receiver has gone, `item` is dropped, which closes a connection that came too late.
    fn post(to: &Weak<Self>, item: T) {
        if let Some(mailbox) = to.upgrade() {
            lock(&mailbox.items).push_back(item);
            mailbox.arrived.notify_one();
        }
    }

    fn take_within(&self, timeout: Duration) -> Option<T> {
        let woken = self.arrived.wait_timeout_while(lock(&self.items), timeout, |it| it.is_empty());
        woken.unwrap_or_else(PoisonError::into_inner).0.pop_front()
    }
}

/// The redis crate's TLS panics if rustls cannot tell which provider to use.
fn panicked() -> io::Error {
    io::Error::other(
        "the connect panicked; if rustls has no default provider, install one, or use the feature \
         `redis-tls`",
    )
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{SocketAddr, TcpListener};
    use std::thread;
    use std::time::Instant;

    use redis::RedisConnectionInfo;

    use super::*;
    use crate::layer::redis::connection::log_in;
    use crate::layer::redis::socket::Socket;
    use crate::sys::time::Span;

    const MINUTE: Duration = Duration::from_secs(60);

    fn listen() -> (TcpListener, SocketAddr) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        (listener, address)
    }

    /// The address at which a login succeeds.
    fn connect(addresses: Vec<SocketAddr>, timeout: Duration) -> io::Result<SocketAddr> {
        first_success(addresses, Clock::System.now() + Span::of(timeout), |address| {
            let login = RedisConnectionInfo::default().set_password("password");
            log_in(Socket::tcp(address, MINUTE)?, &login).map_err(io::Error::other)?;
            Ok(address)
        })
    }

    #[test]
    fn the_next_address_is_tried_when_one_is_silent() {
        let [(_first, silent), (_second, also_silent), (server, good)] = [(); 3].map(|()| listen());
        let server = thread::spawn(move || {
            let (mut client, _) = server.accept().unwrap();
            assert_ne!(client.read(&mut [0; 64]).unwrap(), 0);
            client.write_all(b"+OK\r\n").unwrap();
        });
        assert_eq!(connect(vec![silent, also_silent, good], MINUTE / 2).unwrap(), good);
        server.join().unwrap();

        let error = connect(vec![silent, also_silent], Duration::from_millis(20)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
    }

    #[test]
    fn a_slow_address_may_win_after_the_next_has_failed() {
        let turns = std::sync::Barrier::new(2);
        let result = first_success(vec![1, 2], Time::NEVER, move |address| {
            turns.wait();
            if address == 1 { Ok(address) } else { Err(ErrorKind::ConnectionRefused.into()) }
        });
        assert_eq!(result.unwrap(), 1);
    }

    /// Parking would use up the wake-up that this thread has given itself.
    #[test]
    fn waiting_does_not_park_the_thread() {
        // On some systems, two threads that race to make the pool would park too.
        LazyLock::force(&POOL);
        thread::current().unpark();
        let slow = |pause| {
            thread::sleep(pause);
            Ok(())
        };
        first_success(vec![Duration::from_millis(50)], Time::NEVER, slow).unwrap();
        let start = Instant::now();
        thread::park_timeout(MINUTE);
        assert!(start.elapsed() < MINUTE / 2);
    }

    #[test]
    fn when_every_address_fails_it_gives_an_error_of_theirs_at_once() {
        let refuse = |_: u8| Err::<(), _>(ErrorKind::ConnectionRefused.into());
        let error = first_success(vec![1, 2, 3], Time::NEVER, refuse).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
    }
}
