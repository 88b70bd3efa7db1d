//! What a test gateway holds, and how it has been told to misbehave.

use std::collections::HashMap;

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
}

/// What happens to one request.
#[derive(Clone, Debug)]
pub enum Fault {
    /// This status, with a body that is not the data.
    Status(u16),
    /// 429, with a `Retry-After` of this many seconds.
    RetryAfter(u64),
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
