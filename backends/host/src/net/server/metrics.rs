//! Counters, and just enough HTTP for Prometheus to scrape them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use sectorfs_mdm::Class;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::Service;

/// Scrapes at one time, the bytes of each one's request, and its time.
pub(super) const SCRAPERS: usize = 16;
const MAX_REQUEST: u64 = 16 << 10;
const SCRAPE_TIME: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub(super) fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub(super) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Metrics {
    pub(super) refused: Counter,
    pub(super) received: Counter,
    pub(super) sent: Counter,
    pub(super) instructions: Counter,
    pub(super) commits: Counter,
    calls: [Counter; 4],
}

const OUTCOMES: [&str; 4] = ["ok", "invalid", "hosterr", "interrupted"];

impl Metrics {
    pub(super) fn call_ended(&self, failure: Option<Class>) {
        let outcome = match failure {
            None => 0,
            Some(Class::Invalid) => 1,
            Some(Class::Host) => 2,
            Some(Class::Interrupted) => 3,
        };
        self.calls[outcome].add(1);
    }
}

pub(super) fn render(service: &Service) -> String {
    let (metrics, held) = (&service.metrics, service.host.holdings());
    let connections: usize = service.peers.lock().values().sum();
    let series = [
        ("connections", "Open connections.", connections as u64),
        (
            "memory_bytes",
            "Memory set aside for requests and outputs.",
            service.memory.used() as u64,
        ),
        ("contracts", "Contracts held.", held.contracts),
        (
            "contracted_bytes",
            "The contracts' sizes together.",
            held.contracted_bytes,
        ),
        (
            "free_bytes",
            "Bytes that could still be stored.",
            held.free_bytes,
        ),
        (
            "pending_uploads",
            "Sector files that the bucket does not have yet.",
            held.pending_uploads,
        ),
        (
            "set_aside_files",
            "Files and objects that the host cannot account for.",
            held.set_aside.count,
        ),
        (
            "set_aside_bytes",
            "Their lengths together.",
            held.set_aside.bytes,
        ),
        (
            "refused_connections_total",
            "Connections past a limit.",
            metrics.refused.get(),
        ),
        (
            "received_bytes_total",
            "Bytes from renters.",
            metrics.received.get(),
        ),
        ("sent_bytes_total", "Bytes to renters.", metrics.sent.get()),
        (
            "instructions_total",
            "Instructions started.",
            metrics.instructions.get(),
        ),
        (
            "commits_total",
            "Revisions committed.",
            metrics.commits.get(),
        ),
    ];
    let heading = |name: &str, help: &str| {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        format!("# HELP sectorfs_host_{name} {help}\n# TYPE sectorfs_host_{name} {kind}\n")
    };
    let mut text = String::new();
    for (name, help, value) in series {
        text += &format!("{}sectorfs_host_{name} {value}\n", heading(name, help));
    }
    text += &heading("calls_total", "Calls ended, by outcome.");
    for (outcome, count) in OUTCOMES.iter().zip(&metrics.calls) {
        text += &format!(
            "sectorfs_host_calls_total{{outcome=\"{outcome}\"}} {}\n",
            count.get()
        );
    }
    text
}

pub(super) async fn answer(service: Arc<Service>, tcp: TcpStream) {
    if let Ok(Err(error)) = tokio::time::timeout(SCRAPE_TIME, exchange(&service, tcp)).await {
        tracing::debug!("a scrape of the metrics failed: {error}");
    }
}

async fn exchange(service: &Service, mut tcp: TcpStream) -> io::Result<()> {
    let mut lines = BufReader::new((&mut tcp).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines
        .next_line()
        .await?
        .is_some_and(|header| !header.is_empty())
    {}
    service.host.measure_room().await;
    let (status, body) = match request.split([' ', '?']).take(2).eq(["GET", "/metrics"]) {
        true => ("200 OK", render(service)),
        false => (
            "404 Not Found",
            "Only GET /metrics is served here.\n".into(),
        ),
    };
    let head = "Content-Type: text/plain; version=0.0.4\r\nConnection: close";
    let response = format!(
        "HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    tcp.write_all(response.as_bytes()).await
}
