//! The password. An address that has guessed wrong waits a second before its next guess is looked at, however many
//! connections it has.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use headers::authorization::Basic;
use headers::{Authorization, HeaderMapExt};
use hyper::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::response::Refusal;
use crate::route::Client;
use crate::settings::USER;

/// What a wrong guess costs its address.
const PENALTY: Duration = Duration::from_secs(1);
/// How long a request waits for its turn.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// While this many addresses are waiting, so do all others. That bounds the guesses of many addresses together.
const MAX_PENALISED: usize = 32;

const WRONG: Refusal = Refusal(
    StatusCode::UNAUTHORIZED,
    "This needs the user sectorfs and the server's password.",
);
const TOO_MANY: Refusal = Refusal(
    StatusCode::TOO_MANY_REQUESTS,
    "Too many wrong passwords have come from your address. Try again in a moment.",
);

pub(super) struct Login {
    /// Digests have one length, so comparing them does not even tell the password's.
    expected: Digest,
    /// When each address may guess again.
    penalised: Mutex<HashMap<IpAddr, Instant>>,
}

enum Verdict {
    Right,
    Wrong,
    NotBefore(Instant),
}

fn digest_of(user: &str, password: &str) -> Digest {
    digest(&SHA256, format!("{user}:{password}").as_bytes())
}

impl Login {
    pub(super) fn new(password: &str) -> Self {
        Self {
            expected: digest_of(USER, password),
            penalised: Mutex::default(),
        }
    }

    pub(super) async fn check(&self, headers: &HeaderMap, client: &Client) -> Result<(), Refusal> {
        // Clients first ask with no password, which is no guess.
        let given = headers.typed_get::<Authorization<Basic>>().ok_or(WRONG)?;
        let given = digest_of(given.username(), given.password());
        let deadline = Instant::now() + LONGEST_WAIT;
        loop {
            match self.judge(&given, client) {
                Verdict::Right => return Ok(()),
                Verdict::Wrong => {
                    tracing::warn!("a wrong WebDAV password came from {}", client.address);
                    tokio::time::sleep(PENALTY).await;
                    return Err(WRONG);
                }
                Verdict::NotBefore(turn) if turn > deadline => return Err(TOO_MANY),
                Verdict::NotBefore(turn) => sleep_until(turn).await,
            }
        }
    }

    fn judge(&self, given: &Digest, client: &Client) -> Verdict {
        let (mut penalised, now) = (self.penalised.lock(), Instant::now());
        penalised.retain(|_, until| *until > now);
        let turn = match penalised.len() >= MAX_PENALISED {
            true => penalised.values().min(),
            false => penalised.get(&client.address),
        };
        // A guesser must not hold up a connection that has shown the password.
        if let Some(&turn) = turn
            && !client.is_known.load(Ordering::Relaxed)
        {
            return Verdict::NotBefore(turn);
        }
        let is_right = verify_slices_are_equal(given.as_ref(), self.expected.as_ref()).is_ok();
        client.is_known.store(is_right, Ordering::Relaxed);
        if is_right {
            return Verdict::Right;
        }
        penalised.insert(client.address, now + PENALTY);
        Verdict::Wrong
    }
}
