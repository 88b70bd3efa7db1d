//! What commands ask of a home, and the wording of its replies. The library does the work.
//!
//! A command runs its request in the mount if there is one, and otherwise opens the home itself, so
//! both ways run the same code. Requests and replies cross the control socket as JSON, between any two
//! releases: add to them, and rename nothing.

mod contracts;
mod handler;
mod history;
mod keys;
mod links;
mod machines;
mod maintenance;
mod membership;
mod objects;
mod pins;
mod redundancy;
mod reply;
mod request;
mod sealing;
mod snapshots;
mod status;
mod takeover;
mod weave;

pub(crate) use self::contracts::Inputs;
pub(crate) use self::handler::Handler;
pub(crate) use self::history::ListedVersion;
pub(crate) use self::keys::PublicPart;
pub(crate) use self::links::{LinkRequest, Peers, Source, export};
pub(crate) use self::objects::{ObjectCall, ObjectRequest};
pub(crate) use self::reply::Reply;
pub(crate) use self::request::Request;
pub(crate) use self::snapshots::local_time;
pub(crate) use self::status::{as_text as status_text, without_drive as reply_without_drive};
pub(crate) use self::takeover::{OPENING, open_for};
pub(crate) use self::weave::WeaveRequest;
