//! The bytes of the requests, built once before the run.

use std::io::Write;
use std::ops::Range;
use std::str::FromStr;

use headstart_http2::FieldList;
use headstart_stack::Bytes;
use http::{HeaderName, HeaderValue, Method};

use crate::error::invalid;
use crate::url::shown;
use crate::{InputError, Plan};

/// The heads of all the URLs together, of which each core has a copy.
const MAX_HEADS: usize = 256 << 20;

/// What h2load lets a header set of a request's pseudo-headers, and the name that it has here.
const PSEUDO_HEADERS: [(&str, &str); 4] =
    [("authority", "Host"), ("host", "Host"), ("method", ":method"), ("scheme", ":scheme")];

/// A request header, written `Name: value`. An empty value removes a default header.
#[derive(Clone, Debug)]
pub struct Header {
    name: String,
    value: String,
}

impl Header {
    fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

impl FromStr for Header {
    type Err = InputError;

    fn from_str(text: &str) -> Result<Self, InputError> {
        let pseudo = text.trim_start().strip_prefix(':');
        let parts = pseudo.unwrap_or(text).split_once(':');
        let (name, value) = parts.ok_or_else(|| invalid!("write a header as `Name: value`"))?;
        let (mut name, value) = (name.trim(), value.trim());
        let known = HeaderName::from_str(name)
            .map_err(|_| invalid!("`{}` is not a header name", shown(name)))?;
        if pseudo.is_some() {
            let ours = PSEUDO_HEADERS.iter().find(|(theirs, _)| known == *theirs);
            name =
                ours.ok_or_else(|| invalid!("`:{name}` cannot be set; a path goes in the URL"))?.1;
        }
        if HeaderValue::from_bytes(value.as_bytes()).is_err() {
            return Err(invalid!("the value of `{name}` holds a control character"));
        }
        if known == http::header::CONTENT_LENGTH || known == http::header::TRANSFER_ENCODING {
            return Err(invalid!("`{name}` follows from the body, and cannot be set"));
        }
        Ok(Self { name: name.to_owned(), value: value.to_owned() })
    }
}

/// Every request that a run can send.
pub(crate) struct Requests {
    /// For HTTP/2, which encodes the rest for each connection, these are only the paths.
    heads: Bytes,
    /// Where each head begins, and where the last one ends.
    bounds: Vec<u32>,
    /// HTTP/2's fields, but for the path.
    common_fields: Vec<(String, String)>,
    /// All the fields of the URL that was last asked for.
    latest: (Option<u32>, FieldList),
    pub body: Bytes,
    pub is_head: bool,
    /// RFC 9110 §9.2.2: it may be sent again when a connection closes without an answer.
    pub is_idempotent: bool,
    /// The request says `Connection: close`.
    pub is_last: bool,
}

impl Requests {
    pub fn new(plan: &Plan) -> Result<Self, InputError> {
        let default = if plan.body.is_some() { "POST" } else { "GET" };
        let given = |name| plan.headers.iter().rfind(|header| header.is(name)).map(|it| &*it.value);
        let method = given(":method").or(plan.method.as_deref()).unwrap_or(default);
        let method = method.trim().to_ascii_uppercase();
        let method = Method::from_str(&method).ok().filter(|method| method != Method::CONNECT);
        let method = method.ok_or_else(|| invalid!("--method must be one such as GET or PUT"))?;
        let body = plan.body.clone().unwrap_or_default();
        if body.len() as u64 > Plan::MAX_BODY {
            return Err(invalid!("a body holds at most {} bytes", Plan::MAX_BODY));
        }

        let has_body =
            plan.body.is_some() || [Method::POST, Method::PUT, Method::PATCH].contains(&method);
        let defaults = [
            ("Host", plan.mix.server().authority()),
            ("User-Agent", "headstart".to_owned()),
            ("Content-Length", if has_body { body.len().to_string() } else { String::new() }),
            ("Connection", if plan.close { "close" } else { "" }.to_owned()),
        ];
        let defaults = defaults.iter().filter(|(name, _)| given(name).is_none());
        let fields: Vec<(&str, &str)> = defaults
            .map(|(name, value)| (*name, value.as_str()))
            .chain(plan.headers.iter().map(|header| (&*header.name, &*header.value)))
            .filter(|(name, value)| !name.starts_with(':') && !value.is_empty())
            .collect();
        let scheme = if plan.mix.server().is_tls() { "https" } else { "http" };
        let common_fields = match plan.http2 {
            Some(_) => http2_fields(&method, given(":scheme").unwrap_or(scheme), &fields)?,
            None => Vec::new(),
        };
        let lines: String =
            fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();

        let (mut heads, mut bounds) = (Vec::new(), vec![0]);
        for path in plan.mix.paths() {
            let _ = match plan.http2 {
                Some(_) => write!(heads, "{path}"),
                None => write!(heads, "{method} {path} HTTP/1.1\r\n{lines}\r\n"),
            };
            if heads.len() > MAX_HEADS {
                return Err(invalid!(
                    "the requests take more than {} MiB: give fewer URLs or shorter headers",
                    MAX_HEADS >> 20
                ));
            }
            bounds.push(heads.len() as u32);
        }
        let says_close =
            |header: &Header| header.is("connection") && header.value.eq_ignore_ascii_case("close");
        Ok(Self {
            heads: heads.into(),
            bounds,
            common_fields,
            latest: Default::default(),
            body,
            is_head: method == Method::HEAD,
            is_idempotent: method.is_idempotent(),
            is_last: plan.close || plan.headers.iter().any(says_close),
        })
    }

    /// A copy for one core, so that the cores do not contend for the heads' reference count.
    pub fn for_core(&self) -> Self {
        Self {
            heads: Bytes::copy_from_slice(&self.heads),
            bounds: self.bounds.clone(),
            common_fields: self.common_fields.clone(),
            latest: Default::default(),
            body: self.body.clone(),
            ..*self
        }
    }

    #[inline]
    fn span(&self, url: u32) -> Range<usize> {
        self.bounds[url as usize] as usize..self.bounds[url as usize + 1] as usize
    }

    /// A request's head in HTTP/1.1.
    #[inline]
    pub fn head(&self, url: u32) -> Bytes {
        self.heads.slice(self.span(url))
    }

    /// A request's fields in HTTP/2.
    #[inline]
    pub fn fields(&mut self, url: u32) -> &FieldList {
        if self.latest.0.replace(url) != Some(url) {
            let (path, list) = (&self.heads[self.span(url)], &mut self.latest.1);
            list.clear();
            list.push(b":path", path);
            for (name, value) in &self.common_fields {
                list.push(name.as_bytes(), value.as_bytes());
            }
        }
        &self.latest.1
    }
}

/// The fields that stand for an HTTP/1.1 head, but for its path (RFC 9113 §8.2.2 and §8.3.1).
fn http2_fields(
    method: &Method,
    scheme: &str,
    fields: &[(&str, &str)],
) -> Result<Vec<(String, String)>, InputError> {
    let mut all =
        vec![(":method".to_owned(), method.to_string()), (":scheme".into(), scheme.into())];
    let mut regular = Vec::new();
    for &(name, value) in fields {
        match (&*name.to_ascii_lowercase(), value) {
            ("host", _) => all.push((":authority".into(), value.into())),
            ("connection" | "keep-alive" | "proxy-connection", _) => {}
            (lower @ ("upgrade" | "te"), _) if (lower, value) != ("te", "trailers") => {
                return Err(invalid!("HTTP/2 forbids the header `{name}: {}`", shown(value)));
            }
            _ => regular.push((name.into(), value.into())),
        }
    }
    all.append(&mut regular);
    Ok(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn head(change: impl FnOnce(&mut Plan)) -> Bytes {
        let url: crate::Url = "http://[2001:db8::1]:81/a?b".parse().unwrap();
        let mut plan = Plan::new(url.into(), "[2001:db8::1]:81".parse().unwrap());
        change(&mut plan);
        Requests::new(&plan).unwrap().head(0)
    }

    #[test]
    fn the_default_request_is_a_plain_get() {
        let expected =
            "GET /a?b HTTP/1.1\r\nHost: [2001:db8::1]:81\r\nUser-Agent: headstart\r\n\r\n";
        assert_eq!(head(|_| {}), expected);
    }

    #[test]
    fn given_headers_replace_or_remove_the_defaults() {
        let head = head(|plan| {
            plan.headers = ["host: b.test", "User-Agent:"].map(|h| h.parse().unwrap()).into();
            (plan.body, plan.close) = (Some("abc".into()), true);
        });
        let fields = "Content-Length: 3\r\nConnection: close\r\nhost: b.test\r\n\r\n";
        assert_eq!(head, format!("POST /a?b HTTP/1.1\r\n{fields}"));
    }

    #[test]
    fn a_header_cannot_change_the_framing() {
        for text in ["X: a\r\nY: b", "X Y: a", ": a", "plain", ":path: /", "content-length: 1"] {
            assert!(text.parse::<Header>().is_err(), "{text:?}");
        }
    }
}
