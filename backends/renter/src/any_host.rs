//! A sector by its root, from whichever of several hosts has it.

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use sectorfs_mdm::{Fault, SectorRoot};

use crate::Client;

/// A host's fault, with the host's name.
#[derive(Debug, thiserror::Error)]
#[error("host {host}: {fault}")]
pub struct HostFault {
    host: String,
    #[source]
    fault: Fault,
}

/// Asks all hosts at once, and returns the first that has the sector.
///
/// A sector is absent only if every host says so, since one that failed to answer may have it.
pub async fn find_sector(
    hosts: Vec<Client>,
    root: SectorRoot,
) -> Result<Option<Client>, HostFault> {
    let ask = |host: Client| async move { (host.has_sector(root).await, host) };
    let mut answers: FuturesUnordered<_> = hosts.into_iter().map(ask).collect();
    let mut outcome = Ok(None);
    while let Some((answer, host)) = answers.next().await {
        match answer {
            Ok(true) => return Ok(Some(host)),
            Ok(false) => {}
            Err(fault) => {
                outcome = Err(HostFault {
                    host: host.name().into(),
                    fault,
                })
            }
        }
    }
    outcome
}

/// Reads from `holder`, and if that fails, from each of `all_hosts` in turn.
///
/// Beside the proved bytes it returns the host that stood in, if one did. An error is that of `holder`.
pub async fn read_sector_from_any(
    holder: &Client,
    all_hosts: impl FnOnce() -> Vec<Client>,
    root: SectorRoot,
    offset: u64,
    len: u64,
) -> Result<(Bytes, Option<Client>), HostFault> {
    let fault = match holder.read_sector(root, offset, len).await {
        Ok(data) => return Ok((data, None)),
        Err(fault) => fault,
    };
    for host in all_hosts() {
        if host.key() != holder.key()
            && let Ok(data) = host.read_sector(root, offset, len).await
        {
            return Ok((data, Some(host)));
        }
    }
    Err(HostFault {
        host: holder.name().into(),
        fault,
    })
}
