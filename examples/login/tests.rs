//! Runs the tool as 30 processes at once. Each is this test program, started again.

use std::collections::HashSet;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use freshslot::{BoxError, Fetched};

use crate::issuer::Issuer;
use crate::run;
use crate::session::{KEY, Session};

const RUNS: usize = 30;
/// So long that a token expires only when the test says.
const LIFETIME: Duration = Duration::from_secs(3600);
/// So short that a stopped holder outlasts it many times over.
const LEASE: Duration = Duration::from_millis(100);

/// One run of the tool, which also has the commands `expire`, `call-and-stop` and
/// `call-and-signal`.
fn tool(home: &Path, command: &str) -> Result<(), BoxError> {
    // SAFETY: neither call takes a pointer.
    unsafe {
        // Root could write to a read-only directory.
        assert!(libc::geteuid() != 0 || libc::setuid(65534) == 0);
    }
    let mut session =
        Session::open(&home.join("store"), Issuer::new(home.join("issuer"), LIFETIME))?;
    session.layer = session.layer.lease(LEASE);
    match command {
        "expire" => Ok(session.layer.set(KEY, Fetched::unchanged(Duration::ZERO))?),
        "call-and-stop" => {
            // SAFETY: it takes no pointer.
            session.issuer.before_reply = || _ = unsafe { libc::raise(libc::SIGSTOP) };
            run(session, "call")
        }
        "call-and-signal" => {
            // SAFETY: neither call takes a pointer.
            session.issuer.before_reply = || unsafe {
                libc::kill(libc::getpid(), libc::SIGINT);
                libc::raise(libc::SIGTERM);
            };
            run(session, "call")
        }
        _ => run(session, command),
    }
}

struct Home(PathBuf);

/// A process, which is killed if the test fails before it has ended.
struct Run(Option<Child>);

impl Home {
    fn start(&self, command: &str) -> Run {
        let mut tool = Command::new(env::current_exe().unwrap());
        tool.args(["tests::no_refresh_token_is_sent_twice", "--exact", "--nocapture"]);
        tool.env("LOGIN_HOME", &self.0).env("LOGIN_COMMAND", command);
        Run(Some(tool.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()))
    }

    fn start_calls(&self) -> Vec<Run> {
        (0..RUNS).map(|_| self.start("call")).collect()
    }

    #[track_caller]
    fn run(&self, command: &str) {
        self.start(command).finish().unwrap();
    }

    /// How many refresh tokens the issuer has been sent. None may have come twice.
    #[track_caller]
    fn refreshes(&self) -> usize {
        let log = Issuer::new(self.0.join("issuer"), LIFETIME).log().unwrap();
        let sent: Vec<_> = log.lines().filter_map(|line| Some(line.split_once(' ')?.1)).collect();
        assert_eq!(sent.iter().collect::<HashSet<_>>().len(), sent.len(), "{log}");
        sent.len()
    }

    fn set_store_mode(&self, mode: u32) {
        _ = fs::set_permissions(self.0.join("store"), Permissions::from_mode(mode));
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        self.set_store_mode(0o700);
        _ = fs::remove_dir_all(&self.0);
    }
}

impl Run {
    /// The last line that it printed, or its error.
    fn finish(mut self) -> Result<String, String> {
        let output = self.0.take().unwrap().wait_with_output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        match output.status {
            status if status.success() => Ok(out.lines().last().unwrap().into()),
            status => Err(format!("{status}: {err}")),
        }
    }

    fn id(&self) -> libc::pid_t {
        self.0.as_ref().unwrap().id() as libc::pid_t
    }

    fn await_stop(&self) {
        let mut status = 0;
        // SAFETY: `status` is live.
        assert_eq!(unsafe { libc::waitpid(self.id(), &mut status, libc::WUNTRACED) }, self.id());
        assert!(libc::WIFSTOPPED(status));
    }

    fn resume(&self) {
        // SAFETY: the child has not been reaped, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.id(), libc::SIGCONT) }, 0);
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            _ = child.kill().and_then(|()| child.wait());
        }
    }
}

#[track_caller]
fn assert_all_use_one_token(runs: Vec<Run>) {
    let answers: HashSet<_> = runs.into_iter().map(|run| run.finish().unwrap()).collect();
    assert!(answers.len() == 1 && answers.iter().all(|it| it.contains("accepted")), "{answers:?}");
}

#[track_caller]
fn assert_all_fail(runs: Vec<Run>, cause: &str) {
    for run in runs {
        let error = run.finish().unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn no_refresh_token_is_sent_twice() {
    if let (Some(home), Ok(command)) = (env::var_os("LOGIN_HOME"), env::var("LOGIN_COMMAND")) {
        let result = tool(Path::new(&home), &command).inspect_err(|error| eprintln!("{error}"));
        // `setuid` signals the main thread, whose signal stack `process::exit` could unmap while
        // the handler is still on it.
        // SAFETY: it takes no pointer, and each line of output has been written.
        unsafe { libc::_exit(result.is_err().into()) };
    }
    // Not under `TMPDIR`, which may be closed to the user that root's runs become.
    let home = Home(format!("/tmp/freshslot-login-test-{}", process::id()).into());
    assert_all_fail(home.start_calls(), "not logged in");
    home.run("login");
    assert_all_use_one_token(home.start_calls());
    assert_eq!(home.refreshes(), 0);

    for expiries in 1..=3 {
        home.run("expire");
        assert_all_use_one_token(home.start_calls());
        assert_eq!(home.refreshes(), expiries);
    }

    // Nobody spends a token whose successor could not be stored.
    home.run("expire");
    home.set_store_mode(0o500);
    assert_all_fail(home.start_calls(), "Permission denied");
    assert_eq!(home.refreshes(), 3);
    home.set_store_mode(0o700);
    assert_all_use_one_token(home.start_calls());
    assert_eq!(home.refreshes(), 4);

    // The holder has spent the token, and is stopped, as by Ctrl-Z, before it has the next.
    home.run("expire");
    let holder = home.start("call-and-stop");
    holder.await_stop();
    let mut runs = home.start_calls();
    thread::sleep(20 * LEASE);
    holder.resume();
    runs.push(holder);
    assert_all_use_one_token(runs);
    assert_eq!(home.refreshes(), 5);

    // A logout overtakes a refresh, whose result must not bring the login back.
    home.run("expire");
    let holder = home.start("call-and-stop");
    holder.await_stop();
    let runs = home.start_calls();
    home.run("logout");
    holder.resume();
    _ = holder.finish();
    assert_all_fail(runs, "not logged in");
    assert_all_fail(home.start_calls(), "not logged in");

    home.run("login");
    home.run("expire");
    assert_all_use_one_token(home.start_calls());
    assert_eq!(home.refreshes(), 7);

    // Signals that come while the issuer has the token end the run, but not before it has the next.
    home.run("expire");
    assert_all_fail(vec![home.start("call-and-signal")], "signal");
    home.run("expire");
    assert_all_use_one_token(home.start_calls());
    assert_eq!(home.refreshes(), 9);

    // A revoked token is sent once.
    home.run("expire");
    Issuer::new(home.0.join("issuer"), LIFETIME).revoke_all().unwrap();
    assert_all_fail(vec![home.start("call")], "invalid_grant");
    assert_all_fail(home.start_calls(), "not logged in");
    assert_eq!(home.refreshes(), 10);
}
