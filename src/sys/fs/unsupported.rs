//! For a target that is neither Unix nor Windows. Every directory is refused.

use std::fs::{File, Metadata};
pub(super) use std::fs::{remove_file, rename};
use std::io::{self, ErrorKind};
use std::path::Path;

pub(crate) use self::{
    create_new as open_locked, create_new as open_private, create_private_dir as sync_dir,
    lock_new as sync_file,
};

pub(crate) fn create_private_dir(_: &Path) -> io::Result<()> {
    refuse()
}

pub(crate) fn create_new(_: &Path) -> io::Result<File> {
    refuse()
}

pub(crate) fn check_private_dir(_: &Metadata) -> io::Result<()> {
    refuse()
}

pub(super) fn is_busy(_: &io::Error) -> bool {
    false
}

pub(crate) fn lock_new(_: &File) -> io::Result<()> {
    refuse()
}

pub(crate) fn is_locked(_: &File, _: &Path) -> io::Result<bool> {
    refuse()
}

pub(crate) fn unlock(_: &File) {}

fn refuse<R>() -> io::Result<R> {
    Err(io::Error::new(ErrorKind::Unsupported, "it needs Unix or Windows"))
}
