//! What a layer is made of.

use std::sync::Arc;

use super::client::{Client, Mode};
use super::lease::LeaseTerms;
use super::outbox::Outbox;
use super::record::MAX_VALUE;
use super::{Codec, Store, StoreError, keys};
use crate::sys::clock::Clock;
use crate::sys::time::{Span, Time};

const DEFAULT_GRACE: Span = Span::millis(24 * 3600 * 1000);

pub(super) struct LayerOptions<T> {
    pub store: Arc<dyn Store>,
    pub namespace: Arc<[u8]>,
    pub codec: Arc<dyn Codec<T> + Send + Sync>,
    pub outbox: Arc<Outbox>,
    pub lease: Span,
    pub grace: Option<Span>,
    pub renew_up_to: Option<Span>,
    pub is_rotating: bool,
    pub share_pauses: bool,
    /// [`Span::MAX`] for no rechecks.
    pub recheck_every: Span,
}

impl<T> LayerOptions<T> {
    /// A client for `key`, whose failures are counted under `label`.
    pub fn client(
        &self,
        key: &[u8],
        mode: Mode,
        label: &'static str,
    ) -> Result<Client, StoreError> {
        for (what, bytes) in [("key", key), ("namespace", &self.namespace)] {
            if bytes.len() > MAX_VALUE {
                return Err(StoreError::too_large(what));
            }
        }
        let name = keys::name(&self.namespace, key).into();
        let (store, is_rotating) = (Arc::clone(&self.store), self.is_rotating);
        let keeps_for_good = is_rotating && self.grace.is_none();
        let grace = self.grace();
        Ok(Client { store, name, mode, label, is_rotating, keeps_for_good, grace, clock: None })
    }

    pub fn grace(&self) -> Span {
        self.grace.unwrap_or(if self.is_rotating { Span::MAX } else { DEFAULT_GRACE })
    }

    /// For a fetch that is abandoned when `clock` shows `abandon_at`.
    pub fn lease_terms(&self, clock: &Clock, abandon_at: Time) -> LeaseTerms {
        let unless_set = if self.is_rotating { Span::MAX } else { Span::ZERO };
        let (length, mut renew_up_to) = (self.lease, self.renew_up_to.unwrap_or(unless_set));
        let mut stored_length = length;
        if self.is_rotating && self.store.notices_deaths() {
            // It must outlast a holder that is stopped, and so renews nothing.
            stored_length = renew_up_to.min(abandon_at - clock.now()).max(length);
            if stored_length == Span::MAX {
                renew_up_to = Span::ZERO;
            }
        }
        LeaseTerms { stored_length, length, renew_up_to, clock: clock.clone(), abandon_at }
    }
}

impl<T> Clone for LayerOptions<T> {
    fn clone(&self) -> Self {
        Self {
            store: Arc::clone(&self.store),
            namespace: Arc::clone(&self.namespace),
            codec: Arc::clone(&self.codec),
            outbox: Arc::clone(&self.outbox),
            ..*self
        }
    }
}
