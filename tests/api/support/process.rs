//! Tests that count threads or fork.

use super::{eventually, panics, this_test_again};

/// Runs the calling test in a process of its own.
pub fn alone(test: impl FnOnce()) {
    if std::env::var_os("FRESHSLOT_TEST_ALONE").is_some() {
        return test();
    }
    let output = this_test_again(&test).env("FRESHSLOT_TEST_ALONE", "1").output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
}

pub fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

/// Forks once every other thread sleeps, and so holds no lock. It fails if `child` panics or hangs.
pub fn in_child(child: impl FnOnce()) {
    let mut looks = 0;
    eventually(|| {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let stats = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("stat")).ok());
        looks =
            if stats.filter(|stat| !stat.contains(") S ")).count() == 1 { looks + 1 } else { 0 };
        looks == 3
    });
    let mut status = -1;
    // SAFETY: no other thread holds a lock, and the child never returns from here.
    unsafe {
        match libc::fork() {
            0 => {
                libc::alarm(60);
                libc::_exit(panics(child).into())
            }
            pid => libc::waitpid(pid, &mut status, 0),
        };
    }
    assert_eq!(status, 0, "the child failed");
}
