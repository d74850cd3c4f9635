//! Hit ratios on loads that are made here, and on each trace that the command line names.

use std::collections::HashSet;
use std::path::Path;
use std::process::{self, Command};
use std::{fs, io};

use super::*;
use crate::table::{print_heading, print_row};

/// How much of a trace is used.
const READS: usize = 1_000_000;

fn hits_of_ours<C: Keyed<u64>>(trace: &[u64], capacity: u64) -> usize {
    let (cache, mut hits) = (C::with_capacity(capacity), trace.len());
    for key in trace {
        cache.read(key, || {
            hits -= 1;
            0
        });
    }
    hits
}

/// By `get` and then `insert`, which gives each peer its most hits.
macro_rules! hits_of_peer {
    ($new:expr) => {
        |trace, capacity| {
            let cache = $new(capacity as _);
            let read = |&&key: &&u64| cache.get(&key).ok_or_else(|| cache.insert(key, ())).is_ok();
            trace.iter().filter(read).count()
        }
    };
}

fn print_table(name: &str, trace: &[u64], capacities: &[u64]) {
    let row = |name, hits: fn(&[u64], u64) -> usize| {
        let percent = |&capacity| 100.0 * hits(trace, capacity) as f64 / trace.len() as f64;
        print_row(name, capacities.iter().map(|capacity| format!("{:.1}%", percent(capacity))));
    };
    let columns: Vec<_> = capacities.iter().map(u64::to_string).collect();
    print_heading(&format!("hit ratio on {name}, by capacity"), &columns);
    row(RECENCY, hits_of_ours::<Recency>);
    row(FREQUENCY, hits_of_ours::<Frequency>);
    row("quick_cache", hits_of_peer!(quick_cache::sync::Cache::<u64, ()>::new));
    row(MOKA, hits_of_peer!(moka::sync::Cache::<u64, ()>::new));
}

/// A trace is a row of big-endian 32-bit keys, which may be packed with `xz`.
fn read_trace(path: &Path) -> io::Result<Vec<u64>> {
    let bytes = if path.extension().is_some_and(|extension| extension == "xz") {
        let unpacked = Command::new("xz").args(["-dc", "--"]).arg(path).output();
        let unpacked =
            unpacked.map_err(|cause| io::Error::other(format!("running xz: {cause}")))?;
        if !unpacked.status.success() {
            return Err(io::Error::other(String::from_utf8_lossy(&unpacked.stderr).trim()));
        }
        unpacked.stdout
    } else {
        fs::read(path)?
    };
    if bytes.is_empty() || bytes.len() % 4 != 0 {
        return Err(io::Error::other(format!("{} bytes are no row of 32-bit keys", bytes.len())));
    }
    let key = |bytes: &[u8]| u32::from_be_bytes(bytes.try_into().unwrap()).into();
    Ok(bytes.chunks(4).take(READS).map(key).collect())
}

pub fn run() {
    let zipf = zipf();
    print_table("the Zipf load", &zipf, &[100, 1_000, 10_000]);
    let with_loop =
        |(read, &key)| if read % 2 == 0 { key } else { 100_000 + read as u64 / 2 % 2000 };
    let with_loop: Vec<_> = zipf[..300_000].iter().enumerate().map(with_loop).collect();
    print_table("it and a loop of 2,000 keys in turn", &with_loop, &[1_000, 2_000, 3_000]);

    for path in crate::trace_paths() {
        let trace = read_trace(&path).unwrap_or_else(|cause| {
            eprintln!("cannot read the trace {}: {cause}", path.display());
            process::exit(1)
        });
        let keys = trace.iter().collect::<HashSet<_>>().len() as u64;
        let capacities = [200, 50, 10, 3].map(|part| keys.div_ceil(part));
        print_table(&path.file_name().unwrap_or_default().to_string_lossy(), &trace, &capacities);
    }
}
