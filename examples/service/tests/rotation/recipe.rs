use freshslot::{BackgroundSlot, BoxError, Fetched, Policy, Slot};
use std::time::Duration;
use tokio::{runtime::Handle, time::timeout};

pub struct Grant {
    pub access_token: String,
    pub refresh_token: String,
    pub expires_in: Duration,
}

/// Call it inside the runtime. `exchange` trades a refresh token for the next grant.
pub fn session(
    first_refresh_token: String,
    exchange: impl AsyncFn(&str) -> Result<Grant, BoxError> + Send + Sync + 'static,
) -> BackgroundSlot<Grant> {
    let runtime = Handle::current();
    Slot::<Grant>::new().with_policy(Policy::token()).in_background(move |attempt| {
        let token = attempt.previous().map_or(&first_refresh_token, |old| &old.refresh_token);
        runtime.block_on(async {
            // Made inside the async block: outside a runtime, `timeout` panics.
            let grant = timeout(Duration::from_secs(60), exchange(token)).await??;
            let lifetime = grant.expires_in;
            Ok(Fetched::new(grant, lifetime))
        })
    })
}
