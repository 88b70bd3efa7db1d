//! Inode numbers.

/// An inode of the mount. The top four bits choose the area, and the area numbers the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node(pub(crate) u64);

impl Node {
    const LOCAL_BITS: u32 = 60;

    pub(crate) const fn new(area: u64, local: u64) -> Self {
        Self((area << Self::LOCAL_BITS) | local)
    }

    pub(crate) fn area(self) -> u64 {
        self.0 >> Self::LOCAL_BITS
    }

    pub(crate) fn local(self) -> u64 {
        self.0 & ((1 << Self::LOCAL_BITS) - 1)
    }
}
