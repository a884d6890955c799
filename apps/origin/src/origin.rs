//! An origin server, and the hosts that it answers for.

use std::fmt;
use std::str::FromStr;

use hyper::Uri;
use hyper::http::uri::{Authority, Scheme};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use crate::key::split_absolute;

/// Clients send these in a target, though a URI cannot hold them.
const NOT_IN_URI: &AsciiSet = &CONTROLS.add(b'"').add(b'#').add(b'<').add(b'>').add(b'`');

/// An origin server, written `[HOST=]URL`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// In lower case, and without a port. It may start with `*.`. `None` stands for any other.
    pub(crate) host: Option<String>,
    scheme: Scheme,
    authority: Authority,
    /// Put before each path. It does not end with a slash.
    prefix: String,
}

impl Origin {
    /// Whether it is reached over TLS.
    pub fn is_secure(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    /// Where `target` is on this server. `None` if it could lead out of the prefix.
    pub(crate) fn uri(&self, target: &[u8]) -> Option<Uri> {
        if !self.prefix.is_empty() && may_climb(target) {
            return None;
        }
        let path = format!("{}{}", self.prefix, percent_encode(target, NOT_IN_URI));
        let server = Uri::builder().scheme(self.scheme.clone()).authority(self.authority.clone());
        server.path_and_query(path).build().ok()
    }

    /// The path and query by which clients know `location`, if that is on this server.
    pub(crate) fn public_path<'a>(&self, location: &'a [u8]) -> Option<&'a [u8]> {
        let path = match split_absolute(location) {
            Some((authority, path)) if self.has_authority(authority) => path,
            None if !location.starts_with(b"//") => location,
            _ => return None,
        };
        let rest = path.strip_prefix(self.prefix.as_bytes())?;
        // A browser would take a second slash for the start of another host's name.
        matches!(rest, [b'/'] | [b'/', 0..=b'.' | b'0'..=b'[' | b']'.., ..]).then_some(rest)
    }

    fn has_authority(&self, other: &[u8]) -> bool {
        let port =
            |it: &Authority| it.port_u16().unwrap_or(if self.is_secure() { 443 } else { 80 });
        Authority::try_from(other).is_ok_and(|other| {
            other.host().eq_ignore_ascii_case(self.authority.host())
                && port(&other) == port(&self.authority)
        })
    }
}

/// Whether some server would see a `..` segment in the path.
fn may_climb(target: &[u8]) -> bool {
    let path = target.split(|&byte| byte == b'?').next().unwrap_or_default();
    let decoded: Vec<u8> = percent_decode(path).collect();
    decoded.split(|byte| b"/\\;#".contains(byte)).any(|segment| segment == b"..")
}

/// The origin for the host of a URL: the one that names it, or has the longest wildcard that
/// matches, or else names no host.
pub(crate) fn route<'a>(origins: &'a [Origin], host: &[u8]) -> Option<&'a Origin> {
    let name = match memchr::memrchr(b':', host) {
        Some(colon) if !host.ends_with(b"]") => &host[..colon],
        _ => host,
    };
    let name = name.strip_suffix(b".").unwrap_or(name);
    let rank = |origin: &Origin| match origin.host.as_deref().map(str::as_bytes) {
        None => Some(0),
        Some([b'*', suffix @ ..]) => name.ends_with(suffix).then_some(suffix.len()),
        Some(exact) => (exact == name).then_some(usize::MAX),
    };
    let ranked = origins.iter().filter_map(|origin| Some((rank(origin)?, origin)));
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, origin)| origin)
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const SHAPE: &str =
            "write it as http://origin.example or www.example=https://origin.example";
        let (host, url) = match text.trim().split_once('=') {
            Some((host, url)) if !host.contains('/') => (Some(host.trim()), url.trim()),
            _ => (None, text.trim()),
        };
        if url.contains(['?', '#']) {
            return Err("an origin's URL cannot have a query or a fragment");
        }
        let uri: Uri = url.parse().map_err(|_| SHAPE)?;
        let scheme = [Scheme::HTTP, Scheme::HTTPS].into_iter().find(|it| uri.scheme() == Some(it));
        let (scheme, authority) = scheme.zip(uri.authority().cloned()).ok_or(SHAPE)?;
        if authority.as_str().contains('@') {
            return Err("an origin's URL cannot have a user or a password");
        }
        if authority.host().is_empty() {
            return Err(SHAPE);
        }
        if authority.as_str() != authority.host() && matches!(authority.port_u16(), None | Some(0))
        {
            return Err("the port must be from 1 to 65535");
        }
        let host = host.filter(|&host| host != "*").map(parse_host).transpose()?;
        Ok(Self { host, scheme, authority, prefix: uri.path().trim_end_matches('/').to_owned() })
    }
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let name = text.strip_prefix("*.").unwrap_or(text).trim_end_matches('.');
    let is_name = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    let address = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    if (is_name && !name.is_empty())
        || address.is_some_and(|it| it.parse::<std::net::Ipv6Addr>().is_ok())
    {
        return Ok(text.trim_end_matches('.').to_ascii_lowercase());
    }
    Err("before the `=`, give a host in ASCII and without a port, such as www.example or *.example")
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn origin(text: &str) -> Origin {
        text.parse().unwrap()
    }

    #[test]
    fn the_closest_host_wins() {
        let all = ["http://any", "*.a=http://wide", "*.b.a=http://narrow", "C.b.a=http://exact"];
        let all = all.map(origin);
        for (host, expected) in [
            ("c.b.a.:8080", "exact"),
            ("d.b.a", "narrow"),
            ("b.a", "wide"),
            ("a", "any"),
            ("xa", "any"),
            ("", "any"),
        ] {
            assert_eq!(route(&all, host.as_bytes()).unwrap().authority, expected);
        }
        assert_eq!(route(&all[1..], b"other"), None);
        assert!(route(&[origin("[::1]=http://o")], b"[::1]:81").is_some());
    }

    #[test]
    fn mistakes_are_refused() {
        for text in [
            "",
            "o:80",
            "o",
            "ftp://o",
            "http://",
            "http://:80",
            "http://o:0",
            "http://o:70000",
            "http://u:p@o",
            "http://o/?a",
            "=http://o",
            "a:80=http://o",
            "a b=http://o",
            "a=",
        ] {
            assert!(text.parse::<Origin>().is_err(), "{text}");
        }
        assert_eq!(origin("HTTP://o/a=b/").to_string(), "http://o/a=b");
    }

    #[test]
    fn a_target_stays_on_its_server_and_under_its_prefix() {
        let uri = |text, target: &str| origin(text).uri(target.as_bytes()).map(|it| it.to_string());
        assert_eq!(uri("http://o", "//p/../é`?a#").unwrap(), "http://o//p/../%C3%A9%60?a%23");
        assert_eq!(uri("http://o/base/", "/a..?/../").unwrap(), "http://o/base/a..?/../");
        for target in ["/..", "/a/%2e%2E/b", "/..%2fa", "/..\\a", "/..;x/a"] {
            assert_eq!(uri("http://o/base", target), None, "{target}");
        }
    }

    #[test]
    fn only_its_own_locations_are_made_public() {
        let origin = origin("http://o/base");
        for location in ["http://O:80/base/a?b", "/base/a?b"] {
            assert_eq!(origin.public_path(location.as_bytes()), Some(&b"/a?b"[..]));
        }
        for location in
            ["http://p/base/a", "http://o:81/base/a", "/basement", "/base//p", "/base/\\p"]
        {
            assert_eq!(origin.public_path(location.as_bytes()), None, "{location}");
        }
    }
}
