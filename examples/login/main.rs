//! A command-line tool whose runs share one login, against an issuer that rotates its refresh
//! tokens. `session.rs` and `signals.rs` are the parts to copy. With no argument it shows the whole
//! story.
//!
//! ```text
//! cargo run --example login --features file,json
//! cargo run --example login --features file,json -- login|call|logout
//! ```

mod issuer;
mod session;
mod signals;
#[cfg(all(test, unix))]
mod tests;

use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitCode, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use freshslot::BoxError;

use self::issuer::Issuer;
use self::session::Session;

const LIFETIME: Duration = Duration::from_secs(3);
const USAGE: &str = "usage: login [login|call|logout]
The login is kept in the directory LOGIN_HOME, or else beside this program.";

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().skip(1).collect();
    let result = match &args[..] {
        [] => story(),
        [command] => open().and_then(|session| run(session, &command.to_string_lossy())),
        _ => Err(USAGE.into()),
    };
    if let Err(error) = &result {
        eprintln!("{error}");
    }
    ExitCode::from(u8::from(result.is_err()))
}

fn open() -> Result<Session, BoxError> {
    // A real tool would use a directory of its own under the user's state or config directory.
    let home = match env::var_os("LOGIN_HOME").filter(|home| !home.is_empty()) {
        Some(home) => PathBuf::from(home),
        None => env::current_exe()?.with_file_name("login-home"),
    };
    Session::open(&home.join("store"), Issuer::new(home.join("issuer"), LIFETIME))
}

fn run(session: Session, command: &str) -> Result<(), BoxError> {
    let result = match command {
        "login" => session.log_in().map(|()| "logged in".into()),
        "call" => session.call(),
        "logout" => session.log_out().map(|()| "logged out".into()),
        _ => Err(USAGE.into()),
    };
    if let Ok(answer) = &result {
        println!("{answer}");
    }
    session.close().and(result.map(drop))
}

fn story() -> Result<(), BoxError> {
    let home = env::temp_dir().join(format!("freshslot-login-{}", process::id()));
    fs::create_dir(&home)?;
    let result = tell_story(&home);
    _ = fs::remove_dir_all(home);
    result
}

fn tell_story(home: &Path) -> Result<(), BoxError> {
    let show = |title: &str, runs: usize, command: &str, succeeds: bool| -> Result<(), BoxError> {
        println!("{title}");
        let mut tool = Command::new(env::current_exe()?);
        tool.arg(command).env("LOGIN_HOME", home).stdout(Stdio::piped()).stderr(Stdio::piped());
        for child in (0..runs).map(|_| tool.spawn()).collect::<Result<Vec<_>, _>>()? {
            let process::Output { status, stdout, stderr } = child.wait_with_output()?;
            print!("  {command}: {}", String::from_utf8_lossy(&[stdout, stderr].concat()));
            if status.success() != succeeds {
                return Err(format!("`{command}` ended with {status}").into());
            }
        }
        Ok(())
    };
    show("Each line is a process of its own. At first nobody is logged in.", 1, "call", false)?;
    show("A login is kept on disk.", 1, "login", true)?;
    show("Later runs use it, and do not ask the issuer.", 2, "call", true)?;
    for _ in 0..2 {
        thread::sleep(LIFETIME);
        show(
            "The access token has expired. Five start at once, and one refreshes.",
            5,
            "call",
            true,
        )?;
    }
    Issuer::new(home.join("issuer"), LIFETIME).revoke_all()?;
    thread::sleep(LIFETIME);
    show("The issuer has revoked the login, which the next refresh finds out.", 1, "call", false)?;
    show("Later runs do not send that token again.", 1, "call", false)?;
    show("The user logs in again.", 1, "login", true)?;
    show("A logout holds for every process.", 1, "logout", true)?;
    show("So the next run has nothing to refresh.", 1, "call", false)?;

    let log = Issuer::new(home.join("issuer"), LIFETIME).log()?;
    println!("The issuer's log:");
    log.lines().for_each(|line| println!("  {line}"));
    let refusals = log.matches("refused").count();
    if refusals > 1 { Err("a refresh token was sent twice".into()) } else { Ok(()) }
}
