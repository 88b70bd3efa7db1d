//! What an item's tags say about the availability of other ids.

use std::collections::BTreeSet;

use crate::format::{has_tag, tag_values};
use crate::{Id, Tag};

/// The tags that name an id in an Available item: the spec's, and the reference implementation's.
pub(crate) const AVAILABLE_TAGS: [&str; 2] = ["Available", "ID"];

pub(crate) fn is_available_item(tags: &[Tag]) -> bool {
    has_tag(tags, "Data-Protocol", "WeaveDrive") && has_tag(tags, "Type", "Available")
}

pub(crate) fn is_ao(tags: &[Tag], kind: &str) -> bool {
    has_tag(tags, "Data-Protocol", "ao") && has_tag(tags, "Type", kind)
}

pub(crate) fn ids_in(tags: &[Tag], name: &str) -> Vec<Id> {
    tag_values(tags, name)
        .filter_map(|value| str::from_utf8(value).ok()?.parse().ok())
        .collect()
}

/// The ids that these tags could admit, to some process.
pub(crate) fn named_ids(tags: &[Tag]) -> BTreeSet<Id> {
    let mut ids = BTreeSet::new();
    if is_ao(tags, "Attestation") || is_ao(tags, "Assignment") {
        ids.extend(ids_in(tags, "Message"));
    }
    if is_available_item(tags) {
        ids.extend(AVAILABLE_TAGS.iter().flat_map(|name| ids_in(tags, name)));
    }
    ids
}
