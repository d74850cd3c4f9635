use freshslot::{BackgroundSlot, BoxError, Fetched, Slot, Snapshot};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::{crypto::CryptoProvider, sign::CertifiedKey};
use std::{path::PathBuf, sync::Arc, time::Duration};

#[derive(Debug)]
pub struct Certificate(pub BackgroundSlot<CertifiedKey>);

impl Certificate {
    pub fn watch(folder: PathBuf, provider: Arc<CryptoProvider>) -> Result<Self, BoxError> {
        let slot = Slot::new().with_name("certificate").in_background(move |_| {
            let chain = CertificateDer::pem_file_iter(folder.join("cert.pem"))?;
            let key = PrivateKeyDer::from_pem_file(folder.join("key.pem"))?;
            let pair = CertifiedKey::from_der(chain.collect::<Result<_, _>>()?, key, &provider)?;
            Ok(Fetched::new(pair, Duration::from_secs(60)))
        });
        slot.get()?; // Do not start without a certificate.
        Ok(Self(slot.keep_fresh()))
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.peek().map(|pair| Snapshot::to_arc(&pair))
    }
}
