//! Answering one request: from the cache, by waiting for another's fetch, or by a fetch of its own.

use std::sync::Arc;

use hyper::{Method, StatusCode};

use crate::cache_status::{CacheStatus, Forward};
use crate::client::Upload;
use crate::context::Context;
use crate::disk::Name;
use crate::fetch::{Fetch, Fetched, after_error};
use crate::flights::{Flight, Waiter};
use crate::follow;
use crate::head::Reuse;
use crate::object::Available;
use crate::pipe::pipe;
use crate::reader::Reader;
use crate::relay::pass;
use crate::reply::{Relayed, Reply, Stored};
use crate::request::Outbound;
use crate::resource::{Found, Lookup, Resource};
use crate::sync::blocking;

/// A request may wait for a first fetch, then for one of its own variant, and then find that the
/// origin has a new version. After this many lookups it passes the cache by.
const MAX_LOOKUPS: usize = 5;

enum Plan {
    Use(Found, CacheStatus),
    Wait(Name, Waiter, Forward, Option<Found>),
    Fetch(Fetch, Option<Flight>),
    Pass(Forward),
    /// RFC 9111 §5.2.1.7
    NotCached,
}

pub(crate) async fn answer(
    context: Arc<Context>,
    request: Arc<Outbound>,
    upload: Option<Upload>,
) -> Result<Reply, StatusCode> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return pass(&context, &request, upload, Forward::Method).await;
    }
    // A body is no part of the key, and these conditions are the origin's to judge (§4.3.2).
    if upload.is_some()
        || request.fields.has("if-match")
        || request.fields.has("if-unmodified-since")
    {
        return pass(&context, &request, upload, Forward::Bypass).await;
    }
    let mut waited: Option<(Name, Forward)> = None;
    for _ in 0..MAX_LOOKUPS {
        let (shared, asked) = (context.clone(), request.clone());
        let fetched = match blocking(move || plan(&shared, &asked, waited.map(|it| it.0))).await {
            Plan::Use(found, status) => {
                let (forward, is_collapsed) = (waited.map(|it| it.1), waited.is_some());
                Fetched::Stored(found, CacheStatus { forward, is_collapsed, ..status })
            }
            Plan::Wait(name, waiter, reason, stored) => match waiter.ending().await {
                Some(Err(status)) => match after_error(stored, &request, status) {
                    // Only this request's own fetch can bring it the origin's page for the error.
                    Err(StatusCode::INTERNAL_SERVER_ERROR) => Fetched::Unsuitable,
                    fetched => fetched?,
                },
                ending => {
                    waited = ending.map(|_| (name, reason));
                    continue;
                }
            },
            // Others wait for it, so it goes on if this client leaves.
            Plan::Fetch(fetch, Some(flight)) => {
                let task = tokio::spawn(lead(fetch, flight));
                task.await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)??
            }
            Plan::Fetch(fetch, None) => fetch.run().await.0?,
            Plan::Pass(reason) => return pass(&context, &request, None, reason).await,
            Plan::NotCached => return Err(StatusCode::GATEWAY_TIMEOUT),
        };
        match fetched {
            Fetched::Stored(found, status) => {
                if let Some(reply) = serve(&context, &request, found, status).await? {
                    return Ok(reply);
                }
            }
            Fetched::Relayed(reply) => return Ok(reply),
            Fetched::Unsuitable => break,
        }
    }
    pass(&context, &request, None, Forward::UriMiss).await
}

async fn lead(fetch: Fetch, flight: Flight) -> Result<Fetched, StatusCode> {
    let (fetched, ending) = fetch.run().await;
    flight.end(ending);
    fetched
}

/// The lookup and the choice of a flight are made under one lock, so a response is either found or
/// still has its flight. No request waits twice for the same response.
fn plan(context: &Arc<Context>, request: &Arc<Outbound>, waited_for: Option<Name>) -> Plan {
    let resource = Resource::lock(&context.catalog, &request.url);
    let Lookup { name, has_variants, found } = resource.find(request);
    let found = found.filter(|found| found.head.may_answer(request));
    let directives = &request.directives;
    let fetch = |stored, reason, is_passing| Fetch {
        context: context.clone(),
        request: request.clone(),
        stored,
        reason,
        is_passing,
    };
    let (stored, reason) = match found {
        None if has_variants => (None, Forward::VaryMiss),
        None => (None, Forward::UriMiss),
        Some(found) => {
            let object = &found.reader.object;
            let size = object.state().size;
            resource.touch(object, size.map_or(0..0, |size| request.wanted(size)));
            match found.head.reuse(directives) {
                Reuse::Revalidate => (Some(found), Forward::Stale),
                Reuse::RevalidateOnRequest => (Some(found), Forward::Request),
                reuse => {
                    if reuse == Reuse::WhileRevalidating
                        && !directives.no_store
                        && let Ok(flight) = context.flights.join(name)
                    {
                        let reader = Reader::following(object.clone(), request);
                        found
                            .reader
                            .whole()
                            .iter()
                            .for_each(|&body| reader.set_whole(body.clone()));
                        let stored = Found { head: found.head.clone(), reader };
                        context
                            .runtime
                            .spawn(lead(fetch(Some(stored), Forward::Stale, false), flight));
                    }
                    let stale_for = found.head.staleness().filter(|_| reuse != Reuse::Fresh);
                    let stale_for = stale_for.map(|time| time.as_secs());
                    return Plan::Use(found, CacheStatus { stale_for, ..CacheStatus::HIT });
                }
            }
        }
    };
    if directives.only_if_cached {
        return Plan::NotCached;
    }
    if directives.no_store || (request.method == Method::HEAD && stored.is_none()) {
        return Plan::Pass(reason);
    }
    let is_passing = stored.is_none() && context.flights.is_passing(request);
    let could_not_share = is_passing
        || request.is_authorized
        || directives.no_cache
        || directives.max_age.is_some_and(|most| most.is_zero())
        || stored.as_ref().is_some_and(|stored| stored.head.is_never_fresh());
    if could_not_share || waited_for == Some(name) {
        return Plan::Fetch(fetch(stored, reason, is_passing), None);
    }
    match context.flights.join(name) {
        Ok(flight) => Plan::Fetch(fetch(stored, reason, false), Some(flight)),
        Err(waiter) => Plan::Wait(name, waiter, reason, stored),
    }
}

/// `None` if the response turns out to be of an old version.
async fn serve(
    context: &Arc<Context>,
    request: &Outbound,
    Found { mut head, mut reader }: Found,
    mut cache_status: CacheStatus,
) -> Result<Option<Reply>, StatusCode> {
    let object = reader.object.clone();
    let Some(size) = object.state().size else {
        let mut fields = head.fields.clone();
        fields.push("Age", head.age().as_secs().to_string());
        let body = (request.method != Method::HEAD).then(|| {
            let (writer, body) = pipe();
            tokio::spawn(follow::pump(context.clone(), reader, writer));
            body
        });
        let status = head.status;
        return Ok(Some(Reply::Relayed(Relayed {
            status,
            fields,
            length: None,
            body,
            cache_status,
        })));
    };
    // Until its head is sent, a response whose slices cannot be had can still get a clean answer.
    let wanted = request.wanted(size);
    let gap = object.is_seekable.then(|| {
        let state = object.state();
        let offset = state.first_missing(wanted.clone());
        let is_coming = state.inflow_for(offset).is_some_and(|inflow| inflow.is_confirmed);
        (offset < wanted.end && !is_coming).then_some(offset..wanted.end)
    });
    if let Some(gap) = gap.flatten() {
        if request.directives.only_if_cached {
            return Err(StatusCode::GATEWAY_TIMEOUT);
        }
        if matches!(follow::wait(context, &mut reader, gap).await, Available::Lost) {
            let failure = reader.follower.as_ref().and_then(|follower| follower.failure());
            return failure.filter(|_| !object.state().is_lost).map_or(Ok(None), Err);
        }
        let mut state = object.state();
        reader.follow(&mut state, wanted);
        if !state.is_retired {
            head = state.head.clone();
        }
        cache_status.forward.get_or_insert(Forward::Partial);
    }
    Ok(Some(Reply::Stored(Stored { head, reader, size, cache_status })))
}
