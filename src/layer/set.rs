//! `Layer::set`: a read for the store's time, and a write.

use super::StoreError;
use super::client::Client;
use super::codec::SizeLimit;
use super::lease::LeaseGuard;
use super::options::LayerOptions;
use super::reading::{Draft, Reading};
use super::store::{Read, Write};
use crate::Fetched;
use crate::fetched::Body;
use crate::sys::clock::Clock;
use crate::sys::time::Time;

pub(super) fn set<T>(
    options: &LayerOptions<T>,
    client: &Client,
    Fetched { body, life, .. }: Fetched<T>,
) -> Result<(), StoreError> {
    let encoded = match &body {
        Body::New(value) => {
            let bytes = options.codec.encode_if_shareable(value, SizeLimit);
            Some(bytes.map_err(StoreError::encoding)?.ok_or(StoreError::too_large("value"))?)
        }
        _ => None,
    };
    let (reading, lease) = match options.is_rotating {
        true => read_under_lease(options, client, encoded.is_some())?,
        false => (client.read(&Read::default())?, None),
    };
    let value = (encoded.or_else(|| Some(reading.record_after(None)?.1.to_vec())))
        .ok_or_else(|| StoreError::new("`Fetched::unchanged` has no record to renew"))?;

    let (clock, now) = (Clock::System, Clock::System.moment());
    let lifetime = life.resolve(&clock, false, [now, now]);
    let mut draft = Draft { value, life, lifetime, clock, grace: options.grace() };
    let write = Write::of(reading.new_record(&mut draft, reading.reply.now));
    lease
        .map_or_else(|| client.after(&reading).write(None, &write), |lease| lease.write(&write))
        .map(drop)
}

/// Without the lease, a fetch could begin between the read and the write. It would get the old value
/// as its `previous()`, and its record would be the newer.
///
/// A new value takes the lease over, since it outranks what the holder will write. A renewal must
/// not, since the holder is spending the value that it would renew.
fn read_under_lease<T>(
    options: &LayerOptions<T>,
    client: &Client,
    takes_over: bool,
) -> Result<(Reading, Option<LeaseGuard>), StoreError> {
    let mut earlier = None;
    if !takes_over {
        options.outbox.prepare_to_rotate(&client.name)?;
        earlier = Some(client.read(&Read::default())?);
    }
    let known = earlier.as_ref().map(|earlier| earlier.rank().to_vec()).unwrap_or_default();
    let terms = options.lease_terms(&Clock::System, Time::NEVER);
    let lease = Some(terms.new_lease());
    let request = Read { known, lease, takes_over, ..Read::default() };
    let client = earlier.as_ref().map_or_else(|| client.clone(), |earlier| client.after(earlier));
    let (mut reading, lease @ Some(_)) = LeaseGuard::read(&client, &request, terms)? else {
        return Err(StoreError::new("the record was not renewed, since a fetch is replacing it"));
    };
    earlier.iter_mut().for_each(|earlier| reading.complete_from(earlier));
    Ok((reading, lease))
}
