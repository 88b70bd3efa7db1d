//! A test gateway's answer to each request.

use std::ops::Range;

use serde_json::{Value, json};

use super::Content;
use super::ledger::{Entry, block_hash};
use super::state::State;
use crate::format::{encode, has_tag, tag_values};

pub(super) struct Request {
    pub(super) method: String,
    pub(super) path: String,
    /// The first and the last byte.
    pub(super) range: Option<(u64, u64)>,
    pub(super) body: Vec<u8>,
}

pub(super) struct Reply {
    pub(super) status: u16,
    /// Whole lines.
    pub(super) headers: String,
    pub(super) content: Content,
    pub(super) range: Range<u64>,
}

impl Reply {
    pub(super) fn new(status: u16, headers: String, body: &[u8]) -> Reply {
        Reply {
            status,
            headers,
            content: body.into(),
            range: 0..body.len() as u64,
        }
    }

    fn json(json: Value) -> Reply {
        Reply::new(200, String::new(), json.to_string().as_bytes())
    }
}

impl State {
    pub(super) fn answer(&self, request: &Request) -> Reply {
        let path = match request.path.strip_prefix("/moved") {
            Some(path) => path,
            None if self.habits.redirects => {
                let status = self.habits.redirect_status.unwrap_or(307);
                return Reply::new(status, format!("Location: /moved{}\r\n", request.path), b"");
            }
            None => &request.path,
        };
        let fixed = self
            .fixed
            .get(path)
            .map(|body| Reply::new(200, String::new(), body));
        fixed
            .or_else(|| self.route(path, request))
            .unwrap_or_else(|| Reply::new(404, String::new(), b"Not Found"))
    }

    fn route(&self, path: &str, request: &Request) -> Option<Reply> {
        let habits = self.habits;
        let transaction = |id| {
            self.entry(id)
                .filter(|entry| entry.header.transaction().is_some())
        };
        let newest = self
            .entries
            .iter()
            .map(|entry| entry.height)
            .fold(self.height, u64::max);
        let block =
            |height| Reply::json(json!({"height": height, "indep_hash": block_hash(height)}));
        Some(match path.split('/').skip(1).collect::<Vec<_>>()[..] {
            ["info"] => Reply::json(json!({"height": newest})),
            ["ar-io", "info"] if habits.is_ar_io => {
                let filter = match habits.indexes_no_items {
                    true => json!({"never": true}),
                    false => json!({"always": true}),
                };
                Reply::json(json!({"ans104UnbundleFilter": filter, "ans104IndexFilter": filter}))
            }
            ["graphql"] if !habits.no_graphql => match serde_json::from_slice(&request.body) {
                Ok(query) => Reply::json(self.graphql(&query, newest)?),
                Err(_) => Reply::new(400, String::new(), b"GET query missing."),
            },
            ["tx", id] => Reply::new(
                200,
                String::new(),
                &self.entry(id)?.header.transaction()?.json,
            ),
            ["tx", id, "status"] => {
                Reply::json(json!({"block_indep_hash": block_hash(transaction(id)?.height)}))
            }
            ["tx", id, "offset"] => {
                let (start, size) =
                    transaction(id).map(|entry| (entry.start, entry.content.size()))?;
                Reply::json(
                    json!({"offset": (start + size - 1).to_string(), "size": size.to_string()}),
                )
            }
            ["chunk", offset] if !habits.no_chunks => self.chunk(offset.parse().ok()?)?,
            ["block", "height", height] => {
                block(height.parse().ok().filter(|&height| height <= newest)?)
            }
            ["block", "hash", hash] => {
                block((0..=newest).find(|&height| block_hash(height) == hash)?)
            }
            ["raw", id] if !habits.no_raw && !habits.no_data => {
                self.data(self.entry(id)?, request.range)
            }
            [id] if !habits.no_data => self.data(self.entry(id)?, request.range),
            _ => return None,
        })
    }

    fn entry(&self, id: &str) -> Option<&Entry> {
        let id = id.parse().ok()?;
        self.entries.iter().find(|entry| entry.header.id == id)
    }

    fn data(&self, entry: &Entry, range: Option<(u64, u64)>) -> Reply {
        let size = entry.content.size();
        let encoding = tag_values(entry.header.tags(), "Content-Encoding")
            .next()
            .map(String::from_utf8_lossy);
        let headers = encoding
            .map(|encoding| format!("Content-Encoding: {encoding}\r\n"))
            .unwrap_or_default();
        let mut reply = Reply {
            status: 200,
            headers,
            content: entry.content.clone(),
            range: 0..size,
        };
        if let Some((first, last)) =
            range.filter(|&(first, _)| first < size && !self.habits.ignores_range)
        {
            let last = last.min(size - 1);
            (reply.status, reply.range) = (206, first..last + 1);
            reply.headers += &format!("Content-Range: bytes {first}-{last}/{size}\r\n");
        }
        if self.habits.corrupts {
            let mut bytes = reply.content.bytes(reply.range.clone());
            bytes.iter_mut().take(1).for_each(|byte| *byte ^= 1);
            return Reply::new(reply.status, reply.headers, &bytes);
        }
        reply
    }

    fn chunk(&self, offset: u64) -> Option<Reply> {
        let mut transactions = self
            .entries
            .iter()
            .filter(|entry| entry.header.transaction().is_some());
        let entry = transactions
            .find(|entry| (entry.start..entry.start + entry.content.size()).contains(&offset))?;
        let (mut chunk, path) = entry.chunk(offset - entry.start);
        chunk[0] ^= u8::from(self.habits.corrupts);
        let json = format!(
            r#"{{"chunk":"{}","data_path":"{}"}}"#,
            encode(&chunk),
            encode(&path)
        );
        Some(Reply::new(200, String::new(), json.as_bytes()))
    }

    /// Understands only the queries that this crate sends.
    fn graphql(&self, query: &Value, newest: u64) -> Option<Value> {
        let text = query["query"].as_str()?;
        let newest = self.habits.indexed_up_to.unwrap_or(newest);
        if text.contains("blocks(") {
            return Some(json!({"data": {"blocks": {"edges": [{"node": {"height": newest}}]}}}));
        }
        let mut page = self.search(query, newest)?;
        if let Some((field, message)) = self.habits.failing_field {
            let (outer, inner) = field.split_once('.').unwrap_or((field, field));
            let selection = text.split_once("node {")?.1;
            let is_asked_for = selection.split_once(outer).is_some_and(|(_, rest)| {
                outer == inner
                    || rest
                        .split('}')
                        .next()
                        .is_some_and(|fields| fields.contains(inner))
            });
            if is_asked_for && page["edges"].get(0).is_some() {
                let path = json!(["transactions", "edges", 0, "node", outer]);
                return Some(json!({"errors": [{"message": message, "path": path}], "data": null}));
            }
            for edge in page["edges"].as_array_mut()? {
                match selection.contains(outer) {
                    true => edge["node"][outer]
                        .as_object_mut()
                        .map(|it| it.remove(inner)),
                    false => edge["node"].as_object_mut().map(|it| it.remove(outer)),
                };
            }
        }
        Some(json!({"data": {"transactions": page}}))
    }

    /// It gives 10 results a page, whatever is asked.
    fn search(&self, query: &Value, newest: u64) -> Option<Value> {
        let variables = &query["variables"];
        let max = query["query"]
            .as_str()?
            .split_once("max: ")
            .and_then(|(_, rest)| rest.split('}').next()?.parse().ok());
        let among = |name: &str, value: Value| {
            variables[name]
                .as_array()
                .is_none_or(|values| values.contains(&value))
        };
        let tagged = |entry: &Entry, tag: &Value| {
            let (name, value) = (tag["name"].as_str(), tag["values"][0].as_str());
            name.zip(value)
                .is_some_and(|(name, value)| has_tag(entry.header.tags(), name, value))
        };
        let matches = |entry: &Entry| {
            let in_scope = among("owners", json!(entry.header.signer()))
                && max.is_none_or(|max| entry.height <= max);
            let is_left_out = self.habits.indexes_no_items && entry.header.transaction().is_none();
            among("ids", json!(entry.header.id))
                && entry.height <= newest
                && !is_left_out
                && (in_scope || self.habits.ignores_filters)
                && variables["tags"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .all(|tag| tagged(entry, tag))
        };
        let after = variables["after"]
            .as_str()
            .and_then(|cursor| cursor.parse().ok())
            .unwrap_or(0);
        let mut results = (1..)
            .zip(&self.entries)
            .skip(after)
            .filter(|(_, entry)| matches(entry));
        let edge = |(cursor, entry): (usize, &Entry)| json!({"cursor": cursor.to_string(), "node": entry.node()});
        let edges: Vec<_> = results.by_ref().take(10).map(edge).collect();
        Some(json!({"pageInfo": {"hasNextPage": results.next().is_some()}, "edges": edges}))
    }
}
