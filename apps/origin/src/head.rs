//! The head of a response, and the rules for storing and reusing it (RFC 9111 §3 and §4).

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::Duration;

use crate::directives::{Directives, MAX_SECONDS, delta_seconds};
use crate::fields::{Fields, is_among, now};
use crate::key;
use crate::request::{Outbound, is_rewritten};

/// These may be stored without a lifetime (RFC 9110 §15.1).
const HEURISTIC_STATUSES: [u16; 11] = [200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// The other statuses that the cache understands.
const KNOWN_STATUSES: [u16; 9] = [302, 303, 307, 403, 451, 500, 502, 503, 504];
/// These tell of one request, in ways that the key does not hold (see also RFC 6585).
const UNSTORED_STATUSES: [u16; 17] =
    [206, 304, 400, 401, 407, 408, 411, 412, 413, 416, 417, 421, 426, 428, 429, 431, 511];
/// §4.2.2: without a lifetime, a response is fresh for this part of the time since it changed.
const HEURISTIC_DIVISOR: u32 = 10;
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 3600);
/// The stored body depends on these, so a 304 does not change them (§3.2).
const KEPT_ON_UPDATE: [&str; 3] = ["content-encoding", "content-range", "etag"];
/// Eviction tells apart no more uses than this.
pub(crate) const MAX_USES: u8 = 3;

/// What a stored response may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reuse {
    Fresh,
    /// The request allows it.
    Stale,
    WhileRevalidating,
    /// It is stale.
    Revalidate,
    /// It is fresh, but the request asks for more.
    RevalidateOnRequest,
}

/// The status and fields of a stored response.
#[derive(Debug)]
pub struct Head {
    /// Never 206.
    pub status: u16,
    /// Without Age and Content-Length.
    pub fields: Fields,
    /// What the request said for the fields that Vary names.
    pub selector: Vec<u8>,
    /// The names in Vary, for [`write_selector`](crate::write_selector).
    pub vary: Vec<u8>,
    /// When its age was zero, as a time since 1970. Zero stands for any earlier time.
    pub(crate) born: Duration,
    pub(crate) directives: Directives,
    lifetime: Duration,
    is_current: AtomicBool,
    /// Uses from a core's memory that eviction has yet to hear of.
    uses: AtomicU8,
}

impl Head {
    /// For a response to `request`, which took `delay` to come (§4.2.3).
    pub(crate) fn received(
        status: u16,
        mut fields: Fields,
        request: &Outbound,
        delay: Duration,
    ) -> Self {
        let now = now();
        let age = fields.list("age").next().and_then(delta_seconds).unwrap_or_default();
        // Date is in whole seconds, so the clock is compared with it in those.
        let apparent =
            Duration::from_secs(now.as_secs()).saturating_sub(fields.date("date").unwrap_or(now));
        fields.remove(&["age", "content-length"]);
        let selector = key::selector(&key::vary(&fields), &request.fields);
        Self::new(status, fields, selector, now.saturating_sub(apparent.max(age + delay)))
    }

    pub(crate) fn new(status: u16, fields: Fields, selector: Vec<u8>, born: Duration) -> Self {
        let (directives, vary) = (Directives::of(&fields), key::vary(&fields));
        let date = fields.date("date").unwrap_or(born);
        // §5.3: an invalid date is in the past.
        let expires = || fields.date("expires").unwrap_or_default().saturating_sub(date);
        let heuristic = || {
            let unchanged = date.saturating_sub(fields.date("last-modified")?);
            Some((unchanged / HEURISTIC_DIVISOR).min(MAX_HEURISTIC))
        };
        // §4.2.1
        let lifetime = (directives.s_maxage.or(directives.max_age))
            .or_else(|| fields.has("expires").then(expires))
            .or_else(heuristic)
            .filter(|_| !directives.no_cache)
            .unwrap_or_default();
        let (is_current, uses) = Default::default();
        Self { status, fields, selector, vary, born, directives, lifetime, is_current, uses }
    }

    /// This head after a 304 with the fields `newer` (§3.2).
    pub(crate) fn updated(&self, mut newer: Fields, request: &Outbound, delay: Duration) -> Self {
        newer.retain(|name| !is_among(name, &KEPT_ON_UPDATE));
        let mut fields = self.fields.clone();
        fields.retain(|name| !newer.iter().any(|(new, _)| new.eq_ignore_ascii_case(name)));
        fields.0.extend(newer.0);
        // An origin may leave out Vary where it would not have compressed a 304.
        if !self.vary.is_empty() && key::vary(&fields) != self.vary {
            fields.append("Vary", String::from_utf8_lossy(&self.vary).trim_end_matches(','));
        }
        Self::received(self.status, fields, request, delay)
    }

    /// Whether it may take the place of the head that it was [updated](Head::updated) from.
    pub(crate) fn may_succeed(&self, old: &Self, request: &Outbound) -> bool {
        self.is_storable(request) && self.selector == old.selector
    }

    /// Whether a shared cache may store it, as the response to `request` (§3).
    pub(crate) fn is_storable(&self, request: &Outbound) -> bool {
        let Self { status, fields, directives, .. } = self;
        let is_heuristic = HEURISTIC_STATUSES.contains(status);
        let is_explicit = directives.public
            || directives.s_maxage.or(directives.max_age).is_some()
            || fields.has("expires");
        let is_private = directives.private
            || directives.no_store
            || request.directives.no_store
            || fields.has("set-cookie")
            || !self.may_answer(request);
        let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b",-_.".contains(byte);
        !is_private
            && (is_heuristic || is_explicit)
            && (is_heuristic || KNOWN_STATUSES.contains(status) || !directives.must_understand)
            && !UNSTORED_STATUSES.contains(status)
            && self.vary.iter().all(is_name)
    }

    /// Whether storing it can ever spare the origin a body.
    pub(crate) fn is_useful(&self) -> bool {
        let Directives { stale_while_revalidate, stale_if_error, .. } = self.directives;
        !self.lifetime.is_zero()
            || self.validators().next().is_some()
            || stale_while_revalidate.or(stale_if_error).is_some()
    }

    /// §3.5. A request with credentials is not given what an anonymous one got either.
    pub(crate) fn may_answer(&self, request: &Outbound) -> bool {
        !request.is_authorized || self.directives.allows_authorization()
    }

    /// §4.2 and §5.2.1
    pub(crate) fn reuse(&self, request: &Directives) -> Reuse {
        let age = self.age();
        let is_acceptable = !request.no_cache
            && request
                .max_age
                .is_none_or(|most| !most.is_zero() && age.as_secs() <= most.as_secs())
            && request.min_fresh.is_none_or(|least| age + least <= self.lifetime);
        match self.staleness() {
            None if is_acceptable => Reuse::Fresh,
            None => Reuse::RevalidateOnRequest,
            Some(_) if !is_acceptable => Reuse::Revalidate,
            Some(_) if self.may_be_stale(self.directives.stale_while_revalidate) => {
                Reuse::WhileRevalidating
            }
            Some(_) if self.may_be_stale(self.granted(request.max_stale)) => Reuse::Stale,
            Some(_) => Reuse::Revalidate,
        }
    }

    /// Whether it may stand in for an error (RFC 5861 §4).
    pub(crate) fn may_replace_error(&self, request: &Directives) -> bool {
        self.may_be_stale(self.directives.stale_if_error.max(self.granted(request.stale_if_error)))
    }

    /// A response that is never fresh may be some user's own page, which only has a validator. So
    /// no client's word is enough to get it.
    fn granted(&self, allowance: Option<Duration>) -> Option<Duration> {
        allowance.filter(|_| !self.is_never_fresh())
    }

    fn may_be_stale(&self, allowance: Option<Duration>) -> bool {
        !self.directives.forbids_stale()
            && allowance.is_some_and(|most| self.staleness().unwrap_or_default() < most)
    }

    /// For how long it has been stale.
    pub(crate) fn staleness(&self) -> Option<Duration> {
        self.age().checked_sub(self.lifetime)
    }

    /// Whether every use needs a validation of its own.
    pub(crate) fn is_never_fresh(&self) -> bool {
        self.lifetime.is_zero()
    }

    /// The time since the origin made or confirmed it.
    pub fn age(&self) -> Duration {
        match self.born {
            Duration::ZERO => Duration::from_secs(MAX_SECONDS),
            born => now().saturating_sub(born),
        }
    }

    /// For how much longer it is fresh.
    pub fn freshness(&self) -> Duration {
        self.lifetime.saturating_sub(self.age())
    }

    /// The fields that ask an origin whether it still holds (§4.3.1).
    pub(crate) fn validators(&self) -> impl Iterator<Item = (&'static str, &[u8])> {
        [("If-None-Match", "etag"), ("If-Modified-Since", "last-modified")]
            .into_iter()
            .filter(|_| self.status == 200)
            .filter_map(|(condition, name)| Some((condition, self.fields.get(name)?)))
    }

    /// Whether a 304 with these fields is about this response (§4.3.4).
    pub(crate) fn is_confirmed_by(&self, fields: &Fields) -> bool {
        match (self.fields.get("etag"), fields.get("etag")) {
            _ if self.validators().next().is_none() => false,
            (Some(ours), Some(theirs)) => {
                ours == theirs || theirs.strip_prefix(b"W/") == Some(ours)
            }
            _ => fields.get("last-modified").is_none_or(|theirs| {
                self.fields.get("last-modified").is_none_or(|ours| ours == theirs)
            }),
        }
    }

    /// Whether Last-Modified changes with every change of the body (RFC 9110 §8.8.2.2).
    pub fn has_strong_date(&self) -> bool {
        let dates = self.fields.date("last-modified").zip(self.fields.date("date"));
        dates.is_some_and(|(modified, sent)| modified < sent)
    }

    /// Whether parts that come with the same validators may be combined (§3.4).
    pub(crate) fn has_strong_validator(&self) -> bool {
        self.fields
            .get("etag")
            .map_or_else(|| self.has_strong_date(), |tag| !tag.starts_with(b"W/"))
    }

    /// Whether a response with these fields has the same bytes, given a strong validator.
    pub(crate) fn has_same_body(&self, other: &Fields) -> bool {
        let agrees = |name| self.fields.get(name) == other.get(name);
        agrees("etag")
            && agrees("content-encoding")
            && (other.has("etag") || agrees("last-modified"))
    }

    /// Whether a request's own fields show if it may have this response.
    pub fn is_selected_by_client(&self) -> bool {
        !self.vary.split(|&byte| byte == b',').any(is_rewritten)
    }

    /// False once it has been replaced, purged or evicted, and for one that was never stored.
    #[inline]
    pub fn is_current(&self) -> bool {
        self.is_current.load(Acquire)
    }

    pub(crate) fn set_current(&self, is_current: bool) {
        self.is_current.store(is_current, Release);
    }

    /// Counts a use from a core's memory. The count soon saturates, and then nothing is written.
    #[inline]
    pub fn note_use(&self) {
        let uses = self.uses.load(Relaxed);
        if uses < MAX_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    pub(crate) fn take_uses(&self) -> u8 {
        self.uses.swap(0, Relaxed)
    }
}
