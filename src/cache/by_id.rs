//! Arrays with an item for each key. They grow and shrink a page at a time.

use std::mem;

/// A small number that a key has while it is in the cache. It is then given to another.
pub(super) type Id = u32;

pub(super) const NO_ID: Id = Id::MAX;

/// How many ids are on a page, here and in the table.
pub(super) const PAGE: usize = if crate::sys::UNDER_LOOM { 2 } else { 128 };

/// A page on which every item has always had the default takes no memory.
pub(super) struct ById<T> {
    default: T,
    pages: Vec<Option<Box<[T; PAGE]>>>,
}

impl<T: Copy + PartialEq> ById<T> {
    pub fn new(default: T) -> Self {
        Self { default, pages: Vec::new() }
    }

    #[inline]
    pub fn get(&self, id: Id) -> T {
        match self.pages.get(id as usize / PAGE) {
            Some(Some(page)) => page[id as usize % PAGE],
            _ => self.default,
        }
    }

    /// Returns the item that was there.
    #[inline]
    pub fn set(&mut self, id: Id, item: T) -> T {
        match self.pages.get_mut(id as usize / PAGE) {
            Some(Some(page)) => return mem::replace(&mut page[id as usize % PAGE], item),
            _ if item != self.default => self.add_page(id, item),
            _ => {}
        }
        self.default
    }

    #[cold]
    fn add_page(&mut self, id: Id, item: T) {
        let (index, mut page) = (id as usize / PAGE, Box::new([self.default; PAGE]));
        page[id as usize % PAGE] = item;
        self.pages.resize(self.pages.len().max(index + 1), None);
        self.pages[index] = Some(page);
    }

    /// Frees every page that is not marked in `in_use`.
    pub fn shrink(&mut self, in_use: &[bool]) {
        self.pages.truncate(in_use.len());
        self.pages.shrink_to_fit();
        for (page, &in_use) in self.pages.iter_mut().zip(in_use) {
            page.take_if(|_| !in_use);
        }
    }
}
