//! The last release, with its feature `keyed`. `COMMIT` names it.
//!
//! In a checkout whose history lacks the release, `COMMIT` is `None` and the items are today's.
//! The benchmark then still builds, and leaves this peer out.

#![allow(warnings, reason = "released source cannot be mended")]

include!(concat!(env!("OUT_DIR"), "/src/lib.rs"));
