//! Measures freshslot beside its peers, in one run. `docs/benchmarks.md` has the method.
//!
//! `cargo bench -p freshslot-bench` runs every group. An argument after `--` picks the groups
//! whose names contain it, and `--chart` makes `reads` redraw `docs/benchmark.svg`. A path
//! names a trace for `hit-ratio`.

mod allocator;
mod awaited;
mod chart;
mod experts;
mod harness;
mod held;
mod keep_fresh;
mod keyed;
mod outage;
mod reads;
mod refresh;
mod short_ttl;
mod slow_fetch;
mod steady_load;
mod table;

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Duration;

/// Long enough that nothing expires in a run.
const TTL: Duration = Duration::from_secs(3600);

/// No name contains another, so that each picks one group.
const GROUPS: &[(&str, fn())] = &[
    ("reads", reads::run),
    ("experts", reads::run_experts),
    ("held", held::run),
    ("variants", reads::run_variants),
    ("short-ttl", short_ttl::run),
    ("refresh", refresh::run),
    ("slow-fetch", slow_fetch::run),
    ("async", awaited::run),
    ("steady-load", steady_load::run),
    ("keep-fresh", keep_fresh::run),
    ("outage", outage::run),
    ("keyed-hits", keyed::speed::hits),
    ("keyed-strings", keyed::speed::string_hits),
    ("keyed-million", keyed::speed::large_hits),
    ("keyed-mixed", keyed::speed::mixed),
    ("keyed-misses", keyed::speed::misses),
    ("keyed-size", keyed::size::run),
    ("keyed-states", keyed::states::run),
    ("keyed-removal", keyed::removal::run),
    ("hit-ratio", keyed::hit_ratio::run),
];

/// An argument with a dot or a slash in it names a trace, and not a group.
fn is_path(arg: &str) -> bool {
    arg.contains(['.', '/'])
}

fn arguments() -> impl Iterator<Item = String> {
    std::env::args().skip(1).filter(|arg| !arg.starts_with('-'))
}

fn trace_paths() -> impl Iterator<Item = PathBuf> {
    arguments().filter(|arg| is_path(arg)).map(PathBuf::from)
}

fn main() -> ExitCode {
    let filters: Vec<_> = arguments().filter(|arg| !is_path(arg)).collect();
    let names: Vec<_> = GROUPS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = filters.iter().find(|f| !names.iter().any(|name| name.contains(*f))) {
        eprintln!("no group's name contains `{unknown}`; there are: {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    let is_picked = |name: &str| filters.is_empty() || filters.iter().any(|f| name.contains(f));
    match Vec::from_iter(GROUPS.iter().filter(|(name, _)| is_picked(name)))[..] {
        [(_, run)] => run(),
        ref groups if groups.iter().all(|(name, _)| run_apart(name)) => {}
        _ => return ExitCode::FAILURE,
    }
    ExitCode::SUCCESS
}

/// Runs a group in a process of its own, because the threads that one group starts would slow
/// every `ArcSwap` write in the next. Returns whether it succeeded.
fn run_apart(group: &str) -> bool {
    let options = std::env::args().skip(1).filter(|arg| arg.starts_with('-') || is_path(arg));
    let program = std::env::current_exe().expect("the benchmark's own path");
    Command::new(program).arg(group).args(options).status().expect("a new process").success()
}
