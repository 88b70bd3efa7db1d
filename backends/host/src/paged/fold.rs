//! Making a new tree from an old one and some changes. It reads and writes only the pages on the way to those keys.
//!
//! The old tree is walked in order. Records and untouched subtrees are gathered, a list for each height, and each list
//! is cut into pages as it fills. So memory stays small however many changes there are.

use std::io;
use std::iter::Peekable;

use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Fault};

use super::page::{self, Page, Pointer, push_record, split_record};
use super::{PackId, PackUse, Pages, Tree, child, lost};

/// A pack is ended once it is this long.
pub(super) const PACK_LEN: usize = 8 << 20;

/// Where new packs go.
pub(crate) trait PackSink<Id = u64> {
    /// The length of a full page.
    fn page_len(&self) -> usize;

    /// A name that no other pack of this tree has had.
    fn next_id(&mut self) -> Id;

    fn store(&mut self, id: Id, bytes: Vec<u8>) -> io::Result<()>;
}

type Change = (Vec<u8>, Option<Vec<u8>>);

struct Fold<'a, Id, I: Iterator> {
    pages: &'a dyn Pages<Id>,
    sink: &'a mut dyn PackSink<Id>,
    changes: Peekable<I>,
    /// The bytes of records in a full page. One with under a quarter of that is *scant*, and is joined to the next.
    full: usize,
    /// For each height, the records that are in no page yet.
    gathered: Vec<Vec<u8>>,
    /// The pack that is being filled, and its number.
    pack: Option<(Id, Vec<u8>)>,
    tree: Tree<Id>,
}

impl<Id: PackId> Tree<Id> {
    /// This tree with `changes`, which must be in the order of their keys. This one stays whole.
    pub(crate) fn fold(
        &self,
        pages: &dyn Pages<Id>,
        sink: &mut dyn PackSink<Id>,
        changes: impl IntoIterator<Item = Change>,
    ) -> io::Result<Self> {
        let mut fold = Fold {
            full: sink.page_len() - page::HEADER,
            pages,
            sink,
            changes: changes.into_iter().peekable(),
            gathered: Vec::new(),
            pack: None,
            tree: self.clone(),
        };
        match &self.root {
            _ if fold.changes.peek().is_none() => return Ok(fold.tree),
            Some(root) => fold.rewrite(root, &*pages.page(root)?, None)?,
            None => fold.add_changes_before(None)?,
        }
        fold.tree.root = fold.finish()?;
        fold.end_pack()?;
        fold.tree.packs.retain(|_, pack| pack.live > 0);
        Ok(fold.tree)
    }
}

impl<Id: PackId, I: Iterator<Item = Change>> Fold<'_, Id, I> {
    /// Gathers what is under `page`, with the changes to the keys before `end`.
    fn rewrite(
        &mut self,
        pointer: &Pointer<Id>,
        page: &Page,
        end: Option<&[u8]>,
    ) -> io::Result<()> {
        let pack = self.tree.packs.get_mut(&pointer.pack).ok_or_else(lost)?;
        pack.live = pack.live.checked_sub(pointer.len).ok_or_else(lost)?;
        let height = usize::from(page.height());
        if height == 0 {
            return self.rewrite_leaf(page, end);
        }
        for at in 0..page.len() {
            let child_end = if at + 1 < page.len() {
                Some(page.key(at + 1))
            } else {
                end
            };
            let is_changed = self
                .changes
                .peek()
                .is_some_and(|(key, _)| is_before(key, child_end));
            if !is_changed && self.end_pages_below(height)? {
                self.add(height, page.key(at), page.value(at))?;
            } else {
                self.rewrite(
                    &page.pointer(at)?,
                    &*child(self.pages, page, at)?,
                    child_end,
                )?;
            }
        }
        Ok(())
    }

    fn rewrite_leaf(&mut self, page: &Page, end: Option<&[u8]>) -> io::Result<()> {
        for (key, value) in page.records() {
            self.add_changes_before(Some(key))?;
            match self.changes.next_if(|(changed, _)| changed == key) {
                Some((_, Some(new))) => self.add(0, key, &new)?,
                Some((_, None)) => {}
                None => self.add(0, key, value)?,
            }
        }
        self.add_changes_before(end)
    }

    fn add_changes_before(&mut self, end: Option<&[u8]>) -> io::Result<()> {
        while let Some((key, value)) = self.changes.next_if(|(key, _)| is_before(key, end)) {
            if let Some(value) = value {
                self.add(0, &key, &value)?;
            }
        }
        Ok(())
    }

    /// A page's worth is held back, so that the last page of a run is not a scant one.
    fn add(&mut self, height: usize, key: &[u8], value: &[u8]) -> io::Result<()> {
        if value.len() > page::MAX_LEN / 2 {
            return Err(io::Error::other(Fault::new(
                Cause::Limit,
                "a record of the host's index is too long",
            )));
        }
        if self.gathered.len() <= height {
            self.gathered.resize(height + 1, Vec::new());
        }
        push_record(&mut self.gathered[height], key, value);
        while self.gathered[height].len() >= 2 * self.full {
            self.cut_page(height, self.full)?;
        }
        Ok(())
    }

    /// Puts all that is gathered below `height` into pages. Returns false if it stopped because a page would be scant.
    fn end_pages_below(&mut self, height: usize) -> io::Result<bool> {
        for lower in 0..height {
            match self.gathered.get(lower).map_or(0, Vec::len) {
                0 => {}
                len if len < self.full / 4 => return Ok(false),
                _ => self.end_pages(lower)?,
            }
        }
        Ok(true)
    }

    fn end_pages(&mut self, height: usize) -> io::Result<()> {
        loop {
            match self.gathered[height].len() {
                0 => return Ok(()),
                len if len <= self.full => self.cut_page(height, len)?,
                len => self.cut_page(height, len / 2)?,
            }
        }
    }

    /// Makes a page of the first record gathered at `height`, and of as many more as fit in `limit` bytes.
    fn cut_page(&mut self, height: usize, limit: usize) -> io::Result<()> {
        let records = &self.gathered[height];
        let (first_key, _, mut rest) = split_record(records).expect("a record has been gathered");
        while let Some((_, _, after)) = split_record(rest)
            && records.len() - after.len() <= limit
        {
            rest = after;
        }
        let (first_key, len) = (first_key.to_vec(), records.len() - rest.len());

        let new_pack = || (self.sink.next_id(), Vec::new());
        let (number, pack) = self.pack.get_or_insert_with(new_pack);
        let pointer = page::append(pack, *number, height as u8, &records[..len]);
        if pack.len() >= PACK_LEN {
            self.end_pack()?;
        }
        self.gathered[height].drain(..len);
        self.add(height + 1, &first_key, &pointer.to_bytes())
    }

    fn end_pack(&mut self) -> io::Result<()> {
        let Some((number, bytes)) = self.pack.take() else {
            return Ok(());
        };
        let len = bytes.len() as u32;
        self.tree.packs.insert(number, PackUse { len, live: len });
        self.sink.store(number, bytes)
    }

    /// Ends the pages of every height, until one pointer is all that is left. That is the root.
    fn finish(&mut self) -> io::Result<Option<Pointer<Id>>> {
        let mut height = 0;
        while height < self.gathered.len() {
            let is_top = height > 0 && self.gathered[height + 1..].iter().all(Vec::is_empty);
            if let Some((_, pointer, [])) = split_record(&self.gathered[height]).filter(|_| is_top)
            {
                return super::decode(pointer).map(Some);
            }
            self.end_pages(height)?;
            height += 1;
        }
        Ok(None)
    }
}

/// No `end` is the end of the whole tree.
fn is_before(key: &[u8], end: Option<&[u8]>) -> bool {
    end.is_none_or(|end| key < end)
}
