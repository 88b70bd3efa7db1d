//! What each path means: the user's own items first, then the gateways, under the process's rules.

use std::sync::Arc;

use sectorfs_cache::EncryptedCache;
use serde_json::Value;

use crate::availability::Rules;
use crate::error::Miss;
use crate::file::Source;
use crate::halt::Halts;
use crate::header::Header;
use crate::id::BlockName;
use crate::own::Shelf;
use crate::remote::Remote;
use crate::shared::Shared;
use crate::{Config, Error, File, Folder, Halt, Id, Items, Store, Verified};

/// A WeaveDrive. Clones share their caches and their list of halts.
#[derive(Clone)]
pub struct Weave(pub(crate) Arc<Shared>);

impl Weave {
    /// Touches neither the store nor the network.
    pub fn new(config: Config, store: Arc<dyn Store>) -> Result<Weave, Error> {
        Self::with_disk_cache(config, store, None)
    }

    /// Like [`Self::new`]. Gateways' data is kept in `disk_cache` once it has been verified.
    pub fn with_disk_cache(
        config: Config,
        store: Arc<dyn Store>,
        disk_cache: Option<EncryptedCache>,
    ) -> Result<Weave, Error> {
        Ok(Weave(Arc::new(Shared {
            shelf: Shelf(store),
            remote: Arc::new(Remote::new(&config, disk_cache)?),
            rules: config
                .process
                .map(|process| Rules::new(process, config.block_height)),
            halts: Halts::new(config.halt_timeout),
            require_verified: config.require_verified,
        })))
    }

    /// Opens `name` in `folder`. A name that cannot be an id there is [`Error::NotFound`] at once.
    pub async fn open(&self, folder: Folder, name: &str) -> Result<File, Error> {
        let (shared, path) = (&self.0, format!("{}/{name}", folder.name()));
        let attempt = || async {
            match folder {
                Folder::Data => shared.data(name.parse()?).await,
                Folder::Headers => shared.headers(name.parse()?).await,
                Folder::Tx => shared.tx(name.parse()?).await,
                Folder::Block => shared.block(&name.parse()?).await,
            }
        };
        let (source, verified) = shared.resolve(&path, attempt).await?;
        if shared.require_verified && verified == Verified::No {
            let is_in_vain = matches!(folder, Folder::Block | Folder::Tx);
            let advice = if is_in_vain {
                ""
            } else {
                "; `item pin` checks an item whole"
            };
            return Err(Error::Denied(format!(
                "{path} cannot be verified, and verification is required{advice}"
            )));
        }
        Ok(File {
            shared: shared.clone(),
            path,
            verified,
            source,
        })
    }

    /// Opens a path such as `/data/ID`. The first slash is optional.
    pub async fn open_path(&self, path: &str) -> Result<File, Error> {
        let (top, name) = path
            .trim_start_matches('/')
            .split_once('/')
            .unwrap_or_default();
        let folder = Folder::ALL.into_iter().find(|folder| folder.name() == top);
        let refused =
            || Error::NotFound(format!("{path:?} is not in /data, /headers, /tx or /block"));
        self.open(folder.ok_or_else(refused)?, name).await
    }

    /// Whether it is under a process, where a call may wait without limit.
    pub fn can_halt(&self) -> bool {
        self.0.rules.is_some()
    }

    /// The calls that are halted now, oldest first.
    pub fn halted(&self) -> Vec<Halt> {
        self.0.halts.list()
    }

    pub fn items(&self) -> Items<'_> {
        Items {
            shelf: &self.0.shelf,
            remote: &self.0.remote,
            halts: &self.0.halts,
        }
    }
}

type Opened = Result<(Source, Verified), Miss>;

/// How each folder opens a name.
impl Shared {
    async fn data(&self, id: Id) -> Opened {
        if let Some(rules) = &self.rules {
            rules.admit(&self.shelf, &self.remote.gateways, id).await?;
        }
        if let Some(header) = self.shelf.header(id).await? {
            return Ok((
                Source::Own {
                    id,
                    size: header.size,
                },
                header.proof(),
            ));
        }
        let reader = self.remote.open(id).await?;
        let verified = reader.verified();
        Ok((Source::Remote(reader), verified))
    }

    async fn headers(&self, id: Id) -> Opened {
        let (json, verified) = match self.shelf.header(id).await? {
            Some(header) => (header.to_json(), Verified::Signature),
            None => {
                let (header, verified) = self.remote.checked_header(id).await?;
                let mut json = header.to_json();
                // It is asked for each time, since a fork can change it.
                match self.remote.block_of(id).await {
                    Ok(Value::Null) => {}
                    Ok(block) => json["block"] = block,
                    // A process must not see null on one run and a block on the next.
                    Err(miss) if self.rules.is_some() && json["block"].is_null() => {
                        return Err(miss);
                    }
                    Err(_) => {}
                }
                (json, verified)
            }
        };
        Ok((Source::Memory(json.to_string().into()), verified))
    }

    async fn tx(&self, id: Id) -> Opened {
        let json = |header: &Header| {
            let json = header.transaction()?.json.clone();
            Some((Source::Memory(json), header.own_proof()))
        };
        let json = match self.shelf.header(id).await? {
            Some(header) => json(&header),
            None => json(&*self.remote.header(id).await?),
        };
        let bundled = || {
            Error::NotFound(format!(
                "{id} is an item and not a layer-1 transaction; see headers/{id}"
            ))
        };
        Ok(json.ok_or_else(bundled)?)
    }

    async fn block(&self, name: &BlockName) -> Opened {
        Ok((Source::Memory(self.remote.block(name).await?), Verified::No))
    }
}
