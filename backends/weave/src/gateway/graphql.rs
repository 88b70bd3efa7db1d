//! GraphQL searches, a page at a time. What they return is only the gateway's word.

use std::sync::atomic::Ordering::Relaxed;

use reqwest::header::CONTENT_TYPE;
use serde_json::{Value, json};

use super::Gateway;
use crate::Id;
use crate::error::Miss;
use crate::format::{ItemHeader, MAX_SIZE, number};
use crate::header::Header;

/// Most pages in one search. A page holds up to 100 results.
const MAX_PAGES: u32 = 10_000;
/// What is asked of each result beside its id: a field's name, and ever shorter ways to ask for it.
const FIELDS: [(&str, &[&str]); 8] = [
    ("anchor", &["anchor"]),
    ("signature", &["signature"]),
    ("recipient", &["recipient"]),
    ("owner", &["owner { key }"]),
    ("data", &["data { size }"]),
    ("tags", &["tags { name value }"]),
    ("bundledIn", &["bundledIn { id }"]),
    (
        "block",
        &[
            "block { id height timestamp previous }",
            "block { id height }",
        ],
    ),
];
/// The key under which a result lists the fields that the gateway failed to give. A null there does not mean "none".
const LACKING: &str = "sectorfs lacks";
/// How a GraphQL server begins to say that it has no value for a field that must have one.
const HAS_NO_VALUE: &str = "Cannot return null";

pub(crate) struct Search {
    parameters: &'static str,
    filter: String,
    variables: Value,
    /// `None` after the last page.
    pages: Option<u32>,
}

/// Whether the gateway failed to give a field of this result.
pub(crate) fn lacks_field(node: &Value, field: &str) -> bool {
    node[LACKING].get(field).is_some()
}

pub(super) fn is_bundled(node: &Value) -> bool {
    node["bundledIn"]["id"]
        .as_str()
        .is_some_and(|id| !id.is_empty())
}

/// The field of a result that an error is about, as its place in [`FIELDS`].
fn failed_field(error: &Value) -> Option<usize> {
    // The path is transactions, edges, a number, node, and then the field.
    FIELDS
        .iter()
        .position(|(name, _)| error["path"][4] == *name)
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

    fn new(parameters: &'static str, filter: &str, variables: Value) -> Search {
        Search {
            parameters,
            filter: filter.to_owned(),
            variables,
            pages: Some(0),
        }
    }

    /// `failures` says how often each field has failed.
    fn query(&self, failures: &[usize]) -> String {
        let fields = FIELDS.iter().zip(failures);
        let fields = fields.filter_map(|((_, forms), &failures)| forms.get(failures).copied());
        format!(
            "query({}, $after: String) {{ transactions({}, first: 100, after: $after) \
             {{ pageInfo {{ hasNextPage }} edges {{ cursor node {{ id {} }} }} }} }}",
            self.parameters,
            self.filter,
            fields.collect::<Vec<_>>().join(" ")
        )
    }

    /// An answer with no errors, and the error for each field that had to be left out to get it.
    ///
    /// An error in one field can make null of its result or of the whole page, so the page is asked for again.
    async fn ask(&self, gateway: &Gateway) -> Result<(Value, Value), Miss> {
        let (mut failures, mut lacking) = ([0; FIELDS.len()], json!({}));
        loop {
            let answer = gateway
                .query(&self.query(&failures), &self.variables)
                .await?;
            let Some(error) = answer["errors"].get(0) else {
                return Ok((answer, lacking));
            };
            let was_asked_for = |&field: &usize| failures[field] < FIELDS[field].1.len();
            // Any other partial answer could leave out the very item that is looked for.
            let Some(field) = failed_field(error).filter(was_asked_for) else {
                return Err(gateway.trouble("graphql", &error["message"]));
            };
            failures[field] += 1;
            let (name, forms) = FIELDS[field];
            if failures[field] == forms.len() {
                lacking[name] = error["message"].clone();
            }
        }
    }

    pub(crate) async fn next_page(
        &mut self,
        gateway: &Gateway,
    ) -> Result<Option<Vec<Value>>, Miss> {
        let Some(pages) = self.pages else {
            return Ok(None);
        };
        let (answer, lacking) = self.ask(gateway).await?;
        let page = &answer["data"]["transactions"];
        let edges = page["edges"]
            .as_array()
            .ok_or_else(|| gateway.trouble("graphql", "it gave no results"))?;
        self.pages = None;
        let cursor = edges.last().map(|edge| &edge["cursor"]);
        let may_go_on = cursor.is_some_and(Value::is_string);
        if page["pageInfo"]["hasNextPage"]
            .as_bool()
            .unwrap_or(may_go_on)
        {
            let cursor =
                cursor.filter(|cursor| cursor.is_string() && **cursor != self.variables["after"]);
            let cursor = cursor.filter(|_| pages + 1 < MAX_PAGES);
            self.variables["after"] = cursor
                .ok_or_else(|| gateway.trouble("graphql", "its pages do not end"))?
                .clone();
            self.pages = Some(pages + 1);
        }
        let result = |edge: &Value| {
            let mut node = edge["node"].clone();
            if !node["id"].is_string() {
                return Err(gateway.trouble("graphql", "it gave a result without an id"));
            }
            node[LACKING] = lacking.clone();
            Ok(node)
        };
        edges.iter().map(result).collect::<Result<_, _>>().map(Some)
    }
}

impl Gateway {
    /// It is absent only at a gateway that has no GraphQL.
    pub(super) async fn query(&self, query: &str, variables: &Value) -> Result<Value, Miss> {
        let body = json!({"query": query, "variables": variables}).to_string();
        let url = format!("{}/graphql", self.base);
        let post = || {
            let request = self.client.post(&url).body(body.clone());
            request.header(CONTENT_TYPE, "application/json")
        };
        let (answer, _) = match self.document("graphql", post).await {
            Err(miss) if self.known.has_index.load(Relaxed) => return Err(miss.of_existing()),
            // ar-io's software always has it.
            Err(miss @ Miss::Absent(_)) if self.ar_io_info().await?.is_some() => {
                return Err(miss.of_existing());
            }
            answered => answered?,
        };
        self.known.has_index.store(true, Relaxed);
        Ok(answer)
    }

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
    pub(super) async fn item_header(&self, id: Id, node: &Value) -> Result<Header, Miss> {
        // A field that has no value counts as empty. One that failed may have a value, which the signature covers.
        for field in ["anchor", "signature", "recipient", "owner", "tags"] {
            let error = &node[LACKING][field];
            let has_no_value = error
                .as_str()
                .is_some_and(|it| it.starts_with(HAS_NO_VALUE));
            if lacks_field(node, field) && !has_no_value {
                return Err(self.trouble("graphql", format!("the {field} of {id}: {error}")));
            }
        }
        // An index may hold an item without its signature or key, and then puts a note in their place.
        let withheld = |field: &Value| {
            field
                .as_str()
                .is_none_or(|text| text.is_empty() || text.starts_with('<'))
        };
        if withheld(&node["signature"]) || withheld(&node["owner"]["key"]) {
            let why = format!("{} does not have the signature of {id}", self.name);
            return Err(Miss::Unsigned(why));
        }
        let bad = |why: &str| self.corrupt(format!("a bad header for {id}: {why}"));
        let item = ItemHeader::from_graphql(node).map_err(|why| bad(&why))?;
        if item.id() != id {
            return Err(bad("it belongs to another id"));
        }
        let size = match &node["data"]["size"] {
            Value::Null => {
                let measured = self.size_at(&format!("raw/{id}")).await;
                Some(measured.map_err(Miss::of_existing)?)
            }
            stated => number(stated),
        };
        let size = size.filter(|&size| size <= MAX_SIZE);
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
            let page = json!({"pageInfo": {"hasNextPage": true}, "edges": [{"cursor": cursor, "node": {"id": ""}}]});
            server.fix(
                "/graphql",
                json!({"data": {"transactions": page}}).to_string(),
            );
            search
                .next_page(&gateways.0[0].0)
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
