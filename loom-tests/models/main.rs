//! One small model for each property, run on the crate's real source. `docs/design.md` says what
//! they leave out, and `../planted` proves that they can fail.

mod background;
mod cache;
mod control;
mod handover;
mod read;
mod stage;
