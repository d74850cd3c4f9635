//! What needs a store that misbehaves, or counts: replies that are lost, and the cost of waiting.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::keys::Lease;
use super::state::StoreState;
use super::store::{Invalidate, Marker, Protocol, Read, Reply, Write};
use super::{Codec, Layer, MemoryStore, Store, StoreError};
use crate::{Access, BoxError, Error, Fetched, Slot};

#[derive(Clone, Copy, Debug)]
enum Fault {
    RequestLost,
    ReplyLost,
    SentTwice,
    #[cfg(feature = "async")]
    Slow,
}

/// Has a fault in the step of one number, counted from zero.
#[derive(Clone, Debug)]
struct Faulty(MemoryStore, Arc<AtomicU32>, Option<(u32, Fault)>);

impl Faulty {
    fn step<R>(&self, step: impl Fn() -> Result<R, StoreError>) -> Result<R, StoreError> {
        let (number, lost) = (self.1.fetch_add(1, SeqCst), Err(StoreError::new("lost")));
        match self.2.filter(|&(at, _)| at == number) {
            Some((_, Fault::RequestLost)) => lost,
            Some((_, Fault::ReplyLost)) => step().and(lost),
            Some((_, Fault::SentTwice)) => step().and(step()),
            #[cfg(feature = "async")]
            Some((_, Fault::Slow)) => {
                std::thread::sleep(Duration::from_millis(50));
                step()
            }
            None => step(),
        }
    }
}

impl Store for Faulty {}

impl Protocol for Faulty {
    fn state(&self) -> &StoreState {
        self.0.state()
    }

    fn read(&self, name: &[u8], request: &Read) -> Result<Reply, StoreError> {
        self.step(|| self.0.read(name, request))
    }

    fn renew(&self, name: &[u8], lease: Lease) -> Result<bool, StoreError> {
        self.step(|| self.0.renew(name, lease))
    }

    fn write(&self, name: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        self.step(|| self.0.write(name, free, write))
    }

    fn invalidate(&self, name: &[u8], request: &Invalidate) -> Result<Marker, StoreError> {
        self.step(|| self.0.invalidate(name, request))
    }
}

struct Byte;

impl Codec<u8> for Byte {
    fn encode(&self, value: &u8) -> Result<Vec<u8>, BoxError> {
        Ok(vec![*value])
    }

    fn decode(&self, bytes: &[u8]) -> Result<u8, BoxError> {
        Ok(u8::from_be_bytes(bytes.try_into()?))
    }
}

fn faulty(fault: Option<(u32, Fault)>) -> (Layer<u8>, Arc<AtomicU32>) {
    let steps = Arc::default();
    let store = Faulty(MemoryStore::new(), Arc::clone(&steps), fault);
    (Layer::new(store, "test", Byte).lease(Duration::MAX), steps)
}

fn cold(layer: &Layer<u8>, access: Access, value: u8) -> Result<u8, Error> {
    let fetcher = |_: &crate::Attempt<'_, u8>| Ok(Fetched::forever(value));
    Slot::new().get_with(access, |attempt| layer.fetch("key", attempt, fetcher)).map(|it| *it)
}

#[test]
fn a_process_never_waits_for_its_own_lease() {
    let no_wait = Access::new().timeout(Duration::ZERO);
    for fault in [Fault::RequestLost, Fault::ReplyLost, Fault::SentTwice] {
        for step in 0..3 {
            let (layer, _) = faulty(Some((step, fault)));
            let answers = [(no_wait, 1), (no_wait.max_age(Duration::ZERO), 2), (no_wait, 3)]
                .map(|(access, value)| cold(&layer, access, value).ok());
            assert_eq!(answers, [Some(1), Some(2), Some(2)], "{fault:?} in step {step}");
        }
    }
}

/// The process may exit as soon as the call has returned.
#[test]
#[cfg(feature = "async")]
fn an_async_fetch_that_fails_has_freed_its_lease_when_it_returns() {
    let (layer, steps) = faulty(Some((2, Fault::Slow)));
    let failed = pollster::block_on(Slot::new().get_async(async |attempt| {
        layer.fetch_async("key", attempt, async |_| Err("down".into())).await
    }));
    assert_eq!((failed.is_err(), steps.load(SeqCst)), (true, 3));
    assert_eq!(cold(&layer, Access::new().timeout(Duration::ZERO), 2).ok(), Some(2));
}

#[test]
fn a_fetch_takes_three_steps_and_finding_a_record_one() {
    let (layer, steps) = faulty(None);
    let cost = |value| (cold(&layer, Access::new(), value).unwrap(), steps.swap(0, SeqCst));
    assert_eq!([1, 2].map(cost), [(1, 3), (1, 1)]);
}

#[test]
fn a_waiter_backs_off() {
    let (layer, steps) = faulty(None);
    let wait = |_: &crate::Attempt<'_, u8>| {
        steps.store(0, SeqCst);
        let waited = cold(&layer, Access::new().timeout(Duration::from_millis(1500)), 2);
        assert!(matches!(waited, Err(Error::Timeout)));
        // Every 50 ms would be 30.
        assert!(steps.load(SeqCst) <= 19, "{steps:?}");
        Ok(Fetched::forever(1))
    };
    Slot::new().get(|attempt| layer.fetch("key", attempt, wait)).unwrap();
}

#[test]
fn a_renewal_that_gets_no_answer_cancels_nothing() {
    let (layer, steps) = faulty(Some((2, Fault::ReplyLost)));
    let layer = layer.lease(Duration::from_millis(2400)).renew_lease(Duration::MAX);
    let fetcher = |attempt: &crate::Attempt<'_, u8>| {
        let start = Instant::now();
        while steps.load(SeqCst) < 4 && !attempt.is_cancelled() {
            assert!(start.elapsed().as_secs() < 60, "it is not renewed");
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(Fetched::forever(u8::from(attempt.is_cancelled())))
    };
    assert_eq!(*Slot::new().get(|attempt| layer.fetch("key", attempt, fetcher)).unwrap(), 0);
}

/// Its reads and writes wait while a test has the gate's write lock. Renewals do not.
#[cfg(feature = "async")]
#[derive(Clone, Debug, Default)]
struct Gated(MemoryStore, Arc<std::sync::RwLock<()>>);

#[cfg(feature = "async")]
impl Store for Gated {}

#[cfg(feature = "async")]
impl Protocol for Gated {
    fn state(&self) -> &StoreState {
        self.0.state()
    }

    fn read(&self, name: &[u8], request: &Read) -> Result<Reply, StoreError> {
        drop(self.1.read());
        self.0.read(name, request)
    }

    fn renew(&self, name: &[u8], lease: Lease) -> Result<bool, StoreError> {
        self.0.renew(name, lease)
    }

    fn write(&self, name: &[u8], free: Option<Lease>, write: &Write) -> Result<bool, StoreError> {
        drop(self.1.read());
        self.0.write(name, free, write)
    }

    fn invalidate(&self, name: &[u8], request: &Invalidate) -> Result<Marker, StoreError> {
        self.0.invalidate(name, request)
    }
}

#[test]
#[cfg(feature = "async")]
fn calls_that_queue_for_a_store_delay_neither_its_renewals_nor_another_store() {
    use std::cell::RefCell;
    use std::task::{Context, Waker};

    async fn get(layer: &Layer<u8>, key: &str, fetch: impl FnOnce()) -> u8 {
        let fetcher = async |_: &crate::Attempt<'_, u8>| {
            fetch();
            Ok(Fetched::forever(1))
        };
        *Slot::new().get_async(async |at| layer.fetch_async(key, at, fetcher).await).await.unwrap()
    }

    let (store, lease) = (Gated::default(), Duration::from_millis(700));
    let slow = Layer::new(store.clone(), "test", Byte).lease(lease).renew_lease(Duration::MAX);
    let keys: Vec<_> = (0..3000).map(|key| key.to_string()).collect();
    let mut others: Vec<_> = keys.iter().map(|key| Box::pin(get(&slow, key, || ()))).collect();
    let (gate, mut task) = (RefCell::new(None), Context::from_waker(Waker::noop()));

    // The holder's write queues behind the first read of every other key.
    let mut holder = Box::pin(get(&slow, "key", || {
        gate.replace(store.1.write().ok());
        let mut task = Context::from_waker(Waker::noop());
        others.iter_mut().for_each(|call| assert!(call.as_mut().poll(&mut task).is_pending()));
    }));
    while gate.borrow().is_none() {
        assert!(holder.as_mut().poll(&mut task).is_pending());
        std::thread::yield_now();
    }

    let unrelated = Layer::new(MemoryStore::new(), "test", Byte);
    assert_eq!(pollster::block_on(get(&unrelated, "key", || ())), 1);
    let another_process = Layer::new(store.0.clone(), "test", Byte);
    let overlap = cold(&another_process, Access::new().timeout(3 * lease), 2);
    assert!(matches!(overlap, Err(Error::Timeout)));

    gate.take();
    assert_eq!(pollster::block_on(holder), 1);
    assert_eq!(cold(&another_process, Access::new(), 2).ok(), Some(1));
}
