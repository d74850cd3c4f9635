//! All that only a `Layer` asks of the core. **To learn the slot, skip this folder**, and each
//! field or variant elsewhere that is named `layer`.
//!
//! A layer runs inside a fetcher, and looks in a shared store before it asks the origin. It needs
//! four things from the core that other fetchers do not:
//!
//! - **Revisions.** To choose between the store's value and the slot's, the layer must know which
//!   is the newer, and when the slot last threw a value away.
//! - **Rechecks.** A value may ask for its fetcher to be called
//!   before it is due, only to see whether the store has changed. That moves no deadline, and
//!   counts as a fetch only if it fails or goes on to the origin. Rechecks go on during the pause
//!   after a failure, even with no value held, since a new record ends the pause.
//! - **Deferrals.** While another process fetches, the layer has neither a new value nor a failure.
//! - **Stale records.** A fetch that failed may have found an older value that can still be served.
//!
//! [`messages`] has what the two tell each other, and [`rules`] what the core does about it.

#![cfg_attr(not(feature = "shared"), allow(dead_code, reason = "no layer is built"))]

mod messages;
mod rules;

pub(crate) use self::messages::*;
pub(crate) use self::rules::LayerOutcome;
