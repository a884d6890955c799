//! Cache-Control (RFC 9111 §5.2, RFC 5861).

use std::time::Duration;

use crate::fields::{Fields, is_among, number, values};

/// §1.2.2
pub(crate) const MAX_SECONDS: u64 = 1 << 31;

/// The directives of a request or a response. Unknown ones are ignored (§5.2.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Directives {
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    /// With or without field names, as `private` is too.
    pub no_cache: bool,
    pub no_store: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
}

impl Directives {
    pub fn of(fields: &Fields) -> Self {
        let mut this = Self::default();
        fields.list("cache-control").for_each(|member| this.add(member));
        // A quote that is never closed must not hide a `private` behind it.
        this.no_store |= values(&fields.0, b"cache-control")
            .any(|line| memchr::memchr_iter(b'"', line).count() % 2 == 1);
        this
    }

    fn add(&mut self, member: &[u8]) {
        let mut parts = member.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
        let (name, argument) = (parts.next().unwrap_or_default(), parts.next());
        let unquoted = argument.map(|text| match text {
            [b'"', inner @ .., b'"'] => inner,
            _ => text,
        });
        // §4.2.1: an invalid time is none, and of two the first counts.
        let time = unquoted.and_then(delta_seconds).unwrap_or_default();
        let set = |slot: &mut Option<Duration>| _ = slot.get_or_insert(time);
        match &name.to_ascii_lowercase()[..] {
            b"max-age" => set(&mut self.max_age),
            b"s-maxage" => set(&mut self.s_maxage),
            b"max-stale" if argument.is_none() => self.max_stale = Some(Duration::MAX),
            b"max-stale" => set(&mut self.max_stale),
            b"min-fresh" => set(&mut self.min_fresh),
            b"stale-while-revalidate" => set(&mut self.stale_while_revalidate),
            b"stale-if-error" => set(&mut self.stale_if_error),
            b"no-cache" => self.no_cache = true,
            b"no-store" => self.no_store = true,
            b"private" => self.private = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
        // Such as `max-age=60; private`, whose meaning is plain though its syntax is wrong.
        let outside_quotes = member.split(|&byte| byte == b'"').step_by(2);
        let mut words = outside_quotes.flat_map(|text| text.split(|byte| b"; \t".contains(byte)));
        self.no_store |= words.any(|word| is_among(word, &["private", "no-store"]));
    }

    /// §3.5
    pub fn allows_authorization(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// §4.2.4
    pub fn forbids_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some()
    }
}

pub(crate) fn delta_seconds(digits: &[u8]) -> Option<Duration> {
    number(digits).map(|seconds| Duration::from_secs(seconds.min(MAX_SECONDS)))
}
