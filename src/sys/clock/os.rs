//! The operating system's clocks.

use std::sync::LazyLock;
use std::time::{Instant, SystemTime};

use super::timeline::Source;
use crate::sys::time::Span;

#[cfg(any(
    freshslot_std_clock,
    not(any(target_os = "linux", windows, all(target_family = "wasm", target_os = "unknown")))
))]
pub(super) use self::Portable as Native;
#[cfg(all(target_family = "wasm", target_os = "unknown", not(freshslot_std_clock)))]
pub(super) use self::host::JavaScript as Native;
#[cfg(all(target_os = "linux", not(freshslot_std_clock)))]
pub(super) use self::linux::Linux as Native;
#[cfg(all(windows, not(freshslot_std_clock)))]
pub(super) use self::windows::Windows as Native;

/// The system's wall clock. Unlike `SystemTime::now`, it works on every target.
pub(crate) fn since_epoch() -> Span {
    Span(Native.wall())
}

/// The standard library's clocks.
#[cfg_attr(
    all(target_family = "wasm", target_os = "unknown"),
    allow(dead_code, reason = "they panic there")
)]
pub(super) struct Portable;

impl Source for Portable {
    fn steady_counts_suspend(&self) -> bool {
        false
    }

    fn steady(&self) -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Span::of(START.elapsed()).0
    }

    fn awake(&self) -> u64 {
        self.steady()
    }

    fn wall(&self) -> u64 {
        Span::since_epoch(SystemTime::now()).0
    }

    #[inline]
    fn coarse_wall(&self) -> u64 {
        self.wall()
    }
}

#[cfg(all(target_os = "linux", not(freshslot_std_clock)))]
mod linux {
    use std::mem::MaybeUninit;

    use libc::{CLOCK_BOOTTIME, CLOCK_REALTIME, CLOCK_REALTIME_COARSE, clockid_t};

    use self::c::{clock_gettime, timespec};
    use super::{Portable, Source};

    #[cfg(not(all(
        target_env = "musl",
        any(
            target_arch = "arm",
            target_arch = "mips",
            target_arch = "powerpc",
            target_arch = "x86"
        )
    )))]
    use libc as c;

    /// On these 32-bit targets the `libc` crate names musl's old function, which fails from 2038
    /// on. `SystemTime` does too, so this declares the function that musl 1.2 put in its place.
    #[cfg(all(
        target_env = "musl",
        any(
            target_arch = "arm",
            target_arch = "mips",
            target_arch = "powerpc",
            target_arch = "x86"
        )
    ))]
    mod c {
        use std::ffi::c_int;

        #[repr(C)]
        #[allow(non_camel_case_types)]
        pub struct timespec {
            pub tv_sec: i64,
            #[cfg(target_endian = "big")]
            padding: i32,
            pub tv_nsec: i32,
            #[cfg(target_endian = "little")]
            padding: i32,
        }

        // SAFETY: this is the declaration in musl's `time.h`.
        #[allow(unsafe_code)]
        unsafe extern "C" {
            #[link_name = "__clock_gettime64"]
            pub fn clock_gettime(clock: libc::clockid_t, time: *mut timespec) -> c_int;
        }
    }

    pub(in crate::sys::clock) struct Linux;

    /// The C library finds the vDSO however the program is linked, so this makes no system call.
    #[inline]
    #[allow(unsafe_code)]
    fn read(clock: clockid_t) -> Option<u64> {
        let mut time = MaybeUninit::<timespec>::uninit();
        let time = time.as_mut_ptr();
        // SAFETY: the function writes one `timespec` and keeps no pointer. It is thread-safe, and
        // asks nothing else of its caller. If it returns zero, it has written both of these fields.
        let (seconds, nanos) = unsafe {
            if clock_gettime(clock, time) != 0 {
                return None;
            }
            ((*time).tv_sec, (*time).tv_nsec)
        };
        // Linux keeps these clocks between zero and `i64::MAX` nanoseconds, so nothing wraps.
        Some(seconds as u64 * 1_000_000_000 + nanos as u64)
    }

    /// With a 32-bit glibc, `read` fails for a wall clock from 2038 on, and `SystemTime` does not.
    #[cold]
    fn wall_after_2038() -> u64 {
        Portable.wall()
    }

    impl Source for Linux {
        #[inline]
        fn steady_counts_suspend(&self) -> bool {
            true
        }

        fn steady(&self) -> u64 {
            read(CLOCK_BOOTTIME).expect("Linux has had CLOCK_BOOTTIME since 2.6.39")
        }

        fn awake(&self) -> u64 {
            Portable.awake()
        }

        fn wall(&self) -> u64 {
            read(CLOCK_REALTIME).unwrap_or_else(wall_after_2038)
        }

        #[inline]
        fn coarse_wall(&self) -> u64 {
            read(CLOCK_REALTIME_COARSE).unwrap_or_else(wall_after_2038)
        }

        /// On this target `time` is one load in the vDSO, which `.ci/hit` checks. Elsewhere it may
        /// be a precise read or a system call.
        #[inline(always)]
        fn has_cheap_seconds(&self) -> bool {
            cfg!(all(target_arch = "x86_64", target_pointer_width = "64", target_env = "gnu"))
        }

        #[inline(always)]
        #[allow(unsafe_code)]
        fn wall_seconds(&self) -> u64 {
            // SAFETY: POSIX lets the argument be null, and `time` then writes no memory. It is
            // thread-safe and asks nothing else of its caller. Its error, -1, is in no window.
            unsafe { libc::time(std::ptr::null_mut()) as u64 }
        }
    }
}

#[cfg(all(windows, not(freshslot_std_clock)))]
mod windows {
    use super::{Portable, Source};

    pub(in crate::sys::clock) struct Windows;

    /// 1970, in the units of a `FILETIME`: 100 ns since 1601.
    const UNIX_EPOCH: u64 = 11_644_473_600 * 10_000_000;

    // SAFETY: the function writes one `FILETIME` and keeps no pointer. That is two `u32`s with the
    // low one first, so a `u64` has its layout and more than its alignment. It cannot fail, is
    // thread-safe, and asks nothing else of its caller.
    #[allow(unsafe_code)]
    #[link(name = "kernel32")]
    unsafe extern "system" {
        safe fn GetSystemTimeAsFileTime(time: &mut u64);
    }

    impl Source for Windows {
        fn steady_counts_suspend(&self) -> bool {
            Portable.steady_counts_suspend()
        }

        fn steady(&self) -> u64 {
            Portable.steady()
        }

        fn awake(&self) -> u64 {
            Portable.awake()
        }

        fn wall(&self) -> u64 {
            Portable.wall()
        }

        /// The time of the system clock's last tick. Microsoft gives 0.5 to 15.625 ms for a tick.
        #[inline]
        fn coarse_wall(&self) -> u64 {
            let mut time = 0;
            GetSystemTimeAsFileTime(&mut time);
            // A window needs only that it moves, which it then does before 1970 too.
            time.wrapping_sub(UNIX_EPOCH).wrapping_mul(100)
        }
    }
}

#[cfg(all(target_family = "wasm", target_os = "unknown", not(freshslot_std_clock)))]
mod host {
    use super::{Source, Span};
    use crate::sys::host::{TIME_ORIGIN, date_now, performance_now};

    pub(in crate::sys::clock) struct JavaScript;

    impl Source for JavaScript {
        /// Browsers differ.
        fn steady_counts_suspend(&self) -> bool {
            false
        }

        /// Each worker counts from its own origin, and workers may share a memory.
        fn steady(&self) -> u64 {
            let nanos = |milliseconds: f64| (milliseconds * 1e6) as u64;
            nanos(TIME_ORIGIN.with(f64::clone)).saturating_add(nanos(performance_now()))
        }

        fn awake(&self) -> u64 {
            self.steady()
        }

        fn wall(&self) -> u64 {
            Span::millis(date_now() as u64).0
        }

        #[inline]
        fn coarse_wall(&self) -> u64 {
            self.wall()
        }

        /// A browser rounds both clocks, by up to 100 ms each if it resists fingerprinting.
        fn noise(&self) -> Span {
            Span::millis(250)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::timeline::Timeline;
    use super::*;

    fn keeps_time(source: &impl Source) {
        let line = Timeline::new();
        let start = line.resync(source);
        let deadline = start + Span::millis(5);
        std::thread::sleep(Span::millis(6).duration());
        assert!(!line.is_well_before(source, deadline));
        let now = line.now(source).unwrap_or_else(|| line.resync(source));
        assert!(deadline <= now && now < start + Span::millis(3_600_000));
        assert!(source.awake() <= source.steady());
        assert!(source.wall().abs_diff(source.coarse_wall()) < Span::millis(60_000).0);
        assert!(source.wall_seconds().abs_diff(Span(source.wall()).duration().as_secs()) < 60);
    }

    #[test]
    fn the_native_and_the_portable_clocks_both_keep_time() {
        keeps_time(&Native);
        keeps_time(&Portable);
    }
}
