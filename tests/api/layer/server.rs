//! A Redis server of the test's own, on a free loopback port.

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

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// `None` if another process took the port first.
fn spawn(port: u16, directory: &PathBuf, options: &[String]) -> Option<Child> {
    let log = directory.join("redis.log");
    _ = std::fs::remove_file(&log);
    let mut child = Command::new("redis-server")
        .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
        .args(["--requirepass", PASSWORD, "--logfile", "redis.log"])
        .args(options)
        .current_dir(directory)
        .stdout(Stdio::null())
        .spawn()
        .expect("redis-server is installed");
    let is_ready =
        || std::fs::read_to_string(&log).is_ok_and(|log| log.contains("Ready to accept"));
    eventually(|| is_ready() || child.try_wait().unwrap().is_some());
    is_ready().then_some(child)
}

impl Server {
    pub fn start(options: &[&str]) -> Self {
        let options: Vec<_> = options.iter().map(|option| option.to_string()).collect();
        let attempt = |_| {
            let port = free_port();
            let name = format!("redis-{}-{port}", std::process::id());
            let directory = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
            std::fs::create_dir_all(&directory).unwrap();
            let child = spawn(port, &directory, &options)?;
            Some(Self { port, directory, options: options.clone(), child })
        };
        (0..5).find_map(attempt).expect("redis-server starts")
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
        assert_eq!(unsafe { libc::kill(self.child.id() as libc::pid_t, signal) }, 0);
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
