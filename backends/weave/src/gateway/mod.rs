//! HTTP to the gateways that the user named. Only a 200 or a 206 is ever taken for an answer, every
//! wait has a deadline, and nothing is decompressed.

mod api;
mod download;
mod graphql;

use std::error::Error as _;
use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::{ACCEPT_ENCODING, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Client, RequestBuilder, Response, Url, redirect};
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};

pub(crate) use download::Download;
pub(crate) use graphql::Search;
use sectorfs_renter::Cache;

use crate::error::Miss;
use crate::{Error, Id};

/// Tries at one gateway, when a connection is cut or the gateway is busy.
const ATTEMPTS: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
/// How long a gateway that gave no answer is asked last.
const DEMOTION: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: u64 = 300;
const MAX_REDIRECTS: usize = 5;
/// Most bytes in a JSON answer. A format-1 transaction holds up to 12 MiB in base64.
const MAX_JSON: usize = 32 << 20;
/// Most values in one. Two bytes make a value, which takes a hundred or more once it is parsed.
const MAX_JSON_VALUES: usize = 1 << 19;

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

pub(crate) struct Gateways(Vec<Gateway>);

impl Gateways {
    pub(crate) fn new(urls: &[String], patience: Duration) -> Result<Gateways, Error> {
        let named = urls
            .iter()
            .map(|url| parse(url))
            .collect::<Result<Vec<_>, _>>()?;
        named
            .iter()
            .map(|url| Gateway::new(url, named.clone(), patience))
            .collect::<Result<_, _>>()
            .map(Gateways)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// In the user's order, but with those that lately gave no answer last.
    pub(crate) fn in_order(&self) -> Vec<&Gateway> {
        let mut order = Vec::from_iter(&self.0);
        order.sort_by_cached_key(|gateway| gateway.is_demoted());
        order
    }

    /// The first answer that any gateway gives.
    pub(crate) async fn first<'a, T, F>(&'a self, ask: impl Fn(&'a Gateway) -> F) -> Result<T, Miss>
    where
        F: Future<Output = Result<T, Miss>>,
    {
        let mut worst: Option<Miss> = None;
        for gateway in self.in_order() {
            match ask(gateway).await {
                Ok(answer) => return Ok(answer),
                Err(miss @ Miss::Final(_)) => return Err(miss),
                Err(miss) => {
                    tracing::debug!("{miss}");
                    worst = Some(
                        worst
                            .into_iter()
                            .fold(miss, |later, earlier| earlier.or(later)),
                    );
                }
            }
        }
        Err(worst.unwrap_or_else(|| {
            Miss::Absent("it is not in your contract, and no gateway is named".to_owned())
        }))
    }
}

pub(crate) struct Gateway {
    base: String,
    /// The URL without any password, for messages.
    name: String,
    client: Client,
    /// The longest silence that is waited out.
    patience: Duration,
    demoted_until: Mutex<Instant>,
    /// From the latest `Retry-After`.
    closed_until: Mutex<Instant>,
    /// Where in the weave each transaction's data starts.
    starts: Cache<Id, u64>,
}

impl Gateway {
    fn new(url: &Url, named: Vec<Url>, patience: Duration) -> Result<Gateway, Error> {
        let name = url.origin().ascii_serialization();
        let policy = redirect::Policy::custom(move |attempt| {
            if attempt.previous().len() <= MAX_REDIRECTS
                && named.iter().any(|url| is_within(attempt.url(), url))
            {
                attempt.follow()
            } else {
                attempt.stop()
            }
        });
        let headers =
            HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
        let mut builder = Client::builder().redirect(policy).default_headers(headers);
        builder = builder.user_agent(concat!("sectorfs/", env!("CARGO_PKG_VERSION")));
        // Cargo features are shared, so another crate could otherwise turn these on.
        builder = builder.no_gzip().no_brotli().no_deflate().no_zstd();
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        if host == "localhost"
            || host
                .parse()
                .is_ok_and(|address: IpAddr| address.is_loopback())
        {
            builder = builder.no_proxy();
        }
        let client = builder.build();
        Ok(Gateway {
            base: url.as_str().trim_end_matches('/').to_owned(),
            client: client.map_err(|error| {
                Error::Failed(format!("cannot set up {name}: {}", cause(&error)))
            })?,
            name,
            patience,
            demoted_until: Mutex::new(Instant::now()),
            closed_until: Mutex::new(Instant::now()),
            starts: Cache::new(1 << 20),
        })
    }

    pub(crate) fn url(&self) -> &str {
        &self.base
    }

    fn is_demoted(&self) -> bool {
        *self.demoted_until.lock() > Instant::now()
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}/{path}", self.base))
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

    fn silent(&self, path: &str, what: impl std::fmt::Display) -> Miss {
        *self.demoted_until.lock() = Instant::now() + DEMOTION;
        self.trouble(path, what)
    }

    /// Sends a request until it gets a 200 or a 206, or it is clear that it will not.
    async fn send(
        &self,
        path: &str,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Response, Miss> {
        let (mut backoff, mut problem) = (Duration::ZERO, String::new());
        for _ in 0..ATTEMPTS {
            let closed = self
                .closed_until
                .lock()
                .saturating_duration_since(Instant::now());
            if closed > self.patience {
                return Err(self.silent(
                    path,
                    format!("it asks for a pause of {} s", closed.as_secs()),
                ));
            }
            let pause = closed.max(backoff);
            if !pause.is_zero() {
                sleep(pause).await;
            }
            backoff = (backoff * 3).max(FIRST_BACKOFF);
            let response = match timeout(self.patience, request().send()).await {
                Err(_) => return Err(self.silent(path, "no answer in time")),
                Ok(Err(error)) if error.is_connect() => {
                    return Err(self.silent(path, cause(&error)));
                }
                Ok(Err(error)) => {
                    problem = cause(&error);
                    continue;
                }
                Ok(Ok(response)) => response,
            };
            problem = format!("it answered {}", response.status());
            match response.status().as_u16() {
                200 | 206 => return Ok(response),
                // A node answers 400 both to a path that it lacks and for data too large to send whole.
                400 | 404 | 405 | 410 | 416 | 501 => return Err(self.absent(path)),
                202 => return Err(self.trouble(path, "it is still pending")),
                300..400 => {
                    return Err(self.trouble(
                        path,
                        "it redirects too often, or to a host that is not named",
                    ));
                }
                408 | 429 | 500..600 => self.note_retry_after(&response),
                _ => return Err(self.trouble(path, problem)),
            }
        }
        Err(self.silent(path, problem))
    }

    fn note_retry_after(&self, response: &Response) {
        let header = response.headers().get(RETRY_AFTER);
        if let Some(seconds) = header.and_then(|value| value.to_str().ok()?.parse::<u64>().ok()) {
            *self.closed_until.lock() =
                Instant::now() + Duration::from_secs(seconds.min(LONGEST_RETRY_AFTER));
        }
    }

    /// The next piece of a body. The inner error is a cut connection, which is worth another try.
    async fn receive(
        &self,
        path: &str,
        response: &mut Response,
    ) -> Result<Result<Option<bytes::Bytes>, Miss>, Miss> {
        let piece = timeout(self.patience, response.chunk())
            .await
            .map_err(|_| self.silent(path, "it stalled"))?;
        Ok(piece.map_err(|error| self.trouble(path, cause(&error))))
    }

    /// A JSON object, both parsed and as it came.
    async fn document(
        &self,
        path: &str,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<(Value, Vec<u8>), Miss> {
        let (mut response, mut body, mut cuts) = (self.send(path, &request).await?, Vec::new(), 0);
        loop {
            match self.receive(path, &mut response).await? {
                Ok(Some(piece)) if body.len() + piece.len() <= MAX_JSON => {
                    body.extend_from_slice(&piece)
                }
                Ok(Some(_)) => {
                    return Err(
                        self.trouble(path, format!("its answer is over {} MiB", MAX_JSON >> 20))
                    );
                }
                Ok(None) => break,
                Err(cut) if cuts + 1 == ATTEMPTS => return Err(cut),
                Err(_) => {
                    (response, body, cuts) =
                        (self.send(path, &request).await?, Vec::new(), cuts + 1)
                }
            }
        }
        // A chunk is too short to have that many, and counting would take longer than checking its proof.
        if body.len() > MAX_JSON_VALUES && count_values(&body) > MAX_JSON_VALUES {
            return Err(self.trouble(
                path,
                format!("its answer has over {MAX_JSON_VALUES} values"),
            ));
        }
        let json = serde_json::from_slice(&body).ok().filter(Value::is_object);
        Ok((
            json.ok_or_else(|| self.trouble(path, "its answer is not a JSON object"))?,
            body,
        ))
    }

    async fn json(&self, path: &str) -> Result<Value, Miss> {
        Ok(self.document(path, || self.get(path)).await?.0)
    }
}

/// At least as many as the values inside a JSON text: each follows a comma or an opening bracket.
fn count_values(json: &[u8]) -> usize {
    let (mut bytes, mut in_string, mut count) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            b',' | b'[' | b'{' if !in_string => count += 1,
            _ => {}
        }
    }
    count
}

/// Gateways send each id to a subdomain of its own. Anything else is a host that the user did not name.
fn is_within(url: &Url, named: &Url) -> bool {
    let subdomain = url
        .domain()
        .zip(named.domain())
        .is_some_and(|(host, named)| host.ends_with(&format!(".{named}")));
    let port_kept = url.port() == named.port();
    (url.host() == named.host() || subdomain)
        && port_kept
        && [named.scheme(), "https"].contains(&url.scheme())
}

/// The innermost cause, which is the one that a person can act on.
fn cause(error: &reqwest::Error) -> String {
    let innermost = std::iter::successors(error.source(), |&cause| cause.source()).last();
    innermost.map_or_else(|| "the request failed".to_owned(), ToString::to_string)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redirects_stay_within_a_named_gateway() {
        let within = |url: &str| {
            is_within(
                &url.parse().unwrap(),
                &"https://gateway.example".parse().unwrap(),
            )
        };
        assert!(
            within("https://gateway.example/raw/x") && within("https://sandbox.gateway.example/x")
        );
        assert!(
            !within("https://othergateway.example/") && !within("https://gateway.example.invalid/")
        );
        assert!(!within("http://gateway.example/") && !within("https://gateway.example:8443/"));
    }
}
