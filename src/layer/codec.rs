//! How a value becomes bytes.

#[cfg(feature = "json")]
use std::io;

use super::record::MAX_VALUE;
use crate::BoxError;

/// Turns values into the bytes that a [`Store`](crate::Store) keeps, and back. Those bytes are
/// stored as they are: encrypt here if they must not be readable there.
///
/// ```
/// use freshslot::{BoxError, Codec};
///
/// struct Utf8;
///
/// impl Codec<String> for Utf8 {
///     fn encode(&self, value: &String) -> Result<Vec<u8>, BoxError> {
///         Ok(value.clone().into_bytes())
///     }
///     fn decode(&self, bytes: &[u8]) -> Result<String, BoxError> {
///         Ok(std::str::from_utf8(bytes)?.to_owned())
///     }
/// }
/// assert_eq!(Utf8.decode(&Utf8.encode(&"hi".into())?)?, "hi");
/// # Ok::<(), BoxError>(())
/// ```
pub trait Codec<T> {
    /// The bytes of `value`.
    ///
    /// # Errors
    ///
    /// An error here fails the fetch, since it points to a bug in the codec.
    fn encode(&self, value: &T) -> Result<Vec<u8>, BoxError>;

    /// The value in `bytes`.
    ///
    /// # Errors
    ///
    /// After an error here the record counts as missing, and the next fetch replaces it. The
    /// error's text is never logged, because it could quote the value.
    fn decode(&self, bytes: &[u8]) -> Result<T, BoxError>;

    /// What a layer calls: the bytes of `value`, or `None` if they are over the limit.
    ///
    /// It is apart from `encode`, which must have no limit: a user's codec may compress its result.
    #[doc(hidden)]
    fn encode_if_shareable(&self, value: &T, _: SizeLimit) -> Result<Option<Vec<u8>>, BoxError> {
        Ok(Some(self.encode(value)?).filter(|bytes| bytes.len() <= MAX_VALUE))
    }
}

/// Stands for [`MAX_VALUE`]. Users cannot name it, so they can neither call nor override the method
/// that takes it.
#[derive(Debug)]
pub struct SizeLimit;

/// A [`Codec`] that writes JSON with serde. Needs the feature `json`.
///
/// A float comes back exactly as it was given. But JSON holds no NaN or infinity: serde writes
/// them as `null`, which comes back as `None` in an `Option` and otherwise cannot be decoded.
///
/// A layer stops encoding a value at 4 MiB, since it cannot share more. `encode` has no limit.
///
/// ```
/// use freshslot::{Codec, Json};
///
/// assert_eq!(Json.encode(&vec![1, 2])?, b"[1,2]");
/// # Ok::<(), freshslot::BoxError>(())
/// ```
#[cfg(feature = "json")]
#[derive(Clone, Copy, Debug, Default)]
pub struct Json;

#[cfg(feature = "json")]
impl<T: serde::Serialize + serde::de::DeserializeOwned> Codec<T> for Json {
    fn encode(&self, value: &T) -> Result<Vec<u8>, BoxError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, BoxError> {
        Ok(serde_json::from_slice(bytes)?)
    }

    fn encode_if_shareable(&self, value: &T, _: SizeLimit) -> Result<Option<Vec<u8>>, BoxError> {
        let mut buffer = BoundedBuffer::default();
        match serde_json::to_writer(&mut buffer, value) {
            // By the flag, since a value's `Serialize` may replace the error, or swallow it.
            _ if buffer.has_overflowed => Ok(None),
            result => Ok(result.map(|()| Some(buffer.bytes))?),
        }
    }
}

/// Refuses to grow past [`MAX_VALUE`].
#[cfg(feature = "json")]
#[derive(Default)]
struct BoundedBuffer {
    bytes: Vec<u8>,
    has_overflowed: bool,
}

#[cfg(feature = "json")]
impl io::Write for BoundedBuffer {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() > MAX_VALUE - self.bytes.len() {
            self.has_overflowed = true;
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.bytes.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
