//! Who may make objects on a server. The renter's tests cover what a vault does with them.

use std::sync::Arc;

use sectorfs_host::LocalHost;
use sectorfs_host::disk::SimulatedDisk;
use sectorfs_host::net::{RemoteHost, Server};
use sectorfs_mdata::protocol::{Answer, Request, Sponsor};
use sectorfs_mdata::{Error, MutableData};
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{Cause, Hash, Host, SecretKey};

#[tokio::test(flavor = "multi_thread")]
async fn only_allowed_keys_create_objects() {
    let [allowed, stranger] = [1, 2].map(|seed| SecretKey::from_seed(&[seed; 32]));
    let host = Arc::new(
        LocalHost::open(Arc::new(SimulatedDisk::new(0)), [3; 32], Default::default()).unwrap(),
    );
    let (key, listener) = (
        host.key().public(),
        tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let remote = RemoteHost::new(listener.local_addr().unwrap().to_string(), Some(key));
    tokio::spawn(
        Server::new(host, [allowed.public()], Default::default())
            .unwrap()
            .serve(listener),
    );
    let manifest = MutableData::new(&allowed, Hash::default(), 0, key)
        .manifest()
        .clone();
    let refused = |error| Answer::Refused { error };
    for (sponsor, expected) in [
        (None, refused(Error::NoSuchData)),
        (
            Some(Sponsor::new(&stranger, key, &manifest)),
            refused(Error::NotAllowed),
        ),
        (
            Some(Sponsor::new(&allowed, stranger.public(), &manifest)),
            refused(Error::NotAllowed),
        ),
        (
            Some(Sponsor::new(&allowed, key, &manifest)),
            Answer::Current,
        ),
    ] {
        let request = Request::Refresh {
            manifest: manifest.clone(),
            entries: Vec::new(),
            sponsor,
        };
        assert_eq!(
            Answer::from_bytes(remote.mdata(request.to_bytes().into()).await.unwrap()).unwrap(),
            expected
        );
    }
    assert_eq!(
        remote.mdata("junk".into()).await.unwrap_err().cause,
        Cause::Malformed
    );
}
