//! Why the recipe for paused time belongs in a test, and not in a library.

use freshslot::{Fetched, ManualClock, Slot, Snapshot};
use tokio::runtime::{Builder, Handle};
use tokio::time::{Instant, sleep};

use crate::{DAY, HOUR};

#[test]
fn enter_ties_the_clock_to_one_runtime() {
    let paused = || Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    for enters in [true, false] {
        let slot = paused().block_on(async {
            let (runtime, start) = (Handle::current(), Instant::now());
            let slot = Slot::new().with_clock(ManualClock::following(move || {
                let _inside = enters.then(|| runtime.enter());
                start.elapsed()
            }));
            slot.set(Fetched::new("token", HOUR));
            slot
        });
        paused().block_on(async {
            sleep(DAY).await;
            assert_eq!(Snapshot::is_stale(&slot.peek().unwrap()), !enters);
        });
    }
}
