//! Conditional requests (RFC 9110 §13).

use std::time::UNIX_EPOCH;

use crate::request::{Field, Request};
use crate::syntax::list;

/// What identifies a version of a file to a client.
#[derive(Debug)]
pub(crate) struct Validators {
    /// An entity tag, with its quotes. An origin's may be weak, or empty.
    pub etag: Vec<u8>,
    /// Seconds since 1970.
    pub modified: u64,
    /// No two versions have the same `modified`, so a range may depend on it.
    pub is_date_strong: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict<'a> {
    /// Send the file, or what this Range value selects of it.
    Send(Option<&'a [u8]>),
    NotModified,
    Failed,
}

/// The steps of §13.2.2, in order.
pub(crate) fn evaluate<'a>(request: &Request<'a>, file: &Validators) -> Verdict<'a> {
    let etag = &file.etag[..];
    let date_in = |field| request.field(field).and_then(date);
    let expected = match request.field(Field::IfMatch) {
        Some(tags) => tags == b"*" || list(tags).any(|tag| tag == etag),
        None => date_in(Field::IfUnmodifiedSince).is_none_or(|at| file.modified <= at),
    };
    if !expected {
        return Verdict::Failed;
    }
    let weakly_equal = |tag| opaque(tag) == opaque(etag);
    let known = match request.field(Field::IfNoneMatch) {
        Some(tags) => {
            tags == b"*" || list(tags).chain([tags]).any(weakly_equal) && !etag.is_empty()
        }
        None => date_in(Field::IfModifiedSince).is_some_and(|at| file.modified <= at),
    };
    if known {
        return Verdict::NotModified;
    }
    let current = |validator: &[u8]| {
        (validator == etag && etag.starts_with(b"\""))
            || (file.is_date_strong && date(validator) == Some(file.modified))
    };
    Verdict::Send(
        request.field(Field::Range).filter(|_| request.field(Field::IfRange).is_none_or(current)),
    )
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

fn date(value: &[u8]) -> Option<u64> {
    let time = httpdate::parse_http_date(str::from_utf8(value).ok()?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;
    use crate::request::parse;

    const BEFORE: &str = "Sun, 06 Nov 1994 08:49:36 GMT";
    const AT: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

    #[track_caller]
    fn check(fields: &str, expected: Verdict<'_>) {
        let text = format!("GET / HTTP/1.0\r\n{fields}\r\n\r\n");
        let request = parse(text.as_bytes()).unwrap().unwrap();
        assert!(request.is_conditional());
        let file = Validators { etag: "\"1\"".into(), modified: 784_111_777, is_date_strong: true };
        assert_eq!(evaluate(&request, &file), expected);
    }

    #[test]
    fn if_match_compares_strongly_and_if_none_match_weakly() {
        // RFC 9110 §8.8.3.2
        check("If-Match: \"2\", \"1\"", Send(None));
        check("If-Match: *", Send(None));
        check("If-Match: W/\"1\"", Failed);
        check("If-None-Match: \"2\", W/\"1\"", NotModified);
        check("If-None-Match: *", NotModified);
        check("If-None-Match: \"2\"", Send(None));
    }

    #[test]
    fn all_three_date_formats_are_read() {
        // RFC 9110 §5.6.7
        for date in [AT, "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"] {
            check(&format!("If-Modified-Since: {date}"), NotModified);
        }
        check(&format!("If-Modified-Since: {BEFORE}"), Send(None));
        check(&format!("If-Unmodified-Since: {BEFORE}"), Failed);
        check(&format!("If-Unmodified-Since: {AT}"), Send(None));
        check("If-Modified-Since: soon\r\nIf-Unmodified-Since: never", Send(None));
    }

    #[test]
    fn tags_take_precedence_over_dates() {
        // RFC 9110 §13.2.2
        check(&format!("If-None-Match: \"2\"\r\nIf-Modified-Since: {AT}"), Send(None));
        check(&format!("If-Match: \"1\"\r\nIf-Unmodified-Since: {BEFORE}"), Send(None));
        check("If-Match: \"2\"\r\nIf-None-Match: \"1\"", Failed);
    }

    #[test]
    fn if_range_needs_an_exact_validator() {
        // RFC 9110 §13.1.5
        for validator in ["\"1\"", AT] {
            check(&format!("Range: r\r\nIf-Range: {validator}"), Send(Some(b"r")));
        }
        for validator in ["W/\"1\"", "\"2\"", BEFORE, "Sun, 06 Nov 1994 08:49:38 GMT"] {
            check(&format!("Range: r\r\nIf-Range: {validator}"), Send(None));
        }
    }
}
