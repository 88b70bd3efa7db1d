//! What a test gateway holds, and how it has been told to misbehave.

use std::collections::HashMap;
use std::time::Duration;

use super::ledger::Entry;

/// Lasting ways in which a gateway falls short. The default is a good gateway.
#[derive(Clone, Copy, Debug, Default)]
pub struct Habits {
    pub ignores_range: bool,
    /// Data is only at `/ID`.
    pub no_raw: bool,
    /// Data comes only as chunks.
    pub no_data: bool,
    pub no_chunks: bool,
    pub no_graphql: bool,
    /// Bodies end with their connection, and have no `Content-Length`.
    pub no_length: bool,
    /// Every request is redirected once.
    pub redirects: bool,
    /// One bit is wrong in every body and chunk.
    pub corrupts: bool,
    /// Searches ignore the owners and the height.
    pub ignores_filters: bool,
    /// The status of those redirects, if it is not 307.
    pub redirect_status: Option<u16>,
    /// It has `/ar-io/info`.
    pub is_ar_io: bool,
    /// The index has no bundled items, as by ar-io's default.
    pub indexes_no_items: bool,
    /// The index has no later block than this, whatever `/info` says.
    pub indexed_up_to: Option<u64>,
    /// A search that asks for this field of a result fails on it: its path, such as `block.previous`, and the error.
    pub failing_field: Option<(&'static str, &'static str)>,
}

/// What happens to one request.
#[derive(Clone, Debug)]
pub enum Fault {
    /// This status, with a body that is not the data.
    Status(u16),
    /// 429, with a `Retry-After` of this many seconds.
    RetryAfter(u64),
    /// This status, with these lines of headers and this body.
    Answer(u16, String, &'static str),
    /// The answer comes this late.
    Delay(Duration),
    /// A redirect to this URL.
    Redirect(String),
    /// The connection closes after this many bytes of the body.
    Cut(u64),
    /// Nothing more comes after this many bytes of the body.
    Stall(u64),
    /// No answer at all.
    Silence,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) entries: Vec<Entry>,
    pub(super) fixed: HashMap<String, Vec<u8>>,
    pub(super) habits: Habits,
    pub(super) height: u64,
    pub(super) faults: Vec<(String, Fault, usize)>,
    pub(super) requests: Vec<String>,
    pub(super) sent: u64,
}
