//! Asking an origin for a response that the cache might keep, or whether one that it has still holds.

use std::ops::Range;
use std::sync::Arc;

use hyper::{Method, StatusCode};

use crate::cache_status::{CacheStatus, Forward};
use crate::catalog::Ticket;
use crate::client::Response;
use crate::context::Context;
use crate::fill::Fill;
use crate::head::Head;
use crate::layout::{MAX_SIZE, is_embedded};
use crate::range;
use crate::reader::Reader;
use crate::relay::{self, relay};
use crate::reply::Reply;
use crate::request::Outbound;
use crate::resource::{Found, Resource};
use crate::sync::blocking;

/// The statuses that `stale-if-error` is about (RFC 5861 §4).
const ERRORS: [u16; 4] = [500, 502, 503, 504];

pub(crate) enum Fetched {
    Stored(Found, CacheStatus),
    Relayed(Reply),
    /// The origin's answer suits only the cache's request, so the client's own must be sent.
    Unsuitable,
}

pub(crate) struct Fetch {
    pub context: Arc<Context>,
    pub request: Arc<Outbound>,
    /// What is stored, and cannot be used without asking.
    pub stored: Option<Found>,
    pub reason: Forward,
    /// The response will likely not be stored, so the client's conditions and ranges are sent.
    pub is_passing: bool,
}

/// The part of a body that a response brings.
struct Extent {
    /// It ends at `u64::MAX` if the size is unknown.
    range: Range<u64>,
    size: Option<u64>,
    has_ranges: bool,
}

impl Fetch {
    /// Also tells whether the origin answered.
    pub async fn run(mut self) -> (Result<Fetched, StatusCode>, Result<(), StatusCode>) {
        let slices = (self.request.wanted.as_ref())
            .filter(|_| self.request.method == Method::GET && !self.is_passing)
            .map(|wanted| range::slices_of(wanted(u64::MAX)));
        let ticket = self.context.catalog.ticket(&self.request.url);
        let response = match self.send(slices.as_ref()).await {
            Ok(response) => response,
            Err(status) => return (after_error(self.stored, &self.request, status), Err(status)),
        };
        let status = CacheStatus {
            origin_status: Some(response.status),
            ..CacheStatus::forwarded(self.reason)
        };
        let directives = &self.request.directives;
        let is_spared = |it: &mut Found| {
            ERRORS.contains(&response.status) && it.head.may_replace_error(directives)
        };
        if let Some(stored) = self.stored.take_if(is_spared) {
            let error = StatusCode::from_u16(response.status).unwrap_or(StatusCode::BAD_GATEWAY);
            return (Ok(in_place_of_error(stored, status)), Err(error));
        }
        let is_of_another =
            |it: &mut Found| response.status == 304 && !it.head.is_confirmed_by(&response.fields);
        if let Some(stored) = self.stored.take_if(is_of_another) {
            self.withdraw(stored).await;
            return Box::pin(self.run()).await;
        }
        let fetched = match self.stored.take_if(|_| response.status == 304) {
            Some(stored) => self.refresh(stored, response, ticket, status).await,
            None => self.store(response, slices, ticket, status).await,
        };
        (Ok(fetched), Ok(()))
    }

    async fn send(&self, slices: Option<&Range<u64>>) -> Result<Response, StatusCode> {
        let request = &self.request;
        let mut fields =
            if self.is_passing { request.fields.clone() } else { request.unconditional_fields() };
        slices.iter().for_each(|slices| fields.push("Range", range::value(slices)));
        let validators = self.stored.iter().flat_map(|stored| stored.head.validators());
        validators.for_each(|(condition, value)| fields.push(condition, value));
        self.context.client().send(request, (Method::GET, fields), None).await
    }

    /// RFC 9111 §4.3.3 and §4.3.4
    async fn refresh(
        &self,
        stored: Found,
        response: Response,
        ticket: Ticket,
        status: CacheStatus,
    ) -> Fetched {
        let Found { head: old, reader } = stored;
        let head = Arc::new(old.updated(response.fields, &self.request, response.delay));
        let is_kept = head.may_succeed(&old, &self.request);
        let (catalog, request) = (self.context.catalog.clone(), self.request.clone());
        blocking(move || {
            let resource = Resource::lock(&catalog, &request.url);
            if is_kept && ticket.is_valid() {
                resource.refresh(&reader, head.clone());
            } else {
                catalog.retire(&reader.object);
            }
            Fetched::Stored(Found { head, reader }, status)
        })
        .await
    }

    async fn withdraw(&self, stored: Found) {
        let (catalog, object) = (self.context.catalog.clone(), stored.reader.object.clone());
        drop(stored);
        blocking(move || catalog.withdraw(&object)).await;
    }

    async fn store(
        &mut self,
        response: Response,
        slices: Option<Range<u64>>,
        ticket: Ticket,
        status: CacheStatus,
    ) -> Fetched {
        let (context, request) = (self.context.clone(), self.request.clone());
        let head = self.head_of(&response);
        let is_storable =
            head.is_storable(&request) && head.is_useful() && !self.redirects_to_itself(&head);
        let extent = extent(&response, slices.as_ref());
        let is_seekable = extent.as_ref().is_some_and(|it| {
            it.has_ranges
                && head.has_strong_validator()
                && it.size.is_some_and(|size| !is_embedded(size))
        });
        let fits =
            |size| size <= if is_seekable { MAX_SIZE } else { context.catalog.max_whole_size() };
        let is_keepable = is_storable && extent.as_ref().and_then(|it| it.size).is_none_or(fits);
        let is_whole = |it: &Extent| it.range == (0..it.size.unwrap_or(u64::MAX));
        let is_lone_part = response.status == 206 && !head.has_strong_validator();
        // An error says nothing of the next response, nor of the one that is stored.
        if response.status < 500 && response.status != 416 {
            context
                .flights
                .set_passing(&request, !is_keepable || (is_lone_part && self.is_passing));
        }
        if let Some(stored) = self.stored.take()
            && response.status < 500
            && !matches!(response.status, 400 | 401 | 416 | 429 | 431)
        {
            self.withdraw(stored).await;
        }
        match extent.filter(|_| is_keepable && context.catalog.is_writable()) {
            Some(extent) if is_seekable || is_whole(&extent) => {
                let insert = move || {
                    let resource = Resource::lock(&context.catalog, &request.url);
                    let inserted = ticket
                        .is_valid()
                        .then(|| resource.insert(head.clone(), extent.size, is_seekable));
                    let Some(pin) = inserted.flatten() else { return Err(Box::new(response)) };
                    let (object, range) = (pin.object.clone(), extent.range);
                    let reader = Reader::following(object.clone(), &request);
                    let id = object.state().add_inflow(range.clone(), true);
                    let fill = Fill::new(context.catalog.clone(), object, id, range);
                    context.runtime.spawn(fill.run(response.body, 0));
                    Ok(Found { head, reader })
                };
                match blocking(insert).await {
                    Ok(found) => Fetched::Stored(found, CacheStatus { is_stored: true, ..status }),
                    Err(response) => self.hand_over(*response, slices, status),
                }
            }
            // Parts without a strong validator cannot be combined, but the whole can be kept.
            Some(extent) if extent.range.start == 0 => {
                drop(response);
                let Ok(response) = self.send(None).await else { return Fetched::Unsuitable };
                let status = CacheStatus { origin_status: Some(response.status), ..status };
                Box::pin(self.store(response, None, ticket, status)).await
            }
            Some(_) => {
                self.context.flights.set_passing(&self.request, true);
                self.hand_over(response, slices, status)
            }
            None => self.hand_over(response, slices, status),
        }
    }

    /// A part or a 304 is judged as the 200 that it stands for.
    fn head_of(&self, response: &Response) -> Arc<Head> {
        let (mut fields, mut status) = (response.fields.clone(), response.status);
        if matches!(status, 206 | 304) {
            fields.remove(&["content-range"]);
            status = 200;
        }
        Head::received(status, fields, &self.request, response.delay).into()
    }

    /// As from HTTP to HTTPS. The key has no scheme, so those who follow it would get it again.
    fn redirects_to_itself(&self, head: &Head) -> bool {
        let location = head.fields.get("location").filter(|_| (300..400).contains(&head.status));
        location
            .and_then(|it| relay::resolve(it, &self.request))
            .is_some_and(|url| *url == *self.request.url)
    }

    /// Gives the client a response that is not stored, if that answers what the client asked.
    fn hand_over(
        &self,
        response: Response,
        slices: Option<Range<u64>>,
        status: CacheStatus,
    ) -> Fetched {
        let fields = &self.request.fields;
        let is_as_asked = |slices: Range<u64>| {
            fields.get("range") == Some(range::value(&slices).as_bytes()) && !fields.has("if-range")
        };
        if matches!(response.status, 206 | 416) && !slices.is_none_or(is_as_asked) {
            return Fetched::Unsuitable;
        }
        Fetched::Relayed(relay(response, &self.request, status))
    }
}

/// `None` if it brings nothing that the cache can place.
fn extent(response: &Response, slices: Option<&Range<u64>>) -> Option<Extent> {
    match response.status {
        206 => {
            let (range, size) = range::received(&response.fields, slices?.start)?;
            Some(Extent { range, size: Some(size), has_ranges: true })
        }
        304 => None,
        status => {
            let size = if status == 204 { Some(0) } else { response.length() };
            let is_offered =
                response.fields.list("accept-ranges").any(|it| it.eq_ignore_ascii_case(b"bytes"));
            let has_ranges = status == 200 && is_offered && slices.is_none();
            Some(Extent { range: 0..size.unwrap_or(u64::MAX), size, has_ranges })
        }
    }
}

/// The answer when the origin gave none: what is stored, if that is allowed (RFC 9111 §4.2.4).
pub(crate) fn after_error(
    stored: Option<Found>,
    request: &Outbound,
    status: StatusCode,
) -> Result<Fetched, StatusCode> {
    match stored {
        Some(stored) if stored.head.may_replace_error(&request.directives) => {
            Ok(in_place_of_error(stored, CacheStatus::forwarded(Forward::Stale)))
        }
        // §5.2.2.2
        Some(stored) if stored.head.directives.forbids_stale() => Err(StatusCode::GATEWAY_TIMEOUT),
        _ => Err(status),
    }
}

fn in_place_of_error(stored: Found, status: CacheStatus) -> Fetched {
    let stale_for = stored.head.staleness().map(|time| time.as_secs());
    Fetched::Stored(stored, CacheStatus { stale_for, ..status })
}
