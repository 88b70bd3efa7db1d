//! GraphQL searches, a page at a time. What they return is only the gateway's word.

use reqwest::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::Gateway;
use crate::Id;
use crate::error::Miss;
use crate::format::{ItemHeader, MAX_SIZE, number};
use crate::header::Header;

/// Most pages in one search. A page holds up to 100 results.
const MAX_PAGES: u32 = 10_000;
const FIELDS: &str = "id anchor signature recipient owner { address key } data { size } tags { name value } \
                      bundledIn { id } block { id height timestamp previous }";

pub(crate) struct Search {
    query: String,
    variables: Value,
    /// `None` after the last page.
    pages: Option<u32>,
}

impl Search {
    /// What one of `owners` signed with all of `tags`, in blocks up to `height`.
    pub(crate) fn signed_by(owners: &[Id], tags: &[(&str, &str)], height: Option<u64>) -> Search {
        // Gateways differ in what they call this filter's type, so it cannot be a variable.
        let block = height
            .map(|max| format!(", block: {{max: {}}}", max.min(i32::MAX as u64)))
            .unwrap_or_default();
        let tags: Vec<_> = tags
            .iter()
            .map(|(name, value)| json!({"name": name, "values": [value]}))
            .collect();
        let filter = format!("owners: $owners, tags: $tags{block}");
        Search::new(
            "$owners: [String!], $tags: [TagFilter!]",
            &filter,
            json!({"owners": owners, "tags": tags}),
        )
    }

    fn new(parameters: &str, filter: &str, variables: Value) -> Search {
        let query = format!(
            "query({parameters}, $after: String) {{ transactions({filter}, first: 100, after: $after) \
             {{ pageInfo {{ hasNextPage }} edges {{ cursor node {{ {FIELDS} }} }} }} }}"
        );
        Search {
            query,
            variables,
            pages: Some(0),
        }
    }

    pub(crate) async fn next_page(
        &mut self,
        gateway: &Gateway,
    ) -> Result<Option<Vec<Value>>, Miss> {
        let Some(pages) = self.pages else {
            return Ok(None);
        };
        let body = json!({"query": self.query, "variables": self.variables}).to_string();
        let url = format!("{}/graphql", gateway.base);
        let post = || {
            gateway
                .client
                .post(&url)
                .header(CONTENT_TYPE, "application/json")
                .body(body.clone())
        };
        let (answer, _) = gateway.document("graphql", post).await?;
        // A partial answer could leave out the very item that is looked for.
        if let Some(error) = answer["errors"].get(0) {
            return Err(gateway.trouble("graphql", &error["message"]));
        }
        let page = &answer["data"]["transactions"];
        let edges = page["edges"]
            .as_array()
            .ok_or_else(|| gateway.trouble("graphql", "it gave no results"))?;
        self.pages = None;
        if page["pageInfo"]["hasNextPage"] == true {
            let cursor = edges.last().map(|edge| &edge["cursor"]);
            let cursor =
                cursor.filter(|cursor| cursor.is_string() && **cursor != self.variables["after"]);
            let cursor = cursor.filter(|_| pages + 1 < MAX_PAGES);
            self.variables["after"] = cursor
                .ok_or_else(|| gateway.trouble("graphql", "its pages do not end"))?
                .clone();
            self.pages = Some(pages + 1);
        }
        Ok(Some(
            edges.iter().map(|edge| edge["node"].clone()).collect(),
        ))
    }
}

impl Gateway {
    /// What the gateway's index holds on `id`.
    pub(crate) async fn node(&self, id: Id) -> Result<Value, Miss> {
        let page = Search::new("$ids: [ID!]", "ids: $ids", json!({"ids": [id]}))
            .next_page(self)
            .await?;
        let name = id.to_string();
        page.into_iter()
            .flatten()
            .find(|node| node["id"] == name)
            .ok_or_else(|| self.absent(&name))
    }

    /// An item's header, checked against its id. Its signature can be checked only with the body.
    pub(super) fn item_header(&self, id: Id, node: &Value) -> Result<Header, Miss> {
        // An index may hold an item without its signature or key, and then puts a note in their place.
        let withheld = |field: &Value| {
            field
                .as_str()
                .is_none_or(|text| text.is_empty() || text.starts_with('<'))
        };
        if withheld(&node["signature"]) || withheld(&node["owner"]["key"]) {
            return Err(self.absent(&format!("the signature of {id}")));
        }
        let bad = |why: &str| self.corrupt(format!("a bad header for {id}: {why}"));
        let item = ItemHeader::from_graphql(node).map_err(|why| bad(&why))?;
        if item.id() != id {
            return Err(bad("it belongs to another id"));
        }
        let size = number(&node["data"]["size"]).filter(|&size| size <= MAX_SIZE);
        let header = Header::of_item(item, size.ok_or_else(|| bad("it has no size"))?);
        Ok(Header {
            bundled_in: node["bundledIn"].clone(),
            block: node["block"].clone(),
            ..header
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::gateway::Gateways;
    use crate::simulation::{Habits, TestGateway};

    #[tokio::test]
    async fn a_search_ends_after_so_many_pages() {
        let server = TestGateway::start(Habits::default()).await.unwrap();
        let gateways = Gateways::new(&[server.url()], Duration::from_secs(120)).unwrap();
        let mut search = Search {
            pages: Some(MAX_PAGES - 2),
            ..Search::signed_by(&[], &[], None)
        };
        let mut turn = async |cursor: &str| {
            let page = json!({"pageInfo": {"hasNextPage": true}, "edges": [{"cursor": cursor}]});
            server.fix(
                "/graphql",
                json!({"data": {"transactions": page}}).to_string(),
            );
            search
                .next_page(gateways.in_order()[0])
                .await
                .map_err(|miss| miss.to_string())
        };
        turn("a").await.unwrap();
        assert!(
            turn("b")
                .await
                .unwrap_err()
                .contains("its pages do not end")
        );
    }
}
