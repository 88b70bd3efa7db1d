//! The HTTP client under `object_store`. It shows the attempt's [`Meter`] each piece that goes or comes, and
//! fails with an [`Answer`] where the service says no.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};

use super::answers::Answer;
use crate::meter::Meter;

/// A handshake takes several round trips, and on a crowded line each takes seconds.
const CONNECT_TIME: Duration = Duration::from_secs(30);

/// Clones share their connections, which are kept open between requests.
#[derive(Clone, Debug)]
pub(super) struct Transport(reqwest::Client);

impl Transport {
    pub(super) fn new(is_plain_http: bool) -> reqwest::Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("sectorfs/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIME)
            // With a connection each, a small request does not wait behind a large one.
            .http1_only()
            .https_only(!is_plain_http);
        if is_plain_http {
            // Loading the system's certificates takes time, and fails where there are none.
            builder = builder.tls_certs_only([]);
        }
        builder.build().map(Self)
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let meter = Meter::current();
        let (head, body) = request.into_parts();
        let mut request = self.0.request(head.method, head.uri.to_string());
        if body.content_length() > 0 {
            let parts = body.into_data_stream().try_collect().await?;
            request = request.body(reqwest::Body::wrap_stream(meter.body(parts)));
        }
        let response = request.headers(head.headers).send().await.map_err(failed)?;
        meter.note_answer(0);

        let response = hyper::Response::from(response).map(|body| {
            let body = body.map_frame(move |frame| {
                meter.note_answer(frame.data_ref().map_or(0, Bytes::len));
                frame
            });
            HttpResponseBody::new(body.map_err(failed))
        });
        if response.status().is_success() {
            return Ok(response);
        }
        let answer = Answer::read(response).await;
        Err(HttpError::new(HttpErrorKind::Unknown, answer))
    }
}

fn failed(error: reqwest::Error) -> HttpError {
    let kind = match error.is_connect() {
        true => HttpErrorKind::Connect,
        false => HttpErrorKind::Interrupted,
    };
    HttpError::new(kind, error.without_url())
}
