//! A layer in a forked child. Each test has a process of its own.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::parent_id;

use freshslot::{Access, Attempt, Fetched, MemoryStore, Slot};

use super::directory::Directory;
use super::{layer, peer};
use crate::support::process::{alone, in_child};
use crate::support::*;

#[test]
fn a_child_starts_helper_threads_of_its_own() {
    alone(|| {
        let loses_its_lease = || {
            let layer = layer(&MemoryStore::new()).lease(SECOND / 50).renew_lease(SECOND / 50);
            let value = Slot::new().get(|attempt| {
                layer.fetch("key", attempt, |attempt| {
                    // Only a helper thread can tell it so.
                    eventually(|| attempt.is_cancelled());
                    Ok(Fetched::forever(1))
                })
            });
            assert_eq!(*value.unwrap(), 1);
        };
        loses_its_lease();
        in_child(loses_its_lease);
    });
}

#[test]
fn a_child_leaves_its_parents_lease_on_files_alone() {
    alone(|| {
        let directory = Directory::new();
        let (layer, no_wait) = (layer(&directory.store()).lease(HOUR), Access::new().timeout(ZERO));
        let value = Slot::new().get(|attempt| {
            layer.fetch("key", attempt, |_| {
                in_child(|| assert!(peer(&layer, 2).read_with(no_wait).is_err()));
                assert!(peer(&layer, 3).read_with(no_wait).is_err());
                Ok(Fetched::forever(1))
            })
        });
        assert_eq!((*value.unwrap(), peer(&layer, 4).read()), (1, Ok(1)));
    });
}

/// As when a program turns into a daemon.
#[test]
fn a_child_does_not_keep_the_lease_on_files_of_a_parent_that_has_exited() {
    alone(|| {
        let directory = Directory::new();
        let layer = layer(&directory.store()).lease(HOUR);
        let (mut answer, sender) = UnixStream::pair().unwrap();
        let fork_and_exit = |_: &Attempt<'_, u32>| -> Outcome {
            let parent = std::process::id();
            // SAFETY: this process has one thread, and neither side returns.
            unsafe {
                if libc::fork() == 0 {
                    panics(|| {
                        eventually(|| parent_id() != parent);
                        let read = peer(&layer, 2).read_with(Access::new().timeout(ZERO));
                        write!(&sender, "{read:?}")
                    });
                }
                libc::_exit(0)
            }
        };
        in_child(|| _ = Slot::new().get(|attempt| layer.fetch("key", attempt, fork_and_exit)));
        drop(sender);
        assert_eq!(io::read_to_string(&mut answer).unwrap(), "Ok(2)");
    });
}
