//! Sealing a share on its hosts, and auditing the replicas.
//!
//! Each host's commitments are a record of their own, written once all of its proofs have been checked.

use std::collections::HashSet;

use sectorfs_mdm::{PublicKey, SECTOR, SectorRoot};
use sectorfs_renter::{Client, Commitments, Progress};
use sectorfs_snap::Params;

use super::{Shares, Shelf};
use crate::{Error, Link};

/// How one of a share's hosts fared in a seal or an audit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// Which host.
    pub host: PublicKey,
    /// Its address, or its key if it is no longer one of the hosts.
    pub name: String,
    /// The replicas that it has committed to.
    pub replicas: usize,
    /// What is wrong. The host passes if there is nothing.
    pub problems: Vec<String>,
}

impl Verdict {
    fn new(
        host: PublicKey,
        client: Option<&Client>,
        outcome: Result<(usize, Vec<String>), String>,
    ) -> Self {
        let (replicas, problems) = outcome.unwrap_or_else(|problem| (0, vec![problem]));
        Self {
            host,
            name: client.map_or(host.to_string(), |client| client.name().into()),
            replicas,
            problems,
        }
    }
}

const GONE: &str = "it is no longer one of the drive's hosts; run `sectorfs repair`";

fn record_name(host: PublicKey, link: &Link) -> String {
    format!("{host}.{}", link.file_name())
}

impl Shares {
    /// Has each host of a share embed its sectors in sealed ones, and keeps the commitments. A host that
    /// fails does not stop the others, and doing it again takes no more capacity.
    pub async fn seal(
        &self,
        link: &Link,
        hosts: &[Client],
        progress: &Progress,
    ) -> Result<Vec<Verdict>, Error> {
        let mut verdicts = Vec::new();
        for (host, roots) in self.sectors(link).await? {
            let client = hosts.iter().find(|client| client.key() == host);
            let outcome = match self.deal(client, &roots, progress).await {
                Ok(commitments) => {
                    self.keep_commitments(link, &commitments).await?;
                    Ok((commitments.replicas.len(), Vec::new()))
                }
                Err(problem) => Err(problem),
            };
            verdicts.push(Verdict::new(host, client, outcome));
        }
        Ok(verdicts)
    }

    /// Challenges the replicas on each host of a share. It changes nothing.
    pub async fn audit(
        &self,
        link: &Link,
        hosts: &[Client],
        progress: &Progress,
    ) -> Result<Vec<Verdict>, Error> {
        let mut verdicts = Vec::new();
        for (host, roots) in self.sectors(link).await? {
            let client = hosts.iter().find(|client| client.key() == host);
            let record = self
                .catalog
                .read(Shelf::Seals, &record_name(host, link), 0..u64::MAX)
                .await?;
            verdicts.push(Verdict::new(
                host,
                client,
                challenge(client, record, &roots, progress).await,
            ));
        }
        Ok(verdicts)
    }

    async fn deal(
        &self,
        client: Option<&Client>,
        roots: &[SectorRoot],
        progress: &Progress,
    ) -> Result<Commitments, String> {
        let client = client.ok_or(GONE)?;
        let read = |root| async move { Ok(client.read_sector(root, 0, SECTOR).await?) };
        let sealed = client
            .seal(
                self.set(client).contract(),
                Params::FIP,
                roots,
                read,
                progress,
            )
            .await;
        sealed.map_err(|error| error.to_string())
    }

    async fn keep_commitments(&self, link: &Link, commitments: &Commitments) -> Result<(), Error> {
        let _alone = self.changing.lock().await;
        // It may have been unshared while the host worked.
        self.sectors(link).await?;
        self.catalog
            .write(
                Shelf::Seals,
                &record_name(commitments.host, link),
                &commitments.to_bytes(),
            )
            .await
    }
}

/// How many replicas the host owes, and what is wrong with them.
async fn challenge(
    client: Option<&Client>,
    record: Option<Vec<u8>>,
    roots: &[SectorRoot],
    progress: &Progress,
) -> Result<(usize, Vec<String>), String> {
    let (client, unsealed) = (
        client.ok_or(GONE)?,
        "the link is not sealed there; run `sectorfs seal`",
    );
    let commitments =
        Commitments::from_bytes(&record.ok_or(unsealed)?).map_err(|error| error.to_string())?;
    // A host that left and came back may have been given another piece.
    let covered: HashSet<&SectorRoot> = commitments
        .replicas
        .iter()
        .flat_map(|replica| &replica.roots)
        .collect();
    if !roots.iter().all(|root| covered.contains(root)) {
        return Err(unsealed.into());
    }
    let problems = match client.audit(&commitments, progress).await {
        Ok(failures) => failures
            .iter()
            .map(|(sector, fault)| format!("replica {sector}: {fault}"))
            .collect(),
        Err(error) => vec![format!("it cannot be audited: {error}")],
    };
    Ok((commitments.replicas.len(), problems))
}
