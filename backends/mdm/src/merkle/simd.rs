//! BLAKE2b-256 of many 65-byte messages at once, one in each 64-bit lane.
//!
//! The fixed length is what makes it fast: there is one compression with a constant start, and seven
//! of its sixteen message words are zero, so their additions compile away. What is left is one long
//! chain of dependent steps, so with AVX-512's 32 registers two groups of messages take turns.
#![allow(unsafe_code)]

use super::{Block, Digest};

/// An instruction set that this processor was seen to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Simd {
    avx512: bool,
}

impl Simd {
    pub(super) fn available() -> impl Iterator<Item = Self> {
        let avx512 = is_x86_feature_detected!("avx512f").then_some(Self { avx512: true });
        let avx2 = is_x86_feature_detected!("avx2").then_some(Self { avx512: false });
        avx512.into_iter().chain(avx2)
    }

    pub(super) fn name(self) -> &'static str {
        if self.avx512 { "avx512" } else { "avx2" }
    }

    pub(super) fn hash_blocks(self, prefix: u8, blocks: &[Block], digests: &mut [Digest]) {
        if self.avx512 {
            let ((pairs, blocks), (pair_digests, digests)) =
                (blocks.as_chunks(), digests.as_chunks_mut());
            for (pair, digests) in pairs.iter().zip(pair_digests) {
                // SAFETY: `available` made this value only after detecting AVX-512F.
                unsafe { avx512::hash_two(prefix, pair, digests) };
            }
            // SAFETY: as above.
            in_groups(blocks, digests, |blocks, digests| unsafe {
                avx512::hash(prefix, blocks, digests)
            });
        } else {
            // SAFETY: `available` made this value only after detecting AVX2.
            in_groups(blocks, digests, |blocks, digests| unsafe {
                avx2::hash(prefix, blocks, digests)
            });
        }
    }
}

/// Feeds `hash` full groups, padding the last.
fn in_groups<const N: usize>(
    blocks: &[Block],
    digests: &mut [Digest],
    hash: impl Fn(&[Block; N], &mut [Digest; N]),
) {
    let (groups, rest) = blocks.as_chunks();
    let (group_digests, rest_digests) = digests.as_chunks_mut();
    groups
        .iter()
        .zip(group_digests)
        .for_each(|(group, out)| hash(group, out));
    if !rest.is_empty() {
        let (mut group, mut out) = ([[0; 64]; N], [[0; 32]; N]);
        group[..rest.len()].copy_from_slice(rest);
        hash(&group, &mut out);
        rest_digests.copy_from_slice(&out[..rest.len()]);
    }
}

/// The message words that 65 bytes reach into.
const WORDS: usize = 9;

const IV: [u64; 8] = [
    0x6a09_e667_f3bc_c908,
    0xbb67_ae85_84ca_a73b,
    0x3c6e_f372_fe94_f82b,
    0xa54f_f53a_5f1d_36f1,
    0x510e_527f_ade6_82d1,
    0x9b05_688c_2b3e_6c1f,
    0x1f83_d9ab_fb41_bd6b,
    0x5be0_cd19_137e_2179,
];

/// RFC 7693's working vector for an unkeyed 32-byte digest whose only block has 65 bytes.
const START: [u64; 16] = {
    let mut v = [0; 16];
    let mut i = 0;
    while i < 16 {
        v[i] = IV[i % 8];
        i += 1;
    }
    v[0] ^= 0x0101_0020;
    v[12] ^= 65;
    v[14] = !v[14];
    v
};

/// Four mixes. The compiler would put the message word's addition on the critical path, and finish one
/// group before it starts the other. `pin` keeps the order that is written here.
macro_rules! half_round {
    ($v:ident, $m:ident, [$(($a:literal $b:literal $c:literal $d:literal: $x:literal $y:literal))*]) => {$(
        $v[$a] = add(if $x < WORDS { pin(add($v[$a], $m[$x])) } else { $v[$a] }, $v[$b]);
        $v[$d] = ror32(xor($v[$d], $v[$a]));
        $v[$c] = add($v[$c], $v[$d]);
        $v[$b] = ror24(xor($v[$b], $v[$c]));
        $v[$a] = add(if $y < WORDS { pin(add($v[$a], $m[$y])) } else { $v[$a] }, $v[$b]);
        $v[$d] = ror16(xor($v[$d], $v[$a]));
        $v[$c] = add($v[$c], $v[$d]);
        $v[$b] = pin(ror63(xor($v[$b], $v[$c])));
    )*};
}

macro_rules! in_turn {
    ([$($v:ident $m:ident)*], $mixes:tt) => { $(half_round!($v, $m, $mixes);)* };
}

macro_rules! rounds {
    ($groups:tt, $([$s0:literal $s1:literal $s2:literal $s3:literal $s4:literal $s5:literal $s6:literal
        $s7:literal $s8:literal $s9:literal $sa:literal $sb:literal $sc:literal $sd:literal $se:literal
        $sf:literal])*) => {$(
        in_turn!($groups, [(0 4 8 12: $s0 $s1) (1 5 9 13: $s2 $s3) (2 6 10 14: $s4 $s5) (3 7 11 15: $s6 $s7)]);
        in_turn!($groups, [(0 5 10 15: $s8 $s9) (1 6 11 12: $sa $sb) (2 7 8 13: $sc $sd) (3 4 9 14: $se $sf)]);
    )*};
}

/// For each group, the four digest words of its lanes, from the prefix and the eight words of their
/// blocks. A group comes with names for its working vector and its message.
macro_rules! compress {
    ($prefix:ident, $($v:ident $m:ident = $words:expr),*) => {{
        $(
            let (words, mut $v, mut $m) = ($words, [splat(0); 16], [splat(0); 16]);
            $m[0] = splat($prefix.into());
            for i in 0..8 {
                $m[i] = xor($m[i], shl8(words[i]));
                $m[i + 1] = shr56(words[i]);
            }
            for i in 0..16 {
                $v[i] = splat(START[i]);
            }
        )*
        rounds!([$($v $m)*],
            [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] [14 10 4 8 9 15 13 6 1 12 0 2 11 7 5 3]
            [11 8 12 0 5 2 15 13 10 14 3 6 7 1 9 4] [7 9 3 1 13 12 11 14 2 6 5 10 4 0 15 8]
            [9 0 5 7 2 4 10 15 14 1 11 12 6 8 3 13] [2 12 6 10 0 11 8 3 4 13 7 5 15 14 1 9]
            [12 5 1 15 14 13 4 10 0 7 6 3 9 2 8 11] [13 11 7 14 12 1 3 9 5 0 15 4 8 6 2 10]
            [6 15 14 9 11 3 0 8 12 2 13 7 1 4 10 5] [10 2 8 4 7 6 1 5 15 11 9 14 3 12 13 0]
            [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] [14 10 4 8 9 15 13 6 1 12 0 2 11 7 5 3]);
        [$({
            let mut digest = [splat(0); 4];
            for i in 0..4 {
                digest[i] = xor(splat(START[i]), xor($v[i], $v[i + 8]));
            }
            digest
        }),*]
    }};
}

/// Names an instruction set's lane operations for `compress!`.
macro_rules! operations {
    ($feature:literal, $register:ident, $($name:ident($($arg:ident: $type:ty),*) $body:block)*) => {
        $(
            #[inline]
            #[target_feature(enable = $feature)]
            fn $name($($arg: $type),*) -> V $body
        )*

        /// Has `a` computed as written, and at this point.
        #[inline]
        #[target_feature(enable = $feature)]
        fn pin(mut a: V) -> V {
            // SAFETY: it is no instruction, only a comment.
            unsafe { std::arch::asm!("/* {0} */", inout($register) a, options(nomem, nostack, preserves_flags)) };
            a
        }
    };
}

mod avx512 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Block, Digest, START, WORDS};

    type V = __m512i;

    operations! { "avx512f", zmm_reg,
        splat(x: u64) { _mm512_set1_epi64(x.cast_signed()) }
        add(a: V, b: V) { _mm512_add_epi64(a, b) }
        xor(a: V, b: V) { _mm512_xor_si512(a, b) }
        shl8(a: V) { _mm512_slli_epi64::<8>(a) }
        shr56(a: V) { _mm512_srli_epi64::<56>(a) }
        ror16(a: V) { _mm512_ror_epi64::<16>(a) }
        ror24(a: V) { _mm512_ror_epi64::<24>(a) }
        ror32(a: V) { _mm512_ror_epi64::<32>(a) }
        ror63(a: V) { _mm512_ror_epi64::<63>(a) }
    }

    /// Interleaves the first half of `rows` with the second. Each pass rotates the bits of a word's
    /// position by one, so three passes move the three bits of the row behind those of the column.
    #[inline]
    #[target_feature(enable = "avx512f")]
    fn shuffle<const N: usize>(rows: [V; N]) -> [V; N] {
        let low = _mm512_setr_epi64(0, 8, 1, 9, 2, 10, 3, 11);
        let high = _mm512_setr_epi64(4, 12, 5, 13, 6, 14, 7, 15);
        let mut out = rows;
        for i in 0..N / 2 {
            out[2 * i] = _mm512_permutex2var_epi64(rows[i], low, rows[i + N / 2]);
            out[2 * i + 1] = _mm512_permutex2var_epi64(rows[i], high, rows[i + N / 2]);
        }
        out
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn load(blocks: &[Block; 8]) -> [V; 8] {
        // SAFETY: both types are 512 plain bytes, and any bytes are valid in either.
        shuffle(shuffle(shuffle(unsafe {
            transmute::<[Block; 8], [V; 8]>(*blocks)
        })))
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn store(words: [V; 4]) -> [Digest; 8] {
        // SAFETY: both types are 256 plain bytes, and any bytes are valid in either.
        unsafe { transmute::<[V; 4], [Digest; 8]>(shuffle(shuffle(words))) }
    }

    #[target_feature(enable = "avx512f")]
    pub(super) fn hash(prefix: u8, blocks: &[Block; 8], digests: &mut [Digest; 8]) {
        let [digest] = compress!(prefix, v m = load(blocks));
        *digests = store(digest);
    }

    #[target_feature(enable = "avx512f")]
    pub(super) fn hash_two(prefix: u8, blocks: &[Block; 16], digests: &mut [Digest; 16]) {
        let (blocks, digests) = (blocks.as_chunks().0, digests.as_chunks_mut().0);
        let [first, second] = compress!(prefix, v m = load(&blocks[0]), w n = load(&blocks[1]));
        (digests[0], digests[1]) = (store(first), store(second));
    }
}

mod avx2 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::{Block, Digest, START, WORDS};

    type V = __m256i;

    operations! { "avx2", ymm_reg,
        splat(x: u64) { _mm256_set1_epi64x(x.cast_signed()) }
        add(a: V, b: V) { _mm256_add_epi64(a, b) }
        xor(a: V, b: V) { _mm256_xor_si256(a, b) }
        shl8(a: V) { _mm256_slli_epi64::<8>(a) }
        shr56(a: V) { _mm256_srli_epi64::<56>(a) }
        ror16(a: V) { permute_bytes(a, &ROR16) }
        ror24(a: V) { permute_bytes(a, &ROR24) }
        ror32(a: V) { _mm256_shuffle_epi32::<0b10_11_00_01>(a) }
        ror63(a: V) { xor(_mm256_srli_epi64::<63>(a), add(a, a)) }
    }

    /// The order of a lane's bytes after a rotation, for each of the four lanes.
    const fn byte_order(even: u64) -> [u64; 4] {
        let odd = even + 0x0808_0808_0808_0808;
        [even, odd, even, odd]
    }
    static ROR16: [u64; 4] = byte_order(0x0100_0706_0504_0302);
    static ROR24: [u64; 4] = byte_order(0x0201_0007_0605_0403);

    /// One instruction, with its order in memory, since no register is free. Given the intrinsic, the compiler
    /// makes four instructions of a rotation by 16.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn permute_bytes(a: V, order: &[u64; 4]) -> V {
        let permuted;
        // SAFETY: it reads the 32 bytes of `order`, which need no alignment, and writes only its register.
        unsafe {
            std::arch::asm!(
                "vpshufb {permuted}, {a}, [{order}]",
                permuted = lateout(ymm_reg) permuted,
                a = in(ymm_reg) a,
                order = in(reg) order,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        permuted
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn transpose([a, b, c, d]: [V; 4]) -> [V; 4] {
        let (ab_even, ab_odd) = (_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
        let (cd_even, cd_odd) = (_mm256_unpacklo_epi64(c, d), _mm256_unpackhi_epi64(c, d));
        [
            _mm256_permute2x128_si256::<0x20>(ab_even, cd_even),
            _mm256_permute2x128_si256::<0x20>(ab_odd, cd_odd),
            _mm256_permute2x128_si256::<0x31>(ab_even, cd_even),
            _mm256_permute2x128_si256::<0x31>(ab_odd, cd_odd),
        ]
    }

    #[target_feature(enable = "avx2")]
    pub(super) fn hash(prefix: u8, blocks: &[Block; 4], digests: &mut [Digest; 4]) {
        // SAFETY: both types are 256 plain bytes, and any bytes are valid in either.
        let [a, b, c, d] = unsafe { transmute::<[Block; 4], [[V; 2]; 4]>(*blocks) };
        let [w0, w1, w2, w3] = transpose([a[0], b[0], c[0], d[0]]);
        let [w4, w5, w6, w7] = transpose([a[1], b[1], c[1], d[1]]);
        let [digest] = compress!(prefix, v m = [w0, w1, w2, w3, w4, w5, w6, w7]);
        // SAFETY: both types are 128 plain bytes, and any bytes are valid in either.
        *digests = unsafe { transmute::<[V; 4], [Digest; 4]>(transpose(digest)) };
    }
}
