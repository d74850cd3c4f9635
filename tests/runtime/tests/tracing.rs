//! The feature `tracing`, against tracing-subscriber. The subscriber and the logger are global, so
//! it is all one test.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use freshslot::{Cache, Fetched, Slot};
use futures::executor::block_on;
use futures::future::join;
use tracing::{Instrument, info, info_span};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::util::SubscriberInitExt;

#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl io::Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Output {
    /// The lines since the last call, without their level.
    fn take(&self) -> Vec<String> {
        let text = String::from_utf8(std::mem::take(&mut self.0.lock().unwrap())).unwrap();
        text.lines().map(|line| line.trim().split_once(' ').unwrap().1.to_owned()).collect()
    }
}

fn subscriber(output: &Output) -> impl tracing::Subscriber + Send + Sync + 'static {
    let output = output.clone();
    let format = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false);
    format.with_span_events(FmtSpan::CLOSE).with_writer(move || output.clone()).finish()
}

fn traced_fetch() -> Result<Fetched<u32>, freshslot::BoxError> {
    info_span!("http").in_scope(|| info!("sent"));
    Ok(Fetched::new(424_242, Duration::ZERO))
}

#[test]
fn spans_nest_and_each_line_appears_once() {
    let output = Output::default();

    // A subscriber that only the caller's thread has still gets the background fetch.
    tracing::subscriber::with_default(subscriber(&output), || {
        let slot = Slot::new().with_name("flags").in_background(|_| traced_fetch());
        info_span!("request").in_scope(|| slot.get().unwrap());
        assert!(slot.shutdown_timeout(Duration::MAX));
    });
    let fetch = r#"request:fetch{name="flags" failures=0"#;
    assert_eq!(
        output.take(),
        [
            format!("{fetch}}}:http: sent"),
            format!("{fetch}}}:http: close"),
            format!(r#"{fetch} outcome="ok"}}: close"#),
            "request: close".into(),
        ]
    );

    // This also sends the records of `log` to the subscriber, which would show a line twice.
    subscriber(&output).init();
    log::warn!("by log");
    assert_eq!(output.take(), ["by log"]);

    let cache = Cache::<String, u32>::new(1).with_name("users");
    cache.set("s3cr3t".into(), Fetched::new(424_242, Duration::ZERO));
    cache.get("s3cr3t", |_| Err("down".into())).unwrap();
    assert_eq!(
        output.take(),
        [
            "refreshing users (1 in a row): fetch failed: down",
            r#"fetch{name="users" failures=0 outcome="error"}: close"#,
        ]
    );

    // A sibling that runs between the fetcher's polls is not in its span.
    let (slot, (resume, resumed)) = (Slot::new(), futures::channel::oneshot::channel());
    assert!(slot.get(|_| Err("down".into())).is_err());
    output.take();
    let call = slot.get_async(async |_| {
        resumed.await?;
        traced_fetch()
    });
    let sibling = async {
        info!("meanwhile");
        resume.send(()).unwrap();
    };
    assert!(block_on(join(call.instrument(info_span!("request")), sibling)).0.is_ok());
    let fetch = r#"request:fetch{name="u32" failures=1"#;
    assert_eq!(
        output.take(),
        [
            "meanwhile".into(),
            format!("{fetch}}}:http: sent"),
            format!("{fetch}}}:http: close"),
            format!(r#"{fetch} outcome="ok"}}: close"#),
            "request: close".into(),
        ]
    );

    slot.set(Fetched::forever(1));
    slot.get(|_| unreachable!()).unwrap();
    assert_eq!(output.take(), [""; 0], "a hit is silent");
}
