//! The runtimes that a slot's task is tested on, and the manual's code as doctests.

use std::future::pending;
use std::pin::Pin;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Handle};

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Each spawns a task: on tokio with one thread, with several and with paused time, and on smol.
pub const SPAWNERS: [fn(Task); 4] = [
    |task| drop(ONE_THREAD.spawn(task)),
    |task| drop(TWO_THREADS.spawn(task)),
    |task| drop(PAUSED.spawn(task)),
    |task| smol::spawn(task).detach(),
];

static ONE_THREAD: LazyLock<Handle> = LazyLock::new(|| run(&mut Builder::new_current_thread()));
static TWO_THREADS: LazyLock<Handle> =
    LazyLock::new(|| run(Builder::new_multi_thread().worker_threads(2)));
static PAUSED: LazyLock<Handle> =
    LazyLock::new(|| run(Builder::new_current_thread().enable_time().start_paused(true)));

fn run(builder: &mut Builder) -> Handle {
    let runtime = builder.build().unwrap();
    let handle = runtime.handle().clone();
    std::thread::spawn(move || runtime.block_on(pending::<()>()));
    handle
}

// Here and not in freshslot, whose examples would then compile tokio and async-trait.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/recipes.md")]
struct Recipes;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../../docs/sdk.md")]
struct Sdk;

#[cfg(doctest)]
#[doc = include_str!("mistakes.md")]
struct Mistakes;
