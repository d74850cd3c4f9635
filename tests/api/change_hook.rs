//! `on_change`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock, Mutex, mpsc};

use freshslot::{Fetched, Slot};

use crate::support::*;

#[test]
fn it_sees_each_new_value_and_no_renewal() {
    let (tell, told) = mpsc::channel();
    let slot = Slot::<u32>::new().on_change(move |new| tell.send(**new).unwrap());
    slot.get(|_| Ok(Fetched::new(1, ZERO))).unwrap();
    slot.get(|_| Ok(Fetched::unchanged(ZERO))).unwrap();
    slot.set(Fetched::new(2, HOUR));
    slot.set(Fetched::unchanged(HOUR));
    slot.expire();
    slot.get(|_| Err("down".into())).unwrap();
    slot.invalidate();
    let unstored = slot.get(|_| {
        slot.invalidate();
        Ok(Fetched::forever(3))
    });
    assert_eq!((*unstored.unwrap(), told.try_iter().collect::<Vec<_>>()), (3, vec![1, 2]));

    let slot = slot.in_background(|_| Ok(Fetched::forever(4)));
    slot.trigger();
    assert_eq!(told.recv(), Ok(4));
}

#[test]
fn it_may_call_the_slot_which_already_holds_the_value() {
    static SEEN: Mutex<Vec<u32>> = Mutex::new(Vec::new());
    static SLOT: LazyLock<Slot<u32>> = LazyLock::new(|| {
        Slot::new().on_change(|new| {
            // It would deadlock here if a call were made inside another.
            let mut seen = SEEN.lock().unwrap();
            seen.push(*SLOT.get(|_| unreachable!()).unwrap());
            if **new < 3 {
                SLOT.set(Fetched::forever(**new + 1));
            }
        })
    });
    let got = SLOT.get(|_| Ok(Fetched::forever(1))).unwrap();
    assert_eq!((*got, SEEN.lock().unwrap().clone()), (3, vec![1, 2, 3]));
}

#[test]
fn a_slow_hook_holds_up_no_other_writer_and_gets_the_last_value() {
    let ((tell, told), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
    let resumed = Mutex::new(resumed);
    let slot = Slot::<u32>::new().on_change(move |new| {
        tell.send(**new).unwrap();
        _ = resumed.lock().unwrap().recv();
    });
    std::thread::scope(|scope| {
        scope.spawn(|| slot.set(Fetched::forever(1)));
        assert_eq!(told.recv(), Ok(1));
        (2..=4).for_each(|n| slot.set(Fetched::forever(n)));
        slot.invalidate();
        assert!(told.try_recv().is_err());
        drop(resume);
    });
    assert_eq!(told.try_iter().collect::<Vec<_>>(), [4]);
}

#[test]
fn calls_from_many_writers_never_overlap_or_go_back() {
    let (inside, seen) = (AtomicBool::new(false), Arc::new(Mutex::new(Vec::new())));
    let hooks = Arc::clone(&seen);
    let slot = Slot::<u32>::new().on_change(move |new| {
        assert!(!inside.swap(true, SeqCst));
        hooks.lock().unwrap().push(**new);
        inside.store(false, SeqCst);
    });
    at_once(8, |_| {
        for _ in 0..500 {
            slot.get(|at| Ok(Fetched::new(at.previous().unwrap_or(&0) + 1, ZERO))).unwrap();
        }
    });
    let seen = seen.lock().unwrap();
    assert!(seen.is_sorted_by(|a, b| a < b) && seen.last() == slot.peek().as_deref());
}

#[test]
fn a_panic_in_it_reaches_the_writer_and_loses_no_later_value() {
    static SEEN: Mutex<Vec<u32>> = Mutex::new(Vec::new());
    static SLOT: LazyLock<Slot<u32>> = LazyLock::new(|| {
        Slot::new().on_change(|new| {
            SEEN.lock().unwrap().push(**new);
            if **new == 1 {
                SLOT.set(Fetched::forever(2));
                panic_quietly();
            }
        })
    });
    assert!(panics(|| SLOT.get(|_| Ok(Fetched::forever(1)))));
    SLOT.set(Fetched::forever(3));
    assert_eq!(*SEEN.lock().unwrap(), [1, 2, 3]);
}
