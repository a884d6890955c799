//! How the cache handled a request (RFC 9211).

use std::fmt;

/// Why a request went to the origin (§2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

/// This cache's member of the Cache-Status field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheStatus {
    pub(crate) forward: Option<Forward>,
    pub(crate) origin_status: Option<u16>,
    /// For how many seconds the response has been stale, if it is sent all the same.
    pub(crate) stale_for: Option<u64>,
    pub(crate) is_stored: bool,
    pub(crate) is_collapsed: bool,
}

impl CacheStatus {
    /// A fresh response from the cache.
    pub const HIT: Self = Self {
        forward: None,
        origin_status: None,
        stale_for: None,
        is_stored: false,
        is_collapsed: false,
    };

    pub(crate) fn forwarded(reason: Forward) -> Self {
        Self { forward: Some(reason), ..Self::HIT }
    }

    /// The same in one word.
    pub fn outcome(&self) -> Outcome {
        match self.forward {
            _ if self.stale_for.is_some() => Outcome::Stale,
            None => Outcome::Hit,
            Some(Forward::Bypass | Forward::Method) => Outcome::Pass,
            Some(_) if self.is_collapsed => Outcome::Collapsed,
            Some(Forward::Stale | Forward::Request) if self.origin_status == Some(304) => {
                Outcome::Revalidated
            }
            Some(_) => Outcome::Miss,
        }
    }
}

impl fmt::Display for CacheStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.forward {
            None => "headstart; hit",
            Some(Forward::Bypass) => "headstart; fwd=bypass",
            Some(Forward::Method) => "headstart; fwd=method",
            Some(Forward::UriMiss) => "headstart; fwd=uri-miss",
            Some(Forward::VaryMiss) => "headstart; fwd=vary-miss",
            Some(Forward::Request) => "headstart; fwd=request",
            Some(Forward::Stale) => "headstart; fwd=stale",
            Some(Forward::Partial) => "headstart; fwd=partial",
        })?;
        self.origin_status.iter().try_for_each(|code| write!(f, "; fwd-status={code}"))?;
        self.stale_for.iter().try_for_each(|seconds| write!(f, "; ttl=-{}", seconds + 1))?;
        f.write_str(if self.is_stored { "; stored" } else { "" })?;
        f.write_str(if self.is_collapsed { "; collapsed" } else { "" })
    }
}

/// How a response came about, for logs and metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It was stored and fresh.
    Hit,
    /// It was stored and stale, and that was allowed.
    Stale,
    /// It was stored, and the origin confirmed it.
    Revalidated,
    /// It was fetched for another request, which this one waited for.
    Collapsed,
    /// It was fetched, whole or in part.
    Miss,
    /// The cache does not answer such a request.
    Pass,
}

impl Outcome {
    /// In the order of their numbers.
    pub const ALL: [Self; 6] =
        [Self::Hit, Self::Stale, Self::Revalidated, Self::Collapsed, Self::Miss, Self::Pass];

    /// Whether it needed no body of its own from an origin.
    pub fn is_hit(self) -> bool {
        !matches!(self, Self::Miss | Self::Pass)
    }

    /// Its word in logs and metrics.
    pub fn name(self) -> &'static str {
        ["hit", "stale", "revalidated", "collapsed", "miss", "pass"][self as usize]
    }
}
