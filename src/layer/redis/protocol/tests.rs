//! The scripts do what the local steps do, so what the simulation shows holds for Redis too.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::process::{self, Child, Command, Stdio};
use std::rc::Rc;
use std::time::Duration;
use std::{env, fs, thread};

use redis::{Arg, Client, Value};

use super::*;
use crate::layer::simulation::store::{SimulatedKeys, StoreAnswer, StoreStep};
use crate::layer::simulation::{self, Observer};
use crate::sys::time::Time;

const NAME: &[u8] = b"name";

/// A server on a socket of its own, which ends with the test.
struct TestServer(Child, PathBuf);

impl TestServer {
    fn start() -> (Self, redis::Connection) {
        let socket = env::temp_dir().join(format!("freshslot-scripts-{}", process::id()));
        let mut command = Command::new("redis-server");
        command.args(["--port", "0", "--save", "", "--unixsocket"]).arg(&socket);
        let child = command.stdout(Stdio::null()).spawn().expect("redis-server is installed");
        let client = Client::open(format!("unix://{}", socket.display())).unwrap();
        let server = Self(child, socket);
        let connect = |_| {
            thread::sleep(Duration::from_millis(20));
            client.get_connection().ok()
        };
        (server, (0..3000).find_map(connect).expect("redis-server starts"))
    }
}

impl Drop for TestServer {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait(), fs::remove_file(&self.1));
    }
}

/// Each key's bytes, and what `PTTL` would say of it.
fn contents(keys: &SimulatedKeys) -> Vec<(Vec<u8>, i64)> {
    let of_key = |key| match keys.live(key) {
        None => (Vec::new(), -2),
        Some(stored) if stored.expires == Time::NEVER => (stored.bytes.clone(), -1),
        Some(stored) => (stored.bytes.clone(), to_millis(stored.expires - keys.now) as i64),
    };
    Key::ALL.map(of_key).into()
}

/// Takes `step` by its script, from the time and the keys `before`.
fn by_script(
    connection: &mut redis::Connection,
    before: &SimulatedKeys,
    step: &StoreStep,
) -> (StoreAnswer, Vec<(Vec<u8>, i64)>) {
    let call = match step {
        StoreStep::Read(request) => read_call(NAME, request),
        StoreStep::Renew(lease) => renew_call(NAME, *lease),
        StoreStep::Write(free, write) => write_call(NAME, *free, write),
        StoreStep::Invalidate(request) => invalidate_call(NAME, request),
    };
    let mut command = redis::cmd("EVAL");
    command.arg(include_str!("frozen.lua").replace("SCRIPT", call.script.source));
    // All but `EVALSHA` and the hash.
    for arg in call.command.args_iter().skip(2) {
        let Arg::Simple(bytes) = arg else { unreachable!("a script has no cursor") };
        command.arg(bytes);
    }
    let micros = to_micros(before.now);
    command.arg(micros / 1_000_000).arg(micros % 1_000_000);
    for (bytes, left) in contents(before) {
        command.arg(bytes).arg(left);
    }

    let (result, after): (Value, Vec<Value>) = command.query(connection).unwrap();
    let answer = match step {
        _ if refusal_time(&result).is_some() => StoreAnswer::Late(refusal_time(&result).unwrap()),
        StoreStep::Read(_) => StoreAnswer::Reply(to_reply(parse(result))),
        StoreStep::Invalidate { .. } => StoreAnswer::Marker(Marker(from_micros(parse(result)))),
        _ => StoreAnswer::Done(parse(result)),
    };
    (answer, after.into_iter().map(parse).collect())
}

fn parse<R: FromRedisValue>(value: Value) -> R {
    R::from_redis_value(value).unwrap()
}

#[test]
#[ignore = "needs redis-server"]
fn the_scripts_agree_with_the_local_steps_in_every_simulated_run() {
    let (_server, connection) = TestServer::start();
    let (connection, steps) = (RefCell::new(connection), Rc::new(Cell::new(0)));
    let counted = Rc::clone(&steps);
    let observer: Observer = Rc::new(move |before, step, answer, after| {
        let (theirs, their_keys) = by_script(&mut connection.borrow_mut(), before, step);
        assert_eq!((&theirs, their_keys), (answer, contents(after)), "{step:?} on {before:?}");
        counted.set(counted.get() + 1);
    });
    simulation::observe(1000, &observer);
    println!("{} steps", steps.get());
    assert!(steps.get() > 0);
}
