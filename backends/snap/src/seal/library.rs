//! Every call into `filecoin-proofs`. It is given only sizes that it knows, and files that it wrote.

use std::fmt::Display;
use std::fs;
use std::path::Path;

use filecoin_proofs::{
    MerkleTreeTrait, PoRepConfig, SectorShapeBase, SectorShapeSub2, parameters,
    seal_pre_commit_phase1, seal_pre_commit_phase2,
};
use storage_proofs_core::api_version::ApiVersion;
use storage_proofs_core::drgraph::Graph;
use storage_proofs_core::settings::SETTINGS;
use storage_proofs_porep::stacked::StackedBucketGraph;

use super::{Identity, SealProof, Sealed};
use crate::tree::{Shape, Tree};
use crate::{Error, NODE_SIZE, Node, Params, Replica, proved, well_formed};

/// The one size whose trees are two halves under a binary top.
const HALVED: usize = 16 << 20;

fn failed(error: impl Display) -> Error {
    Error::Sealing(format!("{error:#}"))
}

fn config(params: Params, identity: &Identity) -> Result<PoRepConfig, Error> {
    let known = [2 << 10, 8 << 20, HALVED].contains(&params.size());
    well_formed(
        known,
        "only sectors of 2 KiB, 8 MiB and 16 MiB can be sealed",
    )?;
    Ok(PoRepConfig::new_groth16(
        params.size() as u64,
        identity.porep_id,
        ApiVersion::V1_1_0,
    ))
}

fn graph(
    config: &PoRepConfig,
) -> Result<StackedBucketGraph<filecoin_proofs::DefaultTreeHasher>, Error> {
    Ok(parameters::public_params::<SectorShapeBase>(config)
        .map_err(failed)?
        .graph)
}

/// The parents of each of `nodes`.
pub(super) fn parents(
    params: Params,
    identity: &Identity,
    nodes: &[usize],
) -> Result<Vec<Vec<usize>>, Error> {
    let graph = graph(&config(params, identity)?)?;
    let of_node = |&node: &usize| {
        let mut parents = vec![0; graph.degree()];
        graph.parents(node, &mut parents).map_err(failed)?;
        Ok(parents.into_iter().map(|parent| parent as usize).collect())
    };
    nodes.iter().map(of_node).collect()
}

pub(super) fn seal(params: Params, identity: &Identity, scratch: &Path) -> Result<Sealed, Error> {
    let (config, folder) = (config(params, identity)?, scratch.join("sealing"));
    check_graph_cache(&config)?;
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder)
        .map_err(|error| failed(format!("{}: {error}", folder.display())))?;
    let sealed = seal_in(params, identity, &config, &folder);
    let _ = fs::remove_dir_all(&folder);
    sealed
}

/// The library writes its cache of the graph in place and trusts it ever after, so a crash then would
/// spoil every later seal. A cache that differs from the graph is removed, to be made again.
fn check_graph_cache(config: &PoRepConfig) -> Result<(), Error> {
    let graph = graph(config)?;
    let mut cache = graph.parent_cache().or_else(|_| {
        // It is given its length in one step, so one that cannot be opened was left empty.
        for entry in fs::read_dir(&SETTINGS.parent_cache)
            .into_iter()
            .flatten()
            .flatten()
        {
            let ours = entry
                .path()
                .extension()
                .is_some_and(|extension| extension == "cache");
            if ours && entry.metadata().is_ok_and(|metadata| metadata.len() == 0) {
                let _ = fs::remove_file(entry.path());
            }
        }
        graph.parent_cache().map_err(failed)
    })?;
    // What was not written is zeros, and no node's parents are all zero.
    let written = |node| {
        cache
            .read(node)
            .is_ok_and(|parents| parents.iter().any(|&parent| parent != 0))
    };
    if (0..graph.size() as u32).all(written) {
        Ok(())
    } else {
        fs::remove_file(&cache.path).map_err(failed)
    }
}

fn seal_in(
    params: Params,
    identity: &Identity,
    config: &PoRepConfig,
    folder: &Path,
) -> Result<Sealed, Error> {
    let comm_r = match params.size() {
        HALVED => replicate::<SectorShapeSub2>(identity, config, folder)?,
        _ => replicate::<SectorShapeBase>(identity, config, folder)?,
    };
    let read = |name: &str| {
        fs::read(folder.join(name)).map_err(|error| failed(format!("{name}: {error}")))
    };
    let columns = match params.size() {
        HALVED => join(
            params,
            [
                read("sc-02-data-tree-c-0.dat")?,
                read("sc-02-data-tree-c-1.dat")?,
            ],
        )?,
        _ => Shape::Replica.load(params.nodes(), &read("sc-02-data-tree-c.dat")?)?,
    };
    let (first, key) = (
        read("sc-02-data-layer-1.dat")?,
        Replica::new(params, columns.root(), &read("key")?)?,
    );
    well_formed(first.len() == params.size(), "a layer has the wrong length")?;
    proved(
        key.comm_r()? == comm_r,
        "the sealed sector differs from its commitment",
    )?;
    let proof = SealProof::new(identity, &key, first.as_chunks().0, &columns)?;
    proof.verify(params, identity, &comm_r)?;
    Ok(Sealed { key, proof })
}

/// Returns CommR.
fn replicate<T: MerkleTreeTrait + 'static>(
    identity: &Identity,
    config: &PoRepConfig,
    folder: &Path,
) -> Result<Node, Error> {
    let key = folder.join("key");
    // Written out, since the library maps the file and a full disk would then kill the process.
    fs::write(&key, vec![0; u64::from(config.sector_size) as usize]).map_err(failed)?;
    let Identity {
        prover,
        sector,
        ticket,
        ..
    } = *identity;
    let labels = seal_pre_commit_phase1::<_, _, _, T>(
        config,
        folder,
        "/dev/zero",
        &key,
        prover,
        sector.into(),
        ticket,
        &[],
    );
    Ok(
        seal_pre_commit_phase2(config, labels.map_err(failed)?, folder, &key)
            .map_err(failed)?
            .comm_r,
    )
}

/// One tree from its two halves.
fn join(params: Params, halves: [Vec<u8>; 2]) -> Result<Tree, Error> {
    let len = Shape::Replica.len(params.nodes() / 2) * NODE_SIZE;
    well_formed(
        halves.iter().all(|half| half.len() == len),
        "a tree has the wrong length",
    )?;
    let (mut nodes, mut start, mut width) = (Vec::<Node>::new(), 0, params.nodes() / 2);
    while width > 0 {
        halves
            .iter()
            .for_each(|half| nodes.extend(&half.as_chunks().0[start..start + width]));
        (start, width) = (start + width, width / 8);
    }
    nodes.push(Shape::Replica.hash(&nodes[nodes.len() - 2..])?);
    Shape::Replica.load(params.nodes(), nodes.as_flattened())
}
