//! What must hold for any input to the parsers. Each function panics if it does not.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path};

use headstart_stack::{Instant, PathInfo};

use crate::access::{Entry, Formatter, Strings};
use crate::body::Decoder;
use crate::coding::{Coding, Codings};
use crate::condition::{self, Validators};
use crate::head::Persistence;
use crate::range::{MAX_RANGES, Selection};
use crate::request::{Field, MAX_HEAD, Request, parse};
use crate::syntax::{self, Reader, Stop, Version};
use crate::{Header, LogFormat, path, range};

/// Checks the request parser, and the parsers of the values that it finds.
pub fn request(input: &[u8]) {
    let input = &input[syntax::empty_lines(input)..];
    assert_agrees_with_httparse(input);
    assert_is_logged_as_text(&Request::refused(input));
    let Ok(Some(request)) = parse(input) else { return };
    let head = request.head;
    assert!(head.len() <= MAX_HEAD);
    assert_eq!(parse(head).ok().flatten().as_ref(), Some(&request), "later bytes mattered");
    for cut in [1, head.len() / 2, head.len() - 2, head.len() - 1] {
        assert_eq!(parse(&head[..cut]), Ok(None), "the first {cut} bytes were not a beginning");
    }
    if request.persistence != Persistence::Close {
        assert_no_body(head);
    }
    target(request.target);
    let stored: Codings = [Coding::Gzip, Coding::Zstd].into_iter().collect();
    let accepted = request.field(Field::AcceptEncoding).unwrap_or_default();
    assert!(stored.choose(accepted).is_none_or(|coding| stored.contains(coding)));
    condition::evaluate(
        &request,
        &Validators { etag: "\"1\"".into(), modified: 1 << 30, is_date_strong: true },
    );
    ranges(request.field(Field::Range).unwrap_or_default(), 10_000);
}

/// No request may add a line or a field to the access log.
fn assert_is_logged_as_text(request: &Request<'_>) {
    let (mut strings, address) = (Strings::default(), ([192, 0, 2, 1], 80).into());
    strings.fill(request.text(), true);
    let entry = Entry::new((address, address), PathInfo::default(), Instant::ZERO);
    let [combined, json] = [LogFormat::Combined, LogFormat::Json].map(|format| {
        let (entry, mut line) = (Entry { lens: strings.lens, ..entry }, Vec::new());
        Formatter::new(format).write((&[entry], &strings.bytes), (Instant::ZERO, 0), &mut line);
        assert_eq!(line.iter().position(u8::is_ascii_control), Some(line.len() - 1));
        line
    });
    assert!(combined.len() < 4000 && combined.is_ascii());
    assert!(combined.iter().filter(|&&byte| byte == b'"').count() == 6);
    let json: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
    assert_eq!(json.as_object().map(|fields| fields.len()), Some(22));
    if let Ok(target) = str::from_utf8(strings.lens.take(&mut &strings.bytes[..]).0.split_line()[1])
    {
        assert_eq!(json["target"].as_str().unwrap_or_default(), target);
    }
}

/// The grammars are the same, except that httparse wants UTF-8 targets and HTTP/1.0 or 1.1.
fn assert_agrees_with_httparse(input: &[u8]) {
    let mut reader = Reader::new(input);
    let first_line = (|| Ok::<_, Stop>((reader.method()?, reader.target()?, reader.version()?)))();
    let is_common = |line: &[u8]| matches!(line.trim_ascii_end(), [.., b'1', b'.', b'0' | b'1']);
    let differs = |target| !is_common(&input[..reader.at]) || str::from_utf8(target).is_err();
    if first_line.is_ok_and(|(_, target, _)| differs(target)) {
        return;
    }
    let ours = first_line.and_then(|line| {
        let fields = std::iter::from_fn(|| reader.field().transpose());
        let fields = fields.map(|field| field.map(|(name, at)| (name, input[at].trim_ascii())));
        Ok((line, fields.collect::<Result<Vec<_>, _>>()?, reader.at))
    });
    let mut fields = vec![httparse::EMPTY_HEADER; input.len() / 3];
    let mut head = httparse::Request::new(&mut fields);
    let theirs = match (head.parse(input), head.method, head.path, head.version) {
        (Ok(httparse::Status::Complete(len)), Some(method), Some(target), Some(minor)) => {
            let fields = head.headers.iter().map(|field| (field.name.as_bytes(), field.value));
            let version = if minor == 0 { Version::Http10 } else { Version::Http11 };
            Some(((method.as_bytes(), target.as_bytes(), version), fields.collect(), len))
        }
        _ => None,
    };
    assert_eq!(ours.ok(), theirs);
}

/// Even the most lenient reader of `head` must find that it ends here and has no body.
fn assert_no_body(head: &[u8]) {
    let text = String::from_utf8_lossy(head).to_ascii_lowercase();
    assert_eq!(text.find("\r\n\r\n"), Some(text.len() - 4));
    for (name, value) in text.split(['\r', '\n']).skip(1).filter_map(|line| line.split_once(':')) {
        assert_ne!(name.trim(), "transfer-encoding");
        assert!(name.trim() != "content-length" || value.trim().bytes().all(|digit| digit == b'0'));
    }
}

/// Checks the path parser.
pub fn target(target: &[u8]) {
    let (mut scratch, mut again) = (Vec::new(), Vec::new());
    let Ok(decoded) = path::resolve(target, &mut scratch) else { return };
    assert!(decoded.starts_with(b"/") && !decoded.contains(&0) && decoded.len() <= path::MAX_PATH);
    let inside = Path::new(std::ffi::OsStr::from_bytes(&decoded[1..]));
    assert!(inside.components().all(|part| matches!(part, Component::Normal(_))));
    assert!(!decoded.windows(2).any(|pair| pair == b"//"));
    assert!(!decoded.split(|&byte| byte == b'/').any(|segment| segment == b"."));
    if !decoded.ends_with(b"/") && 3 * decoded.len() < path::MAX_PATH {
        let mut location = Vec::new();
        path::write_folder_location(decoded, b"", &mut location);
        assert!(location.iter().all(|&byte| byte.is_ascii_graphic() && byte != b'\\'));
        assert_eq!(path::resolve(&location, &mut again), Ok(&[decoded, b"/"].concat()[..]));
    }
}

/// Checks the Range parser, for a file of `size` bytes.
pub fn ranges(value: &[u8], size: u64) {
    let mut ranges = Vec::new();
    if range::select(value, size, &mut ranges) == Selection::Ranges {
        assert!((1..=MAX_RANGES).contains(&ranges.len()));
        assert!(ranges.iter().all(|range| range.start < range.end && range.end <= size));
        let total: u128 = ranges.iter().map(|range| u128::from(range.end - range.start)).sum();
        assert!(total <= u128::from(size));
    }
}

/// A chunked body reads the same however it is cut, and httparse finds the same chunks in it.
pub fn body(input: &[u8]) {
    let decode = |step: usize| {
        let (mut decoder, mut out, mut used) = (Decoder::new(None), Vec::new(), 0);
        for mut piece in input.chunks(step) {
            let len = piece.len();
            decoder.decode(&mut piece, &mut out, usize::MAX).ok()?;
            used += len - piece.len();
        }
        decoder.is_done().then_some((out, used))
    };
    let whole = decode(usize::MAX);
    assert_eq!(decode(1), whole);
    let (Some((ours, _)), mut rest, mut theirs) = (whole, input, Vec::<u8>::new()) else { return };
    // httparse takes at most 16 digits, even if they are zeros.
    while let Ok(httparse::Status::Complete((len, size))) = httparse::parse_chunk_size(rest) {
        if size == 0 {
            return assert_eq!(ours, theirs);
        }
        theirs.extend(&rest[len..][..size as usize]);
        rest = &rest[len + size as usize + 2..];
    }
    assert!(rest.len() > 16 && rest[..17].iter().all(u8::is_ascii_hexdigit));
}

/// Checks the parser of configured headers.
pub fn header(text: &str) {
    let Ok(header) = text.parse::<Header>() else { return };
    let head = format!("{}: {}\r\n\r\n", header.name, header.value);
    let mut fields = [httparse::EMPTY_HEADER; 2];
    let parsed = httparse::parse_headers(head.as_bytes(), &mut fields);
    assert!(matches!(parsed, Ok(httparse::Status::Complete((len, [_]))) if len == head.len()));
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    const CASES: u64 = 20_000;

    fn join(rng: &mut Rng, pieces: &[&str], most: usize) -> String {
        (0..rng.usize(..=most)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
    }

    #[test]
    fn no_generated_request_hides_a_body() {
        let lines = [
            "Content-Length: 0\r\n",
            "content-length: 7\r\n",
            "Transfer-Encoding: chunked\r\n",
            "Connection: keep-alive\r\n",
            "Range: bytes=1-2,-3\r\n",
            "If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT\r\n",
            "Accept-Encoding: gzip;q=0.5, *\r\n",
            "A: b\r\n",
            "User-Agent: \"a\\\" é\r\n",
        ];
        let mut accepted = 0;
        for seed in 0..CASES {
            let rng = &mut Rng::with_seed(seed);
            let fields = join(rng, &lines, 3);
            let mut input = format!("GET /a HTTP/1.1\r\nHost: h\r\n{fields}\r\nGET").into_bytes();
            for _ in 0..rng.usize(..3) {
                let (at, byte) =
                    (rng.usize(..input.len()), b"\r\n \t:\0\x0b\x7f\xff0"[rng.usize(..10)]);
                match rng.u8(..3) {
                    0 => input.insert(at, byte),
                    1 => input[at] = byte,
                    _ => _ = input.remove(at),
                }
            }
            request(&input);
            accepted += u64::from(matches!(parse(&input), Ok(Some(_))));
        }
        assert!((CASES / 4..CASES * 3 / 4).contains(&accepted), "{accepted} were accepted");
    }

    #[test]
    fn paths_agree_with_a_plain_model() {
        let pieces = ["/", "/", ".", "..", "%2e", "%2F", "a", "é", "\\", "%25", "%0d%0a", "?"];
        for seed in 0..CASES {
            let text = format!("/{}", join(&mut Rng::with_seed(seed), &pieces, 10));
            let decoded = text.split('?').next().unwrap().replace("%2e", ".").replace("%2F", "/");
            let decoded = decoded.replace("%0d%0a", "\r\n").replace("%25", "%");
            let mut kept = vec![""];
            let inside = decoded.split('/').all(|segment| {
                match segment {
                    "" | "." => {}
                    ".." => _ = kept.pop(),
                    name => kept.push(name),
                }
                !kept.is_empty()
            });
            if matches!(decoded.rsplit('/').next(), Some("" | "." | "..")) {
                kept.push("");
            }
            let expected = inside.then(|| kept.join("/").into_bytes());
            let mut scratch = Vec::new();
            let actual = path::resolve(text.as_bytes(), &mut scratch).ok();
            assert_eq!(actual, expected.as_deref(), "{text}");
            target(text.as_bytes());
        }
    }

    #[test]
    fn ranges_agree_with_a_plain_model() {
        for seed in 0..CASES {
            let rng = &mut Rng::with_seed(seed);
            let (size, a, b) = (rng.u64(1..20), rng.u64(..25), rng.u64(..25));
            let (spec, expected): (String, Vec<u64>) = match rng.u8(..3) {
                0 => (format!("{a}-{b}"), (0..size).filter(|at| (a..=b).contains(at)).collect()),
                1 => (format!("{a}-"), (0..size).filter(|&at| at >= a).collect()),
                _ => (format!("-{a}"), (0..size).filter(|at| size - at <= a).collect()),
            };
            let mut selected = Vec::new();
            let selection = range::select(format!("bytes={spec}").as_bytes(), size, &mut selected);
            assert_eq!(selection == Selection::Unsatisfiable, expected.is_empty(), "{spec}");
            assert_eq!(selected.into_iter().flatten().collect::<Vec<_>>(), expected, "{spec}");

            let pieces = ["-", "-", ",", "0", "7", " ", "18446744073709551615"];
            let size = [1, 10, i64::MAX as u64][rng.usize(..3)];
            ranges(format!("bytes={}", join(rng, &pieces, 8)).as_bytes(), size);
        }
    }

    #[test]
    fn chunks_agree_with_httparse() {
        let pieces = ["1\r\na\r\n", "2;b\r\n\r\n\r\n", "0\r\n\r\n", "0", "\r\n", "\n", " "];
        (0..CASES).for_each(|seed| body(join(&mut Rng::with_seed(seed), &pieces, 6).as_bytes()));
    }

    #[test]
    fn a_configured_header_is_always_one_line() {
        let pieces = ["A", "A: ", "*", "/", " ", ":", "\r", "\n", "\t", "é", "\x7f"];
        (0..CASES).for_each(|seed| header(&join(&mut Rng::with_seed(seed), &pieces, 6)));
    }
}
