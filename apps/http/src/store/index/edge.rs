//! The part of a core's index that deals with an edge.

use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use headstart_origin::{Available, Pending, Reader, Request, write_selector};
use headstart_stack::{Bytes, Chunk, ConnectionId, Instant};

use super::Index;
use crate::store::budget::{Ceiling, Lease};
use crate::store::cache::Entry;
use crate::store::disk::{CHUNK_OVERHEAD, OPEN_LEASE};
use crate::store::file::{CHUNK, File, Prebuilt};
use crate::store::reply::Reply;
use crate::store::requester::{Missing, Requester};

impl Index {
    #[inline]
    pub fn has_edge(&self) -> bool {
        self.alarms.is_some()
    }

    /// The position of a fresh response for the URL in `key` and a request with these field
    /// lines. Only one for the whole body counts as a use of all its slices.
    #[inline]
    pub fn find_stored(
        &mut self,
        key: &mut Vec<u8>,
        fields: &[u8],
        is_whole: bool,
        now: Instant,
    ) -> Option<usize> {
        let at = self.cache.files.touch(&key[..]).or_else(|| self.find_variant(key, fields))?;
        let entry = &self.cache.files[at];
        let stored = entry.file.stored()?;
        let is_usable = entry.generation >= self.generation
            && stored.head.is_current()
            && (entry.is_inline() || stored.object.is_complete())
            && (now < entry.check_after || !stored.head.freshness().is_zero());
        if !is_usable {
            self.cache.files.remove(at);
            return None;
        }
        if is_whole || entry.size <= CHUNK as u64 {
            stored.head.note_use();
        }
        if now >= entry.check_after {
            self.order_check(at, now);
        }
        Some(at)
    }

    /// A key names the fields that it was made from, so old names can only fail to find one.
    fn find_variant(&mut self, key: &mut Vec<u8>, fields: &[u8]) -> Option<usize> {
        let at = self.cache.varies.touch(&key[..])?;
        key.push(b'\n');
        write_selector(&self.cache.varies[at], fields, key);
        self.cache.files.touch(&key[..])
    }

    /// Keeps a response that the edge has given, for later requests.
    pub fn admit(&mut self, file: &Arc<File>, prebuilt: Option<Prebuilt>, now: Instant) {
        // The edge's threads lease memory, but only a core can free some.
        self.make_room(OPEN_LEASE);
        let (Some(prebuilt), Some(stored)) = (prebuilt, file.stored()) else { return };
        if let Some(end) = file.key.iter().position(|&byte| byte == b'\n') {
            self.cache.add_vary(&file.key[..end], &stored.head.vary);
        }
        self.cache.add_file(Entry::new(file.clone(), prebuilt, now, self.config().revalidate));
    }

    /// Has the edge answer a request. `None` if it has too many.
    pub fn forward(&self, request: Request) -> Option<Pending<Reply>> {
        let (disk, url) = (self.context.disk.clone(), request.url.clone());
        let prepare = move |reply| Reply::new(reply, &url, &disk);
        self.context.disk.edge.as_ref()?.request(request, prepare)
    }

    /// What the edge wakes a connection with.
    pub fn waker(&self, id: ConnectionId) -> Waker {
        self.alarms.as_ref().map_or_else(|| Waker::noop().clone(), |alarms| alarms.waker(id))
    }

    /// Where the first bytes of `wanted` are. What is in this core's chunks counts as on the disk.
    #[cold]
    pub fn locate(
        &self,
        file: &File,
        (reader, waker): (&mut Reader, &mut Option<Waker>),
        wanted: Range<u64>,
        id: ConnectionId,
    ) -> Available {
        if self.cache.chunks.position(&(file.content, wanted.start / CHUNK as u64)).is_some() {
            return Available::OnDisk;
        }
        if let Some(whole) = reader.whole() {
            return Available::Memory(whole.slice(wanted.start as usize..));
        }
        let Some(edge) = &self.context.disk.edge else { return Available::Lost };
        edge.locate(reader, wanted, waker.get_or_insert_with(|| self.waker(id)))
    }

    /// Has the edge fetch the rest of `wanted` in time. Returns the number of the first chunk that
    /// cannot be read yet, or `end`.
    #[cold]
    pub fn fetch_ahead(&self, reader: &mut Reader, wanted: Range<u64>, end: u64) -> u64 {
        let Some(edge) = self.context.disk.edge.as_ref().filter(|_| reader.whole().is_none())
        else {
            return 0;
        };
        let horizon = wanted.end.min(end * CHUNK as u64);
        let on_disk = edge.read_ahead(reader, wanted, horizon);
        if on_disk >= horizon { end } else { on_disk / CHUNK as u64 }
    }

    /// Counts bytes from an origin against the store's memory for as long as a connection has them.
    pub fn hold(&mut self, bytes: &Bytes, requester: &mut Requester) -> Result<Chunk, Missing> {
        struct Held {
            bytes: Bytes,
            _lease: Lease,
        }
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.bytes
            }
        }
        match self.lease(bytes.len() + CHUNK_OVERHEAD, Ceiling::All) {
            Some(lease) => Ok(Chunk::from_owner(Held { bytes: bytes.clone(), _lease: lease })),
            None => Err(self.queue.wait_for_memory(requester)),
        }
    }
}
