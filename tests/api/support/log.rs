//! Keeps the log lines that a test asks for.

use std::sync::{Arc, Mutex, Weak};

use log::{Level, LevelFilter, Log, Metadata, Record};

/// The lines that contain some text. All tests share one logger, so each picks its own text.
pub struct Lines {
    needle: String,
    lines: Mutex<Vec<(Level, String)>>,
}

struct Logger(Mutex<Vec<Weak<Lines>>>);

static LOGGER: Logger = Logger(Mutex::new(Vec::new()));

impl Lines {
    pub fn with(needle: impl Into<String>) -> Arc<Self> {
        if log::set_logger(&LOGGER).is_ok() || log::max_level() == LevelFilter::Off {
            log::set_max_level(LevelFilter::Trace);
        }
        let lines = Arc::new(Self { needle: needle.into(), lines: Mutex::default() });
        LOGGER.0.lock().unwrap().push(Arc::downgrade(&lines));
        lines
    }

    pub fn levels(&self) -> Vec<Level> {
        self.lines.lock().unwrap().iter().map(|line| line.0).collect()
    }

    pub fn text(&self) -> String {
        self.lines.lock().unwrap().iter().map(|line| format!("{}\n", line.1)).collect()
    }
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        let text = record.args().to_string();
        for lines in self.0.lock().unwrap().iter().filter_map(Weak::upgrade) {
            if text.contains(&lines.needle) {
                lines.lines.lock().unwrap().push((record.level(), text.clone()));
            }
        }
    }

    fn flush(&self) {}
}
