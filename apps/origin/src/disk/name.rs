//! The names of the cache's files.

use std::fmt;
use std::ops::RangeInclusive;

use siphasher::sip::SipHasher13;

/// The files are spread over this many folders, by the first byte of their URL's hash.
pub(crate) const SHARDS: usize = 256;

/// Names sort so that a head comes just before its slices, and a URL's files lie together.
///
/// The hashes only say where to look. A head holds its whole key, which is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name {
    /// In two halves, so that the index needs no padding.
    url: [u32; 2],
    variant: u32,
    /// Zero for a head.
    version: u32,
    slice: u32,
}

fn hash(bytes: &[u8]) -> u64 {
    SipHasher13::new().hash(bytes)
}

impl Name {
    pub fn head(url: &[u8], selector: &[u8]) -> Self {
        let (url, variant) = (hash(url), hash(selector) as u32);
        Self { url: [(url >> 32) as u32, url as u32], variant, version: 0, slice: 0 }
    }

    /// That of a slice of this head's body.
    pub fn slice(self, version: u64, slice: u64) -> Self {
        Self { version: version as u32 | 1, slice: slice as u32, ..self }
    }

    pub fn to_head(self) -> Self {
        Self { version: 0, slice: 0, ..self }
    }

    /// The name without its version, which stays when a response is fetched again.
    pub fn without_version(self) -> Self {
        Self { version: self.version.min(1), ..self }
    }

    /// `None` for a head.
    pub fn slice_number(self) -> Option<u64> {
        (self.version != 0).then_some(self.slice.into())
    }

    pub fn shard(self) -> usize {
        (self.url[0] >> 24) as usize
    }

    /// Every file of this one's shard.
    pub fn all_of_shard(shard: usize) -> RangeInclusive<Self> {
        let first = (shard as u32) << 24;
        let end = |url, rest| Self { url: [url, rest], variant: rest, version: rest, slice: rest };
        end(first, 0)..=end(first | 0xff_ffff, u32::MAX)
    }

    /// Every file of this one's URL.
    pub fn all_of_url(self) -> RangeInclusive<Self> {
        let end = |rest| Self { url: self.url, variant: rest, version: rest, slice: rest };
        end(0)..=end(u32::MAX)
    }

    /// This one's head, and the slices of every version of its body.
    pub fn all_of_variant(self) -> RangeInclusive<Self> {
        self.to_head()..=Self { version: u32::MAX, slice: u32::MAX, ..self }
    }

    /// The slices of the body that this slice belongs to.
    pub fn all_of_body(self) -> RangeInclusive<Self> {
        Self { slice: 0, ..self }..=Self { slice: u32::MAX, ..self }
    }

    pub fn path(self) -> String {
        format!("{}/{self}", shard_path(self.shard()))
    }

    /// The inverse of `to_string`, for exactly what that writes.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('-').map(|part| u64::from_str_radix(part, 16).ok());
        let (url, variant) = (parts.next()??, parts.next()?? as u32);
        let mut optional = || parts.next().unwrap_or(Some(0)).map(|number| number as u32);
        let (version, slice) = (optional()?, optional()?);
        let name = Self { url: [(url >> 32) as u32, url as u32], variant, version, slice };
        (name.to_string() == text).then_some(name)
    }
}

pub(super) fn shard_path(shard: usize) -> String {
    format!("{shard:02x}")
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { url: [high, low], variant, version, slice } = self;
        write!(f, "{high:08x}{low:08x}-{variant:08x}")?;
        if *version == 0 { Ok(()) } else { write!(f, "-{version:08x}-{slice:x}") }
    }
}
