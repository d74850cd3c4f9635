//! What the manual says in prose, and above all what each recipe does after an idle day and in an
//! outage. The manual's code also runs as this package's doctests.

mod certificate;
mod config;
mod key_set;
mod paused_time;
mod sdk;
mod shown;
mod token;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshslot::{Attempt, BoxError, Fetched};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Gives out a value that lasts an hour, or is down.
#[derive(Clone)]
struct Origin<T>(Arc<Mutex<Option<T>>>);

impl<T: Clone> Origin<T> {
    fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(Some(value))))
    }

    fn serve(&self, value: T) {
        *self.0.lock().unwrap() = Some(value);
    }

    fn go_down(&self) {
        *self.0.lock().unwrap() = None;
    }

    fn fetcher(&self) -> impl Fn(&Attempt<'_, T>) -> Result<Fetched<T>, BoxError> + use<T> {
        let value = Arc::clone(&self.0);
        move |_| Ok(Fetched::new(value.lock().unwrap().clone().ok_or("down")?, HOUR))
    }
}
