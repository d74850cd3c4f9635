//! Each exported function is a test, which `hosts/` runs. On other targets this crate is empty.

#![cfg(target_family = "wasm")]

mod clocks;
mod no_threads;
mod support;
mod tasks;
