//! The text form in which Arweave writes ids and all other bytes.

use base64::Engine;

/// Chunks come in base64, so it is worth the processor's vectors.
#[cfg(target_arch = "x86_64")]
fn engine() -> &'static impl Engine {
    use base64::engine::{Simd, general_purpose::NO_PAD};
    static ENGINE: std::sync::LazyLock<Simd> = std::sync::LazyLock::new(|| Simd::url_safe(NO_PAD));
    &*ENGINE
}

#[cfg(not(target_arch = "x86_64"))]
fn engine() -> &'static impl Engine {
    &base64::engine::general_purpose::URL_SAFE_NO_PAD
}

pub(crate) fn encode(bytes: &[u8]) -> String {
    engine().encode(bytes)
}

pub(crate) fn decode(text: &str) -> Option<Vec<u8>> {
    engine().decode(text).ok()
}
