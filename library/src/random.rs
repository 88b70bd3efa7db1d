//! Randomness for keys, nonces and ids.

/// Bytes from the operating system's generator. That of `aws-lc` spends 40 ms on its seed in each process.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}
