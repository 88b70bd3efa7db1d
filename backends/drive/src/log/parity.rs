//! A little parity after each tree node and intent record, so that small damage to one costs nothing.
//!
//! Many files depend on such a block, and with one host there is no other copy of it. Byte `i` of the parity
//! is the XOR of the block's bytes at `i`, `i + 64` and so on. That says what a run of damage changed, though
//! not where: each place is tried, and the block's MAC tells the right one.

/// Bytes of parity after a block. Any damage within a run of half as many bytes is mended.
pub(crate) const PARITY: usize = 64;

pub(super) fn of(block: &[u8]) -> [u8; PARITY] {
    let mut parity = [0; PARITY];
    for stripe in block.chunks(PARITY) {
        xor(&mut parity, stripe);
    }
    parity
}

/// Returns what `open` makes of the block once it is mended. `stored` is the block and then its parity.
pub(super) fn mend<T>(stored: &[u8], open: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
    let (block, parity) = stored.split_at(stored.len() - PARITY);
    let mut damage = of(block);
    xor(&mut damage, parity);
    let mut block = block.to_vec();
    for start in (0..block.len()).step_by(PARITY / 2) {
        let end = block.len().min(start + PARITY);
        let mut pattern = damage;
        pattern.rotate_left(start % PARITY);
        xor(&mut block[start..end], &pattern);
        if let Some(opened) = open(&block) {
            return Some(opened);
        }
        xor(&mut block[start..end], &pattern);
    }
    None
}

fn xor(bytes: &mut [u8], with: &[u8]) {
    for (byte, other) in bytes.iter_mut().zip(with) {
        *byte ^= other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_32_bytes_is_mended_anywhere_and_two_far_apart_are_not() {
        let block: Vec<u8> = (0..1000).map(|at| (at * 7 % 251) as u8).collect();
        let stored = [&block[..], &of(&block)].concat();
        let open = |candidate: &[u8]| (candidate == block).then_some(());
        for start in 0..block.len() {
            let mut damaged = stored.clone();
            damaged[start..block.len().min(start + 32)].fill(0xff);
            assert_eq!(mend(&damaged, open), Some(()), "from {start}");
        }
        let mut damaged = stored;
        (damaged[5], damaged[500]) = (0xff, 0xff);
        assert_eq!(mend(&damaged, open), None);
    }
}
