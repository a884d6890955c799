//! Reading a body that is incomplete, and fetching the slices that it lacks.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use hyper::{Method, StatusCode};

use crate::client::Response;
use crate::context::Context;
use crate::fill::Fill;
use crate::layout::CHUNK;
use crate::object::{Available, Object, State};
use crate::pipe::{Cut, PipeWriter};
use crate::range;
use crate::reader::Reader;
use crate::request::Outbound;
use crate::resource::Resource;
use crate::sync::blocking;

/// Where the first bytes of `wanted` are. It never blocks.
pub(crate) fn poll(
    context: &Arc<Context>,
    reader: &mut Reader,
    wanted: Range<u64>,
    waker: &Waker,
) -> Available {
    let object = reader.object.clone();
    let Some(mut state) = object.try_state() else {
        waker.wake_by_ref();
        return Available::Pending;
    };
    let follower = reader.follow(&mut state, wanted.clone());
    let available = state.locate(follower, wanted.start);
    let is_pending = matches!(available, Available::Pending);
    if is_pending {
        state.wait(follower, waker);
    }
    if is_pending || !state.has_failed {
        fetch_gap(context, reader, &mut state, wanted);
    }
    available
}

/// Has what follows fetched in time. Returns where the part of `wanted` that is on the disk ends,
/// looking no further than `horizon`. It never blocks.
pub(crate) fn advance(
    context: &Arc<Context>,
    reader: &mut Reader,
    wanted: Range<u64>,
    horizon: u64,
) -> u64 {
    let object = reader.object.clone();
    let Some(mut state) = object.try_state() else { return wanted.start };
    reader.follow(&mut state, wanted.clone());
    if !state.has_failed {
        fetch_gap(context, reader, &mut state, wanted.clone());
    }
    state.first_missing(wanted.start..horizon)
}

fn fetch_gap(context: &Arc<Context>, reader: &Reader, state: &mut State, wanted: Range<u64>) {
    let follower = reader.follower.as_ref().filter(|follower| follower.failure().is_none());
    let Some(follower) = follower.filter(|_| reader.object.is_seekable && !state.is_lost) else {
        return;
    };
    let Some(gap) = state.gap(wanted, context.catalog.lookahead()) else { return };
    let id = state.add_inflow(gap.clone(), false);
    let mut fill = Fill::new(context.catalog.clone(), reader.object.clone(), id, gap.clone());
    let (context, object, request) =
        (context.clone(), reader.object.clone(), follower.request.clone());
    context.runtime.clone().spawn(async move {
        match request_slices(&context, object, request, &gap).await {
            Ok((response, brought)) => {
                fill.confirm(brought.end);
                fill.run(response.body, gap.start - brought.start).await;
            }
            Err(status) => fill.end(Err(status)).await,
        }
    });
}

/// The response, and the bytes that it brings. Another version of the body ends the object.
async fn request_slices(
    context: &Context,
    object: Arc<Object>,
    request: Option<Arc<Outbound>>,
    slices: &Range<u64>,
) -> Result<(Response, Range<u64>), StatusCode> {
    let (client, catalog) = (context.client(), context.catalog.clone());
    let (head, size) = object.update(|state| (state.head.clone(), state.size));
    let own = || Outbound::own(object.url.clone(), &head.selector, &client.config, &context.name);
    let request = request.map_or_else(|| own().map(Arc::new), Ok)?;
    let mut fields = request.unconditional_fields();
    fields.push("Range", range::value(slices));
    let response = client.send(&request, (Method::GET, fields), None).await?;
    let brought = match response.status {
        206 => range::received(&response.fields, slices.start),
        200 => response.length().or(size).map(|size| (0..size, size)),
        429 | 500.. => return Err(StatusCode::BAD_GATEWAY),
        _ => None,
    };
    // RFC 9111 §3.4
    let is_same =
        |(_, total): &(_, u64)| Some(*total) == size && head.has_same_body(&response.fields);
    let Some((brought, _)) = brought.filter(is_same) else {
        blocking(move || catalog.lose(&object)).await;
        return Err(StatusCode::BAD_GATEWAY);
    };
    let newer = head.updated(response.fields.clone(), &request, response.delay);
    let update = move || {
        let resource = Resource::lock(&catalog, &object.url);
        match newer.may_succeed(&head, &request) {
            true => resource.refresh(&Reader::new(object.clone()), newer.into()),
            // The bytes are those of a public response, but may no longer be kept.
            false => catalog.retire(&object),
        }
    };
    blocking(update).await;
    Ok((response, brought))
}

/// Waits until the bytes at the start of `wanted` are there, or never will be.
pub(crate) async fn wait(
    context: &Arc<Context>,
    reader: &mut Reader,
    wanted: Range<u64>,
) -> Available {
    std::future::poll_fn(|task| match poll(context, reader, wanted.clone(), task.waker()) {
        Available::Pending => Poll::Pending,
        available => Poll::Ready(available),
    })
    .await
}

/// Sends a body whose length is not yet known through a pipe.
pub(crate) async fn pump(
    context: Arc<Context>,
    mut reader: Reader,
    mut pipe: PipeWriter,
) -> Result<(), Cut> {
    let mut offset = 0;
    loop {
        let bytes = match wait(&context, &mut reader, offset..u64::MAX).await {
            Available::Memory(bytes) => bytes,
            Available::OnDisk => read(&context, &reader.object, offset).await?,
            Available::End => return pipe.send(None).await,
            Available::Pending | Available::Lost => return Err(Cut),
        };
        offset += bytes.len() as u64;
        pipe.send(Some(bytes)).await?;
    }
}

/// From `offset` to the end of its chunk.
async fn read(context: &Context, object: &Arc<Object>, offset: u64) -> Result<Bytes, Cut> {
    let (catalog, object, number) =
        (context.catalog.clone(), object.clone(), offset / CHUNK as u64);
    let start = number * CHUNK as u64;
    let len = (object.state().size.unwrap_or(u64::MAX) - start).min(CHUNK as u64);
    blocking(move || {
        let mut chunk = vec![0; len as usize];
        let is_intact = catalog.read(&object, number, &mut chunk).unwrap_or(false);
        is_intact.then(|| Bytes::from(chunk).slice((offset - start) as usize..)).ok_or(Cut)
    })
    .await
}
