//! The work that may block, done on the store's own threads.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use headstart_origin::{CacheStatus, Edge};
use headstart_stack::{Chunk, ChunkSource};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::budget::{Budget, Ceiling, Lease, Leased};
use super::file::{CHUNK, ChunkId, ContentId, File, Key, Prebuilt, Source, split_key};
use super::folder::{Root, Stamp};
use super::lock::lock;
use super::open_file::OpenFile;
use super::open_files::OpenFiles;
use super::settings::Settings;
use crate::head::{Date, Persistence};
use crate::status::Status;

/// What a chunk's records and table entries take.
pub(super) const CHUNK_OVERHEAD: usize = 320;
/// Enough for the first chunk, and for the records and head of the longest path and headers.
pub(super) const OPEN_LEASE: usize = CHUNK + (24 << 10);
/// How often a file that changes while it is being opened is tried.
const OPEN_ATTEMPTS: usize = 4;
/// A write moves a file's times as it begins, so for this long more of it may be under way.
const SETTLING: Duration = Duration::from_secs(1);
/// The coarsest step of Linux's file times. A second write within one step leaves no trace.
const TIME_STEP: Duration = Duration::from_millis(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) enum Job {
    Open { key: Key, with_body: bool, lease: Lease },
    Check { file: Arc<File>, prebuilt: Prebuilt },
    Read { file: Arc<File>, number: u64, lease: Lease },
}

pub(super) enum Done {
    Open { key: Key, outcome: Result<Opened, Status>, generation: u32 },
    Check { file: Arc<File>, outcome: Checked },
    Read { file: Arc<File>, number: u64, outcome: Result<Chunk, Failure> },
}

pub(super) struct Opened {
    pub file: Arc<File>,
    pub prebuilt: Prebuilt,
    pub first_chunk: Option<Chunk>,
}

pub(super) enum Checked {
    /// With a response of today's date, if there was memory for one.
    Same(Option<Prebuilt>),
    Changed,
}

pub(super) enum Failure {
    Changed,
    Refused(Status),
}

pub(super) struct Disk {
    settings: Mutex<Arc<Settings>>,
    pub edge: Option<Edge>,
    pub budget: Arc<Budget>,
    source: Arc<dyn ChunkSource>,
    /// Every chunk that some core or connection holds, so that all of them share one copy.
    live_chunks: Mutex<HashMap<ChunkId, Weak<Leased>>>,
    open_files: OpenFiles,
    secret: u64,
    unsettled_opens: AtomicU64,
    last_warning: Mutex<Option<Instant>>,
}

impl Disk {
    pub fn new(
        settings: Settings,
        edge: Option<Edge>,
        budget: Arc<Budget>,
        source: Arc<dyn ChunkSource>,
    ) -> io::Result<Self> {
        Ok(Self {
            settings: Mutex::new(Arc::new(settings)),
            edge,
            budget,
            source,
            live_chunks: Mutex::default(),
            open_files: OpenFiles::new()?,
            secret: RandomState::new().hash_one(0),
            unsettled_opens: AtomicU64::new(1),
            last_warning: Mutex::default(),
        })
    }

    pub fn settings(&self) -> Arc<Settings> {
        lock(&self.settings).clone()
    }

    pub fn set_settings(&self, settings: Arc<Settings>) {
        *lock(&self.settings) = settings;
    }

    pub fn run(&self, job: Job) -> Done {
        match job {
            Job::Open { key, with_body, mut lease } => {
                let settings = self.settings();
                let outcome = self.open(&key, with_body, &settings, &mut lease);
                Done::Open { key, outcome, generation: settings.generation }
            }
            Job::Check { file, prebuilt } => {
                Done::Check { outcome: self.check(&file, &prebuilt), file }
            }
            Job::Read { file, number, mut lease } => {
                let outcome = match self.read(&file, number, &mut lease) {
                    Ok(chunk) => chunk.ok_or(Failure::Changed),
                    Err(error) => Err(Failure::Refused(self.status(&file.key, &error))),
                };
                Done::Read { file, number, outcome }
            }
        }
    }

    /// `None` if the file is no longer this version, or the edge lacks the chunk.
    fn read(&self, file: &Arc<File>, number: u64, lease: &mut Lease) -> io::Result<Option<Chunk>> {
        if let (Some(edge), Some(object)) = (&self.edge, file.object()) {
            let read = |bytes: &mut [u8]| edge.read(object, number, bytes);
            return self.chunk(file, number, lease, || Ok(Some(read)));
        }
        self.chunk(file, number, lease, || {
            let handle = if file.lost.load(Relaxed) { None } else { self.handle(file)? };
            let handle = handle.inspect(|handle| self.open_files.note_download(handle));
            Ok(handle.map(|handle| move |bytes: &mut [u8]| handle.read(number, bytes)))
        })
    }

    /// Frees memory and closes files that are no longer in use.
    pub fn tidy(&self) {
        self.budget.collect();
        self.open_files.close_idle();
    }

    fn open(
        &self,
        key: &Key,
        with_body: bool,
        settings: &Settings,
        lease: &mut Lease,
    ) -> Result<Opened, Status> {
        for _ in 0..OPEN_ATTEMPTS {
            match self.try_open(key, with_body, settings, &mut lease.split(lease.bytes())) {
                Ok(Some(opened)) => return Ok(opened),
                Err(error) => return Err(self.status(key, &error)),
                Ok(None) => match self.budget.lease(OPEN_LEASE, Ceiling::All) {
                    Some(another) => *lease = another,
                    None => break,
                },
            }
        }
        Err(Status::Unavailable)
    }

    /// `None` if the file changed meanwhile.
    fn try_open(
        &self,
        key: &Key,
        with_body: bool,
        settings: &Settings,
        lease: &mut Lease,
    ) -> io::Result<Option<Opened>> {
        let (path, coding) = split_key(key);
        let root = settings.root()?;
        let located = root.locate(path, coding)?;
        let age = located.stamp.age();
        let identity = self.identify(&located.stamp, age >= SETTLING);
        let file = Arc::new(File::new(key.clone(), located, identity, settings, lease));
        if file.size() > CHUNK as u64 {
            thread::sleep(TIME_STEP.saturating_sub(age));
        }
        let Some(handle) = self.open_files.get(&file, || open(&root, &file))? else {
            return Ok(None);
        };
        let lease_for = |len| Some(lease.split(len));
        let fill = |body: &mut [u8]| handle.read(0, body);
        let Some(prebuilt) = self.prebuild(&file, lease_for, fill)? else { return Ok(None) };
        let mut first_chunk = None;
        if with_body && file.size() > file.inline_len() as u64 {
            first_chunk = self.chunk(&file, 0, lease, || Ok(Some(fill)))?;
            if first_chunk.is_none() {
                return Ok(None);
            }
        }
        Ok(Some(Opened { file, prebuilt, first_chunk }))
    }

    /// What is read from a file that has not settled is shared with no later opening of it.
    fn identify(&self, stamp: &Stamp, settled: bool) -> (ContentId, bool) {
        let opening = if settled { 0 } else { self.unsettled_opens.fetch_add(1, Relaxed) };
        let mut hasher = SipHasher13::new_with_keys(self.secret, opening);
        stamp.hash(&mut hasher);
        let hash = hasher.finish128();
        (ContentId(hash.h1, hash.h2), settled)
    }

    fn check(&self, file: &Arc<File>, old: &Prebuilt) -> Checked {
        if !self.is_unchanged(file) {
            return Checked::Changed;
        }
        let copy = |body: &mut [u8]| {
            body.copy_from_slice(&old.bytes[old.head_len..]);
            Ok(true)
        };
        let lease_for = |len| self.budget.lease(len, Ceiling::All);
        Checked::Same(self.prebuild(file, lease_for, copy).ok().flatten())
    }

    fn is_unchanged(&self, file: &Arc<File>) -> bool {
        // A core itself sees whether a stored response still holds.
        let Source::Folder { located, settled } = &file.source else { return true };
        let ((path, coding), settings) = (split_key(&file.key), self.settings());
        let locate = || settings.root()?.locate(path, coding);
        // A download is starting, and may come to need the file after it has lost its name.
        let is_gone = || file.size() > CHUNK as u64 && matches!(self.handle(file), Ok(None));
        *settled && locate().is_ok_and(|now| now == *located) && !is_gone()
    }

    pub fn prebuild(
        &self,
        file: &File,
        lease_for: impl FnOnce(usize) -> Option<Lease>,
        fill_body: impl Fn(&mut [u8]) -> io::Result<bool>,
    ) -> io::Result<Option<Prebuilt>> {
        let mut head = Vec::new();
        file.write_head((&Date::now(), CacheStatus::HIT), Persistence::Implied, &mut head);
        let len = head.len() + file.inline_len();
        let Some(lease) = lease_for(len + CHUNK_OVERHEAD) else { return Ok(None) };
        let chunk = self.allocate(len, lease, |bytes| {
            let (start, body) = bytes.split_at_mut(head.len());
            start.copy_from_slice(&head);
            if body.is_empty() { Ok(true) } else { fill_body(body) }
        })?;
        Ok(chunk.map(|chunk| Prebuilt { bytes: chunk.handle().into(), head_len: head.len() }))
    }

    /// `open` gives what reads the chunk, if no copy is in memory. `None` if either fails.
    fn chunk<Fill: Fn(&mut [u8]) -> io::Result<bool>>(
        &self,
        file: &File,
        number: u64,
        lease: &mut Lease,
        open: impl FnOnce() -> io::Result<Option<Fill>>,
    ) -> io::Result<Option<Chunk>> {
        let id = (file.content, number);
        if let Some(chunk) = lock(&self.live_chunks).get(&id).and_then(Weak::upgrade) {
            return Ok(Some(chunk.handle()));
        }
        let Some(fill) = open()? else { return Ok(None) };
        let len = file.chunk_len(number);
        let Some(chunk) = self.allocate(len, lease.split(len + CHUNK_OVERHEAD), fill)? else {
            return Ok(None);
        };
        let mut live = lock(&self.live_chunks);
        if live.len() == live.capacity() {
            live.retain(|_, chunk| chunk.strong_count() > 0);
            let survivors = live.len();
            live.reserve(survivors);
        }
        live.insert(id, Arc::downgrade(&chunk));
        Ok(Some(chunk.handle()))
    }

    /// `len` bytes of payload. `None` if `fill` says that they are not to be trusted.
    fn allocate(
        &self,
        len: usize,
        lease: Lease,
        fill: impl Fn(&mut [u8]) -> io::Result<bool>,
    ) -> io::Result<Option<Arc<Leased>>> {
        self.budget.collect();
        let mut intact = false;
        let bytes = self.source.chunk(len, &mut |bytes| {
            intact = fill(bytes)?;
            Ok(())
        })?;
        Ok(intact.then(|| Arc::new(Leased { bytes, lease })))
    }

    /// `None` if the file was closed, and its name no longer leads to this version.
    fn handle(&self, file: &Arc<File>) -> io::Result<Option<Arc<OpenFile>>> {
        self.open_files.get(file, || open(&self.settings().root()?, file))
    }

    fn status(&self, key: &[u8], error: &io::Error) -> Status {
        use io::ErrorKind::*;
        let status = match (error.kind(), error.raw_os_error()) {
            (NotFound | NotADirectory | InvalidFilename, _) => return Status::NotFound,
            (IsADirectory, _) => return Status::MovedPermanently,
            (PermissionDenied, _) | (_, Some(libc::ELOOP)) => return Status::Forbidden,
            (OutOfMemory | WouldBlock, _) | (_, Some(libc::EMFILE | libc::ENFILE)) => {
                Status::Unavailable
            }
            _ => Status::InternalError,
        };
        let mut last = lock(&self.last_warning);
        if last.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            drop(last);
            tracing::warn!("cannot read {:?}: {error}", String::from_utf8_lossy(split_key(key).0));
        }
        status
    }
}

fn open(root: &Root<'_>, file: &File) -> io::Result<Option<OpenFile>> {
    let Some(located) = file.located() else { return Ok(None) };
    root.open(located)?.map_or(Ok(None), |handle| OpenFile::new(handle, located.stamp))
}
