//! What the tests share.

#[path = "../../common/any_type.rs"]
pub mod any_type;
mod fixture;
pub mod heap;
pub mod log;
#[cfg(target_os = "linux")]
pub mod process;

use std::any::type_name_of_val;
use std::process::Command;
use std::sync::{Barrier, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use freshslot::{BoxError, Fetched};

pub use self::any_type::Kind;
pub use self::fixture::{
    FALLBACK, Fixture, each, each_background, each_but_the_task, each_inline, each_slot,
    each_with_fallback,
};

pub type Outcome<T = u32> = Result<Fetched<T>, BoxError>;

pub const ZERO: Duration = Duration::ZERO;
pub const NANO: Duration = Duration::from_nanos(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);

/// Waits for another thread to make `condition` true. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < MINUTE, "the condition never came true");
        thread::sleep(Duration::from_micros(20));
    }
}

/// Runs `call` on a new thread, and returns once that sleeps or has finished.
pub fn waiter<R: Send + 'static>(call: impl FnOnce() -> R + Send + 'static) -> JoinHandle<R> {
    let (tell, told) = mpsc::channel();
    let handle = thread::spawn(move || {
        let task = cfg!(target_os = "linux").then(|| std::fs::canonicalize("/proc/thread-self"));
        tell.send(task.and_then(Result::ok)).unwrap();
        call()
    });
    let Some(task) = told.recv().unwrap() else {
        // Other systems do not show whether a thread sleeps.
        thread::sleep(SECOND / 5);
        return handle;
    };
    // One look could catch it at some lock on its way.
    let mut looks = 0;
    eventually(|| {
        let stat = std::fs::read_to_string(task.join("stat")).unwrap_or_default();
        looks = if stat.contains(") S ") { looks + 1 } else { 0 };
        looks == 20 || handle.is_finished()
    });
    handle
}

/// Runs `call` on this many threads, which start together.
pub fn at_once<R: Send>(threads: usize, call: impl Fn(usize) -> R + Sync) -> Vec<R> {
    let (start, call) = (&Barrier::new(threads), &call);
    thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                start.wait();
                call(index)
            })
        };
        let handles: Vec<_> = (0..threads).map(spawn).collect();
        handles.into_iter().map(|handle| handle.join().unwrap()).collect()
    })
}

/// Panics without a message on the terminal.
pub fn panic_quietly() -> ! {
    std::panic::resume_unwind(Box::new("boom"))
}

pub fn panics<R>(call: impl FnOnce() -> R) -> bool {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(call)).is_err()
}

/// A command that runs only the test in which `closure` is written.
#[cfg(any(
    target_os = "linux",
    all(feature = "json", any(feature = "file", all(unix, feature = "redis")))
))]
pub fn this_test_again(closure: &impl Sized) -> Command {
    let path = type_name_of_val(closure).trim_end_matches("::{{closure}}");
    // A binary for another CPU needs its emulator.
    let runner = std::env::var_os("FRESHSLOT_TEST_RUNNER");
    let mut words = runner.into_iter().chain([std::env::current_exe().unwrap().into()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command.args([path.split_once("::").unwrap().1, "--exact", "--include-ignored", "--nocapture"]);
    command
}
