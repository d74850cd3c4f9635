//! `Layer::fetch_async` on a real runtime.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use freshslot::{Access, Attempt, BoxError, Fetched, Json, Layer, MemoryStore, Slot};
use tokio::runtime::Builder;

const MINUTE: Duration = Duration::from_secs(60);

async fn named(_: &Attempt<'_, u32>) -> Result<Fetched<u32>, BoxError> {
    Ok(Fetched::forever(2))
}

#[test]
fn spawned_tasks_with_borrowing_fetchers_make_one_fetch() {
    let runtime = Builder::new_current_thread().enable_time().build().unwrap();
    let (layer, fetches) =
        (Layer::new(MemoryStore::new(), "test", Json), Arc::new(AtomicU32::new(0)));
    let tasks = [(); 16].map(|()| {
        let (layer, fetches) = (layer.clone(), Arc::clone(&fetches));
        runtime.spawn(async move {
            let (slot, key) = (Slot::new(), String::from("key"));
            let value = slot.get_async(async |attempt| {
                let value = layer.fetch_async(&key, attempt, async |_| {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    Ok(Fetched::forever(fetches.fetch_add(1, SeqCst) + 1))
                });
                value.await
            });
            *value.await.unwrap()
        })
    });
    assert_eq!(tasks.map(|task| runtime.block_on(task).unwrap()), [1; 16]);
}

#[test]
fn a_runtime_that_shuts_down_frees_its_lease() {
    let layer = Layer::new(MemoryStore::new(), "test", Json).lease(Duration::MAX);
    let (runtime, theirs) = (Builder::new_current_thread().build().unwrap(), layer.clone());
    let (started, has_started) = tokio::sync::oneshot::channel();
    runtime.spawn(async move {
        let hang = async |_: &Attempt<'_, u32>| {
            started.send(()).unwrap();
            std::future::pending().await
        };
        Slot::new().get_async(async |at| theirs.fetch_async("key", at, hang).await).await.is_ok()
    });
    runtime.block_on(has_started).unwrap();
    drop(runtime);

    let (slot, access) = (Slot::new(), Access::new().timeout(MINUTE));
    let next = slot.get_with_async(access, async |at| layer.fetch_async("key", at, named).await);
    assert_eq!(*smol::block_on(next).unwrap(), 2);
}
