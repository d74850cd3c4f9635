//! Measures freshslot beside its peers, in one run. `docs/benchmarks.md` has the method.
//!
//! `cargo bench --workspace` runs every part and redraws `docs/benchmark.svg`. Naming parts runs
//! only those: `cargo bench --workspace -- reads keyed`.

mod chart;
mod heap;
mod keyed;
mod race;
mod reads;
mod slow_fetch;
mod zipf;

use std::process::ExitCode;
use std::time::Duration;

/// Long enough that nothing expires in a run.
const TTL: Duration = Duration::from_secs(3600);

const PARTS: [(&str, fn()); 5] = [
    ("reads", reads::run),
    ("slow-fetch", slow_fetch::run),
    ("keyed", keyed::run),
    ("heap", heap::run),
    ("zipf", zipf::run),
];

fn main() -> ExitCode {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    if wanted == ["count"] {
        reads::count();
        return ExitCode::SUCCESS;
    }
    let names = PARTS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("no part is named `{unknown}`; there are: {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            run();
        }
    }
    ExitCode::SUCCESS
}
