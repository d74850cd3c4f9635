//! The calls that read a key, and fetch it if need be.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use super::Cache;
use super::lookup::Lookup;
use crate::driver::blocking;
use crate::driver::errors::CallError;
use crate::{Access, Attempt, BoxError, Error, Fetched, Rule, Snapshot, TryError, core};

impl<K: Hash + Eq + Send + Sync, V: Send + Sync> Cache<K, V> {
    /// As [`Slot::get`](crate::Slot::get), for one key. The key is copied only on a miss.
    ///
    /// Pass a `&K`, or a reference whose `to_owned` gives a `K`. So a `&str` will do if the keys are
    /// `String`s, but not if they are `Arc<str>`s.
    ///
    /// # Errors
    ///
    /// As `Slot::get`.
    ///
    /// # Panics
    ///
    /// As `Slot::get`, and if the weigher or the eviction hook panics. The cache goes on working.
    #[inline]
    pub fn get<Q>(
        &self,
        key: &Q,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.hit(key, |entry| core::hit(entry, &self.settings)) {
            Some(held) => Ok(held),
            None => self.miss(key, &const { Access::new() }, fetcher),
        }
    }

    /// As [`Slot::get_with`](crate::Slot::get_with), for one key.
    ///
    /// # Errors
    ///
    /// As `Slot::get_with`.
    ///
    /// # Panics
    ///
    /// As [`get`](Self::get), and if a [`decide`](Access::decide) rule does.
    ///
    /// ```
    /// # use freshslot::*;
    /// # use std::time::Duration;
    /// let cache = Cache::<u8, &str>::new(10);
    /// cache.set(1, Fetched::forever("old"));
    /// let forced = Access::new().max_age(Duration::ZERO);
    /// assert_eq!(*cache.get_with(&1, forced, |_| Ok(Fetched::forever("new")))?, "new");
    /// # Ok::<(), freshslot::Error>(())
    /// ```
    #[inline]
    pub fn get_with<Q>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> Result<Snapshot<V>, Error>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.hit(key, |entry| core::hit_with(entry, &self.settings, &access)) {
            Some(held) => Ok(held),
            None => self.miss(key, &access, fetcher),
        }
    }

    /// As [`Slot::get_async`](crate::Slot::get_async), for one key. Needs the feature `async`.
    ///
    /// # Errors
    ///
    /// As [`get`](Self::get).
    ///
    /// # Panics
    ///
    /// As `get`.
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_async<Q>(
        &self,
        key: &Q,
        fetcher: impl AsyncFnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> impl Future<Output = Result<Snapshot<V>, Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_with_async(key, Access::new(), fetcher)
    }

    /// As [`get_async`](Self::get_async), with this call's own rules.
    ///
    /// # Errors
    ///
    /// As [`get_with`](Self::get_with).
    ///
    /// # Panics
    ///
    /// As `get_with`.
    #[cfg(feature = "async")]
    #[inline]
    pub fn get_with_async<Q>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, BoxError>,
    ) -> impl Future<Output = Result<Snapshot<V>, Error>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_or_await(key, access, fetcher)
    }

    /// As [`Slot::try_get_with`](crate::Slot::try_get_with), for one key.
    ///
    /// # Errors
    ///
    /// As `Slot::try_get_with`.
    ///
    /// # Panics
    ///
    /// As [`get_with`](Self::get_with).
    #[inline]
    pub fn try_get_with<Q, E: fmt::Display>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, E>,
    ) -> Result<Snapshot<V>, TryError<E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        match self.hit(key, |entry| core::hit_with(entry, &self.settings, &access)) {
            Some(held) => Ok(held),
            None => self.miss(key, &access, fetcher),
        }
    }

    /// As [`try_get_with`](Self::try_get_with), with an async fetcher. Needs the feature `async`.
    ///
    /// # Errors
    ///
    /// As `try_get_with`.
    ///
    /// # Panics
    ///
    /// As `try_get_with`.
    #[cfg(feature = "async")]
    #[inline]
    pub fn try_get_with_async<Q, E: fmt::Display>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, E>,
    ) -> impl Future<Output = Result<Snapshot<V>, TryError<E>>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        self.get_or_await(key, access, fetcher)
    }

    #[cfg(feature = "async")]
    #[expect(clippy::manual_async_fn, reason = "an `async fn` would hold each argument twice")]
    #[inline]
    fn get_or_await<Q, E, C: CallError<E>>(
        &self,
        key: &Q,
        access: Access<impl Rule<V>>,
        fetcher: impl AsyncFnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, E>,
    ) -> impl Future<Output = Result<Snapshot<V>, C>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        async move {
            if let Some(held) =
                self.hit(key, |entry| core::hit_with(entry, &self.settings, &access))
            {
                return Ok(held);
            }
            let lookup = Lookup::new(self, key);
            let answer = crate::driver::future::get(&lookup, access, fetcher).await;
            drop(lookup);
            answer
        }
    }

    #[cold]
    #[inline(never)]
    fn miss<Q, E, C: CallError<E>>(
        &self,
        key: &Q,
        access: &Access<impl Rule<V>>,
        fetcher: impl FnOnce(&Attempt<'_, V>) -> Result<Fetched<V>, E>,
    ) -> Result<Snapshot<V>, C>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let lookup = Lookup::new(self, key);
        let answer = blocking::get(&lookup, access, fetcher);
        drop(lookup);
        answer
    }
}
