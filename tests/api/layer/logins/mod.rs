//! A login with a rotating refresh token, through the faults of real stores. The crate's own
//! simulation tries the interleavings.

#[cfg(feature = "file")]
mod files;
#[cfg(all(unix, feature = "redis"))]
mod redis;
#[cfg(feature = "redis")]
crate::ignored_unless!(unix, redis, "needs to start and signal redis-server");

use std::sync::{Arc, Mutex};

use freshslot::{Backoff, Fetched, Layer, Policy};

use super::{Caller, connect_with, peer_with};
use crate::support::*;

/// Gives the next number for each token, already expired, and keeps a list of what it was given.
#[derive(Clone, Default)]
struct Issuer(Arc<Mutex<Vec<u32>>>);

impl Issuer {
    fn spent(&self) -> Vec<u32> {
        self.0.lock().unwrap().clone()
    }

    fn process(&self, layer: &Layer<u32>) -> Fixture {
        self.process_with(layer, || ())
    }

    /// A process in which each read fetches. `meanwhile` runs once the token has been spent.
    fn process_with(
        &self,
        layer: &Layer<u32>,
        meanwhile: impl Fn() + Send + Sync + 'static,
    ) -> Fixture {
        let fixture = peer_with(Policy::token().min_interval(ZERO).backoff(Backoff::fixed(ZERO)));
        let issuer = self.clone();
        connect_with(&fixture, layer, move |previous| {
            let token = previous.ok_or("logged out")?;
            issuer.0.lock().unwrap().push(token);
            meanwhile();
            Ok(Fetched::new(token + 1, ZERO))
        });
        fixture
    }
}

fn log_in(layer: &Layer<u32>, token: u32) {
    layer.set("key", Fetched::new(token, ZERO)).unwrap();
}

/// Runs `test` with `fetch`, and with `fetch_async` if this build has it.
fn blocking_and_async(test: impl Fn()) {
    super::CALLER.set(Caller::Thread);
    test();
    #[cfg(feature = "async")]
    {
        super::CALLER.set(Caller::Task);
        test();
    }
}

/// A read of `process` fails for want of a lease.
#[track_caller]
fn assert_is_refused(process: &Fixture) {
    let error = process.get().unwrap_err();
    let source = std::error::Error::source(&error).unwrap();
    assert!(
        source.is::<freshslot::StoreError>() && error.to_string().contains("not asked"),
        "{error}"
    );
}

/// Runs `test` in a process in which no thread can start, since no stack is that large.
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn without_threads(test: impl FnOnce()) {
    if std::env::var_os("TEST_NO_THREADS").is_some() {
        assert!(std::thread::Builder::new().spawn(|| ()).is_err());
        return test();
    }
    let mut command = this_test_again(&test);
    command.arg("--test-threads=1").env("TEST_NO_THREADS", "1");
    let output = command.env("RUST_MIN_STACK", (1u64 << 60).to_string()).output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains(" 1 passed"), "{out}{err}");
}
