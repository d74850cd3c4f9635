//! One small model for each property, run on the crate's real source. `docs/testing.md` says what
//! they leave out, and `.ci/planted` proves that they can fail.

mod background;
mod cache;
mod config;
mod control;
mod fixture;
mod handover;
mod hooks;
mod read;
mod sys;
mod tasks;
