//! The loader against files that are half written, or in another encoding. Each test plays the
//! writer during the loader's pauses, so none sleeps.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use freshslot::BoxError;
use toml::{Table, toml};

use super::File;

const TEXT: &str = "port = 8080\nname = \"café 🦀\"\n\n[limits]\nburst = 250\nrate = 1000\n";

fn whole() -> Table {
    toml! {
        port = 8080
        name = "café 🦀"

        [limits]
        burst = 250
        rate = 1000
    }
}

fn load(path: &Path, pause: impl FnMut()) -> Result<Table, BoxError> {
    crate::file::load(path, pause)
}

impl File {
    fn load(&self, bytes: impl AsRef<[u8]>) -> Result<Table, String> {
        self.write(bytes);
        load(&self.0, || ()).map_err(|error| error.to_string())
    }
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn no_truncation_is_taken_while_the_writer_goes_on() {
    let file = File::new("truncated");
    for cut in 0..TEXT.len() {
        let further = (cut + 1).max((cut + TEXT.len()) / 2);
        let mut writes = [cut, further, TEXT.len()].into_iter();
        let mut write = || {
            if let Some(length) = writes.next() {
                file.write(&TEXT.as_bytes()[..length]);
            }
        };
        write();
        assert_eq!(load(&file.0, write).unwrap(), whole(), "cut at {cut}");
    }
}

#[test]
fn a_file_that_is_rewritten_without_end_is_refused_with_the_remedy() {
    let file = File::new("rewritten");
    let mut time = SystemTime::now();
    let mut rewrite_half = || {
        file.write("port = 80");
        time += Duration::from_secs(2);
        fs::File::options().write(true).open(&file.0).unwrap().set_modified(time).unwrap();
    };
    rewrite_half();
    let error = load(&file.0, rewrite_half).unwrap_err().to_string();
    assert!(error.contains("keeps changing") && error.contains("rename"), "{error}");
}

#[test]
fn a_byte_order_mark_gives_the_encoding() {
    let file = File::new("marked");
    let marked = format!("\u{feff}{}", TEXT.replace('\n', "\r\n"));
    assert_eq!(file.load(&marked), Ok(whole()));
    assert_eq!(file.load(utf16(&marked, u16::to_le_bytes)), Ok(whole()));
    assert_eq!(file.load(utf16(&marked, u16::to_be_bytes)), Ok(whole()));
}

#[test]
fn windows_1252_is_refused_with_its_line_and_the_remedy() {
    let error = File::new("1252").load(b"port = 8080\nname = \"caf\xE9\"\n").unwrap_err();
    assert_eq!(error, "line 2 is not UTF-8, but may be Windows-1252; save the file as UTF-8");
}

#[test]
fn other_wide_encodings_are_refused_with_the_remedy() {
    let file = File::new("wide");
    let marked = format!("\u{feff}{TEXT}");
    let utf32 = |bytes: fn(u32) -> [u8; 4]| marked.chars().flat_map(|c| bytes(c.into())).collect();
    for bytes in [
        utf16(TEXT, u16::to_le_bytes),
        utf16(TEXT, u16::to_be_bytes),
        utf32(u32::to_le_bytes),
        utf32(u32::to_be_bytes),
        vec![0xFF, 0xFE, b'a'],
        vec![0xFF, 0xFE, 0x3E, 0xD8],
    ] {
        let error = file.load(&bytes).unwrap_err();
        assert!(error.contains("UTF-16") && error.ends_with("save it as UTF-8"), "{error}");
    }
}

#[test]
fn an_empty_file_is_refused() {
    let file = File::new("empty");
    for bytes in [&b""[..], b" \n", b"\xEF\xBB\xBF", b"\xFF\xFE"] {
        assert_eq!(file.load(bytes).unwrap_err(), "the file is empty");
    }
}
