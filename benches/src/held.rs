//! A thread that has 100 requests in progress, as a busy async worker does, each with what it read.
//!
//! arc-swap has eight cheap guards for each thread, and a snapshot keeps one until it is dropped.

use std::hint::black_box;
use std::ops::Deref;

use freshslot::{Slot, Snapshot};

use crate::harness::Bench;
use crate::reads::{LOCAL_READER, LOCK, Locked, fetch, handle_each};

const REQUESTS: usize = 100;

const SNAPSHOT: &str = "Slot::get, keeping the snapshot";
const ARC: &str = "Slot::get, keeping Snapshot::to_arc";
const COPY: &str = "Slot::get, keeping a copy of the field";
const AMONG_SNAPSHOTS: &str = "Slot::get, among 100 snapshots";
const AMONG_ARCS: &str = "Slot::get, among 100 from to_arc";
const READER: &str = "reader.get in thread_local!, among 100 snapshots";

/// Stands for a field that was copied out of the value.
struct Copied(u64);

impl Deref for Copied {
    type Target = u64;

    fn deref(&self) -> &u64 {
        &self.0
    }
}

/// Each call ends the oldest request, and begins one that keeps what `read` gives.
fn add_turnover<'a, H: Deref<Target = u64>>(
    bench: &mut Bench<'a>,
    name: &'static str,
    read: impl Fn() -> H + Sync + 'a,
) {
    bench.add_loop(name, move |calls, _| {
        let (mut requests, mut oldest) = ([(); REQUESTS].map(|()| Some(read())), 0);
        handle_each(calls, || {
            oldest = if oldest + 1 < REQUESTS { oldest + 1 } else { 0 };
            requests[oldest] = None;
            **requests[oldest].insert(read())
        });
    });
}

/// Each call is a `read` that keeps nothing, while the requests wait with what `keep` gave them.
fn add_brief<'a, H>(
    bench: &mut Bench<'a>,
    name: &'static str,
    keep: impl Fn() -> H + Sync + 'a,
    read: impl Fn() -> u64 + Sync + 'a,
) {
    bench.add_loop(name, move |calls, _| {
        let _requests = black_box([(); REQUESTS].map(|()| keep()));
        handle_each(calls, &read);
    });
}

pub fn run() {
    let (slot, locked) = (Slot::new(), Locked::new());
    let snapshot = || slot.get(fetch).unwrap();
    let arc = || Snapshot::to_arc(&slot.get(fetch).unwrap());

    let mut bench = Bench::new();
    add_turnover(&mut bench, SNAPSHOT, snapshot);
    add_turnover(&mut bench, ARC, arc);
    add_turnover(&mut bench, COPY, || Copied(*slot.get(fetch).unwrap()));
    add_turnover(&mut bench, LOCK, || locked.get(|| 7));
    compare(&bench, "a read that each of 100 requests keeps", &[SNAPSHOT, ARC, COPY]);

    let mut bench = Bench::new();
    add_brief(&mut bench, AMONG_SNAPSHOTS, snapshot, || *slot.get(fetch).unwrap());
    add_brief(&mut bench, AMONG_ARCS, arc, || *slot.get(fetch).unwrap());
    add_brief(&mut bench, READER, snapshot, || {
        LOCAL_READER.with_borrow_mut(|reader| *reader.get(fetch).unwrap())
    });
    add_brief(&mut bench, LOCK, || locked.get(|| 7), || *locked.get(|| 7));
    compare(&bench, "a brief read on the same thread", &[AMONG_SNAPSHOTS, AMONG_ARCS, READER]);
}

fn compare(bench: &Bench<'_>, title: &str, ours: &[&str]) {
    bench.print_times(title);
    bench.print_heading("speed-up over RwLock");
    for name in ours {
        bench.print_speedup(name, name, &[LOCK]);
    }
}
