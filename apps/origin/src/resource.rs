//! Finding, adding and removing the stored responses of one URL. Calls may block.

use std::io;
use std::ops::Range;
use std::sync::{Arc, MutexGuard};

use bytes::Bytes;

use crate::catalog::Catalog;
use crate::disk::{Name, SHARDS};
use crate::head::Head;
use crate::key;
use crate::layout::{CHUNK, SLICE, file_len, is_embedded, slice_len};
use crate::object::Object;
use crate::purge::Purge;
use crate::reader::Reader;
use crate::record::{self, BodyInfo, Record};
use crate::request::Outbound;

/// A body that cannot be mended in the middle of a response is checked before it, up to this size.
const MAX_VERIFIED: u64 = 64 << 20;

/// A stored response that matches a request.
pub(crate) struct Found {
    pub head: Arc<Head>,
    pub reader: Reader,
}

pub(crate) struct Lookup {
    /// That of the head which the request selects, stored or not.
    pub name: Name,
    pub has_variants: bool,
    pub found: Option<Found>,
}

/// The sole right to change the heads of a URL. All of those have the same names in Vary.
pub(crate) struct Resource<'a> {
    catalog: &'a Catalog,
    url: &'a [u8],
    /// That of the head if there is no Vary.
    name: Name,
    _shard: MutexGuard<'a, ()>,
}

impl<'a> Resource<'a> {
    pub fn lock(catalog: &'a Catalog, url: &'a [u8]) -> Self {
        let name = Name::head(url, &[]);
        Self { catalog, url, name, _shard: catalog.disk.lock_shard(name.shard()) }
    }

    /// RFC 9111 §4.1
    pub fn find(&self, request: &Arc<Outbound>) -> Lookup {
        let Some((any, body)) = self.open_any() else {
            return Lookup { name: self.name, has_variants: false, found: None };
        };
        let vary = any.state().head.vary.clone();
        let selector = key::selector(&vary, &request.fields);
        let name = Name::head(self.url, &selector);
        let opened = if name == any.name { Some((any, body)) } else { self.open(name) };
        let found = opened.and_then(|(object, body)| self.attach(object, body, request));
        let found = found.filter(|it| it.head.vary == vary && it.head.selector == selector);
        Lookup { name, has_variants: !vary.is_empty(), found }
    }

    /// Counts a use of a response, and of the slices that begin within `wanted`.
    pub fn touch(&self, object: &Object, wanted: Range<u64>) {
        self.catalog.disk.touch(object.name..=object.name);
        let slices = wanted.start.div_ceil(SLICE)..wanted.end.div_ceil(SLICE);
        if !slices.is_empty() {
            let names = object.slice_name(slices.start)..=object.slice_name(slices.end - 1);
            self.catalog.disk.touch(names);
        }
    }

    fn attach(
        &self,
        object: Arc<Object>,
        body: Option<Bytes>,
        request: &Arc<Outbound>,
    ) -> Option<Found> {
        let reader = Reader::following(object.clone(), request);
        let state = object.state();
        let (head, mut is_usable) = (state.head.clone(), !state.is_lost);
        let has_body_on_disk = state.is_committed && state.size.is_some_and(is_embedded);
        drop(state);
        if has_body_on_disk {
            let body = match body {
                Some(body) => Some(body),
                None => {
                    let record = self.catalog.read_record(object.name).ok()?;
                    record.filter(|it| it.info.version == object.version).map(|it| it.body)
                }
            };
            is_usable &= body.map(|body| reader.set_whole(body)).is_some();
        }
        if !is_usable {
            drop(reader);
            self.catalog.retire(&object);
            return None;
        }
        (*object.url == *self.url).then_some(Found { head, reader })
    }

    fn open_any(&self) -> Option<(Arc<Object>, Option<Bytes>)> {
        let names = self.name.all_of_url();
        if let Some(object) = self.catalog.current(names.clone(), 1).pop() {
            return Some((object, None));
        }
        let (name, _) = self.catalog.disk.files(names, 1, |name| name == name.to_head()).pop()?;
        self.open(name)
    }

    /// With the embedded body, if the file had to be read.
    fn open(&self, name: Name) -> Option<(Arc<Object>, Option<Bytes>)> {
        if let Some(object) = self.catalog.current(name.all_of_variant(), 1).pop() {
            return Some((object, None));
        }
        self.catalog.disk.files(name..=name, 1, |_| true).pop()?;
        let Some(Record { url, head, info, body }) = self.catalog.read_record(name).ok()? else {
            self.catalog.disk.remove(name..=name);
            return None;
        };
        head.set_current(true);
        let object =
            Object::new(url.into(), head.into(), info.version, Some(info.size), info.is_seekable);
        // From here on, eviction tells it of what it loses.
        self.catalog.register(&object);
        let pin = Reader::new(object.clone());
        self.adopt_slices(&object, info.size);
        let is_usable = info.is_seekable || self.is_whole(&object, info.size).unwrap_or(true);
        drop(pin);
        if !is_usable {
            self.catalog.retire(&object);
        }
        is_usable.then_some((object, Some(body)))
    }

    /// A slice of the wrong length was being written when its server ended.
    fn adopt_slices(&self, object: &Object, size: u64) {
        let disk = &self.catalog.disk;
        let mut files = disk.files(object.slice_name(0).all_of_body(), usize::MAX, |_| true);
        let len_of = |name: Name| name.slice_number().map_or(0, |slice| slice_len(size, slice));
        let is_torn = |(name, len): &mut (Name, Option<u64>)| {
            len_of(*name) == 0 || *len != Some(file_len(len_of(*name)))
        };
        files.extract_if(.., is_torn).for_each(|(name, _)| disk.remove(name..=name));
        object.update(|state| {
            state.is_committed = true;
            for slice in files.iter().filter_map(|(name, _)| name.slice_number()) {
                state.set_slice(slice, slice_len(size, slice), true);
            }
        });
    }

    fn is_whole(&self, object: &Object, size: u64) -> io::Result<bool> {
        if !object.is_complete() || is_embedded(size) || size > MAX_VERIFIED {
            return Ok(object.is_complete());
        }
        let mut buffer = vec![0; CHUNK];
        for start in (0..size).step_by(CHUNK) {
            let chunk = &mut buffer[..(size - start).min(CHUNK as u64) as usize];
            if !self.catalog.read_chunk(object, start / CHUNK as u64, chunk)? {
                self.catalog.report_damage(object.slice_name(start / SLICE));
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Replaces the stored response that `head` stands for. One that can be fetched in parts is
    /// written at once, and another when its body is there.
    pub fn insert(&self, head: Arc<Head>, size: Option<u64>, is_seekable: bool) -> Option<Reader> {
        let name = Name::head(self.url, &head.selector);
        let vary = self.open_any().map(|(any, _)| any.state().head.vary.clone());
        if vary.is_some_and(|vary| vary != head.vary) {
            self.remove_all();
        }
        self.remove(name);
        head.set_current(true);
        let object = Object::new(self.url.into(), head, fastrand::u64(..), size, is_seekable);
        self.catalog.register(&object);
        let reader = Reader::new(object);
        let written_now = size.filter(|_| is_seekable);
        written_now.is_none_or(|size| self.commit(&reader.object, size, &[])).then_some(reader)
    }

    /// Writes an object's head, with its `body` if that is embedded. If the disk refuses, the
    /// object is retired.
    pub fn commit(&self, object: &Arc<Object>, size: u64, body: &[u8]) -> bool {
        let state = object.state();
        if state.is_retired {
            return false;
        }
        let head = state.head.clone();
        drop(state);
        let info = BodyInfo { version: object.version, size, is_seekable: object.is_seekable };
        let file = record::encode(self.url, &head, info, body);
        let catalog = self.catalog;
        let is_written = catalog.check_write(catalog.disk.write(object.name, &file, catalog));
        if is_written {
            object.update(|state| state.is_committed = true);
        } else {
            catalog.retire(object);
        }
        is_written
    }

    /// Gives the reader's object a head that the origin has confirmed (RFC 9111 §4.3.4).
    pub fn refresh(&self, reader: &Reader, head: Arc<Head>) {
        let mut state = reader.object.state();
        if state.is_retired {
            return;
        }
        head.set_current(true);
        let old = std::mem::replace(&mut state.head, head.clone());
        old.set_current(false);
        // After a restart such a response is validated again, whatever its file says.
        let is_same =
            old.is_never_fresh() && head.is_never_fresh() && old.directives == head.directives;
        let size = state.size.filter(|_| state.is_committed && !is_same);
        drop(state);
        if let Some(size) = size {
            self.commit(&reader.object, size, reader.whole().map_or(&[], |body| body));
        }
    }

    /// Returns whether there was such a response.
    fn remove(&self, name: Name) -> bool {
        if let Some(object) = self.catalog.current(name.all_of_variant(), 1).pop() {
            self.catalog.retire(&object);
            return true;
        }
        let files = self.catalog.disk.files(name.all_of_variant(), usize::MAX, |_| true);
        let unused = files.iter().filter(|(name, _)| !self.catalog.is_open(*name));
        unused.for_each(|(name, _)| self.catalog.disk.remove(*name..=*name));
        files.first().is_some_and(|(first, _)| *first == name)
    }

    /// Returns how many responses there were.
    pub fn remove_all(&self) -> u64 {
        let names = self.name.all_of_url();
        let files = self.catalog.disk.files(names.clone(), usize::MAX, |_| true);
        let open = self.catalog.current(names, usize::MAX);
        let mut heads: Vec<_> = files.iter().map(|(name, _)| name.to_head()).collect();
        heads.extend(open.iter().map(|object| object.name));
        heads.sort_unstable();
        heads.dedup();
        heads.into_iter().map(|name| u64::from(self.remove(name))).sum()
    }
}

/// Removes the responses that match, and keeps those on their way from being stored. Returns how
/// many there were.
pub(crate) fn purge(catalog: &Catalog, purge: &Purge) -> io::Result<u64> {
    catalog.cancel_tickets(purge);
    let remove = |url: &[u8]| Resource::lock(catalog, url).remove_all();
    if let Some(url) = purge.only_url() {
        return Ok(remove(url));
    }
    let mut count = 0;
    for shard in 0..SHARDS {
        // An object may get its file at any time, so both lists are taken under one lock.
        let (guard, names) = (catalog.disk.lock_shard(shard), Name::all_of_shard(shard));
        let heads = catalog.disk.files(names.clone(), usize::MAX, |name| name == name.to_head());
        let open = catalog.current(names, usize::MAX);
        drop(guard);
        count +=
            open.iter().filter(|it| purge.matches(&it.url)).map(|it| remove(&it.url)).sum::<u64>();
        for (name, _) in heads {
            let record = catalog.read_record(name)?.filter(|record| purge.matches(&record.url));
            count += record.map_or(0, |record| remove(&record.url));
        }
    }
    Ok(count)
}
