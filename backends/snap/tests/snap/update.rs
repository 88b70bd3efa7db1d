//! Padding, encoding and decoding.

use fastrand::Rng;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_snap::{Decoder, Params, Piece, Staged, comm_d_of_pieces, fr32};

use crate::{SMALL, key, noise, staged};

#[test]
fn padding_puts_two_zero_bits_after_every_254() {
    let bit = |bytes: &[u8], at: usize| bytes.get(at / 8).map_or(0, |byte| byte >> (at % 8) & 1);
    for len in [0, 1, 31, 32, 126, 127, 128, 1000] {
        let data = noise(len as u64, len);
        let nodes = fr32::pad(&data);
        assert_eq!(nodes.len(), len.div_ceil(127) * 4);
        for (index, node) in nodes.iter().enumerate() {
            assert!((0..256).all(|at| bit(node, at)
                == if at < 254 {
                    bit(&data, index * 254 + at)
                } else {
                    0
                }));
        }
        assert_eq!(fr32::unpad(&nodes).unwrap()[..len], data);
    }
    assert!(fr32::unpad(&[[0x40; 32]; 4]).is_err() && fr32::unpad(&[[0; 32]; 3]).is_err());
}

#[test]
fn any_range_decodes_with_any_number_of_shards() {
    for h in 0..=6 {
        let (params, mut rng) = (
            Params::new(2048, h, 1, 10).unwrap(),
            Rng::with_seed(h.into()),
        );
        let (key, data) = (key(params, 0), noise(h.into(), params.capacity()));
        let staged = Staged::new(params, &data).unwrap();
        let replica = key.encode(&staged).unwrap();
        let decoder = Decoder::new(params, &staged.comm_d(), &key.comm_r().unwrap()).unwrap();
        let random = (0..200).map(|_| {
            let start = rng.usize(..=data.len());
            start..rng.usize(start..=data.len())
        });
        for range in random.chain([0..data.len(), 0..0, 5..5, data.len()..data.len()]) {
            let span = Decoder::span(&range);
            let decoded = decoder.decode(
                range.clone(),
                &key.stored()[span.clone()],
                &replica.stored()[span],
            );
            assert_eq!(decoded.unwrap(), data[range]);
        }
    }
}

#[test]
fn bad_input_is_an_error() {
    let decoder = Decoder::new(SMALL, &[1; 32], &[2; 32]).unwrap();
    assert!(decoder.decode(0..1, &[0; 128], &[0; 128]).is_ok());
    assert!(decoder.decode(0..1, &[0xff; 128], &[0; 128]).is_err());
    assert!(decoder.decode(0..1, &[0; 128], &[0; 127]).is_err());
    assert!(decoder.decode(2032..2033, &[0; 128], &[0; 128]).is_err());
    assert!(Decoder::new(SMALL, &[0xff; 32], &[2; 32]).is_err());
    assert!(Staged::new(SMALL, &[0; 2033]).is_err());
    assert!(
        Staged::of_sectors(SMALL, &[[1; 678]]).is_err()
            && Staged::of_sectors(SMALL, &[[1]; 4]).is_err()
    );
    assert!(
        key(Params::new(4096, 1, 1, 10).unwrap(), 0)
            .encode(&staged(0))
            .is_err()
    );
    for (size, h, partitions, each) in [
        (3000, 1, 1, 1),
        (0, 0, 1, 1),
        (2048, 7, 1, 1),
        (2048, 1, 3, 1),
        (2048, 1, 1, 0),
    ] {
        assert!(Params::new(size, h, partitions, each).is_err());
    }
}

#[test]
fn the_fips_parameters_hold_three_sectors() {
    assert_eq!(
        Params::FIP,
        Params::new(16 << 20, 512u32.ilog2(), 16, 86).unwrap()
    );
    assert_eq!(Params::FIP.challenges(&[1; 32]).unwrap().len(), 1376);
    assert_eq!(Params::FIP.piece_len(), sectorfs_mdm::SECTOR_SIZE);
    assert_eq!(Params::from_bytes(Params::FIP.to_bytes()), Ok(Params::FIP));
}

#[test]
fn pieces_are_aligned_among_zeros() {
    let (small, large) = (
        Params::new(1024, 1, 1, 1).unwrap(),
        Params::new(4096, 1, 1, 1).unwrap(),
    );
    let (first, second) = (noise(1, small.capacity()), noise(2, SMALL.capacity()));
    let piece = |params: Params, data| Piece {
        comm_p: Staged::new(params, data).unwrap().comm_d(),
        size: params.size() as u64,
    };
    let pieces = [piece(small, &first), piece(SMALL, &second)];
    let whole = Staged::new(large, &[&first[..], &[0; 1016], &second].concat()).unwrap();
    assert_eq!(comm_d_of_pieces(large, &pieces), Ok(whole.comm_d()));
    assert!(comm_d_of_pieces(SMALL, &pieces).is_err());
}
