//! One request to one gateway: redirects, waits, retries, and what each status means.
//!
//! Only a 200 or a 206 is ever taken for an answer, every wait has a deadline, and nothing is decompressed.

use std::error::Error as _;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use reqwest::header::{
    ACCEPT_ENCODING, AUTHORIZATION, HeaderMap, HeaderValue, LOCATION, RETRY_AFTER,
};
use reqwest::{Client, RequestBuilder, Response, Url, redirect};
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};

use super::{ATTEMPTS, Gateway, MAX_JSON};
use crate::error::Miss;

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);
const MAX_REDIRECTS: usize = 5;
/// Most values in a JSON answer. Two bytes make a value, which takes a hundred or more once it is parsed.
const MAX_JSON_VALUES: usize = 1 << 19;
/// An Arweave node answers 400 with one of these to a path that it lacks, and for data too large to send whole.
const NODE_LACKS_IT: [&str; 2] = ["Request type not found", "tx_data_too_big"];
/// Most bytes of such an answer that are looked at.
const MAX_EXCUSE: usize = 1024;
/// Only ar-io's gateways have this path, and the others refuse it in many ways.
pub(super) const AR_IO_INFO: &str = "ar-io/info";

/// A client for the gateway at `url`, and whether it has any CA certificates.
pub(super) fn client(url: &Url, connect_time: Duration) -> Result<(Client, bool), String> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
    let builder = || {
        let headers =
            HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("identity"))]);
        let builder = Client::builder()
            .redirect(redirect::Policy::none())
            .connect_timeout(connect_time)
            .default_headers(headers)
            .user_agent(concat!("sectorfs/", env!("CARGO_PKG_VERSION")));
        // Cargo features are shared, so another crate could otherwise turn these on.
        let builder = builder.no_gzip().no_brotli().no_deflate().no_zstd();
        if is_loopback {
            builder.no_proxy()
        } else {
            builder
        }
    };
    if let Ok(client) = builder().build() {
        return Ok((client, true));
    }
    // The system has no certificates. Plain HTTP needs none, and this client trusts no TLS server.
    let client = builder().tls_certs_only([]).build();
    Ok((client.map_err(|error| cause(&error))?, false))
}

/// Why a request is worth sending again.
enum Setback {
    /// The gateway has too much to do, which passes.
    Busy(String),
    Failed(String),
}

impl Gateway {
    pub(super) fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}/{path}", self.base))
    }

    /// Sends a request until it gets a 200 or a 206, or it is clear that it will not.
    pub(super) async fn send(
        &self,
        path: &str,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Response, Miss> {
        let (mut backoff, mut paused) = (Duration::ZERO, Duration::ZERO);
        let (mut tries, mut failures, mut problem) = (0, 0, String::new());
        loop {
            let closed_until = *self.known.closed_until.lock();
            let closed = closed_until.saturating_duration_since(Instant::now());
            let pause = closed.max(backoff);
            paused += pause;
            let is_time_to_move_on = tries == ATTEMPTS && !self.is_last_resort;
            if paused > self.patience || is_time_to_move_on {
                if !closed.is_zero() {
                    problem = format!("it asks for a pause of {} s", closed.as_secs());
                }
                return Err(self.slow(path, problem));
            }
            if !pause.is_zero() {
                sleep(pause).await;
            }
            backoff = (backoff * 3).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
            tries += 1;
            problem = match self.try_once(path, request()).await? {
                Ok(response) => return Ok(response),
                Err(Setback::Busy(why)) => why,
                Err(Setback::Failed(why)) => {
                    failures += 1;
                    why
                }
            };
            if failures == ATTEMPTS {
                return Err(self.down(path, problem));
            }
        }
    }

    async fn try_once(
        &self,
        path: &str,
        request: RequestBuilder,
    ) -> Result<Result<Response, Setback>, Miss> {
        let response = match timeout(self.patience, self.follow_redirects(request)).await {
            Err(_) => return Err(self.slow(path, "no answer in time")),
            Ok(Err(error)) if error.is_connect() => {
                return Err(self.down(path, self.connect_failure(&error)));
            }
            Ok(Err(error)) => return Ok(Err(Setback::Failed(cause(&error)))),
            Ok(Ok(response)) => response,
        };
        let problem = format!("it answered {}", response.status());
        match response.status().as_u16() {
            200 | 206 => Ok(Ok(response)),
            404 | 405 | 410 | 416 | 501 => Err(self.absent(path)),
            400 | 403 if path == AR_IO_INFO => Err(self.absent(path)),
            400 => Err(self.judge_bad_request(path, response).await),
            202 => Err(self.trouble(path, "it is still pending")),
            300..400 => Err(self.trouble(
                path,
                "it redirects too often, or to a host that is not named",
            )),
            status @ (408 | 429 | 500..600) => {
                let pause = retry_after(&response);
                if let Some(pause) = pause {
                    *self.known.closed_until.lock() = Instant::now() + pause;
                }
                Ok(Err(match status == 429 || pause.is_some() {
                    true => Setback::Busy(problem),
                    false => Setback::Failed(problem),
                }))
            }
            _ => Err(self.trouble(path, problem)),
        }
    }

    fn connect_failure(&self, error: &reqwest::Error) -> String {
        let uses_tls = error.url().is_some_and(|url| url.scheme() == "https");
        if uses_tls && !self.has_certificates {
            return "this system has no CA certificates; install ca-certificates".to_owned();
        }
        cause(error)
    }

    /// A 400 is a failure, unless it is how a plain node says that it lacks something.
    async fn judge_bad_request(&self, path: &str, mut response: Response) -> Miss {
        let mut body = Vec::new();
        while body.len() < MAX_EXCUSE
            && let Ok(Ok(Some(piece))) = self.receive(path, &mut response).await
        {
            body.extend(piece.iter().take(MAX_EXCUSE));
        }
        let body = String::from_utf8_lossy(&body);
        if NODE_LACKS_IT.iter().any(|words| body.contains(words)) {
            return self.absent(path);
        }
        self.trouble(path, format!("it answered {}", response.status()))
    }

    /// Sends the same request to wherever it is redirected. Browsers and `reqwest` would turn a POST into a GET, and
    /// lose its query. A redirect that is not followed is the response.
    pub(super) async fn follow_redirects(
        &self,
        request: RequestBuilder,
    ) -> reqwest::Result<Response> {
        let (mut request, mut redirects) = (request.build()?, 0);
        loop {
            let again = request.try_clone();
            let response = self.client.execute(request).await?;
            let target = self
                .redirect_target(&response)
                .filter(|_| redirects < MAX_REDIRECTS);
            let (Some(mut again), Some(target)) = (again, target) else {
                return Ok(response);
            };
            // A password is for the gateway that it was given for.
            if target.origin() != again.url().origin() {
                again.headers_mut().remove(AUTHORIZATION);
            }
            *again.url_mut() = target;
            (request, redirects) = (again, redirects + 1);
        }
    }

    fn redirect_target(&self, response: &Response) -> Option<Url> {
        if ![301, 302, 303, 307, 308].contains(&response.status().as_u16()) {
            return None;
        }
        let location = response.headers().get(LOCATION)?.to_str().ok()?;
        let target = response.url().join(location).ok()?;
        let is_named = self.named.iter().any(|named| is_within(&target, named));
        is_named.then_some(target)
    }

    /// The next piece of a body. The inner error is a cut connection, which is worth another try.
    pub(super) async fn receive(
        &self,
        path: &str,
        response: &mut Response,
    ) -> Result<Result<Option<bytes::Bytes>, Miss>, Miss> {
        let piece = timeout(self.patience, response.chunk())
            .await
            .map_err(|_| self.slow(path, "it stalled"))?;
        Ok(piece.map_err(|error| self.trouble(path, cause(&error))))
    }

    /// A JSON object, both parsed and as it came.
    pub(super) async fn document(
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

    pub(super) async fn json(&self, path: &str) -> Result<Value, Miss> {
        Ok(self.document(path, || self.get(path)).await?.0)
    }
}

/// The header has a number of seconds, or a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    let pause = match text.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = httpdate::parse_http_date(text).ok()?;
            date.duration_since(SystemTime::now()).unwrap_or_default()
        }
    };
    Some(pause.min(LONGEST_RETRY_AFTER))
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
