//! On Redis. Each process has a `RedisStore` of its own.

use std::sync::{Arc, Mutex};
use std::thread;

use freshslot::Layer;

use super::{Issuer, assert_is_refused, blocking_and_async, log_in};
use crate::layer::layer;
use crate::layer::server::Server;
use crate::support::*;

const NAME: &str = "freshslot:{4:test:3:key}";

fn rotating(server: &Server) -> Layer<u32> {
    layer(&server.store()).rotating()
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_server_lets_no_fetch_begin_and_one_that_has_begun_finish() {
    blocking_and_async(|| {
        let (server, issuer) = (Arc::new(Server::start(&[])), Issuer::default());
        log_in(&rotating(&server), 1);
        let theirs = Arc::clone(&server);
        let fill_and_outlast_the_lease = move || {
            theirs.run::<()>("CONFIG SET maxmemory 1");
            thread::sleep(SECOND * 3 / 2);
        };
        let holder = rotating(&server).lease(SECOND);
        assert_eq!(issuer.process_with(&holder, fill_and_outlast_the_lease).read(), Ok(2));
        holder.flush(ZERO).unwrap();
        assert_is_refused(&issuer.process(&rotating(&server)));

        server.run::<()>("CONFIG SET maxmemory 0");
        assert_eq!(
            (issuer.process(&rotating(&server)).read(), issuer.spent()),
            (Ok(3), vec![1, 2])
        );
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_is_published_after_a_restart_during_its_fetch() {
    for is_rotating in [false, true] {
        blocking_and_async(|| {
            let (server, issuer) = (Arc::new(Mutex::new(Server::start(&[]))), Issuer::default());
            let holder = layer(&server.lock().unwrap().store());
            let holder = if is_rotating { holder.rotating() } else { holder };
            log_in(&holder, 1);
            let theirs = Arc::clone(&server);
            assert_eq!(
                issuer.process_with(&holder, move || theirs.lock().unwrap().kill()).read(),
                Ok(2)
            );
            assert!(holder.flush(ZERO).is_err());

            let mut server = server.lock().unwrap();
            server.restart();
            eventually(|| server.run(&format!("EXISTS {NAME}:record")));
            assert_eq!(
                (issuer.process(&rotating(&server)).read(), issuer.spent()),
                (Ok(3), vec![1, 2])
            );
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_logout_that_a_process_has_seen_outlasts_a_blip_and_the_servers_memory() {
    blocking_and_async(|| {
        let (mut server, issuer) = (Server::start(&[]), Issuer::default());
        let (ours, theirs) = (layer(&server.store()), layer(&server.store()));
        let (daemon, logged_out) = (issuer.process(&ours), Err("fetch failed: logged out".into()));
        log_in(&theirs, 1);
        assert_eq!(daemon.read(), Ok(2));
        theirs.invalidate("key").unwrap();
        assert_eq!(daemon.read(), logged_out);
        server.kill();
        assert_eq!(daemon.read(), logged_out);
        server.restart();
        // A change of another key ends the skipping of the server.
        ours.invalidate("other").unwrap();
        assert_eq!((daemon.read(), issuer.spent()), (logged_out, vec![1]));
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_login_and_a_logout_are_kept_for_good_unless_there_is_a_grace() {
    let server = Server::start(&[]);
    let never_expires = |key: &str| server.run::<i64>(&format!("TTL {NAME}:{key}")) == -1;
    for (layer, for_good) in [(rotating(&server).grace(HOUR), false), (rotating(&server), true)] {
        log_in(&layer, 1);
        assert_eq!(
            (Issuer::default().process(&layer).read(), never_expires("record")),
            (Ok(2), for_good)
        );
        layer.invalidate("key").unwrap();
        assert_eq!(never_expires("invalidated"), for_good);
    }
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[ignore = "needs redis-server"]
fn flush_connects_and_writes_if_no_thread_can_start() {
    super::without_threads(|| {
        let (server, issuer) = (Arc::new(Mutex::new(Server::start(&[]))), Issuer::default());
        let (holder, theirs) = (rotating(&server.lock().unwrap()), Arc::clone(&server));
        log_in(&holder, 1);
        let process = issuer.process_with(&holder, move || theirs.lock().unwrap().kill());
        assert_eq!(process.read(), Ok(2));

        let mut server = server.lock().unwrap();
        server.restart();
        holder.flush(MINUTE).unwrap();
        assert_eq!(
            (issuer.process(&rotating(&server)).read(), issuer.spent()),
            (Ok(3), vec![1, 2])
        );
    });
}
