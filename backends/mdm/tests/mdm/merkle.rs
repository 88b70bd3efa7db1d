use fastrand::Rng;
use sectorfs_mdm::merkle::{self, Kernel, RootTree, SectorTree, zero_sector};
use sectorfs_mdm::{Hash, PAGE_SIZE, SECTOR_SIZE, SectorRoot};

/// The tree as Sia defines it.
fn naive(nodes: &[Hash]) -> Hash {
    match nodes {
        [] => Hash::default(),
        [one] => *one,
        _ => {
            let (left, right) = nodes.split_at(nodes.len().next_power_of_two() / 2);
            Hash::of(&[&[1], &naive(left).0, &naive(right).0])
        }
    }
}

fn random(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    rng.fill(&mut data);
    data
}

fn published_sectors() -> [Vec<u8>; 4] {
    let sector = |byte: fn(usize) -> u8| (0..SECTOR_SIZE).map(byte).collect();
    [
        sector(|_| 0),
        sector(|i| (i == 0).into()),
        sector(|i| (i == SECTOR_SIZE - 1).into()),
        sector(|i| i as u8),
    ]
}

#[test]
fn roots_match_the_vectors() {
    let Some(vectors) = crate::vectors() else {
        return;
    };
    let (published, derived) = (&vectors["published"], &vectors["derived"]);
    let sectors = published_sectors();
    for kernel in Kernel::available() {
        let roots = sectors
            .each_ref()
            .map(|sector| kernel.root(sector).to_string());
        assert_eq!(
            roots[..],
            crate::expected(&published["sector_roots"]),
            "{}",
            kernel.name()
        );
    }
    let mut marked = [Hash::default(); 32];
    marked[0].0[0] = 1;
    let meta = [&[][..], &[Hash::default(); 32], &marked]
        .map(|roots| merkle::root_of_nodes(roots).to_string());
    assert_eq!(meta[..], crate::expected(&published["meta_roots"]));

    assert_eq!(
        derived["leaf_of_64_zero_bytes"],
        merkle::root(&[0; 64]).to_string()
    );
    for (name, roots) in [
        ("contract_of_n_zero_sectors", vec![zero_sector().root(); 7]),
        (
            "contract_of_first_n_published_sectors",
            sectors.iter().map(|s| merkle::sector_root(s)).collect(),
        ),
    ] {
        for (count, root) in derived[name].as_object().unwrap() {
            assert_eq!(
                *root,
                RootTree::new(&roots[..count.parse().unwrap()])
                    .root()
                    .to_string()
            );
        }
    }
    let seven: Vec<SectorRoot> = (0..7).map(|i| Hash::of(&[&[i]]).into()).collect();
    assert_eq!(
        derived["seven_roots"]["root"],
        RootTree::new(&seven).root().to_string()
    );
}

#[test]
fn a_sector_root_is_sia_cores() {
    let sector = random(&mut Rng::with_seed(1), SECTOR_SIZE);
    assert_eq!(
        merkle::sector_root(&sector).to_string(),
        sia_core::rhp4::sector_root(&sector).to_string()
    );
}

#[test]
fn every_kernel_gives_the_naive_root_at_any_length_and_alignment() {
    let mut rng = Rng::with_seed(2);
    for segments in (0..200).chain([511, 512, 513, 575, 576, 1025, 4097]) {
        let buffer = random(&mut rng, segments * 64 + segments % 7);
        let data = &buffer[segments % 7..];
        let leaves: Vec<Hash> = data
            .chunks(64)
            .map(|segment| Hash::of(&[&[0], segment]))
            .collect();
        for kernel in Kernel::available() {
            assert_eq!(
                kernel.root(data),
                naive(&leaves),
                "{} on {segments} segments",
                kernel.name()
            );
        }
        assert_eq!(merkle::root_of_nodes(&leaves), naive(&leaves));
    }
}

#[test]
fn a_root_tree_follows_a_list_and_its_clones_stay_put() {
    let mut rng = Rng::with_seed(3);
    let (mut tree, mut list) = (RootTree::default(), Vec::new());
    for step in 0..1500 {
        let (before, root_before) = (tree.clone(), tree.root());
        let root = Hash::of(&[&rng.u64(..).to_le_bytes()]);
        let pushes = if step < 700 { 5 } else { 2 };
        match rng.u8(..10) {
            draw if draw < pushes => {
                tree.push(root.into());
                list.push(root);
            }
            8.. if !list.is_empty() => {
                let at = rng.usize(..list.len());
                tree.set(at as u64, root.into());
                list[at] = root;
            }
            _ => {
                tree.pop();
                list.pop();
            }
        }
        assert_eq!(tree.root(), naive(&list));
        assert!(tree.iter().map(Hash::from).eq(list.iter().copied()));
        assert_eq!(
            RootTree::new(&before.iter().collect::<Vec<_>>()).root(),
            root_before
        );
    }
}

#[test]
fn a_root_tree_with_gaps_loads_few_hashes_and_only_the_right_ones() {
    let mut rng = Rng::with_seed(5);
    for len in [1, 2, 63, 64, 65, 4096, 4097, 9000] {
        let roots: Vec<_> = (0..len)
            .map(|_| Hash::of(&[&rng.u64(..).to_le_bytes()]))
            .collect();
        let mut whole = RootTree::new(&roots.iter().map(|&root| root.into()).collect::<Vec<_>>());
        let mut tree = RootTree::unloaded(len, whole.root());
        let subtrees = |gap: std::ops::Range<u64>, width: u64| {
            let parts = roots[gap.start as usize..gap.end as usize].chunks(width as usize);
            assert!(parts.len() as u64 <= RootTree::FANOUT);
            Ok::<Vec<Hash>, ()>(parts.map(merkle::root_of_nodes).collect())
        };
        let reversed = |gap, width| Ok::<_, ()>(subtrees(gap, width)?.into_iter().rev().collect());
        assert_eq!(tree.load(0..1, reversed), Ok(len == 1));
        for _ in 0..200 {
            let (at, root) = (rng.u64(..tree.len()), Hash([rng.u8(..); 32]).into());
            assert_eq!(tree.load(at..at + 1, subtrees), Ok(true));
            assert_eq!(tree.load(tree.len() - 1..tree.len(), subtrees), Ok(true));
            assert_eq!(tree.get(at), whole.get(at));
            let draw = rng.u8(..4);
            for tree in [&mut tree, &mut whole] {
                match draw {
                    0 => tree.push(root),
                    1 | 2 if tree.len() > 1 => tree.pop(),
                    _ => tree.set(at, root),
                }
            }
            assert_eq!(tree.root(), whole.root());
        }
        assert!(len < 4096 || !tree.is_loaded(&(0..len)));
    }
}

#[test]
fn a_sector_tree_follows_its_bytes() {
    let mut rng = Rng::with_seed(4);
    let (mut tree, mut sector) = (zero_sector().clone(), vec![0; SECTOR_SIZE]);
    for _ in 0..60 {
        let unit = [1, 64, PAGE_SIZE][rng.usize(..3)];
        let len = rng.usize(..40) * unit;
        let offset = [
            0,
            SECTOR_SIZE - len,
            rng.usize(..(SECTOR_SIZE - len) / unit) * unit,
        ][rng.usize(..3)];
        let data = random(&mut rng, len);
        let edge = |page: usize| {
            assert!(SectorTree::edges(offset, len).any(|edge| edge == page));
            &sector[page * PAGE_SIZE..][..PAGE_SIZE]
        };
        let mut told = tree.clone();
        let pages = tree.write(offset, &data, None, edge);
        told.write(offset, &data, Some(&pages), edge);
        sector[offset..][..len].copy_from_slice(&data);
        assert_eq!(
            [tree.root(), told.root()],
            [merkle::sector_root(&sector); 2]
        );
    }
}
