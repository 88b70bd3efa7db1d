//! How much a gateway's index holds, and so what it means when a search finds nothing.

use serde_json::{Value, json};

use super::graphql::is_bundled;
use super::http::AR_IO_INFO;
use super::{Gateway, Search};
use crate::Id;
use crate::error::{Miss, optional};
use crate::format::number;

impl Gateway {
    /// Fails unless the index has reached the block at `height`. `/info` cannot tell, since it may come from another node.
    pub(crate) async fn require_indexed_up_to(&self, height: u64) -> Result<(), Miss> {
        let query = "query { blocks(first: 1, sort: HEIGHT_DESC) { edges { node { height } } } }";
        let answer = self.query(query, &json!({})).await?;
        let problem = match number(&answer["data"]["blocks"]["edges"][0]["node"]["height"]) {
            Some(newest) if newest >= height => return Ok(()),
            Some(newest) => format!("it has reached block {newest}, and not yet {height}"),
            None => "it does not say which block it has reached".to_owned(),
        };
        Err(self.trouble("graphql", problem))
    }

    /// Is absent if there is a sign that the index would not hold an item that `signers` made about `id`.
    pub(crate) async fn require_items_indexed(&self, signers: &[Id], id: Id) -> Result<(), Miss> {
        let theirs = Search::signed_by(signers, &[], None)
            .next_page(self)
            .await?;
        if theirs.iter().flatten().any(is_bundled) {
            return Ok(());
        }
        let blind = |sign: &str| {
            Miss::Absent(format!(
                "{} {sign}; name a gateway that indexes bundled items",
                self.name
            ))
        };
        if let Some(info) = self.ar_io_info().await? {
            let filters = ["ans104UnbundleFilter", "ans104IndexFilter"];
            if filters.iter().any(|name| info[name]["always"] != true) {
                return Err(blind("says that it leaves items out of its index"));
            }
        }
        if optional(self.node(id).await)?.is_none() && self.has_data(id).await? {
            return Err(blind("has the data and has not indexed it"));
        }
        Ok(())
    }

    /// `None` unless the gateway runs ar-io's software.
    pub(super) async fn ar_io_info(&self) -> Result<Option<Value>, Miss> {
        optional(self.json(AR_IO_INFO).await)
    }
}
