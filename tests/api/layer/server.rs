//! A Redis server of the test's own, on a free loopback port.

use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use freshslot::RedisStore;
use redis::FromRedisValue;

use crate::support::*;

pub const PASSWORD: &str = "hunter2";

pub struct Server {
    pub port: u16,
    pub directory: PathBuf,
    options: Vec<String>,
    child: Child,
}

/// It is below the ports that systems give to outgoing connections, so that none of those takes
/// it while its server is down.
pub fn free_port() -> u16 {
    let mut ports = (0..).map(|n| 10_000 + (RandomState::new().hash_one(n) % 22_000) as u16);
    ports.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// `None` if another process took the port first.
fn spawn(port: u16, directory: &PathBuf, options: &[String]) -> Option<Child> {
    let log = directory.join("redis.log");
    _ = std::fs::remove_file(&log);
    let mut child = Command::new("redis-server")
        // A sentinel needs a file to keep its state in.
        .args(["redis.conf", "--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
        .args(["--requirepass", PASSWORD, "--logfile", "redis.log"])
        .args(options)
        .current_dir(directory)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server is installed");
    let is_ready = || {
        let log = std::fs::read_to_string(&log).unwrap_or_default();
        log.contains("Ready to accept") || log.contains("Sentinel ID is")
    };
    eventually(|| is_ready() || child.try_wait().unwrap().is_some());
    is_ready().then_some(child)
}

impl Server {
    pub fn start(options: &[&str]) -> Self {
        Self::start_with(|| options.iter().map(|option| option.to_string()).collect())
    }

    /// Calls `options` again if it must try again, since a port among them may have been taken.
    pub fn start_with(mut options: impl FnMut() -> Vec<String>) -> Self {
        let attempt = |_| {
            let (port, options) = (free_port(), options());
            let name = format!("redis-{}-{port}", std::process::id());
            let directory = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
            std::fs::create_dir_all(&directory).unwrap();
            std::fs::write(directory.join("redis.conf"), "").unwrap();
            let Some(child) = spawn(port, &directory, &options) else {
                _ = std::fs::remove_dir_all(&directory);
                return None;
            };
            Some(Self { port, directory, options, child })
        };
        (0..5).find_map(attempt).expect("redis-server starts")
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port)
    }

    /// Its timeout is long, so that a busy machine is not taken for a dead store.
    pub fn store(&self) -> RedisStore {
        RedisStore::open(self.url()).unwrap().timeout(MINUTE)
    }

    pub fn connect(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    /// Runs a command whose words have no spaces.
    pub fn run<R: FromRedisValue>(&self, command: &str) -> R {
        run(&mut self.connect(), command)
    }

    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.id() as libc::pid_t, signal) }, 0);
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    /// Starts it again on the same port, empty.
    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(self.port, &self.directory, &self.options).expect("the port is free");
    }
}

pub fn run<R: FromRedisValue>(connection: &mut redis::Connection, command: &str) -> R {
    redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query(connection).unwrap()
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        _ = std::fs::remove_dir_all(&self.directory);
    }
}
