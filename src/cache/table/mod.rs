//! A hash table of `Arc`s that is read without a lock.
//!
//! [`buckets`] lead from a hash to ids, and each id has one of the [`cells`], for its item. Only the
//! [`TableWriter`], under the cache's lock, changes the buckets. A cell is written with no lock
//! held, by the thread that has its id, because an `ArcSwap` write is slow: it visits a record for
//! each thread that the process has ever had at once. Since any key can have any cell, one such
//! write can both take an old item out and put a new one in.
//!
//! To grow or shrink, the writer builds a new [`Table`] around the same cells, and hands it to the
//! [`TableReader`]. No id changes and no item moves, so a lookup in the old one is still right.

mod buckets;
mod cells;
mod reader;
mod writer;

pub(super) use self::buckets::Buckets;
pub(super) use self::cells::{Cell, Table};
pub(super) use self::reader::TableReader;
pub(super) use self::writer::{Shrink, TableWriter};
