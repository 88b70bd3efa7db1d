//! What the fuzzer checks of WebDAV's parsers.

use std::path::Component;

use hyper::HeaderMap;

use super::{admit, conditions, props};

pub(crate) fn path(text: &str) {
    if let Ok(path) = admit::parse_path(text) {
        let path = path.as_pathbuf();
        assert!(path.components().all(|it| it != Component::ParentDir));
    }
}

pub(crate) fn conditions(headers: &mut HeaderMap) {
    if conditions::check(headers).is_ok() {
        assert!(conditions::check(headers).is_ok());
    }
}

pub(crate) fn xml(text: &[u8]) {
    admit::is_plain_xml(text);
}

pub(crate) fn properties(stored: &[u8]) {
    let properties = props::decode(Some(stored.to_vec()));
    let count = properties.len();
    assert_eq!(props::decode(props::encode(properties)).len(), count);
}
