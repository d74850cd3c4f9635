//! How a value becomes bytes.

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
    /// An error fails the fetch, since it means a bug in the codec.
    fn encode(&self, value: &T) -> Result<Vec<u8>, BoxError>;

    /// The value in `bytes`.
    ///
    /// # Errors
    ///
    /// An error makes the record a miss, so it is replaced. Its text is never logged, because it
    /// could quote the value.
    fn decode(&self, bytes: &[u8]) -> Result<T, BoxError>;
}

/// A [`Codec`] that writes JSON with serde. Needs the feature `json`.
///
/// A float comes back exactly as it was given. But JSON holds no NaN or infinity: serde writes
/// them as `null`, which comes back as `None` in an `Option` and otherwise cannot be decoded.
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
}
