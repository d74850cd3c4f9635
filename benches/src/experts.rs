//! The fastest reads with a TTL that can be put together from other crates, and the least that a
//! read could cost.
//!
//! Only their hits are written out. Each has its value beside its deadline, in one allocation.

use std::cell::RefCell;
use std::sync::{Arc, LazyLock};

use arc_swap::{ArcSwap, Cache};
use coarsetime::Instant;
use hazarc::AtomicArc;

use crate::TTL;
use crate::harness::Bench;

pub const ARC_SWAP: &str = "ArcSwap + coarsetime";
pub const HAZARC: &str = "hazarc + coarsetime";
pub const LOCAL_CACHE: &str = "arc_swap::Cache + coarsetime";
/// The limit for `Slot::get`. It compares no deadline.
pub const LOAD_AND_TIME: &str = "bare ArcSwap::load + time()";
/// The limit for `reader.get`.
pub const TIME: &str = "bare time()";

struct Expiring {
    value: u64,
    expires: Instant,
}

impl Expiring {
    fn new() -> Arc<Self> {
        Arc::new(Self { value: 7, expires: Instant::now() + TTL.into() })
    }

    /// `Instant::now` would also write a global, which threads would fight over.
    #[inline(always)]
    fn get(&self) -> u64 {
        assert!(Instant::now_without_cache_update() < self.expires);
        self.value
    }
}

static SHARED: LazyLock<ArcSwap<Expiring>> = LazyLock::new(|| ArcSwap::new(Expiring::new()));

thread_local! {
    static LOCAL: RefCell<Cache<&'static ArcSwap<Expiring>, Arc<Expiring>>> =
        RefCell::new(Cache::new(&SHARED));
}

pub fn add(bench: &mut Bench<'_>) {
    let swap = ArcSwap::new(Expiring::new());
    bench.add_handler(ARC_SWAP, move || swap.load().get());
    let atomic = AtomicArc::<Expiring>::new(Expiring::new());
    bench.add_handler(HAZARC, move || atomic.load().get());
    bench.add_handler(LOCAL_CACHE, || LOCAL.with_borrow_mut(|cache| cache.load().get()));

    let bare = ArcSwap::from_pointee(7_u64);
    bench.add_handler(LOAD_AND_TIME, move || {
        let value = bare.load();
        time().wrapping_add(**value)
    });
    bench.add_handler(TIME, time);
}

#[inline]
fn time() -> u64 {
    // SAFETY: given a null pointer, `time` writes nothing.
    unsafe { libc::time(std::ptr::null_mut()) as u64 }
}
