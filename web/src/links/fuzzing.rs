//! What the fuzzer checks of the parsers that serve links.

use hyper::http::request::Parts;
use hyper::{StatusCode, header};

use super::{file, preview};
use crate::response::Refusal;

pub(crate) fn conditions(request: &Parts) {
    let (tag, size) = ("\"tag\"", 1000);
    // For a blank inside a tag, the `headers` crate has an assertion that only the fuzzer's build turns on.
    if !request.headers.values().any(has_blank_in_quotes) {
        let _ = file::unmet_condition(request, tag);
    }
    let range = file::wanted_range(request, tag, size);
    assert!(range.is_none_or(|range| range.end <= size));
}

fn has_blank_in_quotes(value: &header::HeaderValue) -> bool {
    let mut in_quotes = value
        .as_bytes()
        .split(|&byte| byte == b'"')
        .skip(1)
        .step_by(2);
    in_quotes.any(|tag| tag.iter().any(u8::is_ascii_whitespace))
}

/// No name may end its quotes, or fail to fit in a header.
pub(crate) fn name(name: &[u8]) {
    let mut response = Refusal(StatusCode::OK, "").response();
    file::name_it(&mut response, name, true);
    let value = response.headers()[header::CONTENT_DISPOSITION].to_str();
    assert_eq!(value.unwrap().matches('"').count(), 2);
}

pub(crate) fn photo(start: &[u8]) {
    let thumbnail = preview::thumbnail_in(start);
    assert!(thumbnail.is_none_or(|bytes| bytes.starts_with(b"\xff\xd8")));
}
