use freshslot::{BoxError, Fetched, Slot};
use std::{fs, path::Path, time::SystemTime};

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Token {
    pub secret: String,
    pub expires_at: SystemTime,
}

/// Call it once, at start-up. A file that is missing or damaged leaves the slot empty.
pub fn restore(slot: &Slot<Token>, folder: &Path) {
    let bytes = fs::read(folder.join("token.json")).unwrap_or_default();
    if let Ok(token @ Token { expires_at, .. }) = serde_json::from_slice(&bytes) {
        slot.set(Fetched::until(token, expires_at));
    }
}

/// The fetcher passes each new token through this.
pub fn saved(folder: &Path, token: Token) -> Fetched<Token> {
    if let Err(error) = save(folder, &token) {
        log::warn!("cannot save the token: {error}");
    }
    let expires_at = token.expires_at;
    Fetched::until(token, expires_at)
}

fn save(folder: &Path, token: &Token) -> Result<(), BoxError> {
    let file = tempfile::NamedTempFile::new_in(folder)?; // On Unix, only its owner can read it.
    serde_json::to_writer(&file, token)?;
    file.as_file().sync_all()?;
    file.persist(folder.join("token.json"))?;
    Ok(())
}
