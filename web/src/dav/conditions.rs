//! A request's conditions and its range. `dav-server` panics at some malformed ones, which would end the process,
//! and it ignores others, which would make a careful write a blind one. So it gets only those that are well formed.

use hyper::StatusCode;
use hyper::header::{self, HeaderMap};

use crate::response::Refusal;

/// No sum of two numbers with this many digits overflows.
const MAX_DIGITS: usize = 18;

pub(super) fn check(headers: &mut HeaderMap) -> Result<(), Refusal> {
    let all = |name, is_sound: fn(&str) -> bool| {
        let mut values = headers.get_all(name).iter();
        values.all(|value| value.to_str().is_ok_and(is_sound))
    };
    let are_sound = all("if", has_closed_brackets)
        && ["if-match", "if-none-match", "if-range"]
            .into_iter()
            .all(|name| all(name, has_paired_quotes));
    if !are_sound {
        return Err(Refusal(
            StatusCode::BAD_REQUEST,
            "A condition is malformed.",
        ));
    }
    // The answer to any other is the whole file.
    if !all("range", is_one_range) {
        headers.remove(header::RANGE);
    }
    Ok(())
}

/// Whether each `<` has its `>`, and each `[` has an ETag and its `]`.
fn has_closed_brackets(mut text: &str) -> bool {
    while let Some(at) = text.find(['<', '[']) {
        let (closing, quotes) = match &text[at..=at] {
            "<" => ('>', 0),
            _ => (']', 2),
        };
        match text[at + 1..].split_once(closing) {
            Some((inner, rest)) if inner.matches('"').count() == quotes => text = rest,
            _ => return false,
        }
    }
    true
}

fn has_paired_quotes(tags: &str) -> bool {
    tags.split(',').all(|tag| tag.matches('"').count() != 1)
}

fn is_one_range(text: &str) -> bool {
    let is_small =
        |number: &str| number.len() <= MAX_DIGITS && number.bytes().all(|it| it.is_ascii_digit());
    let ends = text
        .strip_prefix("bytes=")
        .and_then(|it| it.split_once('-'));
    ends.is_some_and(|(first, last)| is_small(first) && is_small(last))
}
