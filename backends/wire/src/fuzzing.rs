//! The wire's private parsers, for `fuzz/`.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use sectorfs_mdm::encoding::Encoding;
use sectorfs_mdm::{ContractId, Offer, PublicKey, Request};

use crate::inbox::{self, Recipient};
use crate::protocol::{self, Call, Header, Kind, MAX_CALL};

#[derive(Default)]
struct Collector(RefCell<Vec<(Kind, Bytes)>>);

impl Recipient for Collector {
    fn admit(&self, header: &Header) -> io::Result<bool> {
        let mut bytes = Vec::new();
        header.write(&mut bytes);
        assert_eq!(
            Header::parse(bytes[..].try_into().unwrap()).unwrap(),
            *header
        );
        Ok(header.total <= MAX_CALL)
    }

    fn heard(&self, _: Kind, _: usize) {}

    fn deliver(&self, kind: Kind, _: u64, body: Bytes) -> io::Result<()> {
        self.0.borrow_mut().push((kind, body));
        Ok(())
    }
}

/// Reads one side of a connection. Returns its messages, with each vault or snap request taken out of its call.
pub fn messages(mut stream: &[u8]) -> Vec<Bytes> {
    let (collector, len) = (Collector::default(), stream.len());
    let read = async {
        protocol::read_greeting(&mut stream).await?;
        inbox::receive(&mut stream, &collector).await
    };
    read.now_or_never()
        .expect("a slice never waits")
        .expect_err("a connection ends with an error");
    let messages = collector.0.into_inner();
    assert!(
        messages
            .iter()
            .map(|(_, body)| Header::SIZE + body.len())
            .sum::<usize>()
            <= len
    );
    let open = |(kind, body): (Kind, Bytes)| {
        let call = Call::from_bytes(body.clone())
            .ok()
            .filter(|_| kind == Kind::Call);
        call.iter()
            .for_each(|call| assert_eq!(call.to_bytes(), body));
        match call {
            Some(Call::Mdata { request } | Call::Snap { request }) => request,
            _ => body,
        }
    };
    messages.into_iter().map(open).collect()
}

/// A greeting, and then an answer in frames of `frame` bytes.
pub fn answer(body: &[u8], frame: usize) -> Vec<u8> {
    stream(Kind::Done, body, frame)
}

/// A connection for each kind of call.
pub fn calls(offer: Offer, request: Request, mdata: Bytes, snap: Bytes) -> Vec<Vec<u8>> {
    let calls = [
        Call::Info,
        Call::Form { offer },
        Call::Revision {
            contract: ContractId::default(),
        },
        Call::Contracts {
            renter: PublicKey::default(),
        },
        Call::Execute { request },
        Call::Mdata { request: mdata },
        Call::Snap { request: snap },
    ];
    calls
        .iter()
        .map(|call| stream(Kind::Call, &call.to_bytes(), 200))
        .collect()
}

fn stream(kind: Kind, body: &[u8], frame: usize) -> Vec<u8> {
    let mut out = protocol::greeting(Duration::ZERO);
    for (number, part) in body.chunks(frame).enumerate() {
        Header {
            kind,
            id: 1,
            total: body.len(),
            offset: number * frame,
            len: part.len(),
        }
        .write(&mut out);
        out.extend(part);
    }
    out
}
