use freshslot::{Access, Action, BackgroundSlot, Error, Policy, Snapshot};
use std::{collections::HashMap, time::Duration};

/// Each key's bytes, by its id.
pub type KeySet = HashMap<String, Vec<u8>>;

pub const POLICY: Policy = Policy::new()
    .stale_while_refreshing(Duration::ZERO)
    .stale_if_error(Duration::ZERO)
    .refresh_early(Duration::from_secs(600))
    .min_interval(Duration::from_secs(60))
    .fail_fast(true)
    .wait_timeout(Duration::from_secs(10));

/// The key with this id, or `None` if the issuer is not known to have one.
pub fn key(keys: &BackgroundSlot<KeySet>, id: &str) -> Result<Option<Vec<u8>>, Error> {
    let has_key = |set: &Snapshot<KeySet>| match set.contains_key(id) {
        true => Action::Use,
        false => Action::Wait,
    };
    match keys.get_with(Access::new().decide(has_key)) {
        Ok(set) => Ok(set.get(id).cloned()),
        Err(Error::Unsatisfied { .. }) => Ok(None),
        Err(error) => Err(error),
    }
}
