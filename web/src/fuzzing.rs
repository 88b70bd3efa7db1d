//! The parsers of what a request or a stranger's file brings, for `fuzz/`.

use hyper::Request;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;

use crate::dav::fuzzing as dav;
use crate::links::fuzzing as links;

/// The first byte picks a target, the value of a header, an XML body, stored properties, a name or a photo.
pub fn check(input: &[u8]) {
    match input {
        [0, target @ ..] => {
            if let Ok(request) = Request::builder().uri(target).body(()) {
                let request = request.into_parts().0;
                crate::route::parameter(&request, "download");
                dav::path(request.uri.path());
            }
        }
        [1, name, value @ ..] => {
            if let Some(mut request) = with_header(*name, value) {
                links::conditions(&request);
                dav::conditions(&mut request.headers);
            }
        }
        [2, xml @ ..] => dav::xml(xml),
        [3, stored @ ..] => dav::properties(stored),
        [4, name @ ..] => links::name(name),
        [5, photo @ ..] => links::photo(photo),
        _ => {}
    }
}

fn with_header(name: u8, value: &[u8]) -> Option<Parts> {
    let names = [
        header::RANGE,
        header::IF_MATCH,
        header::IF_NONE_MATCH,
        header::IF_RANGE,
        header::HeaderName::from_static("if"),
    ];
    let name = names.get(usize::from(name))?;
    let request = Request::builder().header(name, HeaderValue::from_bytes(value).ok()?);
    Some(request.body(()).ok()?.into_parts().0)
}

/// Valid inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    // Its second image has an offset and a length, and they lead to the last four bytes.
    let photo = b"\x05\xff\xd8\xff\xe1\x00\x44Exif\0\0MM\0\x2a\0\0\0\x08\
        \0\x01\x01\x12\0\x03\0\0\0\x01\0\x06\0\0\0\0\0\x1a\
        \0\x02\x02\x01\0\x04\0\0\0\x01\0\0\0\x38\x02\x02\0\x04\0\0\0\x01\0\0\0\x04\0\0\0\0\xff\xd8\xff\xd9";
    let seeds: [&[u8]; 8] = [
        b"\x00/drive/a%20b/../c?download&page=2",
        b"\x01\x00bytes=10-20",
        b"\x01\x01\"tag\", W/\"other\"",
        b"\x01\x04</drive/a> (<urn:uuid:1> [\"tag\"])",
        b"\x02<?xml version=\"1.0\"?><D:propfind xmlns:D=\"DAV:\"><D:allprop/></D:propfind>",
        b"\x03[{\"namespace\":\"n\",\"name\":\"a\",\"xml\":\"<a xmlns='n'>1</a>\"}]",
        b"\x04a \"photo\" \xc3\xa9.jpg",
        photo,
    ];
    seeds.map(Vec::from).into()
}
