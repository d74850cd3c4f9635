//! Some other crate in a build may turn `tracing` on, in a program that has only a logger.

use std::sync::Mutex;

use freshslot::{Fetched, Slot};

struct Logger(Mutex<Vec<String>>);

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0.lock().unwrap().push(format!("{}: {}", record.target(), record.args()));
    }

    fn flush(&self) {}
}

#[test]
fn with_no_subscriber_a_line_goes_to_the_logger_once() {
    static LOGGER: Logger = Logger(Mutex::new(Vec::new()));
    log::set_logger(&LOGGER).unwrap();
    log::set_max_level(log::LevelFilter::Warn);
    Slot::<u8>::new().set(Fetched::unchanged(std::time::Duration::MAX));
    assert_eq!(
        *LOGGER.0.lock().unwrap(),
        ["freshslot: `set` did nothing: there is no u8 to renew"]
    );
}
