//! The curves.

use std::time::Duration;

use freshslot::{Backoff, Policy};

use crate::support::*;

/// The least and the greatest of many draws, in milliseconds.
fn spread(backoff: Backoff, failures: u32) -> (u128, u128) {
    let draws: Vec<_> = (0..2000).map(|_| backoff.delay(failures).as_millis()).collect();
    (*draws.iter().min().unwrap(), *draws.iter().max().unwrap())
}

#[test]
fn exponential_grows_to_its_cap() {
    let backoff = Backoff::exponential(SECOND, 3.0, MINUTE);
    assert_eq!([0, 1, 2, 3, 5, u32::MAX].map(|n| backoff.delay(n).as_secs()), [0, 1, 3, 9, 60, 60]);
}

#[test]
fn jitter_scales_each_pause_even_at_the_cap() {
    let (least, most) = spread(Backoff::exponential(SECOND, 2.0, 4 * SECOND).jitter(0.25), 9);
    assert!((3000..3100).contains(&least) && (4900..=5000).contains(&most), "{least} {most}");
}

#[test]
fn fibonacci_retries_at_once_and_then_grows_with_jitter() {
    let backoff = Backoff::fibonacci(SECOND, 10 * SECOND);
    assert_eq!(backoff.delay(1), ZERO);
    for (failures, middle) in [(2, 1000.0), (3, 1618.0), (4, 2618.0), (u32::MAX, 10_000.0)] {
        let (least, most) = spread(backoff, failures);
        assert!((0.949..0.96).contains(&(least as f64 / middle)));
        assert!((1.04..1.051).contains(&(most as f64 / middle)));
    }
}

#[test]
fn odd_numbers_give_sane_pauses() {
    for odd in [f64::NAN, -1.0, 0.0, f64::NEG_INFINITY] {
        assert_eq!(Backoff::exponential(SECOND, odd, HOUR).jitter(odd).delay(9), SECOND);
    }
    assert_eq!(Backoff::exponential(ZERO, f64::INFINITY, HOUR).delay(9), ZERO);
    assert_eq!(Backoff::exponential(SECOND, f64::INFINITY, Duration::MAX).delay(2), Duration::MAX);
    assert_eq!(Backoff::fixed(Duration::MAX - NANO).delay(u32::MAX), Duration::MAX - NANO);
    assert!(spread(Backoff::fixed(SECOND).jitter(f64::INFINITY), 1).1 <= 2000);
}

#[test]
fn a_custom_curve_paces_the_slot_and_may_panic() {
    let curve = Backoff::custom(|failures| if failures == 1 { MINUTE } else { panic_quietly() });
    assert_eq!(curve.delay(0), ZERO);
    each(Policy::new().fail_fast(true).backoff(curve), |fixture| {
        fixture.go_down();
        assert!(fixture.fetches_after(ZERO));
        fixture.assert_next_fetch_in(MINUTE);
        fixture.assert_next_fetch_in(5 * SECOND);
    });
}
