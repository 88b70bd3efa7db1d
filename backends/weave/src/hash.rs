//! SHA-256, and the SHA-384 "deep hash" that signatures cover.

use aws_lc_rs::digest::{Algorithm, Context, SHA256, SHA384};

pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    digest(&SHA256, parts)
}

fn digest<const N: usize>(algorithm: &'static Algorithm, parts: &[&[u8]]) -> [u8; N] {
    let mut context = Context::new(algorithm);
    parts.iter().for_each(|part| context.update(part));
    let mut hash = [0; N];
    hash.copy_from_slice(context.finish().as_ref());
    hash
}

#[derive(Clone, Copy)]
pub(crate) struct DeepHash(pub(crate) [u8; 48]);

impl DeepHash {
    pub(crate) fn blob(bytes: impl AsRef<[u8]>) -> DeepHash {
        let mut hasher = BodyHasher::new();
        hasher.update(bytes.as_ref());
        hasher.finish()
    }

    pub(crate) fn list(items: &[DeepHash]) -> DeepHash {
        let start = digest(&SHA384, &[format!("list{}", items.len()).as_bytes()]);
        DeepHash(
            items
                .iter()
                .fold(start, |sum, item| digest(&SHA384, &[&sum, &item.0])),
        )
    }
}

/// The deep hash of a blob that comes in pieces.
pub(crate) struct BodyHasher {
    context: Context,
    size: u64,
}

impl BodyHasher {
    pub(crate) fn new() -> BodyHasher {
        BodyHasher {
            context: Context::new(&SHA384),
            size: 0,
        }
    }

    pub(crate) fn update(&mut self, piece: &[u8]) {
        self.context.update(piece);
        self.size += piece.len() as u64;
    }

    pub(crate) fn finish(self) -> DeepHash {
        let label: [u8; 48] = digest(&SHA384, &[format!("blob{}", self.size).as_bytes()]);
        DeepHash(digest(&SHA384, &[&label, self.context.finish().as_ref()]))
    }
}
