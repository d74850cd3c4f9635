//! Reads a TOML file that someone may be writing, as editors save it.

use std::fs;
use std::path::Path;

use freshslot::BoxError;
use serde::de::DeserializeOwned;

/// How many pauses a file may go on changing for, before the read fails.
const PATIENCE: u32 = 8;

/// An empty file is valid TOML, but is far more likely a write that has only begun.
pub fn load<T: DeserializeOwned>(path: &Path, pause: impl FnMut()) -> Result<T, BoxError> {
    let text = read_settled(path, pause)?;
    if text.trim().is_empty() {
        return Err("the file is empty".into());
    }
    Ok(toml::from_str(&text)?)
}

/// The file's text, once it has stayed the same for one `pause`.
///
/// Half a file is often valid, with keys missing or a number cut short. A writer that stalls for
/// longer than the pause still gets past this: only writing by rename rules that out.
fn read_settled(path: &Path, mut pause: impl FnMut()) -> Result<String, BoxError> {
    // The time tells apart two writes that were caught at the same point.
    let look = || std::io::Result::Ok((fs::read(path)?, fs::metadata(path)?.modified().ok()));
    let mut before = look()?;
    for _ in 0..PATIENCE {
        pause();
        let after = look()?;
        if after == before {
            return decode(&after.0);
        }
        before = after;
    }
    Err("the file keeps changing; write a new file and rename it over this one".into())
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. Any other encoding would be a guess.
fn decode(bytes: &[u8]) -> Result<String, BoxError> {
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ if bytes.contains(&0) => None,
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => Some(utf8(rest)?),
    };
    text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        "the file may be UTF-32, or UTF-16 that is damaged or has no byte-order mark; \
         save it as UTF-8"
            .into()
    })
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    std::str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
        format!("line {line} is not UTF-8, but may be Windows-1252; save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let units = bytes.chunks(2).map(|pair| pair.try_into().ok().map(unit));
    String::from_utf16(&units.collect::<Option<Vec<_>>>()?).ok()
}
