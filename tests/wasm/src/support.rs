//! What the tests share.

use std::future::pending;
use std::task::{Context, Waker};
use std::time::Duration;

use freshslot::{Attempt, BoxError, Fetched};
use wasm_bindgen::prelude::{JsValue, wasm_bindgen};

pub type Outcome = Result<Fetched<u32>, BoxError>;

pub const MOMENT: Duration = Duration::from_millis(20);
pub const HOUR: Duration = Duration::from_secs(3600);

#[wasm_bindgen(js_namespace = testHost)]
extern "C" {
    pub async fn sleep(milliseconds: u32);
    #[wasm_bindgen(js_name = stepWallClock)]
    pub fn step_wall_clock(milliseconds: i32);
    #[wasm_bindgen(js_name = roundClocks)]
    pub fn round_clocks(grain_in_milliseconds: f64);
}

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_namespace = Date, js_name = now)]
    pub fn date_now() -> f64;
    #[wasm_bindgen(js_namespace = console, js_name = error)]
    fn console_error(message: &str);
}

#[wasm_bindgen]
pub fn show_panics() {
    std::panic::set_hook(Box::new(|panic| console_error(&panic.to_string())));
}

/// Lets other tasks run until `condition` is true. The host turns a hang into a failure.
pub async fn eventually(mut condition: impl FnMut() -> bool) {
    while !condition() {
        sleep(1).await;
    }
}

/// A fetcher that never ends.
pub async fn hang(_: &Attempt<'_, u32>) -> Outcome {
    pending().await
}

/// One more than the value before, or 1.
pub fn next(attempt: &Attempt<'_, u32>, ttl: Duration) -> Outcome {
    Ok(Fetched::new(attempt.previous().map_or(1, |previous| previous + 1), ttl))
}

/// Polls `future` once, and keeps it waiting.
pub fn start<F: Future>(future: F) -> impl Future<Output = F::Output> {
    let mut future = Box::pin(future);
    assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    future
}
