//! The cache key (RFC 9111 §2 and §4.1).
//!
//! A URL here is a host in lower case, with its port unless that is 80 or 443, and then the path
//! and the query as the client wrote them. It has no scheme.

use crate::fields::{Fields, values};

/// Neither case nor white space after a separator means anything in these.
const TOKEN_LISTS: [&[u8]; 2] = [b"accept-encoding", b"accept-language"];

/// Replaces `url` with that of a request. Returns whether the target is one (RFC 9112 §3.2).
#[inline]
pub fn write_url(host: &[u8], target: &[u8], url: &mut Vec<u8>) -> bool {
    let (host, rest) = match target {
        [b'/', ..] => (host, target),
        _ => match split_absolute(target) {
            Some(parts) => parts,
            None => return false,
        },
    };
    let name = match host {
        [name @ .., b':', b'8', b'0'] | [name @ .., b':', b'4', b'4', b'3'] => name,
        [name @ .., b':'] => name,
        _ => host,
    };
    // What is left must not lose a port in turn, or no purge could name it.
    let host = if name.len() < host.len() && has_port(name) { host } else { name };
    url.clear();
    url.extend(host.iter().map(u8::to_ascii_lowercase));
    if !rest.starts_with(b"/") {
        url.push(b'/');
    }
    url.extend_from_slice(rest);
    true
}

fn has_port(host: &[u8]) -> bool {
    host.contains(&b':') && !host.ends_with(b"]")
}

/// The authority of an absolute URL, and what follows it.
#[cold]
pub(crate) fn split_absolute(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (scheme, rest) = text.split_at(memchr::memmem::find(text, b"://")?);
    let rest = &rest["://".len()..];
    let end = rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len());
    let is_host = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~:[]".contains(byte);
    let is_http = scheme.eq_ignore_ascii_case(b"http") || scheme.eq_ignore_ascii_case(b"https");
    (is_http && end > 0 && rest[..end].iter().all(is_host)).then(|| rest.split_at(end))
}

/// The host with its port, and the path with its query.
pub(crate) fn split_url(url: &[u8]) -> (&[u8], &[u8]) {
    url.split_at(memchr::memchr(b'/', url).unwrap_or(url.len()))
}

/// The names in Vary, in one form: sorted, in lower case, and each followed by a comma.
pub(crate) fn vary(fields: &Fields) -> Vec<u8> {
    let mut names: Vec<_> = fields.list("vary").map(<[u8]>::to_ascii_lowercase).collect();
    names.sort_unstable();
    names.dedup();
    names.iter().flat_map(|name| name.iter().chain(b",")).copied().collect()
}

/// Appends what the field lines of a request say for the names of [`Head::vary`](crate::Head::vary).
/// Two requests may share a response if that is equal. A field that is absent has no colon.
pub fn write_selector(vary: &[u8], request: &[u8], out: &mut Vec<u8>) {
    for name in vary.split(|&byte| byte == b',').filter(|name| !name.is_empty()) {
        out.extend_from_slice(name);
        for (at, value) in values(request, name).enumerate() {
            out.push(if at == 0 { b':' } else { b',' });
            if TOKEN_LISTS.contains(&name) {
                for piece in value.split_inclusive(|byte| b",;".contains(byte)) {
                    out.extend(piece.trim_ascii().iter().map(u8::to_ascii_lowercase));
                }
            } else {
                out.extend((at > 0).then_some(b' '));
                out.extend_from_slice(value);
            }
        }
        out.push(b'\n');
    }
}

pub(crate) fn selector(vary: &[u8], request: &Fields) -> Vec<u8> {
    let mut selector = Vec::new();
    write_selector(vary, &request.0, &mut selector);
    selector
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(host: &str, target: &str) -> Option<String> {
        let mut url = Vec::new();
        write_url(host.as_bytes(), target.as_bytes(), &mut url)
            .then(|| String::from_utf8(url).ok())?
    }

    #[test]
    fn only_the_host_is_normalised() {
        for (host, target, expected) in [
            ("Example.COM:80", "/A/../%62?C", "example.com/A/../%62?C"),
            ("a:443", "/", "a/"),
            ("a:", "/", "a/"),
            ("a:80:80", "/", "a:80:80/"),
            ("a:8080", "//b", "a:8080//b"),
            ("[::1]:80", "/", "[::1]/"),
            // RFC 9112 §3.2.2: the target's host replaces Host.
            ("a", "HTTP://B:80?q", "b/?q"),
        ] {
            assert_eq!(url(host, target).as_deref(), Some(expected));
        }
        for target in ["*", "a:80", "ftp://a/", "http:///a", "http://user@a/", "http://a\\b/"] {
            assert_eq!(url("a", target), None, "{target}");
        }
    }
}
