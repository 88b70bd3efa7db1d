//! `?preview`: a small form of a picture.
//!
//! Cameras and phones put a thumbnail at the start of a JPEG file, and that is sent. Any other picture is its own
//! preview. So no stranger's picture is ever decoded here.

use exif::{Exif, In, Tag};
use hyper::header;
use hyper::http::request::Parts;
use sectorfs_linkfile::content_type;

use super::feed::Feed;
use super::{Found, Links, file};
use crate::response::{Refusal, Response, set, whole};

/// A page shows no preview of a larger file.
const LARGEST: u64 = 16 << 20;
const JPEG: &str = "image/jpeg";
const JPEG_START: &[u8] = b"\xff\xd8";

/// Whether a page shows a preview of this file.
pub(super) fn is_offered(name: &[u8], size: u64) -> bool {
    let subtype = content_type(name).strip_prefix("image/");
    let browsers_show_it = matches!(
        subtype,
        Some("jpeg" | "png" | "gif" | "webp" | "avif" | "bmp" | "svg+xml")
    );
    browsers_show_it && (1..=LARGEST).contains(&size)
}

pub(super) async fn respond(
    links: &Links,
    found: Found,
    request: &Parts,
) -> Result<Response, Refusal> {
    let mut thumbnail = None;
    if content_type(&found.name()) == JPEG {
        let (mut feed, _) = Feed::new(links, &found, found.entry.extent());
        thumbnail = thumbnail_in(&feed.read(found.entry.extent()).await?);
    }
    let Some(thumbnail) = thumbnail else {
        return file::respond(links, found, request).await;
    };
    let tag = file::tag_of(&found, "thumbnail");
    let mut response = file::lasting(&found, &tag);
    match file::unmet_condition(request, &tag)? {
        Some(status) => *response.status_mut() = status,
        None => {
            set(&mut response, header::CONTENT_TYPE, JPEG);
            *response.body_mut() = whole(thumbnail);
        }
    }
    Ok(response)
}

/// The thumbnail in the start of a JPEG file, turned as the picture is.
pub(super) fn thumbnail_in(mut start: &[u8]) -> Option<Vec<u8>> {
    let exif = exif::Reader::new()
        .read_raw(exif::get_exif_attr_from_jpeg(&mut start).ok()?)
        .ok()?;
    let offset = number(&exif, Tag::JPEGInterchangeFormat, In::THUMBNAIL)? as usize;
    let len = number(&exif, Tag::JPEGInterchangeFormatLength, In::THUMBNAIL)? as usize;
    let thumbnail = exif.buf().get(offset..)?.get(..len)?;
    let orientation = number(&exif, Tag::Orientation, In::PRIMARY).unwrap_or(1);
    let turn = orientation_segment(orientation as u8);
    Some([JPEG_START, &turn, thumbnail.strip_prefix(JPEG_START)?].concat())
}

fn number(exif: &Exif, tag: Tag, image: In) -> Option<u32> {
    exif.get_field(tag, image)?.value.get_uint(0)
}

/// An Exif segment that has this one field.
fn orientation_segment(orientation: u8) -> Vec<u8> {
    let marker_and_length = b"\xff\xe1\x00\x22";
    let header = b"Exif\0\0MM\0\x2a\0\0\0\x08";
    let one_field = [0, 1, 0x01, 0x12, 0, 3, 0, 0, 0, 1, 0, orientation, 0, 0];
    let no_further_image = [0; 4];
    [
        &marker_and_length[..],
        header,
        &one_field,
        &no_further_image,
    ]
    .concat()
}
