//! Follows a TOML file: picks up edits, and keeps the last good config while the file is broken
//! or missing. It runs until it is interrupted, or for the given time.
//!
//! ```text
//! cargo run --example config -- FILE [SECONDS]
//! ```

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use freshslot::{Backoff, BoxError, Fetched, Policy, Slot};
use toml::Table;

const RECHECK: Duration = Duration::from_millis(500);

static CONFIG: Slot<Table> =
    Slot::new().with_policy(Policy::new().backoff(Backoff::fixed(RECHECK)));

fn load(path: &Path) -> Result<Table, BoxError> {
    let text = fs::read_to_string(path)?;
    // An editor may empty the file before it writes it again.
    if text.trim_start_matches('\u{feff}').trim().is_empty() {
        return Err("the file is empty".into());
    }
    Ok(text.parse()?)
}

fn follow(path: &Path, length: Duration) -> Result<(), BoxError> {
    let (start, mut shown, mut problem) = (Instant::now(), None, None);
    loop {
        let config = CONFIG.get(|_| match load(path) {
            Ok(table) => Ok(Fetched::new(table, RECHECK)),
            Err(cause) => Err(format!("{}: {cause}", path.display()).into()),
        })?;

        let error = CONFIG.status().last_error.map(|error| error.to_string());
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
