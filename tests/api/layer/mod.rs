//! The shared layer. Tests that need Redis are ignored unless asked for, and start their own.

#[cfg(feature = "keyed")]
mod caches;
#[cfg(feature = "file")]
mod directory;
#[cfg(any(feature = "file", all(unix, feature = "redis")))]
mod fleet;
#[cfg(all(target_os = "linux", feature = "file"))]
mod fork;
#[cfg(feature = "async")]
mod futures;
mod json;
#[cfg(any(feature = "file", all(unix, feature = "redis")))]
mod logins;
#[cfg(feature = "file")]
mod on_files;
#[cfg(all(unix, feature = "redis"))]
mod on_redis;
#[cfg(feature = "file")]
mod pinned;
#[cfg(all(unix, feature = "redis"))]
mod redis;
#[cfg(all(unix, feature = "redis"))]
mod server;
#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_pointer_width = "64",
    feature = "redis"
))]
#[cfg(not(any(freshslot_emulated, target_feature = "crt-static")))]
mod stepped_clock;
mod suite;

#[cfg(feature = "file")]
crate::ignored_unless!(target_os = "linux", fork, "needs `fork` and /proc");
#[cfg(feature = "redis")]
crate::ignored_unless!(
    all(
        target_os = "linux",
        target_env = "gnu",
        target_pointer_width = "64",
        not(freshslot_emulated),
        not(target_feature = "crt-static")
    ),
    stepped_clock,
    "needs to preload a library"
);
#[cfg(feature = "redis")]
crate::ignored_unless!(unix, on_redis, "needs to start and signal redis-server");
#[cfg(feature = "redis")]
crate::ignored_unless!(unix, redis, "needs to start and signal redis-server");

use std::cell::Cell;

use freshslot::{Attempt, Fetched, Json, Layer, Policy, Store};

use crate::support::*;

/// Whether a test's processes call `fetch` or `fetch_async`.
#[derive(Clone, Copy)]
enum Caller {
    Thread,
    #[cfg(feature = "async")]
    Task,
}

thread_local!(static CALLER: Cell<Caller> = const { Cell::new(Caller::Thread) });

impl Caller {
    fn current() -> Self {
        CALLER.get()
    }

    fn fetch(
        self,
        layer: &Layer<u32>,
        attempt: &Attempt<'_, u32>,
        fetcher: impl FnOnce(&Attempt<'_, u32>) -> Outcome,
    ) -> Outcome {
        match self {
            Self::Thread => layer.fetch("key", attempt, fetcher),
            // A fetcher may read another slot, and `futures_executor` does not nest.
            #[cfg(feature = "async")]
            Self::Task => {
                futures::block_on(layer.fetch_async("key", attempt, async |at| fetcher(at)))
            }
        }
    }
}

fn layer(store: &(impl Store + Clone)) -> Layer<u32> {
    Layer::new(store.clone(), "test", Json)
}

/// Makes `fixture` a process of the fleet, whose own fetches give `value` for an hour.
fn connect(fixture: &Fixture, layer: &Layer<u32>, value: u32) {
    connect_with(fixture, layer, move |_| Ok(Fetched::new(value, HOUR)));
}

fn connect_with(
    fixture: &Fixture,
    layer: &Layer<u32>,
    fetcher: impl Fn(Option<u32>) -> Outcome + Send + Sync + 'static,
) {
    connect_with_attempt(fixture, layer, move |attempt| fetcher(attempt.previous().copied()));
}

fn connect_with_attempt(
    fixture: &Fixture,
    layer: &Layer<u32>,
    fetcher: impl Fn(&Attempt<'_, u32>) -> Outcome + Send + Sync + 'static,
) {
    let (layer, caller) = (layer.clone(), Caller::current());
    fixture.script(move |attempt, _| caller.fetch(&layer, attempt, &fetcher));
}

/// Another process, with an empty slot.
fn peer(layer: &Layer<u32>, value: u32) -> Fixture {
    let fixture = peer_with(Policy::new());
    connect(&fixture, layer, value);
    fixture
}

/// Another process, which is not connected yet.
fn peer_with(policy: Policy) -> Fixture {
    Fixture::new(Kind::SLOT, policy)
}
