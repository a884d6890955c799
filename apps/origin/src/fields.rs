//! The field lines of a request or a response (RFC 9110 §5).

use std::collections::HashSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};

/// These concern one connection (RFC 9110 §7.6.1, RFC 9111 §3.1). Trailers are not passed on.
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Field lines, as HTTP/1.1 writes them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(pub(crate) Vec<u8>);

impl Fields {
    /// Each line's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        lines(&self.0)
    }

    /// The value of the first line with this name.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        values(&self.0, name.as_bytes()).next()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The members of a list, from all its lines.
    pub(crate) fn list<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        values(&self.0, name.as_bytes()).flat_map(members)
    }

    /// A date, as the time since 1970.
    pub fn date(&self, name: &str) -> Option<Duration> {
        let time = httpdate::parse_http_date(str::from_utf8(self.get(name)?).ok()?).ok()?;
        time.duration_since(UNIX_EPOCH).ok()
    }

    pub(crate) fn push(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        for part in [name.as_ref(), b": ", value.as_ref(), b"\r\n"] {
            self.0.extend_from_slice(part);
        }
    }

    /// Adds a last member to a list, which then has one line.
    pub(crate) fn append(&mut self, name: &str, member: &str) {
        let mut all: Vec<_> =
            values(&self.0, name.as_bytes()).filter(|it| !it.is_empty()).collect();
        all.push(member.as_bytes());
        let value = all.join(&b", "[..]);
        self.set(name, value);
    }

    pub(crate) fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove(&[name]);
        self.push(name, value);
    }

    pub(crate) fn remove(&mut self, names: &[&str]) {
        self.retain(|name| !is_among(name, names));
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(&[u8]) -> bool) {
        let old = std::mem::replace(self, Self(Vec::with_capacity(self.0.len())));
        old.iter().filter(|(name, _)| keep(name)).for_each(|(name, value)| self.push(name, value));
    }

    pub(crate) fn remove_hop_by_hop(&mut self) {
        let named: HashSet<_> = self.list("connection").map(<[u8]>::to_ascii_lowercase).collect();
        self.retain(|name| {
            !is_among(name, &HOP_BY_HOP) && !named.contains(&name.to_ascii_lowercase())
        });
    }

    /// hyper keeps names in lower case. They get back the case that is usual in HTTP/1.1.
    pub(crate) fn from_map(map: &HeaderMap) -> Self {
        let mut fields = Self::default();
        for (name, value) in map {
            let mut name = name.as_str().as_bytes().to_owned();
            let words = name.split_mut(|&byte| byte == b'-');
            words.filter_map(<[u8]>::first_mut).for_each(u8::make_ascii_uppercase);
            fields.push(if name == b"Etag" { b"ETag" } else { &name[..] }, value);
        }
        fields
    }

    /// `None` if a line is invalid, or if there are more than hyper takes.
    pub(crate) fn to_map(&self) -> Option<HeaderMap> {
        let mut map = HeaderMap::new();
        for (name, value) in self.iter() {
            let (name, value) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value));
            map.try_append(name.ok()?, value.ok()?).ok()?;
        }
        Some(map)
    }
}

pub(crate) fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|other| name.eq_ignore_ascii_case(other.as_bytes()))
}

fn raw_lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', text)
        .map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}

fn lines(text: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    raw_lines(text).filter_map(|line| {
        let colon = line.iter().position(|&byte| byte == b':')?;
        Some((&line[..colon], line[colon + 1..].trim_ascii()))
    })
}

/// The values of the lines of `text` that have this name.
pub(crate) fn values<'a>(text: &'a [u8], name: &[u8]) -> impl Iterator<Item = &'a [u8]> {
    raw_lines(text).filter_map(move |line| match line.split_at_checked(name.len())? {
        (found, [b':', value @ ..]) if found.eq_ignore_ascii_case(name) => Some(value.trim_ascii()),
        _ => None,
    })
}

/// The members of a list (§5.6.1). A comma within quotes separates nothing.
pub(crate) fn members(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut quoted, mut escaped) = (false, false);
    let separates = move |&byte: &u8| {
        let is_plain = !std::mem::take(&mut escaped);
        escaped = is_plain && quoted && byte == b'\\';
        quoted ^= is_plain && byte == b'"';
        byte == b',' && !quoted
    };
    value.split(separates).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// Decimal digits, saturating.
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    is_number.then(|| str::from_utf8(digits).ok()?.parse().ok()).map(|it| it.unwrap_or(u64::MAX))
}

/// The wall clock, as the time since 1970. Stored responses outlive any other clock.
pub(crate) fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
