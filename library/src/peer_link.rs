//! A link that carries its hosts: `sia://LINK?peer=KEY@HOST:PORT&peer=…`.
//!
//! A stranger wrote it. So it may name only hosts on the network, and they are never remembered.

use std::fmt;

use anyhow::{Result, bail, ensure};
use percent_encoding::percent_decode_str;
use sectorfs_linkfile::Link;
use sectorfs_renter::{Client, Terms};

use crate::address::Address;
use crate::guest::guest_renter;
use crate::hosts::unpinned_peer;

/// Most hosts that a link names.
const MAX_PEERS: usize = 64;

/// A link, and the hosts that came with it. A bare link has none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerLink {
    pub link: Link,
    peers: Vec<Address>,
}

impl PeerLink {
    /// It fails for an address that is not on the network.
    pub fn new(link: Link, peers: Vec<Address>) -> Result<Self> {
        ensure!(
            peers.len() <= MAX_PEERS,
            "a link names at most {MAX_PEERS} hosts"
        );
        if !peers.iter().all(|it| matches!(it, Address::Remote { .. })) {
            bail!(NOT_A_PEER);
        }
        Ok(Self { link, peers })
    }

    /// Reads it as it gets pasted, or as a browser passes it on.
    pub fn pasted(text: &str) -> Result<Self> {
        let (link, written) = Link::pasted_with_peers(text)?;
        let mut peers = Vec::new();
        for peer in written {
            let Ok(peer) = percent_decode_str(&peer).decode_utf8_lossy().parse() else {
                bail!(NOT_A_PEER);
            };
            peers.push(peer);
        }
        Self::new(link, peers)
    }

    /// For a bare link, this is the one spelling that every release reads.
    pub fn without_scheme(&self) -> String {
        self.to_string().replacen("sia://", "", 1)
    }

    pub fn has_peers(&self) -> bool {
        !self.peers.is_empty()
    }

    /// Clients of its hosts. They show a throwaway key, so the link's author does not learn who reads.
    pub fn clients(&self) -> Result<Vec<Client>> {
        let renter = guest_renter(Terms::default())?;
        let mut clients = Vec::new();
        for address in &self.peers {
            clients.extend(unpinned_peer(&renter, address)?);
        }
        Ok(clients)
    }
}

/// It does not repeat the address, which may hold a password.
const NOT_A_PEER: &str = "the link is mistyped or cut short: each `peer` in it must be a host on the network, \
                          written as KEY@HOST:PORT";

impl fmt::Display for PeerLink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.link)?;
        for (index, peer) in self.peers.iter().enumerate() {
            let separator = if index == 0 { '?' } else { '&' };
            // Of the characters in an address, these may not stand in a URL's query.
            let peer = peer.to_string().replace('%', "%25");
            let peer = peer.replace('[', "%5B").replace(']', "%5D");
            write!(f, "{separator}peer={peer}")?;
        }
        Ok(())
    }
}
