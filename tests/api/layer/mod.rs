//! The shared layer. Tests that need Redis are ignored unless asked for, and start their own.

#[cfg(all(unix, feature = "file"))]
mod directory;
#[cfg(all(unix, feature = "redis"))]
mod fleet;
#[cfg(all(unix, feature = "redis"))]
mod on_redis;
#[cfg(all(unix, feature = "redis"))]
mod redis;
#[cfg(all(unix, feature = "redis"))]
mod server;
mod suite;

use freshslot::{Fetched, Json, Layer, Policy, Store};

use crate::support::*;

fn layer(store: &(impl Store + Clone)) -> Layer<u32> {
    Layer::new(store.clone(), "test", Json)
}

/// Makes `rig` a process of the fleet, whose own fetches give `value` for an hour.
fn join(rig: &Rig, layer: &Layer<u32>, value: u32) {
    join_with(rig, layer, move |_| Ok(Fetched::new(value, HOUR)));
}

fn join_with(
    rig: &Rig,
    layer: &Layer<u32>,
    fetcher: impl Fn(Option<u32>) -> Outcome + Send + Sync + 'static,
) {
    let layer = layer.clone();
    rig.script(move |attempt, _| layer.fetch("key", attempt, |at| fetcher(at.previous().copied())));
}

/// Another process, with an empty slot.
fn peer(layer: &Layer<u32>, value: u32) -> Rig {
    let rig = Rig::new(Kind { background: false, keyed: false }, Policy::new());
    join(&rig, layer, value);
    rig
}
