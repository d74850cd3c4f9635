//! Logs, spans and metrics. Each is a feature, and each calls user code: hold no lock.
//!
//! That code may read a slot, even one that then fetches and so has more to report.

use std::cell::Cell;
use std::error::Error as _;
use std::sync::Arc;
use std::{fmt, iter};

use super::flight::Flight;
use super::settings::Settings;
use crate::Error;
use crate::core::event::{Event, OutcomeLabel};
use crate::sys::sync::thread_local;

/// Writes a line at the named level: as an event if `tracing` has a subscriber, else to `log`.
macro_rules! report {
    (Error, $($message:tt)+) => { $crate::core::observe::report!(@ error, $($message)+) };
    (Warn, $($message:tt)+) => { $crate::core::observe::report!(@ warn, $($message)+) };
    (Info, $($message:tt)+) => { $crate::core::observe::report!(@ info, $($message)+) };
    (Debug, $($message:tt)+) => { $crate::core::observe::report!(@ debug, $($message)+) };
    (@ $level:ident, $($message:tt)+) => {
        _ = $crate::core::observe::call_sink(|| if $crate::core::observe::has_subscriber() {
            #[cfg(feature = "tracing")]
            tracing::$level!(target: "freshslot", $($message)+);
        } else {
            #[cfg(feature = "log")]
            log::$level!(target: "freshslot", $($message)+);
            #[cfg(not(feature = "log"))]
            let _ = format_args!($($message)+);
        })
    };
}
pub(crate) use report;

/// Runs `call`, unless this thread is inside two sinks already. A sink that refreshes a slot each
/// time that it hears of a refresh would otherwise recurse without end.
pub(crate) fn call_sink<R>(call: impl FnOnce() -> R) -> Option<R> {
    thread_local! {
        static DEPTH: Cell<u8> = const { Cell::new(0) };
    }
    struct LeaveSink(u8);
    impl Drop for LeaveSink {
        fn drop(&mut self) {
            DEPTH.with(|depth| depth.set(self.0));
        }
    }
    let outer = LeaveSink(DEPTH.with(|depth| depth.replace(depth.get() + 1)));
    (outer.0 < 2).then(call)
}

pub(crate) fn has_subscriber() -> bool {
    #[cfg(feature = "tracing")]
    return tracing::dispatcher::get_default(|it| !it.is::<tracing::subscriber::NoSubscriber>());
    #[cfg(not(feature = "tracing"))]
    false
}

/// Hands one of the core's events to every sink that this build has.
pub(crate) fn event<T>(settings: &Settings, event: &Event<T>) {
    let (name, policy) = (settings.name::<T>(), &settings.policy);
    let logged = |error| LoggedError { error, with_causes: policy.log_causes };
    match event {
        Event::Failed { .. } | Event::Recovered | Event::TimedOut { .. }
            if !policy.log_failures => {}
        Event::Failed { error, in_a_row: in_a_row @ 3.., hidden: true } => {
            report!(Error, "refreshing {name} ({in_a_row} in a row): {}", logged(error));
        }
        Event::Failed { error, in_a_row, hidden: true } => {
            report!(Warn, "refreshing {name} ({in_a_row} in a row): {}", logged(error));
        }
        Event::Recovered => report!(Info, "refreshing {name} works again"),
        Event::TimedOut { cause: Some(error), is_news: true } => {
            report!(Warn, "timed out waiting for {name}; the last failure: {}", logged(error));
        }
        Event::TimedOut { cause: Some(error), .. } => {
            report!(Debug, "timed out waiting for {name}; the last failure: {}", logged(error));
        }
        Event::TimedOut { cause: None, .. } => report!(Debug, "timed out waiting for {name}"),
        Event::Slow(took) => {
            let seconds = took.duration().as_secs();
            report!(Warn, "refreshing {name} has taken {seconds} s so far, and may be hung");
        }
        Event::ArrivedLate(late) => {
            let late = late.duration();
            report!(Warn, "a new {name} arrived {late:?} past its deadline: is the clock right?");
        }
        Event::NothingToRenew => report!(Warn, "`set` did nothing: there is no {name} to renew"),
        Event::FetchEnded { outcome, took } => count_fetch(name, *outcome, took.duration()),
        Event::Waiting => count("freshslot_waits_total", &[("name", name)]),
        Event::Failed { .. } | Event::Stored { .. } | Event::Removed { .. } => {}
    }
}

/// An error as a log line shows it.
struct LoggedError<'a> {
    error: &'a Error,
    with_causes: bool,
}

impl fmt::Display for LoggedError<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.with_causes {
            return self.error.fmt(f);
        }
        let mut text = self.error.to_string();
        // The limit is for a chain of sources that leads back to itself.
        for cause in iter::successors(self.error.source(), |&cause| cause.source()).take(32) {
            let cause = cause.to_string();
            if !text.contains(&cause) {
                text = format!("{text}: {cause}");
            }
        }
        f.write_str(&text)
    }
}

/// Adds one to a counter.
#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(crate) fn count(counter: &'static str, labels: &[(&'static str, &'static str)]) {
    #[cfg(feature = "metrics")]
    call_sink(|| metrics::counter!(counter, labels).increment(1));
}

#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
fn count_fetch(name: &'static str, outcome: OutcomeLabel, took: std::time::Duration) {
    count("freshslot_fetches_total", &[("name", name), ("outcome", label(outcome))]);
    #[cfg(feature = "metrics")]
    call_sink(|| {
        metrics::histogram!("freshslot_fetch_duration_seconds", "name" => name).record(took);
        if matches!(outcome, OutcomeLabel::Ok | OutcomeLabel::Unchanged) {
            let now = crate::sys::clock::since_epoch().duration();
            metrics::gauge!("freshslot_last_success_timestamp_seconds", "name" => name).set(now);
        }
    });
}

fn label(outcome: OutcomeLabel) -> &'static str {
    match outcome {
        OutcomeLabel::Ok => "ok",
        OutcomeLabel::Unchanged => "unchanged",
        OutcomeLabel::Error => "error",
        OutcomeLabel::Abandoned => "abandoned",
        OutcomeLabel::Deferred => "deferred",
        OutcomeLabel::Cancelled => "cancelled",
        OutcomeLabel::Dropped => "dropped",
    }
}

/// The span around one fetch. Without the feature `tracing` it is empty.
#[derive(Default)]
pub(crate) struct FetchSpan {
    #[cfg(feature = "tracing")]
    span: Option<tracing::Span>,
}

#[cfg(feature = "tracing")]
impl FetchSpan {
    /// A child of the caller's span, whichever thread goes on to run the fetch.
    pub fn new(name: &'static str, failures: u32, flight: &Arc<Flight>) -> Self {
        // Inside a subscriber's own code there may be none, and none can be installed either.
        if !has_subscriber() {
            return Self::default();
        }
        let outcome = tracing::field::Empty;
        let open = || tracing::info_span!(target: "freshslot", "fetch", name, failures, outcome);
        // A subscriber that reads this slot must not wait for the fetch that it is told of.
        let span = call_sink(|| flight.enter_too(open));
        Self { span: span.filter(|span| !span.is_disabled()) }
    }

    pub fn in_scope<R>(&self, code: impl FnOnce() -> R) -> R {
        match &self.span {
            Some(span) => with_subscriber_of(span.clone(), |span| span.in_scope(code)),
            None => code(),
        }
    }

    pub fn record(&self, outcome: OutcomeLabel) {
        if let Some(span) = &self.span {
            call_sink(|| span.record("outcome", label(outcome)));
        }
    }
}

#[cfg(feature = "tracing")]
impl Drop for FetchSpan {
    fn drop(&mut self) {
        if let Some(span) = self.span.take() {
            // A span must close however deep this is, but what that leads to is counted.
            let mut span = Some(span);
            let mut close = || span.take().map(|span| with_subscriber_of(span, drop));
            call_sink(&mut close).unwrap_or_else(close);
        }
    }
}

/// Only the caller's thread may have the span's subscriber. The fetcher's own spans must reach it
/// too, and so must the end of the span, or its parent would never close.
#[cfg(feature = "tracing")]
fn with_subscriber_of<R>(span: tracing::Span, code: impl FnOnce(tracing::Span) -> R) -> R {
    let subscriber = span.with_subscriber(|(_, subscriber)| subscriber.clone());
    // It panics inside a subscriber's own code, which cannot be told from a thread that has none.
    // That takes a fetch which began outside that code, and is polled or dropped in it.
    let install =
        std::panic::AssertUnwindSafe(|| subscriber.as_ref().map(tracing::dispatcher::set_default));
    let _installed = std::panic::catch_unwind(install);
    code(span)
}

#[cfg(not(feature = "tracing"))]
impl FetchSpan {
    pub fn new(_name: &'static str, _failures: u32, _: &Arc<Flight>) -> Self {
        Self {}
    }

    pub fn in_scope<R>(&self, code: impl FnOnce() -> R) -> R {
        code()
    }

    pub fn record(&self, _: OutcomeLabel) {}
}
