//! A client's request, and what an origin is told of it.

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use hyper::{Method, StatusCode, Uri};

use crate::directives::Directives;
use crate::fields::{Fields, is_among, number};
use crate::key::split_url;
use crate::origin::route;
use crate::{Config, Origin, PipeReader};

/// A client must not be able to say these, as responses are stored whatever they say.
const FORWARDING: [&str; 10] = [
    "forwarded",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-proto",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-original-url",
    "x-real-ip",
    "x-rewrite-url",
];
/// These make a response fit only the client that sent them.
const CONDITIONS: [&str; 4] = ["if-modified-since", "if-none-match", "if-range", "range"];

/// The bytes that a request with a Range needs first, given the size of the body.
pub type Wanted = Box<dyn Fn(u64) -> Range<u64> + Send + Sync>;

/// A request whose syntax has been checked.
pub struct Request {
    /// Such as `GET`.
    pub method: Vec<u8>,
    /// From [`write_url`](crate::write_url).
    pub url: Vec<u8>,
    /// The field lines, as they came.
    pub fields: Vec<u8>,
    /// The version of HTTP, as Via has it.
    pub protocol: &'static str,
    /// The client's address.
    pub peer: IpAddr,
    /// The port that it came to.
    pub port: u16,
    /// `None` without a Range.
    pub wanted: Option<Wanted>,
    /// The body, and its length if that is known.
    pub body: Option<(PipeReader, Option<u64>)>,
}

/// A request as it goes to its origin.
pub(crate) struct Outbound {
    pub method: Method,
    pub url: Arc<[u8]>,
    pub origin: Origin,
    pub uri: Uri,
    /// With the client's Host.
    pub fields: Fields,
    pub directives: Directives,
    pub is_authorized: bool,
    pub wanted: Option<Wanted>,
}

impl Outbound {
    /// `name` is this server's in Via. An error is the status to answer with.
    pub fn new(request: Request, config: &Config, name: &str) -> Result<Self, StatusCode> {
        let method = Method::from_bytes(&request.method).map_err(|_| StatusCode::BAD_REQUEST)?;
        let mut fields = Fields(request.fields);
        let has_codings = fields.list("transfer-encoding").count() > 1;
        if method == Method::CONNECT || has_codings {
            return Err(StatusCode::NOT_IMPLEMENTED);
        }
        // RFC 9110 §7.6.3
        let is_ours = |hop: &[u8]| hop.split(|&byte| byte == b' ').nth(1) == Some(name.as_bytes());
        if fields.list("via").any(is_ours) {
            return Err(StatusCode::LOOP_DETECTED);
        }
        let mut directives = Directives::of(&fields);
        // RFC 9111 §5.4
        directives.no_cache |= !fields.has("cache-control")
            && fields.list("pragma").any(|it| it.eq_ignore_ascii_case(b"no-cache"));
        fields.remove_hop_by_hop();
        fields.remove(&["expect"]);
        // Some servers read an underscore as a hyphen.
        let hyphen = |&byte: &u8| if byte == b'_' { b'-' } else { byte };
        fields.retain(|name| !is_among(&name.iter().map(hyphen).collect::<Vec<_>>(), &FORWARDING));
        count_hop(&method, &mut fields)?;
        fields.append("Via", &format!("{} {name}", request.protocol));
        fields.append("X-Forwarded-For", &request.peer.to_string());
        let is_secure = config.tls_ports.contains(&request.port);
        fields.push("X-Forwarded-Proto", if is_secure { "https" } else { "http" });
        let this = Self::to(request.url.into(), fields, config)?;
        Ok(Self { method, directives, wanted: request.wanted, ..this })
    }

    /// A GET on the cache's own behalf, for the response that `selector` chooses.
    pub fn own(
        url: Arc<[u8]>,
        selector: &[u8],
        config: &Config,
        name: &str,
    ) -> Result<Self, StatusCode> {
        let mut fields = Fields(selector.to_owned());
        fields.append("Via", &format!("1.1 {name}"));
        Self::to(url, fields, config)
    }

    fn to(url: Arc<[u8]>, mut fields: Fields, config: &Config) -> Result<Self, StatusCode> {
        let (host, target) = split_url(&url);
        let origin = route(&config.origins, host).ok_or(StatusCode::MISDIRECTED_REQUEST)?.clone();
        let uri = origin.uri(target).ok_or(StatusCode::BAD_REQUEST)?;
        fields.remove(&["host", "x-forwarded-host"]);
        if !host.is_empty() {
            fields.push("Host", host);
            fields.push("X-Forwarded-Host", host);
        }
        let (is_authorized, directives) = (fields.has("authorization"), Directives::default());
        let method = Method::GET;
        Ok(Self { method, url, origin, uri, fields, directives, is_authorized, wanted: None })
    }

    /// The fields for a response that any client could use.
    pub fn unconditional_fields(&self) -> Fields {
        let mut fields = self.fields.clone();
        fields.remove(&CONDITIONS);
        fields
    }

    /// The bytes of a body of `size` that the client is sent first.
    pub fn wanted(&self, size: u64) -> Range<u64> {
        match &self.wanted {
            _ if self.method == Method::HEAD => 0..0,
            Some(wanted) => wanted(size),
            None => 0..size,
        }
    }
}

/// Whether an origin is told something else for this field than the client said.
pub(crate) fn is_rewritten(name: &[u8]) -> bool {
    is_among(name, &FORWARDING) || is_among(name, &["via", "x-forwarded-for"])
}

/// RFC 9110 §7.6.2
fn count_hop(method: &Method, fields: &mut Fields) -> Result<(), StatusCode> {
    let left = fields.get("max-forwards").and_then(number);
    match (left, method.as_str()) {
        (Some(0), "OPTIONS") => return Err(StatusCode::NO_CONTENT),
        (Some(0), "TRACE") => return Err(StatusCode::NOT_IMPLEMENTED),
        (Some(left), "OPTIONS" | "TRACE") => fields.set("Max-Forwards", (left - 1).to_string()),
        _ => {}
    }
    Ok(())
}
