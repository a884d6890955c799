//! Requests and responses that pass the cache by.

use hyper::{Method, StatusCode};

use crate::cache_status::{CacheStatus, Forward};
use crate::client::{Response, ResponseBody, Upload};
use crate::context::Context;
use crate::key::{split_url, write_url};
use crate::pipe::{Cut, PipeWriter, pipe};
use crate::purge::Purge;
use crate::reply::{Relayed, Reply};
use crate::request::Outbound;
use crate::resource;
use crate::sync::blocking;

/// Sends a request as it is, and stores nothing.
pub(crate) async fn pass(
    context: &Context,
    request: &Outbound,
    upload: Option<Upload>,
    reason: Forward,
) -> Result<Reply, StatusCode> {
    let message = (request.method.clone(), request.fields.clone());
    let response = context.client().send(request, message, upload).await?;
    // RFC 9111 §4.4
    if !request.method.is_safe() && response.status < 400 {
        let named = ["location", "content-location"].map(|name| response.fields.get(name));
        let mut urls: Vec<_> = named.into_iter().filter_map(|it| resolve(it?, request)).collect();
        urls.push(request.url.to_vec());
        let catalog = context.catalog.clone();
        // Purging one URL reads no file, and so cannot fail.
        let purge = move |url: Vec<u8>| _ = resource::purge(&catalog, &Purge::exactly(&url));
        blocking(move || urls.into_iter().for_each(purge)).await;
    }
    Ok(relay(response, request, CacheStatus::forwarded(reason)))
}

/// The URL that a response's Location names, if it has the request's host.
pub(crate) fn resolve(location: &[u8], request: &Outbound) -> Option<Vec<u8>> {
    let (host, target) = split_url(&request.url);
    let location = location.split(|&byte| byte == b'#').next()?;
    let path = target.split(|&byte| byte == b'?').next()?;
    let first_segment = location.split(|byte| b"/?".contains(byte)).next()?;
    // RFC 3986 §5.2.2, without its dot segments.
    let target = match location {
        [b'/', b'/', ..] => [b"http:", location].concat(),
        [b'/', ..] => location.to_owned(),
        _ if first_segment.contains(&b':') => location.to_owned(),
        [b'?', ..] => [path, location].concat(),
        _ => [&path[..=memchr::memrchr(b'/', path)?], location].concat(),
    };
    let mut url = Vec::new();
    (write_url(host, &target, &mut url) && split_url(&url).0 == host).then_some(url)
}

/// Gives a response to the one client that asked.
pub(crate) fn relay(response: Response, request: &Outbound, cache_status: CacheStatus) -> Reply {
    let length = response.length().filter(|_| response.status != 204);
    let Response { status, mut fields, body, .. } = response;
    fields.remove(&["content-length"]);
    let has_body = request.method != Method::HEAD && !matches!(status, 204 | 304);
    let body = (has_body && length != Some(0)).then(|| {
        let (writer, reader) = pipe();
        tokio::spawn(copy(body, writer));
        reader
    });
    let cache_status = CacheStatus { origin_status: Some(status), ..cache_status };
    Reply::Relayed(Relayed { status, fields, length, body, cache_status })
}

async fn copy(mut body: ResponseBody, mut pipe: PipeWriter) -> Result<(), Cut> {
    while let Some(piece) = body.next().await.map_err(|_| Cut)? {
        pipe.send(Some(piece)).await?;
    }
    pipe.send(None).await
}
