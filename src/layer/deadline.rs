//! What makes a late copy of a request harmless.
//!
//! A request that got no reply may still be on its way, and may reach the server at any later time.
//! So a request that could do harm then has a deadline by the store's clock, and two rules hold:
//!
//! 1. The server does nothing with a copy that arrives after its deadline, and replies with its
//!    time.
//! 2. A call that has sent a copy in vain does not return before that copy's deadline, unless
//!    the copy is harmless until then.
//!
//! So a copy either acts during its call or never acts. A call whose request was refused sends a
//! new one, with a deadline that is reckoned from the time in the refusal. That is also how a call
//! learns the store's time if it has had no reply yet.
//!
//! A store of this host has no copies on their way, and ignores deadlines.

use super::StoreError;
use super::store_clock::StoreClock;
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

/// How much longer than the last round trip a request may take to reach the server.
const SLACK: Span = Span::millis(100);
/// The longest round trip that a call's first request allows for. A longer one is more likely to
/// have been a stopped process than a slow link, and a call that fails would wait for as long.
const LONGEST_ROUND_TRIP: Span = Span::millis(1000);
/// How many requests a call sends before it fails for their being late.
const MAX_REQUESTS: u32 = 6;

#[derive(Clone, Copy, Debug)]
pub struct Deadline {
    /// From this time of its own, the store refuses the request.
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "no store has a network"))]
    pub(super) at: Time,
    /// The system's time when the request was made.
    sent: Time,
    /// How long after `sent` the call must last.
    window: Span,
}

impl Default for Deadline {
    /// For a request that is harmless whenever it arrives.
    fn default() -> Self {
        Self { at: Time::NEVER, sent: Time::ZERO, window: Span::ZERO }
    }
}

impl Deadline {
    /// For a call that has had this many `refusals`. With no `clock`, the deadline has always
    /// passed.
    fn new(clock: Option<StoreClock>, leeway: Span, refusals: u32) -> Self {
        match clock {
            _ if leeway == Span::MAX => Self::default(),
            None => Self { at: Time::ZERO, ..Self::default() },
            Some(clock) => {
                let round_trip = clock.round_trip().min(Span(LONGEST_ROUND_TRIP.0 << refusals));
                let (sent, allowed) = (Clock::System.now(), Span(SLACK.0 + round_trip.0));
                Self {
                    at: clock.at_least(sent) + allowed.max(leeway),
                    sent,
                    window: allowed - leeway,
                }
            }
        }
    }

    /// How long the sender of a copy that got no answer must wait, before it can ignore that copy.
    #[cfg_attr(not(feature = "redis"), allow(dead_code, reason = "no store has a network"))]
    pub(super) fn time_left(self) -> Span {
        self.window - Clock::System.surely_since(self.sent)
    }
}

/// Calls `send` with a new deadline each time that the store refuses its request as late.
///
/// `clock` is from the last reply about the same value, since each node of a cluster has its own
/// time. `leeway` is how long after the call a copy can arrive and still do no harm.
pub(super) fn send_in_time<R>(
    mut clock: Option<StoreClock>,
    leeway: Span,
    send: impl Fn(Deadline) -> Result<R, StoreError>,
) -> Result<R, StoreError> {
    for refusals in 0..MAX_REQUESTS - 1 {
        let asked = Clock::System.now();
        let result = send(Deadline::new(clock, leeway, refusals));
        match result.as_ref().err().and_then(StoreError::refused_at) {
            Some(time) => clock = Some(StoreClock::new(time, asked, false)),
            None => return result,
        }
    }
    send(Deadline::new(clock, leeway, MAX_REQUESTS - 1))
}
