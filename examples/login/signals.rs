//! Puts off SIGINT and SIGTERM. If either ended the process between the issuer's spending of a
//! refresh token and the storing of the next, the login would be lost.

use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
// No access has a partner: the number is the whole message.
use std::sync::atomic::Ordering::Relaxed;

const SIGNALS: [c_int; 2] = [libc::SIGINT, libc::SIGTERM];

/// The last signal that was put off, or zero.
static PENDING: AtomicI32 = AtomicI32::new(0);

/// While this lives, the signals are only noted. Dropping it delivers the last that came.
///
/// It sets a handler, since blocking the signals in one thread would only send them to another. It
/// also blocks them in this thread, where a handler would interrupt the wait for the issuer's
/// reply.
pub struct DeferredSignals {
    earlier_handlers: [libc::sighandler_t; 2],
}

impl DeferredSignals {
    pub fn begin() -> Self {
        #[cfg(unix)]
        mask(libc::SIG_BLOCK);
        Self { earlier_handlers: SIGNALS.map(defer) }
    }
}

impl Drop for DeferredSignals {
    fn drop(&mut self) {
        for (signal, handler) in SIGNALS.into_iter().zip(self.earlier_handlers) {
            // SAFETY: the handler is the one that this signal had before.
            unsafe { libc::signal(signal, handler) };
        }
        #[cfg(unix)]
        mask(libc::SIG_UNBLOCK);
        if let signal @ 1.. = PENDING.swap(0, Relaxed) {
            // SAFETY: it takes no pointer.
            unsafe { libc::raise(signal) };
        }
    }
}

/// Gives the signal's earlier handler.
fn defer(signal: c_int) -> libc::sighandler_t {
    extern "C" fn note(signal: c_int) {
        PENDING.store(signal, Relaxed);
        // Windows forgets a handler once it has called it.
        #[cfg(windows)]
        defer(signal);
    }
    // SAFETY: `note` only stores to an atomic and calls `signal`, which a handler may do.
    unsafe { libc::signal(signal, note as extern "C" fn(c_int) as libc::sighandler_t) }
}

/// Blocks or unblocks the signals in the calling thread.
#[cfg(unix)]
fn mask(how: c_int) {
    // SAFETY: each call gets a live set, which `sigemptyset` has initialised.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        for signal in SIGNALS {
            libc::sigaddset(&mut set, signal);
        }
        libc::pthread_sigmask(how, &set, std::ptr::null_mut());
    }
}
