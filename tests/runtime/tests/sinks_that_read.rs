//! A subscriber, a logger and a recorder that each read a slot whenever they are called.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use freshslot::{Backoff, Error, Fetched, Policy, Slot};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use tracing::span::{Attributes, Id, Record};

/// Calls a closure for whatever it is told.
struct Sink(Box<dyn Fn() + Send + Sync>);

impl tracing::Subscriber for Sink {
    fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
        true
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        self.0();
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {
        self.0();
    }

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &tracing::Event<'_>) {
        self.0();
    }

    fn enter(&self, _: &Id) {
        self.0();
    }

    fn exit(&self, _: &Id) {
        self.0();
    }

    fn try_close(&self, _: Id) -> bool {
        self.0();
        true
    }
}

impl log::Log for Sink {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        if record.args().to_string().contains("the logger's") {
            self.0();
        }
    }

    fn flush(&self) {}
}

impl metrics::Recorder for Sink {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        self.0();
        Counter::noop()
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        self.0();
        Gauge::noop()
    }

    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        self.0();
        Histogram::noop()
    }
}

/// Runs some code with a sink installed on this thread.
type Scope = fn(Sink, &dyn Fn());

const SCOPES: [Scope; 2] = [
    |sink, code| tracing::subscriber::with_default(sink, code),
    |sink, code| metrics::with_local_recorder(&sink, code),
];

fn reads_and_always_fetches(slot: &Arc<Slot<u32>>) -> Sink {
    let slot = Arc::clone(slot);
    Sink(Box::new(move || match slot.get(|_| Ok(Fetched::new(7, Duration::ZERO))) {
        Ok(value) => assert_eq!(*value, 7),
        Err(error) => assert!(matches!(error, Error::Reentrant)),
    }))
}

#[test]
fn a_sink_may_refresh_a_slot_while_other_slots_fetch() {
    for scope in SCOPES {
        let ((started, has_started), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        let (settings, other) = (Arc::new(Slot::new()), Slot::new());
        std::thread::scope(|threads| {
            threads.spawn(move || {
                tracing::subscriber::with_default(Sink(Box::new(|| ())), || {
                    let held = || Ok(Fetched::forever((started.send(())?, resumed.recv()?)));
                    Slot::new().get(|_| held()).unwrap();
                });
            });
            has_started.recv().unwrap();
            scope(reads_and_always_fetches(&settings), &|| {
                tracing::info!("the program's own event");
                assert_eq!(*other.get(|_| Ok(Fetched::forever(1))).unwrap(), 1);
            });
            resume.send(()).unwrap();
        });
        assert!(settings.status().fetches > 0);
    }
}

#[test]
fn a_sink_may_read_the_very_slot_that_it_is_told_of() {
    for scope in SCOPES {
        let slot = Arc::new(Slot::new());
        scope(reads_and_always_fetches(&slot), &|| {
            assert_eq!(*slot.get(|_| Ok(Fetched::new(7, Duration::ZERO))).unwrap(), 7);
        });
        assert!((2..100).contains(&slot.status().fetches), "{:?}", slot.status());

        let slot = Slot::new().in_background(|_| Ok(Fetched::forever(7)));
        let (theirs, refusals) = (slot.clone(), Arc::new(AtomicU32::new(0)));
        let counter = Arc::clone(&refusals);
        let read =
            move || counter.fetch_add(matches!(theirs.get(), Err(Error::Reentrant)).into(), SeqCst);
        scope(Sink(Box::new(move || _ = read())), &|| assert_eq!(*slot.get().unwrap(), 7));
        assert!(refusals.load(SeqCst) > 0);
    }
}

#[test]
fn a_logger_may_read_a_slot_whose_every_refresh_is_logged() {
    static LEVEL: Slot<u32> = Slot::new()
        .with_name("the logger's level")
        .with_policy(Policy::new().backoff(Backoff::fixed(Duration::ZERO)));
    let (read, (tell, told)) =
        (|| LEVEL.get(|_| Err("down".into())).map(|it| *it), mpsc::channel());
    let logger = Sink(Box::new(move || tell.send(read()).unwrap()));
    log::set_logger(Box::leak(Box::new(logger))).unwrap();
    log::set_max_level(log::LevelFilter::Warn);

    // This warning comes while the fetch is still running.
    assert!(LEVEL.get(|_| Ok(Fetched::until(7, std::time::UNIX_EPOCH))).is_ok());
    assert!(matches!(told.try_recv(), Ok(Err(Error::Reentrant))));

    assert_eq!(read().unwrap(), 7);
    assert_eq!(told.try_iter().map(Result::unwrap).collect::<Vec<_>>(), [7, 7]);
    assert_eq!(LEVEL.status().failed_fetches, 3);
}
