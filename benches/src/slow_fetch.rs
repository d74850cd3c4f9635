//! How long a second thread's read takes while an expired value is fetched again.

use std::sync::{Arc, RwLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use freshslot::{Fetched, Slot};

use crate::TTL;
use crate::harness::Summary;
use crate::reads::Locked;
use crate::table::{print_heading, print_row};

const FETCH: Duration = Duration::from_millis(200);
const SHORT_TTL: Duration = Duration::from_millis(1);

/// Reads the value, with this fetcher if need be.
type Read = Box<dyn Fn(&dyn Fn() -> u64) -> u64 + Sync>;

pub fn run() {
    print_heading("a read 10 ms into another thread's 200 ms fetch", &["µs".into()]);
    measure("Slot::get", || {
        let slot = Slot::new();
        slot.set(Fetched::new(7, SHORT_TTL));
        Box::new(move |fetch| *slot.get(|_| Ok(Fetched::new(fetch(), TTL))).unwrap())
    });
    measure("RwLock<Arc<T>> + Instant", || {
        let locked = Locked(RwLock::new((Arc::new(7), Instant::now() + SHORT_TTL)));
        Box::new(move |fetch| *locked.get(fetch))
    });
    measure("moka", || {
        let moka = moka::sync::Cache::builder().time_to_live(SHORT_TTL).build();
        moka.insert(0, 7);
        Box::new(move |fetch| moka.get_with(0, fetch))
    });
}

fn measure(name: &str, make: impl Fn() -> Read) {
    let sample = |_| {
        let read = make();
        thread::sleep(5 * SHORT_TTL);
        let (started, has_started) = mpsc::channel();
        let slowly = || {
            started.send(()).unwrap();
            thread::sleep(FETCH);
            8
        };
        thread::scope(|scope| {
            scope.spawn(|| read(&slowly));
            has_started.recv().unwrap();
            thread::sleep(Duration::from_millis(10));
            let start = Instant::now();
            read(&|| 9);
            start.elapsed().as_secs_f64() * 1e6
        })
    };
    print_row(name, [format!("{:.1}", Summary::of((0..5).map(sample)).median)]);
}
