//! Serves a router on loopback, and calls it over plain sockets, so that a caller can disconnect.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::AddAssign;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Request;
use axum::middleware::{self, Next};
use freshslot::BoxError;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;

const MOST_HANDLERS: u32 = 4096;

pub struct Service {
    pub address: SocketAddr,
    /// Each handler holds a permit until it returns or is dropped.
    permits: Arc<Semaphore>,
}

/// What became of some callers.
#[derive(Default)]
pub struct Callers {
    pub served: u32,
    pub failed: u32,
    pub gone: u32,
}

impl Service {
    pub fn start(router: Router) -> io::Result<Self> {
        let socket = listen()?;
        let permits = Arc::new(Semaphore::new(MOST_HANDLERS as usize));
        let service = Self { address: socket.local_addr()?, permits: Arc::clone(&permits) };
        let count = middleware::from_fn(move |request: Request, next: Next| {
            let permit = Arc::clone(&permits).acquire_owned();
            async move {
                let _permit = permit.await;
                next.run(request).await
            }
        });
        tokio::spawn(axum::serve(socket, router.layer(count)).into_future());
        Ok(service)
    }

    /// How many handlers are in progress.
    pub fn handlers(&self) -> u32 {
        MOST_HANDLERS - self.permits.available_permits() as u32
    }

    /// Sends a request on each of `count` connections. Dropping one disconnects.
    pub async fn send(&self, count: u32) -> io::Result<Vec<TcpStream>> {
        let mut connections = Vec::new();
        for _ in 0..count {
            let mut stream = TcpStream::connect(self.address).await?;
            stream.write_all(b"GET / HTTP/1.1\r\nHost: demo\r\nConnection: close\r\n\r\n").await?;
            connections.push(stream);
        }
        Ok(connections)
    }

    pub async fn call(&self, count: u32) -> Result<Callers, BoxError> {
        answers(self.send(count).await?).await
    }
}

pub async fn answers(connections: Vec<TcpStream>) -> Result<Callers, BoxError> {
    let mut callers = Callers::default();
    for mut connection in connections {
        let mut answer = String::new();
        connection.read_to_string(&mut answer).await?;
        match answer.starts_with("HTTP/1.1 200") {
            true => callers.served += 1,
            false => callers.failed += 1,
        }
    }
    Ok(callers)
}

/// A socket with a long queue. The usual one of 128 would hold up a burst for a second.
pub fn listen() -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
    socket.listen(MOST_HANDLERS)
}

pub async fn until(what: &str, done: impl Fn() -> bool) -> Result<(), BoxError> {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > Duration::from_secs(15) {
            return Err(format!("timed out waiting for {what}").into());
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    Ok(())
}

impl AddAssign for Callers {
    fn add_assign(&mut self, more: Self) {
        self.served += more.served;
        self.failed += more.failed;
        self.gone += more.gone;
    }
}
