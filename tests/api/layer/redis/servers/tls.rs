//! A certificate of the test's own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, fs, process};

use crate::support::*;

/// A folder with a self-signed `cert.pem` for 127.0.0.1, and its `key.pem`.
pub struct Certificate(pub PathBuf);

impl Certificate {
    pub fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("tls-{}-{}", process::id(), COUNT.fetch_add(1, SeqCst));
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&folder).unwrap();
        let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
            -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
            -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out cert.pem";
        let made = Command::new("openssl").args(arguments.split(' ')).current_dir(&folder).output();
        let made = made.expect("openssl is installed");
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        Self(folder)
    }
}

impl Drop for Certificate {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

/// Runs `test` in a process whose `SSL_CERT_FILE` is a new certificate, and gives it the folder.
pub fn with_trusted_certificate(test: impl FnOnce(&Path)) {
    if let Some(folder) = env::var_os("TEST_CERTIFICATE") {
        return test(Path::new(&folder));
    }
    let certificate = Certificate::new();
    let output = this_test_again(&test)
        .env("TEST_CERTIFICATE", &certificate.0)
        .env("SSL_CERT_FILE", certificate.0.join("cert.pem"))
        .env_remove("SSL_CERT_DIR")
        .output()
        .unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains(" 1 passed"), "{out}{err}");
}
