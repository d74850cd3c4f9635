//! Follows a TOML file: picks up edits, and keeps the last good config while the file is broken
//! or missing. It runs until it is interrupted, or for the given time. `file.rs` is the part to
//! copy.
//!
//! ```text
//! cargo run --example config -- FILE [SECONDS]
//! ```

mod file;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};

use freshslot::{Backoff, BoxError, Fetched, Policy, Slot};
use toml::Table;

const RECHECK: Duration = Duration::from_millis(500);
/// How long a file must stay the same to count as written.
const SETTLE: Duration = Duration::from_millis(250);

/// This takes any TOML. A real program parses into its own type, and checks the values.
fn load(path: &Path, pause: impl FnMut()) -> Result<Table, BoxError> {
    let text = file::read_settled(path, pause)?;
    if text.trim().is_empty() {
        return Err("the file is empty".into());
    }
    Ok(text.parse()?)
}

fn follow(path: &Path, length: Duration) -> Result<(), BoxError> {
    // The fetcher sleeps, so it gets a thread of its own.
    let slot = Slot::new().with_policy(Policy::new().backoff(Backoff::fixed(RECHECK)));
    let file = path.to_owned();
    let slot = slot.in_background(move |_| match load(&file, || thread::sleep(SETTLE)) {
        Ok(table) => Ok(Fetched::new(table, RECHECK)),
        Err(cause) => Err(format!("{}: {cause}", file.display()).into()),
    });

    let (start, mut shown, mut problem) = (Instant::now(), None, None);
    loop {
        let config = slot.get()?;

        let error = slot.status().last_error.map(|error| error.to_string());
        match &error {
            Some(cause) if error != problem => eprintln!("keeping the last good config; {cause}"),
            None if problem.is_some() => eprintln!("{} is good again", path.display()),
            _ => {}
        }
        problem = error;

        let text = config.to_string();
        if shown.as_ref() != Some(&text) {
            println!("--- {}\n{}", path.display(), shown.insert(text));
        }
        if start.elapsed() >= length {
            return Ok(());
        }
        thread::sleep(RECHECK / 5);
    }
}

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().skip(1).collect();
    let length = match args.get(1) {
        Some(seconds) => seconds.to_str().and_then(|s| s.parse().ok()).map(Duration::from_secs),
        None => Some(Duration::MAX),
    };
    let result = match (&args[..], length) {
        ([path] | [path, _], Some(length)) => follow(Path::new(path), length),
        _ => Err("usage: config FILE [SECONDS], where SECONDS is a whole number".into()),
    };
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}
