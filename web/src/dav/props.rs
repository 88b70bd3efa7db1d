//! The properties that clients set. All those of a file are kept in one xattr, as JSON.

use dav_server::fs::DavProp;
use serde::{Deserialize, Serialize};

pub(super) const XATTR: &str = "user.webdav.properties";

#[derive(Serialize, Deserialize)]
struct Property {
    namespace: Option<String>,
    name: String,
    /// The whole element.
    xml: String,
}

/// Anyone who uses the mount may have set the xattr, so what makes no sense counts as nothing.
pub(super) fn decode(value: Option<Vec<u8>>) -> Vec<DavProp> {
    let stored: Vec<Property> =
        serde_json::from_slice(&value.unwrap_or_default()).unwrap_or_default();
    let sound = stored
        .into_iter()
        .filter(|it| super::admit::is_plain_xml(it.xml.as_bytes()));
    let convert = |Property {
                       namespace,
                       name,
                       xml,
                   }| DavProp {
        name,
        prefix: None,
        namespace,
        xml: Some(xml.into_bytes()),
    };
    sound.map(convert).collect()
}

/// `None` if there are none.
pub(super) fn encode(properties: Vec<DavProp>) -> Option<Vec<u8>> {
    let convert = |property: DavProp| Property {
        namespace: property.namespace,
        name: property.name,
        xml: String::from_utf8_lossy(&property.xml.unwrap_or_default()).into(),
    };
    let stored: Vec<Property> = properties.into_iter().map(convert).collect();
    serde_json::to_vec(&stored)
        .ok()
        .filter(|_| !stored.is_empty())
}

pub(super) fn is_same(a: &DavProp, b: &DavProp) -> bool {
    a.name == b.name && a.namespace == b.namespace
}
