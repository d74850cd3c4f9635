//! Calls to one server, on connections that are reused while they work.

use std::cell::Cell;
use std::sync::Arc;

use redis::{ConnectionInfo, RedisError, RedisResult, Value};

use super::call::{Demand, Options, refusal_time};
use super::connection::{Connection, describe};
use super::connector::Connector;
use super::health::{Failure, Health};
use super::idle::IdleConnections;
#[cfg(feature = "redis-sentinel")]
use super::sentinel::Sentinels;
use crate::sys::clock::Clock;
use crate::sys::time;

pub(super) struct Server {
    pub location: Location,
    pub health: Health,
    idle: Arc<IdleConnections<Box<dyn Connection>>>,
}

/// Where a new connection goes.
#[derive(Clone)]
pub(super) enum Location {
    Fixed(ConnectionInfo),
    /// As `Fixed`, but its address may be part of a password, so nothing may show it.
    Hidden(ConnectionInfo),
    #[cfg(feature = "redis-sentinel")]
    Primary(Arc<Sentinels>),
}

impl Server {
    pub fn new(location: Location) -> Self {
        let address = match &location {
            Location::Fixed(info) => info.addr().to_string(),
            Location::Hidden(_) => "(not shown, since the URL has an `@` after its host)".into(),
            #[cfg(feature = "redis-sentinel")]
            Location::Primary(sentinels) => sentinels.to_string(),
        };
        Self { location, health: Health::new(address), idle: IdleConnections::new(Clock::System) }
    }

    /// Runs `exchange` on an idle connection, and on a new one if there is none or that fails.
    ///
    /// A request that failed may still be on its way, so the call then lasts until its deadline.
    pub fn run(
        &self,
        options: Options,
        connector: &Connector,
        exchange: impl Fn(&mut dyn Connection) -> RedisResult<Value>,
    ) -> Result<Value, Failure> {
        self.health.admit(options)?;
        let has_failed = Cell::new(false);
        let result = self.run_on_any_connection(options, connector, |connection| {
            exchange(connection).inspect_err(|_| has_failed.set(true))
        });
        if has_failed.get() {
            time::sleep(options.deadline.time_left());
        }
        result
    }

    fn run_on_any_connection(
        &self,
        options: Options,
        connector: &Connector,
        exchange: impl Fn(&mut dyn Connection) -> RedisResult<Value>,
    ) -> Result<Value, Failure> {
        let run_on = |mut connection: Box<dyn Connection>| {
            let reply = exchange(&mut *connection)?;
            self.idle.put(connection);
            let is_redirected = matches!(reply, Value::ServerError(_));
            let did_nothing = is_redirected || refusal_time(&reply).is_some();
            self.health.succeed(if did_nothing { Demand::Answer } else { options.demand });
            Ok(reply)
        };

        if let Some(mut connection) = self.idle.take() {
            match connection.set_timeout(connector.timeout).and_then(|()| run_on(connection)) {
                Ok(reply) => return Ok(reply),
                // That says little about the server: a connection can be closed, dropped in
                // silence, or left on a former primary. The other idle ones are as suspect.
                Err(error) => {
                    self.idle.clear();
                    if error.code().is_none() {
                        // With no reply, the first copy could act after the second and make its
                        // reply untrue.
                        time::sleep(options.deadline.time_left());
                    }
                }
            }
        }
        let connection =
            self.connect(connector).map_err(|cause| self.health.fail(cause, Demand::Answer))?;
        run_on(connection).map_err(|error| {
            let cause = self.hide_address(&error, describe(&error, connector.timeout));
            self.health.fail(cause, unmet(&error, options.demand))
        })
    }

    fn connect(&self, connector: &Connector) -> Result<Box<dyn Connection>, String> {
        match &self.location {
            Location::Fixed(info) | Location::Hidden(info) => connector
                .connect(&connector.with_credentials(info)?)
                .map_err(|error| self.hide_address(&error, connector.describe(&error))),
            #[cfg(feature = "redis-sentinel")]
            Location::Primary(sentinels) => sentinels.connect_to_primary(connector),
        }
    }

    /// The `description` of an error, unless that might show an address which must be hidden.
    fn hide_address(&self, error: &RedisError, description: String) -> String {
        match self.location {
            // A TLS error can quote the host.
            Location::Hidden(_) if !error.is_timeout() => {
                error.code().unwrap_or(error.category()).to_owned()
            }
            _ => description,
        }
    }

    #[cfg(feature = "redis-cluster")]
    pub fn is_connected(&self) -> bool {
        !self.idle.is_empty()
    }
}

/// The least demand that the server has shown it cannot meet.
fn unmet(error: &RedisError, demand: Demand) -> Demand {
    match error.code() {
        None => Demand::Answer,
        // Before Redis 7, any error in a script is `ERR`.
        Some("OOM" | "READONLY" | "MISCONF" | "NOREPLICAS" | "NOPERM" | "ERR") => demand,
        Some(_) => demand.min(Demand::Read),
    }
}
