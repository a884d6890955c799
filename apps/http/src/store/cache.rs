//! What one core remembers of the folder.

use std::hash::RandomState;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use headstart_origin::Outcome;
use headstart_stack::{Chunk, Duration, Instant};

use super::clock::Clock;
use super::disk::CHUNK_OVERHEAD;
use super::file::{CHUNK, ChunkId, File, Key, MAX_INLINE, Prebuilt};
use crate::coding::Codings;
use crate::status::Status;

/// Paths without a file that one core remembers.
const MAX_REFUSALS: usize = 1024;
/// Table entries allocated at the start. A table that outgrows this doubles.
const INITIAL_ENTRIES: usize = 1 << 16;
/// A prebuilt response is sent for this long, which bounds the error of its Date.
const PREBUILT_LIFE: Duration = Duration::from_secs(1);

/// A path's file. A request for a small hot file reads nothing else.
pub(crate) struct Entry {
    pub prebuilt: Prebuilt,
    pub prebuilt_until: Instant,
    pub codings: Codings,
    pub size: u64,
    pub status: u16,
    /// What a response from it counts as.
    pub cache: Option<Outcome>,
    pub file: Arc<File>,
    /// The file was as described at this time or later.
    pub(super) checked: Instant,
    /// A request after this time starts a check.
    pub(super) check_after: Instant,
    pub(super) checking: bool,
    /// That of the settings which its headers come from.
    pub(super) generation: u32,
}

impl Entry {
    /// The file and its `prebuilt` were as described at `checked`.
    pub(super) fn new(
        file: Arc<File>,
        prebuilt: Prebuilt,
        checked: Instant,
        life: Duration,
    ) -> Self {
        Self {
            prebuilt,
            prebuilt_until: checked + PREBUILT_LIFE,
            codings: file.located().map(|located| located.codings).unwrap_or_default(),
            size: file.size(),
            status: file.status(),
            cache: file.stored().map(|_| Outcome::Hit),
            generation: file.generation,
            check_after: check_time(&file, checked, life),
            file,
            checked,
            checking: false,
        }
    }

    /// A check that was ordered at `checked` has found the file unchanged.
    pub(super) fn renew(&mut self, prebuilt: Option<Prebuilt>, checked: Instant, life: Duration) {
        (self.checked, self.checking) = (checked, false);
        self.check_after = check_time(&self.file, checked, life);
        if let Some(prebuilt) = prebuilt {
            (self.prebuilt, self.prebuilt_until) = (prebuilt, checked + PREBUILT_LIFE);
        }
    }

    pub fn is_inline(&self) -> bool {
        self.size <= MAX_INLINE
    }
}

/// A check starts halfway through an entry's `life`, so a hot file never waits for one.
fn check_time(file: &File, checked: Instant, life: Duration) -> Instant {
    let fresh = file.stored().map_or(Duration::MAX, |stored| stored.head.freshness().into());
    checked + life.min(PREBUILT_LIFE).min(fresh) / 2
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.file.cached.store(false, Relaxed);
    }
}

/// Why a path has no file.
#[derive(Clone, Copy)]
pub(super) struct Refusal {
    pub status: Status,
    pub checked: Instant,
    pub generation: u32,
}

pub(super) struct CachedChunk {
    pub chunk: Chunk,
    /// Where the chunk that followed this one was last found.
    pub next: u32,
}

pub(super) struct Cache {
    pub files: Clock<Key, Entry>,
    pub chunks: Clock<ChunkId, CachedChunk>,
    /// Clients choose these keys. Apart, they cannot evict files; under SipHash, nor collide.
    pub refusals: Clock<Key, Refusal, RandomState>,
    /// The names in Vary, for each URL whose `files` are found by those fields too.
    pub varies: Clock<Key, Box<[u8]>>,
}

impl Cache {
    pub fn new(memory: usize) -> Self {
        Self {
            files: Clock::with_capacity((memory >> 10).min(INITIAL_ENTRIES)),
            chunks: Clock::with_capacity((memory / CHUNK).min(INITIAL_ENTRIES)),
            refusals: Clock::with_capacity(MAX_REFUSALS),
            varies: Clock::with_capacity(0),
        }
    }

    pub fn add_file(&mut self, entry: Entry) {
        let weight = entry.file.lease.bytes() + entry.prebuilt.bytes.len() + CHUNK_OVERHEAD;
        entry.file.cached.store(true, Relaxed);
        self.files.insert(entry.file.key.clone(), entry, weight);
    }

    pub fn add_chunk(&mut self, id: ChunkId, chunk: Chunk) {
        let weight = chunk.len() + CHUNK_OVERHEAD;
        self.chunks.insert(id, CachedChunk { chunk, next: u32::MAX }, weight);
    }

    pub fn add_refusal(&mut self, key: Key, refusal: Refusal) {
        if self.refusals.len() >= MAX_REFUSALS {
            self.refusals.evict();
        }
        self.refusals.insert(key, refusal, 0);
    }

    /// There are never many more of these than files.
    pub fn add_vary(&mut self, url: &[u8], names: &[u8]) {
        for _ in 0..self.varies.len().saturating_sub(self.files.len()).min(2) {
            self.varies.evict();
        }
        self.varies.insert(url.into(), names.into(), 0);
    }

    /// Where `file` is, unless another version has taken its place.
    pub fn position_of(&self, file: &Arc<File>) -> Option<usize> {
        self.files.position(&*file.key).filter(|&at| Arc::ptr_eq(&self.files[at].file, file))
    }

    pub fn weight(&self) -> usize {
        self.files.weight() + self.chunks.weight()
    }

    /// Evicts from the larger table, so that streaming large files cannot flush the small ones.
    pub fn evict(&mut self) {
        if self.files.weight() > self.chunks.weight() {
            self.files.evict();
        } else {
            self.chunks.evict();
        }
    }
}
