//! The fields of an origin's response, together with the configured ones.

use headstart_origin::Fields;

use crate::header::Selection;
use crate::{Config, Header, path};

pub(crate) struct ForwardedFields<'a> {
    fields: &'a Fields,
    /// Each replaces the origin's of the same name.
    configured: Vec<Header>,
}

impl<'a> ForwardedFields<'a> {
    /// Unless it `is_shared_success`, no configured header may let a cache keep the response.
    pub fn new(
        fields: &'a Fields,
        config: &Config,
        target: &[u8],
        is_shared_success: bool,
    ) -> Self {
        let mut decoded = Vec::new();
        if config.headers.is_empty() || path::decode_into(target, &mut decoded).is_err() {
            decoded.clear();
        }
        let headers = Selection::new(&config.headers, &decoded).iter();
        let configured = headers.filter(|header| is_shared_success || header.suits_any_status);
        Self { fields, configured: configured.cloned().collect() }
    }

    /// Passes on each name and value, except Cache-Status.
    pub fn for_each(&self, mut each: impl FnMut(&[u8], &[u8])) {
        let is_replaced = |name: &[u8]| {
            let is_same = |header: &&Header| name.eq_ignore_ascii_case(header.name.as_bytes());
            // These add to what the origin says, as that may be what keeps a response private.
            let adds = |header: &Header| header.suits_any_status && is_cumulative(name);
            self.configured.iter().find(is_same).is_some_and(|header| !adds(header))
        };
        let kept = self.fields.iter().filter(|(name, _)| !is_status(name) && !is_replaced(name));
        kept.for_each(|(name, value)| each(name, value));
        self.configured
            .iter()
            .for_each(|header| each(header.name.as_bytes(), header.value.as_bytes()));
    }

    /// The members of Cache-Status from caches nearer the origin, each followed by a comma.
    pub fn earlier_statuses(&self) -> Vec<u8> {
        let values =
            self.fields.iter().filter(|(name, value)| is_status(name) && !value.is_empty());
        values.flat_map(|(_, value)| value.iter().chain(b", ")).copied().collect()
    }
}

fn is_status(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"cache-status")
}

fn is_cumulative(name: &[u8]) -> bool {
    ["cache-control", "set-cookie", "vary", "via"]
        .iter()
        .any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
}
