//! The cache's files, within their bound. Every call may block.
//!
//! The index is not stored. Each shard is listed when it is first needed, or when a thread that
//! goes through all of them comes to it, so a server starts without reading the folder.

mod folder;
mod index;
mod name;

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::ops::RangeInclusive;
use std::sync::{Mutex, MutexGuard, Once};
use std::thread;
use std::time::{Duration, Instant};

use cap_std::fs::{DirBuilder, DirBuilderExt, OpenOptions};

pub use self::folder::CacheFolder;
pub(crate) use self::index::Usage;
use self::index::{Index, Queue};
use self::name::shard_path;
pub(crate) use self::name::{Name, SHARDS};
use crate::record::MAX_RECORD;
use crate::sync::lock;

/// This part of the bound is kept free, for a head that is being replaced, and for what is
/// written after a start before the size of the rest is known.
const HEADROOM_DIVISOR: u64 = 32;
/// How long a write waits for that size once the headroom is used.
const LISTING_PATIENCE: Duration = Duration::from_millis(500);
/// Ends the name of a head that is being written.
const TEMPORARY: &str = ".new";

/// Those who use the files, as eviction sees them.
pub(crate) trait Users {
    fn usage(&self, name: Name) -> Usage;

    /// The file is about to be removed.
    fn evicted(&self, name: Name);
}

pub(crate) struct Disk {
    folder: CacheFolder,
    /// Files are made and removed under this lock, so that the index is always true.
    space: Mutex<Space>,
    shards: [Shard; SHARDS],
}

struct Shard {
    listing: Once,
    heads: Mutex<()>,
}

struct Space {
    index: Index,
    limit: u64,
    block: u64,
    /// Shards that have files, and so a folder.
    folders: u64,
    unlisted: usize,
    /// The bytes that were granted while some shard was unlisted.
    advanced: u64,
}

impl Space {
    fn used(&self) -> u64 {
        self.index.bytes() + (self.folders + 1) * self.block
    }

    fn is_shard_empty(&self, shard: usize) -> bool {
        self.index.files(Name::all_of_shard(shard)).next().is_none()
    }

    fn put(&mut self, name: Name, len: u64, queue: Queue, is_being_written: bool) {
        self.folders += u64::from(self.is_shard_empty(name.shard()));
        self.index.put(name, len, queue, is_being_written);
    }
}

impl Disk {
    pub fn new(folder: CacheFolder, limit: u64) -> Self {
        let block =
            rustix::fs::fstatvfs(&folder.dir).map_or(0, |it| it.f_frsize).clamp(4096, 65_536);
        let index = Index::new(block);
        let space = Space { index, limit, block, folders: 0, unlisted: SHARDS, advanced: 0 };
        let shards = std::array::from_fn(|_| Shard { listing: Once::new(), heads: Mutex::new(()) });
        Self { folder, space: space.into(), shards }
    }

    pub fn path(&self) -> std::path::Display<'_> {
        self.folder.path.display()
    }

    pub fn set_limit(&self, limit: u64) {
        lock(&self.space).limit = limit;
    }

    /// The bytes in use, the number of files, and whether all have been counted.
    pub fn totals(&self) -> (u64, usize, bool) {
        let space = lock(&self.space);
        (space.used(), space.index.len(), space.unlisted == 0)
    }

    /// Keeps others from the heads of a shard, whose files are then all in the index.
    pub fn lock_shard(&self, shard: usize) -> MutexGuard<'_, ()> {
        self.index_shard(shard);
        lock(&self.shards[shard].heads)
    }

    pub fn index_shard(&self, shard: usize) {
        self.shards[shard].listing.call_once(|| {
            let files = self.list(shard);
            let mut space = lock(&self.space);
            files.into_iter().for_each(|(name, len)| space.put(name, len, Queue::Main, false));
            space.unlisted -= 1;
        });
    }

    /// Files with other names are not the cache's, and are left alone.
    fn list(&self, shard: usize) -> Vec<(Name, u64)> {
        let entries = self.folder.dir.read_dir(shard_path(shard));
        if let Err(error) = &entries
            && error.kind() != ErrorKind::NotFound
        {
            tracing::warn!("cannot list {}/{}: {error}", self.path(), shard_path(shard));
        }
        let file = |entry: cap_std::fs::DirEntry| {
            let text = entry.file_name().into_string().ok()?;
            if text.strip_suffix(TEMPORARY).and_then(Name::parse).is_some() {
                let _ = entry.remove_file();
            }
            let name = Name::parse(&text).filter(|name| name.shard() == shard)?;
            Some((name, entry.metadata().ok()?.len()))
        };
        entries.into_iter().flatten().flatten().filter_map(file).collect()
    }

    /// Up to `count` of these files that `is_wanted`, with their lengths.
    pub fn files(
        &self,
        names: RangeInclusive<Name>,
        count: usize,
        is_wanted: impl Fn(Name) -> bool,
    ) -> Vec<(Name, Option<u64>)> {
        lock(&self.space).index.files(names).filter(|it| is_wanted(it.0)).take(count).collect()
    }

    pub fn touch(&self, names: RangeInclusive<Name>) {
        lock(&self.space).index.touch(names, 1);
    }

    pub fn open(&self, name: Name) -> io::Result<File> {
        self.folder.dir.open(name.path()).map(cap_std::fs::File::into_std)
    }

    /// The whole file of a head.
    pub fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(16 << 10);
        self.open(name)?.take(MAX_RECORD).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Replaces the file of a head in one step. After an error there is none.
    pub fn write(&self, name: Name, bytes: &[u8], users: &impl Users) -> io::Result<()> {
        let (path, len) = (name.path(), bytes.len() as u64);
        let (dir, temporary) = (&self.folder.dir, format!("{path}{TEMPORARY}"));
        let write = || {
            self.reserve(name, len, users)?;
            self.create_at(&temporary)?.write_all(bytes)?;
            dir.rename(&temporary, dir, &path)
        };
        write().map(|()| self.finish(name, len)).inspect_err(|_| {
            let _ = dir.remove_file(&temporary);
            self.remove(name..=name);
        })
    }

    /// A file for up to `len` bytes, which stays until [`Disk::finish`] or [`Disk::remove`].
    pub fn create(&self, name: Name, len: u64, users: &impl Users) -> io::Result<File> {
        let file = self.reserve(name, len, users).and_then(|()| self.create_at(&name.path()));
        file.inspect_err(|_| self.remove(name..=name))
    }

    fn create_at(&self, path: &str) -> io::Result<File> {
        let mut options = OpenOptions::new();
        let file = self.folder.dir.open_with(path, options.write(true).create(true).truncate(true));
        file.map(cap_std::fs::File::into_std)
    }

    pub fn finish(&self, name: Name, len: u64) {
        lock(&self.space).put(name, len, Queue::Small, false);
    }

    /// Fails with `QuotaExceeded` if no room can be made within the bound.
    fn reserve(&self, name: Name, len: u64, users: &impl Users) -> io::Result<()> {
        let began = Instant::now();
        let mut space = lock(&self.space);
        let cost = space.index.cost(len) + space.block;
        while space.unlisted > 0 && space.advanced + cost > space.limit / HEADROOM_DIVISOR {
            drop(space);
            if began.elapsed() > LISTING_PATIENCE {
                return Err(ErrorKind::QuotaExceeded.into());
            }
            thread::sleep(Duration::from_millis(1));
            space = lock(&self.space);
        }
        space.advanced += cost;
        if !self.make_room(&mut space, cost, usize::MAX, users) {
            return Err(ErrorKind::QuotaExceeded.into());
        }
        if space.is_shard_empty(name.shard()) {
            // If this fails for a reason that matters, so does making the file.
            let path = shard_path(name.shard());
            let _ = self.folder.dir.create_dir_with(path, DirBuilder::new().mode(0o700));
        }
        space.put(name, len, Queue::Small, true);
        Ok(())
    }

    /// Evicts what is beyond the bound, as after that was lowered, a few files at a time.
    pub fn shrink(&self, users: &impl Users) {
        loop {
            let mut space = lock(&self.space);
            let before = space.index.len();
            if self.make_room(&mut space, 0, 64, users) || space.index.len() == before {
                return;
            }
            drop(space);
            thread::yield_now();
        }
    }

    /// Evicts up to `most` files. Returns whether there is room for `cost` more bytes, or at
    /// least as many have been freed.
    fn make_room(&self, space: &mut Space, cost: u64, most: usize, users: &impl Users) -> bool {
        let usable = space.limit - space.limit / HEADROOM_DIVISOR;
        let ceiling = if cost == 0 { usable } else { usable.max(space.used()) };
        for _ in 0..most {
            if space.used() + cost <= ceiling {
                return true;
            }
            let evicted = (cost <= usable).then(|| space.index.evict(|name| users.usage(name)));
            let Some(name) = evicted.flatten() else { break };
            users.evicted(name);
            self.unlink(space, name);
        }
        false
    }

    pub fn remove(&self, names: RangeInclusive<Name>) {
        for (name, _) in self.files(names, usize::MAX, |_| true) {
            let mut space = lock(&self.space);
            if space.index.remove(name) {
                self.unlink(&mut space, name);
            }
        }
    }

    fn unlink(&self, space: &mut Space, name: Name) {
        // Its directory may never have been made, or the file may have been removed by hand.
        let _ = self.folder.dir.remove_file(name.path());
        if space.is_shard_empty(name.shard()) {
            space.folders -= 1;
            let _ = self.folder.dir.remove_dir(shard_path(name.shard()));
        }
    }
}
