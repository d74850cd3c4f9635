//! How `RedisStore` reaches Redis, in each topology and through each fault.

#[cfg(feature = "redis-cluster")]
mod cluster;
mod connections;
mod credentials;
mod late;
#[cfg(any(feature = "redis-cluster", feature = "redis-sentinel"))]
mod load;
#[cfg(feature = "redis-sentinel")]
mod sentinel;
pub mod servers;
#[cfg(target_os = "linux")]
mod signals;
#[cfg(feature = "redis-tls")]
mod tls;
#[cfg(feature = "redis-tls")]
mod tls_settings;
mod urls;

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use freshslot::{Fetched, RedisStore, Slot};

use super::layer;
use crate::support::*;

/// Makes tests of the named functions, which take an empty store, for each topology. The store's
/// user has only the ACL rules of `docs/redis.md`.
macro_rules! on_every_redis {
    ($($name:ident)*) => {
        mod redis {
            $(#[test]
            #[ignore = "needs redis-server"]
            fn $name() {
                super::$name(&crate::layer::redis::servers::Single::start(None).store());
            })*
        }

        #[cfg(feature = "redis-cluster")]
        mod redis_cluster {
            $(#[test]
            #[ignore = "needs redis-server"]
            fn $name() {
                let cluster = crate::layer::redis::servers::Cluster::shared();
                super::$name(&cluster.store());
            })*
        }

        #[cfg(feature = "redis-sentinel")]
        mod redis_sentinel {
            $(#[test]
            #[ignore = "needs redis-server"]
            fn $name() {
                super::$name(&crate::layer::redis::servers::Monitored::start(None).store());
            })*
        }

        #[cfg(feature = "redis-tls")]
        mod redis_tls {
            use crate::layer::redis::servers::{Single, with_trusted_certificate};

            $(#[test]
            #[ignore = "needs redis-server"]
            fn $name() {
                with_trusted_certificate(|tls| super::$name(&Single::start(Some(tls)).store()));
            })*
        }
    };
}
pub(crate) use on_every_redis;

/// What a new process reads for `key`, if its own fetch would give `value`.
fn cold(store: &RedisStore, key: &str, value: u32) -> u32 {
    let layer = layer(store);
    *Slot::new().get(|at| layer.fetch(key, at, |_| Ok(Fetched::new(value, HOUR)))).unwrap()
}

/// Whether two new processes fetch `key` only once.
fn shares_key(store: &RedisStore, key: &str) -> bool {
    cold(store, key, 1) == cold(store, key, 2)
}

/// Whether two new processes fetch a new key only once.
fn shares(store: &RedisStore) -> bool {
    static KEYS: AtomicU32 = AtomicU32::new(0);
    shares_key(store, &format!("new-{}", KEYS.fetch_add(1, SeqCst)))
}

/// As `eventually`, for a condition that costs a server some work.
#[track_caller]
fn poll(mut condition: impl FnMut() -> bool) {
    eventually(|| {
        condition() || {
            std::thread::sleep(SECOND / 50);
            false
        }
    });
}
