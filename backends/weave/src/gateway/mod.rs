//! The gateways that the user named, the order in which they are asked, and what has been learnt of each.
//!
//! A gateway that fails has not said no. Its 404 is believed only while nothing shows that the thing exists.

mod api;
mod coverage;
mod download;
mod graphql;
mod http;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::{Client, Url};
use tokio::time::{Instant, sleep};

pub(crate) use download::Download;
pub(crate) use graphql::{Search, lacks_field};
use sectorfs_renter::Cache;

use crate::error::Miss;
use crate::{Error, Id};

/// Tries at one gateway, when a connection is cut or the gateway fails.
const ATTEMPTS: u32 = 4;
/// How long a gateway that gave no answer is asked last.
const DEMOTION: Duration = Duration::from_secs(30);
/// A gateway is waited for this many times as long, once there is no other to turn to.
const LAST_RESORT_PATIENCE: u32 = 4;
/// The pause before a 404 is put to the test.
const SECOND_LOOK: Duration = Duration::from_millis(100);
/// Most bytes in a JSON answer. A format-1 transaction holds up to 12 MiB in base64.
const MAX_JSON: usize = 32 << 20;

/// Refuses text that cannot name a gateway. It sends nothing.
pub fn check_gateway(url: &str) -> Result<(), Error> {
    parse(url).map(drop)
}

fn parse(text: &str) -> Result<Url, Error> {
    let usable = |url: &Url| {
        ["http", "https"].contains(&url.scheme()) && url.query().or(url.fragment()).is_none()
    };
    let refused = || {
        Error::Failed(format!(
            "the gateway {text:?} is not a URL like https://HOST[:PORT]"
        ))
    };
    Url::parse(text).ok().filter(usable).ok_or_else(refused)
}

/// Each gateway, and the same one as a last resort.
pub(crate) struct Gateways(Vec<(Gateway, Gateway)>);

impl Gateways {
    pub(crate) fn new(urls: &[String], patience: Duration) -> Result<Gateways, Error> {
        let named: Vec<_> = urls
            .iter()
            .map(|url| parse(url))
            .collect::<Result<_, _>>()?;
        let mut gateways = Vec::new();
        for url in &named {
            let gateway = Gateway::new(url, named.clone(), patience)?;
            let last_resort = Gateway {
                patience: patience.saturating_mul(LAST_RESORT_PATIENCE),
                is_last_resort: true,
                ..gateway.clone()
            };
            gateways.push((gateway, last_resort));
        }
        Ok(Gateways(gateways))
    }

    /// The first answer that any gateway gives.
    pub(crate) async fn first<'a, T, F>(&'a self, ask: impl Fn(&'a Gateway) -> F) -> Result<T, Miss>
    where
        F: Future<Output = Result<T, Miss>>,
    {
        self.first_or_misses(ask).await.map_err(|misses| {
            misses.into_iter().reduce(Miss::or).unwrap_or_else(|| {
                Miss::Absent("it is not in your contract, and no gateway is named".to_owned())
            })
        })
    }

    /// The first answer, or else why each gateway gave none.
    ///
    /// They are asked in the user's order, with those that lately gave no answer last. One that is slow or busy is
    /// passed over, and waited for only if none of the others has the answer.
    pub(crate) async fn first_or_misses<'a, T, F>(
        &'a self,
        ask: impl Fn(&'a Gateway) -> F,
    ) -> Result<T, Vec<Miss>>
    where
        F: Future<Output = Result<T, Miss>>,
    {
        let mut order = Vec::from_iter(&self.0);
        order.sort_by_cached_key(|(gateway, _)| gateway.is_demoted());
        let (mut misses, mut to_wait_for) = (Vec::new(), Vec::new());
        for (gateway, last_resort) in order {
            let is_the_only_hope = misses.len() + 1 == self.0.len();
            if is_the_only_hope {
                to_wait_for.push(last_resort);
                break;
            }
            match ask(gateway).await {
                Ok(answer) => return Ok(answer),
                Err(miss @ Miss::Final(_)) => return Err(vec![miss]),
                Err(Miss::Slow(_)) => to_wait_for.push(last_resort),
                Err(miss) => misses.push(logged(miss)),
            }
        }
        for gateway in to_wait_for {
            match ask(gateway).await {
                Ok(answer) => return Ok(answer),
                Err(miss @ Miss::Final(_)) => return Err(vec![miss]),
                Err(miss) => misses.push(logged(miss)),
            }
        }
        Err(misses)
    }
}

fn logged(miss: Miss) -> Miss {
    tracing::debug!("{miss}");
    miss
}

/// Asks again after a 404, for a question that nothing else can settle.
async fn twice<T, F>(ask: impl Fn() -> F) -> Result<T, Miss>
where
    F: Future<Output = Result<T, Miss>>,
{
    match ask().await {
        Err(Miss::Absent(_)) => {
            sleep(SECOND_LOOK).await;
            ask().await
        }
        answer => answer,
    }
}

#[derive(Clone)]
pub(crate) struct Gateway {
    base: String,
    /// The URL without any password, for messages.
    name: String,
    client: Client,
    has_certificates: bool,
    /// All the gateways, which is where a redirect may lead.
    named: Vec<Url>,
    /// The longest silence that is waited out, and the longest that one request's pauses may take together.
    patience: Duration,
    is_last_resort: bool,
    known: Arc<Known>,
}

/// What a gateway's answers have shown.
struct Known {
    demoted_until: Mutex<Instant>,
    /// From the latest `Retry-After`.
    closed_until: Mutex<Instant>,
    /// Where in the weave each transaction's data starts.
    starts: Cache<Id, u64>,
    /// Once it has answered a search, or offered a chunk, a 404 for one is a failure.
    has_index: AtomicBool,
    has_chunks: AtomicBool,
}

impl Gateway {
    fn new(url: &Url, named: Vec<Url>, patience: Duration) -> Result<Gateway, Error> {
        let name = url.origin().ascii_serialization();
        let (client, has_certificates) = http::client(url, patience)
            .map_err(|why| Error::Failed(format!("cannot set up {name}: {why}")))?;
        Ok(Gateway {
            base: url.as_str().trim_end_matches('/').to_owned(),
            name,
            client,
            has_certificates,
            named,
            patience,
            is_last_resort: false,
            known: Arc::new(Known {
                demoted_until: Mutex::new(Instant::now()),
                closed_until: Mutex::new(Instant::now()),
                starts: Cache::new(1 << 20),
                has_index: AtomicBool::new(false),
                has_chunks: AtomicBool::new(false),
            }),
        })
    }

    pub(crate) fn url(&self) -> &str {
        &self.base
    }

    fn is_demoted(&self) -> bool {
        *self.known.demoted_until.lock() > Instant::now()
    }

    fn demote(&self) {
        *self.known.demoted_until.lock() = Instant::now() + DEMOTION;
    }

    pub(crate) fn corrupt(&self, what: impl std::fmt::Display) -> Miss {
        Miss::Corrupt(format!("{} sent {what}", self.name))
    }

    pub(crate) fn trouble(&self, path: &str, what: impl std::fmt::Display) -> Miss {
        Miss::Trouble(format!("{}/{path}: {what}", self.name))
    }

    fn absent(&self, path: &str) -> Miss {
        Miss::Absent(format!("{} does not have {path}", self.name))
    }

    fn down(&self, path: &str, what: impl std::fmt::Display) -> Miss {
        self.demote();
        self.trouble(path, what)
    }

    fn slow(&self, path: &str, what: impl std::fmt::Display) -> Miss {
        self.demote();
        Miss::Slow(format!("{}/{path}: {what}", self.name))
    }
}
