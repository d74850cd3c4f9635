//! A global config from a TOML file. It picks up edits, keeps the last good config while the file is
//! broken or missing, and reloads on SIGHUP. It runs until it is interrupted, or for the given time.
//!
//! ```text
//! cargo run --example config -- FILE [SECONDS] [--or-default]
//! ```
//!
//! A file that is missing or broken at start-up is an error. With `--or-default`, the program runs
//! on its built-in default until the file is good.
//!
//! `config.rs` and `file.rs` are the parts to copy, and `tests/global.rs` shows two ways to test a
//! global.

mod config;
mod file;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};

use freshslot::BoxError;

use crate::config::{PATH, RECHECK, config, health, reload, status};

const USAGE: &str = "usage: config FILE [SECONDS] [--or-default], where SECONDS is a whole number";

fn start(may_use_default: bool) -> Result<(), BoxError> {
    match reload() {
        Err(error) if may_use_default => eprintln!("starting on the built-in default; {error}"),
        Err(error) => return Err(format!("cannot start; {error}").into()),
        Ok(_) => {}
    }
    Ok(())
}

/// Reloads at each SIGHUP, and tells `report` how that reload went.
#[cfg(unix)]
fn reload_on_sighup(report: impl Fn(String) + Send + 'static) -> std::io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([signal_hook::consts::SIGHUP])?;
    thread::spawn(move || {
        for _ in signals.forever() {
            report(match reload() {
                Ok(_) => "SIGHUP: reloaded".to_owned(),
                Err(error) => format!("SIGHUP: not reloaded; {error}"),
            });
        }
    });
    Ok(())
}

/// Stands for a server's requests. It prints the config and the health line when either has news.
fn serve(file: &str, length: Duration) -> Result<(), BoxError> {
    let (began, mut shown) = (Instant::now(), None);
    let mut problem = status().last_error.map(|error| error.to_string());
    loop {
        let (text, status) = (toml::to_string(&*config())?, status());
        let error = status.last_error.as_ref().map(ToString::to_string);
        let kept = if status.is_fallback { "built-in default" } else { "last good config" };
        match &error {
            Some(cause) if error != problem => eprintln!("keeping the {kept}; {cause}"),
            None if problem.is_some() => eprintln!("{file} is good again"),
            _ => {}
        }
        let is_new = shown.as_ref() != Some(&text);
        if is_new {
            let source = if status.is_fallback { "the built-in default" } else { file };
            println!("--- {source}\n{}", shown.insert(text));
        }
        if is_new || error != problem {
            println!("health: {}", health(&status));
        }
        problem = error;

        if began.elapsed() >= length {
            return Ok(());
        }
        thread::sleep(RECHECK / 5);
    }
}

fn run(args: impl Iterator<Item = OsString>) -> Result<(), BoxError> {
    let (flags, args): (Vec<_>, Vec<_>) = args.partition(|arg| arg == "--or-default");
    let (path, length) = match &args[..] {
        [path] => (path, Duration::MAX),
        [path, seconds] => {
            (path, Duration::from_secs(seconds.to_string_lossy().parse().map_err(|_| USAGE)?))
        }
        _ => return Err(USAGE.into()),
    };
    let path = PATH.get_or_init(|| path.into());
    // Before the first read, since a SIGHUP with no handler would end the process.
    #[cfg(unix)]
    reload_on_sighup(|line| println!("{line}\nhealth: {}", health(&status())))?;
    start(!flags.is_empty())?;
    serve(&path.display().to_string(), length)
}

fn main() -> ExitCode {
    let result = run(env::args_os().skip(1));
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}
