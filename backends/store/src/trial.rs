//! Finding out what a store can do, by trying it.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use crate::{Error, Kind, Store};

const TRIAL_FOLDER: &str = "trial";
const TRIAL_BYTES: &[u8] = b"sectorfs is trying this store, and will delete this object.\n";
/// Stays in the store, so that one request shows whether a conditional put is obeyed.
pub(crate) const PROBE: &str = "probe";
const PROBE_BYTES: &[u8] = b"sectorfs tests conditional puts on this object.\n";
/// How long a listing may lag behind a put.
const LISTING_LAG: Duration = Duration::from_secs(30);

impl Store {
    /// Puts, gets, lists and deletes an object.
    pub async fn try_out(&self) -> Result<(), Error> {
        let file = format!("{:016x}", fastrand::u64(..));
        let name = format!("{TRIAL_FOLDER}/{file}");
        // Some services would make a mistyped bucket at the first put. Listing shows that it is missing.
        self.make_folder("").await?;
        self.list(TRIAL_FOLDER).await?;
        let put = async {
            self.make_folder(TRIAL_FOLDER).await?;
            self.put(&name, &[Bytes::from_static(TRIAL_BYTES)]).await
        };
        put.await.map_err(|error| error.during("cannot write"))?;

        let seen = self.get_and_list(&name, &file).await;
        let deleted = self.delete(&name).await;
        self.remove_folder(TRIAL_FOLDER).await;
        seen?;
        deleted.map_err(|error| error.during("cannot delete"))
    }

    async fn get_and_list(&self, name: &str, file: &str) -> Result<(), Error> {
        let part = self.get(name, 9..18).await;
        if part.map_err(|error| error.during("cannot read"))? != TRIAL_BYTES[9..18] {
            return Err(Error::new(
                Kind::Refused,
                "the store does not return the part of an object that it is asked for",
            ));
        }
        let deadline = Instant::now() + LISTING_LAG;
        while Instant::now() < deadline {
            let listed = self.list(TRIAL_FOLDER).await;
            let listed = listed.map_err(|error| error.during("cannot list"))?;
            if listed.iter().any(|object| object.name == file) {
                return Ok(());
            }
            sleep(Duration::from_millis(500)).await;
        }
        Err(Error::new(
            Kind::Refused,
            "the store does not list an object 30 s after taking it",
        ))
    }

    /// Whether [`Self::create`] really fails when the name is taken. That takes one request if it does.
    pub async fn obeys_conditions(&self) -> Result<bool, Error> {
        // The first success may only mean that the object was not there yet.
        for _ in 0..2 {
            match self.create(PROBE, &[Bytes::from_static(PROBE_BYTES)]).await {
                Ok(()) => {}
                Err(error) if error.kind() == Kind::Exists => return Ok(true),
                // Services turn the condition down in many ways. Any other refusal shows at the next put.
                Err(error) if matches!(error.kind(), Kind::Unsupported | Kind::Refused) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }
}
