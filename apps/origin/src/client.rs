//! Pooled connections to origins.

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::{Method, StatusCode};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::fields::{Fields, number};
use crate::key::{split_absolute, write_url};
use crate::layout::CHUNK;
use crate::request::Outbound;
use crate::resolver::Resolver;
use crate::statistics::Counts;
use crate::sync::lock;
use crate::{Config, Cut, Error, PipeReader};

/// The most exchanges with origins at once. Further ones wait.
pub(crate) const MAX_EXCHANGES: usize = 8192;
/// The most idle connections to each origin, and how long one is kept.
const MAX_IDLE: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(50);
const MAX_FIELDS: usize = 256;
/// A timer cannot be set for much longer.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A request's body, and its length if that is known.
pub(crate) type Upload = (PipeReader, Option<u64>);

pub(crate) struct Client {
    pub config: Config,
    pool: legacy::Client<HttpsConnector<HttpConnector<Resolver>>, RequestBody>,
    exchanges: Arc<Semaphore>,
    counts: Arc<Counts>,
}

/// What an origin answered, as clients may see it.
pub(crate) struct Response {
    pub status: u16,
    pub fields: Fields,
    /// From the request to this head.
    pub delay: Duration,
    pub body: ResponseBody,
}

impl Response {
    pub fn length(&self) -> Option<u64> {
        self.fields.list("content-length").next().and_then(number)
    }
}

impl Client {
    pub fn new(
        mut config: Config,
        exchanges: Arc<Semaphore>,
        counts: Arc<Counts>,
    ) -> Result<Self, Error> {
        config.timeout = config.timeout.min(MAX_TIMEOUT);
        let mut tcp = HttpConnector::new_with_resolver(Resolver::new().map_err(Error::Thread)?);
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // With several addresses, each gets its part of this.
        tcp.set_connect_timeout(Some(config.timeout));
        let tls = config.tls.clone().map_or_else(trusting_nobody, Ok)?;
        let pool = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE)
            .http1_max_buf_size(CHUNK)
            .http1_max_headers(MAX_FIELDS)
            .http1_title_case_headers(true)
            .build(HttpsConnector::from((tcp, tls)));
        Ok(Self { config, pool, exchanges, counts })
    }

    /// Sends `request` with this method and these fields. An error is the status to answer with.
    pub async fn send(
        &self,
        request: &Outbound,
        (method, mut fields): (Method, Fields),
        mut upload: Option<Upload>,
    ) -> Result<Response, StatusCode> {
        let permit = timeout(self.config.timeout, self.exchanges.clone().acquire_owned()).await;
        let permit = permit.ok().and_then(Result::ok).ok_or(StatusCode::SERVICE_UNAVAILABLE)?;
        if !self.config.preserve_host {
            fields.remove(&["host"]);
        }
        if matches!(upload, Some((_, None))) {
            fields.push("Transfer-Encoding", "chunked");
        }
        // RFC 9112 §9.3.1: the origin may have closed an idle connection as it was taken.
        let mut may_repeat = upload.is_none() && method.is_idempotent();
        let (origin, began) = (&request.origin, Instant::now());
        let response = loop {
            let progress = Arc::new(Mutex::new(Some(began)));
            let body = RequestBody { upload: upload.take(), progress: progress.clone() };
            let mut message = hyper::Request::new(body);
            (*message.method_mut(), *message.uri_mut()) = (method.clone(), request.uri.clone());
            *message.headers_mut() = fields.to_map().ok_or(StatusCode::BAD_REQUEST)?;
            match self.await_head(self.pool.request(message), &progress).await {
                Some(Ok(response)) => break response,
                Some(Err(error)) if was_closed(&error) && std::mem::take(&mut may_repeat) => {}
                // The client gave up its upload.
                Some(Err(_)) if lock(&progress).is_none() => return Err(StatusCode::BAD_REQUEST),
                Some(Err(error)) if began.elapsed() < self.config.timeout => {
                    let cause = causes(&error).last().unwrap_or(&error);
                    self.counts
                        .unreachable
                        .report(format_args!("no answer from {origin}: {cause}"));
                    return Err(StatusCode::BAD_GATEWAY);
                }
                _ => {
                    let limit = self.config.timeout;
                    self.counts
                        .timeouts
                        .report(format_args!("no answer from {origin} in {limit:?}"));
                    return Err(StatusCode::GATEWAY_TIMEOUT);
                }
            }
        };
        let (delay, (head, incoming)) = (began.elapsed(), response.into_parts());
        self.counts.add_latency(delay);
        let (status, mut fields) = (head.status.as_u16(), Fields::from_map(&head.headers));
        let is_coded =
            fields.list("transfer-encoding").any(|it| !it.eq_ignore_ascii_case(b"chunked"));
        if is_coded || !(200..600).contains(&status) {
            self.counts
                .unreachable
                .report(format_args!("{origin} sent a {status} that cannot be passed on"));
            return Err(StatusCode::BAD_GATEWAY);
        }
        adapt(&mut fields, head.version, request);
        let (timeout, counts) = (self.config.timeout, self.counts.clone());
        let body =
            ResponseBody { incoming, timeout, counts, origin: origin.to_string(), _permit: permit };
        Ok(Response { status, fields, delay, body })
    }

    /// `None` if the origin has been silent for too long since the `progress` of the request.
    async fn await_head<T>(&self, head: impl Future<Output = T>, progress: &Progress) -> Option<T> {
        let mut head = pin!(head);
        loop {
            let silence = lock(progress).map_or(Duration::ZERO, |last| last.elapsed());
            if let Ok(result) = timeout(self.config.timeout.checked_sub(silence)?, &mut head).await
            {
                return Some(result);
            }
        }
    }
}

fn trusting_nobody() -> Result<Arc<ClientConfig>, Error> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| Error::Setting(error.to_string()))?;
    Ok(builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth().into())
}

fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

fn was_closed(error: &legacy::Error) -> bool {
    let mut hyper = causes(error).filter_map(|cause| cause.downcast_ref::<hyper::Error>());
    !error.is_connect() && !hyper.any(hyper::Error::is_parse)
}

/// Makes an origin's fields fit for this server's clients (RFC 9110 §6.6.1 and §7.6).
fn adapt(fields: &mut Fields, version: hyper::Version, request: &Outbound) {
    // RFC 9112 §6.3
    if fields.has("transfer-encoding") {
        fields.remove(&["content-length"]);
    }
    // What the origin says of caching holds for this hop even if Connection names it.
    let is_private = fields
        .list("connection")
        .any(|name| crate::fields::is_among(name, &["cache-control", "set-cookie", "vary"]));
    fields.remove_hop_by_hop();
    if is_private {
        fields.append("Cache-Control", "private");
    }
    if fields.date("date").is_none() {
        fields.set("Date", httpdate::fmt_http_date(SystemTime::now()));
    }
    let is_old = version == hyper::Version::HTTP_10;
    fields.append("Via", if is_old { "1.0 headstart" } else { "1.1 headstart" });
    for name in ["Location", "Content-Location"] {
        let location = fields.get(name).filter(|location| !is_on_host_of(location, request));
        if let Some(path) = location.and_then(|it| request.origin.public_path(it)) {
            let path = path.to_owned();
            fields.set(name, path);
        }
    }
}

/// Whether `location` is absolute, and has the host that the client asked for.
fn is_on_host_of(location: &[u8], request: &Outbound) -> bool {
    let mut url = Vec::new();
    split_absolute(location).is_some_and(|(host, _)| write_url(host, b"/", &mut url))
        && request.url.starts_with(&url)
}

/// When the origin last took some of a request. `None` while it is the client that is slow.
type Progress = Mutex<Option<Instant>>;

struct RequestBody {
    upload: Option<Upload>,
    progress: Arc<Progress>,
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Cut;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Cut>>> {
        let Some((pipe, _)) = &mut self.upload else { return Poll::Ready(None) };
        let piece = pipe.poll(task.waker());
        *lock(&self.progress) = matches!(piece, Poll::Ready(Ok(_))).then(Instant::now);
        piece.map(|piece| piece.map(|data| data.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.upload.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let length = self.upload.as_ref().map_or(Some(0), |(_, length)| *length);
        length.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

pub(crate) struct ResponseBody {
    incoming: Incoming,
    timeout: Duration,
    counts: Arc<Counts>,
    origin: String,
    _permit: OwnedSemaphorePermit,
}

impl ResponseBody {
    /// The next bytes, or `None` at the end. An error is the status that it amounts to.
    pub async fn next(&mut self) -> Result<Option<Bytes>, StatusCode> {
        let Self { incoming, timeout: limit, counts, origin, .. } = self;
        loop {
            let frame = std::future::poll_fn(|task| Pin::new(&mut *incoming).poll_frame(task));
            match timeout(*limit, frame).await.map(|it| it.map(|it| it.map(Frame::into_data))) {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(Ok(data)))) if !data.is_empty() => {
                    counts.origin_bytes.add(data.len() as u64);
                    return Ok(Some(data));
                }
                Ok(Some(Ok(_))) => {}
                Ok(Some(Err(error))) => {
                    let cause = causes(&error).last().unwrap_or(&error);
                    counts
                        .cut_bodies
                        .report(format_args!("a body from {origin} ended early: {cause}"));
                    return Err(StatusCode::BAD_GATEWAY);
                }
                Err(_) => {
                    counts
                        .timeouts
                        .report(format_args!("a body from {origin} stopped for {limit:?}"));
                    return Err(StatusCode::GATEWAY_TIMEOUT);
                }
            }
        }
    }
}
