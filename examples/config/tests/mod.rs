//! The example's tests, and the temporary file that they share.

mod file;
pub mod global;

use std::path::PathBuf;
use std::{env, fs, process};

struct File(PathBuf);

impl File {
    fn new(test: &str) -> Self {
        Self(env::temp_dir().join(format!("freshslot-config-{}-{test}.toml", process::id())))
    }

    fn write(&self, bytes: impl AsRef<[u8]>) {
        fs::write(&self.0, bytes).unwrap();
    }
}

impl Drop for File {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0).or_else(|_| fs::remove_dir_all(&self.0));
    }
}
