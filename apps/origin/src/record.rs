//! The bytes of the cache's files, in format 1. docs/origin.md gives the layout.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use crate::fields::Fields;
use crate::head::Head;
use crate::layout::{MAX_SIZE, is_embedded};

const MAGIC: &[u8; 4] = b"HSC1";
/// More than any head, URL and embedded body together.
pub(crate) const MAX_RECORD: u64 = 1 << 20;

/// What the file of a head says about the body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BodyInfo {
    /// Drawn at random for each body that an origin sends.
    pub version: u64,
    pub size: u64,
    /// A missing slice can be fetched by itself.
    pub is_seekable: bool,
}

/// The file of a head.
#[derive(Debug)]
pub(crate) struct Record {
    pub url: Vec<u8>,
    pub head: Head,
    pub info: BodyInfo,
    /// Empty unless the body is embedded.
    pub body: Bytes,
}

pub(crate) fn encode(url: &[u8], head: &Head, info: BodyInfo, body: &[u8]) -> Vec<u8> {
    let mut out = MAGIC.to_vec();
    out.put_u64_le(info.version);
    out.put_u64_le(info.size);
    out.put_u64_le(head.born.as_millis() as u64);
    out.put_u16_le(head.status);
    out.put_u8(info.is_seekable.into());
    for part in [url, &head.selector, &head.fields.0, body] {
        out.put_u32_le(part.len() as u32);
        out.put_slice(part);
    }
    out.put_u32_le(crc32fast::hash(&out));
    out
}

/// `None` if it is torn or damaged.
pub(crate) fn decode(file: &[u8]) -> Option<Record> {
    let (rest, checksum) = file.split_last_chunk()?;
    if crc32fast::hash(rest) != u32::from_le_bytes(*checksum) {
        return None;
    }
    let mut rest = rest.strip_prefix(MAGIC)?;
    let (version, size) = (rest.try_get_u64_le().ok()?, rest.try_get_u64_le().ok()?);
    let born = Duration::from_millis(rest.try_get_u64_le().ok()?);
    let (status, is_seekable) = (rest.try_get_u16_le().ok()?, rest.try_get_u8().ok()? != 0);
    let mut part = || {
        let len = rest.try_get_u32_le().ok()?;
        rest.split_off(..len as usize).map(<[u8]>::to_vec)
    };
    let (url, selector, fields, body) = (part()?, part()?, part()?, part()?);
    let body_len = if is_embedded(size) { size } else { 0 };
    let is_valid =
        body.len() as u64 == body_len && size <= MAX_SIZE && (200..600).contains(&status);
    is_valid.then(|| Record {
        url,
        head: Head::new(status, Fields(fields), selector, born),
        info: BodyInfo { version, size, is_seekable },
        body: body.into(),
    })
}

/// What follows a chunk in its slice's file. It fits no other place, and no other version.
pub(crate) fn chunk_checksum(version: u64, number: u64, chunk: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    for part in [&version.to_le_bytes(), &number.to_le_bytes(), chunk] {
        hasher.update(part);
    }
    hasher.finalize().to_le_bytes()
}
