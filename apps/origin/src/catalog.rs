//! The stored responses: those on the disk, and the ones of them that are open. Calls may block.
//!
//! Locks are taken in this order: a shard, the disk's index, the tables here, an object.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use crate::disk::{CacheFolder, Disk, Name, Usage, Users};
use crate::layout::{CHECKSUM_LEN, CHUNK, CHUNKS_PER_SLICE, SLICE, is_embedded};
use crate::object::Object;
use crate::purge::Purge;
use crate::record::{self, Record};
use crate::statistics::Counts;
use crate::sync::lock;

/// After a write has failed, nothing new is stored for this long.
const WRITE_PAUSE: Duration = Duration::from_secs(1);
/// A fill runs ahead of its readers by this part of the cache, within these bounds.
const LOOKAHEAD_DIVISOR: u64 = 32;
const MAX_LOOKAHEAD: u64 = 16 << 20;
/// A body that can only be stored whole may take this part of the cache.
const WHOLE_DIVISOR: u64 = 4;

pub(crate) struct Catalog {
    pub disk: Disk,
    pub counts: Arc<Counts>,
    limit: AtomicU64,
    open: Mutex<OpenObjects>,
    fetches: Mutex<Fetches>,
    last_failure: Mutex<Option<Instant>>,
}

#[derive(Default)]
struct OpenObjects {
    /// By the name of the first slice, which tells versions apart.
    objects: BTreeMap<Name, Weak<Object>>,
    /// How many were alive when the dead ones were last taken out.
    survivors: usize,
    /// Their slices are removed when their last reader has gone.
    retired: Vec<Arc<Object>>,
}

/// The URL of each fetch that no purge has overtaken.
#[derive(Default)]
struct Fetches {
    urls: HashMap<u64, Arc<[u8]>>,
    next: u64,
}

/// A request to an origin. A purge of its URL means that its response is not stored.
pub(crate) struct Ticket {
    catalog: Arc<Catalog>,
    number: u64,
}

impl Ticket {
    pub fn is_valid(&self) -> bool {
        lock(&self.catalog.fetches).urls.contains_key(&self.number)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.catalog.fetches).urls.remove(&self.number);
    }
}

impl Catalog {
    pub fn new(folder: CacheFolder, limit: u64, counts: Arc<Counts>) -> Self {
        let (open, fetches, last_failure) = Default::default();
        let disk = Disk::new(folder, limit);
        Self { disk, counts, limit: limit.into(), open, fetches, last_failure }
    }

    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
        self.disk.set_limit(limit);
    }

    /// A whole number of slices.
    pub fn lookahead(&self) -> u64 {
        (self.limit.load(Relaxed) / LOOKAHEAD_DIVISOR).clamp(SLICE, MAX_LOOKAHEAD) / SLICE * SLICE
    }

    pub fn max_whole_size(&self) -> u64 {
        self.limit.load(Relaxed) / WHOLE_DIVISOR
    }

    pub fn is_writable(&self) -> bool {
        lock(&self.last_failure).is_none_or(|at| at.elapsed() >= WRITE_PAUSE)
    }

    /// Whether a write went well. A cache whose files are all in use is full, but not at fault.
    pub fn check_write(&self, result: io::Result<()>) -> bool {
        let Err(error) = result else { return true };
        if error.kind() != ErrorKind::QuotaExceeded || error.raw_os_error().is_some() {
            *lock(&self.last_failure) = Some(Instant::now());
            self.counts.write_errors.report(format_args!(
                "cannot write to {}: {error}; responses pass through without being stored",
                self.disk.path()
            ));
        }
        false
    }

    pub fn ticket(self: &Arc<Self>, url: &Arc<[u8]>) -> Ticket {
        let mut fetches = lock(&self.fetches);
        fetches.next += 1;
        let number = fetches.next;
        fetches.urls.insert(number, url.clone());
        Ticket { catalog: self.clone(), number }
    }

    pub fn cancel_tickets(&self, purge: &Purge) {
        lock(&self.fetches).urls.retain(|_, url| !purge.matches(url));
    }

    pub fn register(&self, object: &Arc<Object>) {
        let mut open = lock(&self.open);
        if open.objects.len() > 2 * open.survivors + 1024 {
            open.objects.retain(|_, object| object.strong_count() > 0);
            open.survivors = open.objects.len();
        }
        open.objects.insert(object.slice_name(0), Arc::downgrade(object));
    }

    /// Up to `count` of the open objects with these names that lookups find.
    pub fn current(&self, names: RangeInclusive<Name>, count: usize) -> Vec<Arc<Object>> {
        let open = lock(&self.open);
        let objects = open.objects.range(names).filter_map(|(_, object)| object.upgrade());
        objects.filter(|object| !object.state().is_retired).take(count).collect()
    }

    pub fn is_open(&self, name: Name) -> bool {
        self.owner(name).is_some()
    }

    fn owner(&self, name: Name) -> Option<Arc<Object>> {
        match name.slice_number() {
            None => self.current(name.all_of_variant(), 1).pop(),
            Some(_) => lock(&self.open).objects.get(name.all_of_body().start())?.upgrade(),
        }
    }

    /// Removes an object's head at once, and its slices when nobody reads them. The caller has
    /// locked its shard.
    pub fn retire(&self, object: &Arc<Object>) {
        if object.update(|state| state.retire()) {
            self.disk.remove(object.name..=object.name);
            if !self.clear_if_unused(object) {
                lock(&self.open).retired.push(object.clone());
            }
        }
    }

    /// As [`Catalog::retire`], for a caller that has locked nothing.
    pub fn withdraw(&self, object: &Arc<Object>) {
        let _shard = self.disk.lock_shard(object.name.shard());
        self.retire(object);
    }

    /// Withdraws an object whose missing bytes cannot be had.
    pub fn lose(&self, object: &Arc<Object>) {
        self.withdraw(object);
        object.update(|state| state.is_lost = true);
    }

    fn clear_if_unused(&self, object: &Object) -> bool {
        if object.is_in_use() {
            return false;
        }
        object.update(|state| {
            state.is_lost = true;
            state.forget_slices();
        });
        self.disk.remove(object.slice_name(0).all_of_body());
        true
    }

    /// Removes the slices of retired objects that nobody reads any more.
    pub fn sweep(&self) {
        let mut retired = std::mem::take(&mut lock(&self.open).retired);
        retired.retain(|object| !self.clear_if_unused(object));
        lock(&self.open).retired.append(&mut retired);
    }

    /// The file of a head. `None` if it is missing or damaged.
    pub fn read_record(&self, name: Name) -> io::Result<Option<Record>> {
        let is_its_own = |it: &Record| Name::head(&it.url, &it.head.selector) == name;
        let record = match self.disk.read(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if is_transient(&error) => return Err(error),
            file => file.ok().and_then(|file| record::decode(&file)).filter(is_its_own),
        };
        if record.is_none() {
            self.report_damage(name);
        }
        Ok(record)
    }

    /// Fills `bytes` with a whole chunk of a slice. Returns whether they are intact.
    pub fn read_chunk(&self, object: &Object, number: u64, bytes: &mut [u8]) -> io::Result<bool> {
        let mut checksum = [0; CHECKSUM_LEN as usize];
        let at = number % CHUNKS_PER_SLICE * (CHUNK as u64 + CHECKSUM_LEN);
        let read = self.disk.open(object.slice_name(number / CHUNKS_PER_SLICE)).and_then(|file| {
            file.read_exact_at(bytes, at)?;
            file.read_exact_at(&mut checksum, at + bytes.len() as u64)
        });
        match read {
            Err(error) if is_transient(&error) => Err(error),
            _ => {
                Ok(read.is_ok()
                    && checksum == record::chunk_checksum(object.version, number, bytes))
            }
        }
    }

    /// Fills `bytes` with a whole chunk. If that fails, the object knows that it lacks the chunk.
    pub fn read(&self, object: &Arc<Object>, number: u64, bytes: &mut [u8]) -> io::Result<bool> {
        if object.state().size.is_some_and(is_embedded) {
            let is_same =
                |it: &Record| it.info.version == object.version && it.body.len() == bytes.len();
            let record = self.read_record(object.name)?.filter(is_same);
            match &record {
                Some(record) => bytes.copy_from_slice(&record.body),
                None => self.lose(object),
            }
            return Ok(record.is_some());
        }
        let is_intact = self.read_chunk(object, number, bytes)?;
        if !is_intact {
            self.discard_damaged(object, number);
        }
        Ok(is_intact)
    }

    fn discard_damaged(&self, object: &Arc<Object>, number: u64) {
        let slice = number / CHUNKS_PER_SLICE;
        // It may only have been evicted since the read was ordered.
        let can_be_fetched = object.update(|state| {
            let is_damaged = state.is_on_disk(number * CHUNK as u64);
            is_damaged
                .then(|| state.set_slice(slice, 0, false) && state.damaged_slices.insert(slice))
        });
        let Some(can_be_fetched) = can_be_fetched else { return };
        self.report_damage(object.slice_name(slice));
        if can_be_fetched && object.is_seekable {
            self.remove_slice(object, slice);
        } else {
            self.lose(object);
        }
    }

    /// For a slice that is claimed. Nobody can claim it again before its file has gone.
    pub fn remove_slice(&self, object: &Object, slice: u64) {
        object.update(|state| state.set_slice(slice, 0, false));
        self.disk.remove(object.slice_name(slice)..=object.slice_name(slice));
        object.update(|state| state.forget_slice(slice));
    }

    pub fn report_damage(&self, name: Name) {
        let (folder, path) = (self.disk.path(), name.path());
        self.counts
            .damaged
            .report(format_args!("{folder}/{path} is damaged, and is fetched again"));
    }
}

/// The file may be sound, but this process is short of something.
fn is_transient(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

impl Users for Catalog {
    fn usage(&self, name: Name) -> Usage {
        let Some(object) = self.owner(name) else { return Usage::default() };
        let is_in_use = object.is_in_use();
        let state = object.state();
        let is_pinned = match name.slice_number() {
            // A run of slices may end half a lookahead beyond the usual one.
            Some(slice) if object.is_seekable && !state.is_retired => {
                state.followers().any(|(wanted, _)| {
                    let end = wanted.end.min(wanted.start + 2 * self.lookahead());
                    (wanted.start / SLICE..end.div_ceil(SLICE)).contains(&slice)
                })
            }
            _ => is_in_use,
        };
        Usage { is_pinned, uses: state.head.take_uses() }
    }

    fn evicted(&self, name: Name) {
        self.counts.evictions.add(1);
        let Some(object) = self.owner(name) else { return };
        object.update(|state| match name.slice_number() {
            Some(slice) => {
                state.forget_slice(slice);
                state.is_lost |= !object.is_seekable;
            }
            None => _ = state.retire(),
        });
    }
}
