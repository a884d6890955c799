//! One core's view of the store: answers from its cache, or orders what is missing.

mod edge;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use headstart_stack::{Chunk, ConnectionId, Duration, Instant};

use super::alarms::Alarms;
use super::budget::{Ceiling, Lease};
use super::cache::{Cache, Entry, Refusal};
use super::context::StoreContext;
use super::disk::{CHUNK_OVERHEAD, Checked, Done, Failure, Job, OPEN_LEASE, Opened};
use super::file::{CHUNK, File, Key};
use super::queue::{DiskQueue, Pool, START_COST, Topic};
use super::requester::{Missing, Priority, Requester};
use super::settings::Settings;
use crate::Config;
use crate::status::Status;

/// The most entries evicted at once, which bounds the pause of a poll core.
const MAX_EVICTIONS: usize = 128;
/// The most that one download reads ahead.
const MAX_READ_AHEAD: u64 = 8 << 20;

/// Where a download's last chunk was in the cache, and where its next one likely is. A right guess
/// can be prefetched, and needs no hashing.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    last: u32,
    next: u32,
}

impl Cursor {
    pub const UNKNOWN: Self = Self { last: u32::MAX, next: u32::MAX };
}

pub(crate) struct Index {
    cache: Cache,
    queue: DiskQueue,
    context: Arc<StoreContext>,
    settings: Arc<Settings>,
    /// That of `settings`.
    generation: u32,
    /// This core's part of the memory.
    share: usize,
    /// `None` unless responses come from an edge.
    alarms: Option<Arc<Alarms>>,
}

impl Index {
    pub(super) fn new(context: Arc<StoreContext>, waker: Waker) -> Self {
        let alarms = context.disk.edge.is_some().then(|| Alarms::new(waker.clone()));
        // In this order no reload is missed.
        let queue = DiskQueue::new(context.clone(), waker);
        let settings = context.disk.settings();
        Self {
            cache: Cache::new(context.memory),
            queue,
            generation: settings.generation,
            settings,
            share: context.memory / context.cores,
            context,
            alarms,
        }
    }

    #[inline]
    pub fn config(&self) -> &Config {
        &self.settings.config
    }

    /// Takes the settings of a reload. Returns whether there was one.
    #[inline]
    pub fn reconfigure(&mut self) -> bool {
        let Some(settings) = self.queue.take_settings() else { return false };
        (self.generation, self.settings) = (settings.generation, settings);
        true
    }

    /// The position of the file for `key`, for [`Index::entry`]. With `with_body`, a file that
    /// must be opened has its first chunk read in the same order.
    #[inline]
    pub fn find(
        &mut self,
        key: &[u8],
        with_body: bool,
        requester: &mut Requester,
    ) -> Result<usize, Missing> {
        match self.cache.files.touch(key) {
            Some(at) if self.cache.files[at].generation < self.generation => {
                Err(self.reopen(at, key, with_body, requester))
            }
            Some(at) if requester.arrived <= self.cache.files[at].check_after => Ok(at),
            Some(at) => self.check(at, requester).map(|()| at),
            None => Err(self.open(key, with_body, requester)),
        }
    }

    /// Valid until the index is next asked for anything.
    #[inline]
    pub fn entry(&self, at: usize) -> &Entry {
        &self.cache.files[at]
    }

    #[cold]
    fn check(&mut self, at: usize, requester: &Requester) -> Result<(), Missing> {
        self.order_check(at, requester.now);
        let entry = &self.cache.files[at];
        if requester.arrived <= entry.checked + self.settings.config.revalidate {
            return Ok(());
        }
        Err(self.queue.wait(Pool::Check, &Topic::Path(entry.file.key.clone()), requester))
    }

    fn order_check(&mut self, at: usize, now: Instant) {
        let entry = &mut self.cache.files[at];
        if !entry.checking && self.queue.can_order(Pool::Check) {
            let job = Job::Check { file: entry.file.clone(), prebuilt: entry.prebuilt.clone() };
            entry.checking =
                self.queue.order(Pool::Check, Topic::Path(entry.file.key.clone()), job, now);
        }
    }

    /// Replaces an entry whose headers are from before a reload. Its chunks stay.
    #[cold]
    fn reopen(
        &mut self,
        at: usize,
        key: &[u8],
        with_body: bool,
        requester: &mut Requester,
    ) -> Missing {
        self.cache.files.remove(at);
        self.open(key, with_body, requester)
    }

    #[cold]
    fn open(&mut self, key: &[u8], with_body: bool, requester: &mut Requester) -> Missing {
        if let Some(Refusal { status, checked, generation }) =
            self.cache.refusals.touch(key).map(|at| self.cache.refusals[at])
            && generation >= self.generation
            && requester.arrived <= checked + self.refusal_life(status)
        {
            return Missing::Refused(status);
        }
        let key = Key::from(key);
        let topic = Topic::Path(key.clone());
        self.demand(topic, OPEN_LEASE, requester, |lease| Job::Open { key, with_body, lease })
    }

    /// A fault may be over by the next request.
    fn refusal_life(&self, status: Status) -> Duration {
        match status {
            Status::Unavailable | Status::InternalError => Duration::ZERO,
            _ => self.config().revalidate,
        }
    }

    /// The chunk of `file` with the given number.
    #[inline]
    pub fn chunk(
        &mut self,
        file: &Arc<File>,
        (number, cursor): (u64, &mut Cursor),
        requester: &mut Requester,
    ) -> Result<&Chunk, Missing> {
        let Some(at) = self.cache.chunks.touch_at(cursor.next as usize, &(file.content, number))
        else {
            return Err(self.read(file, number, requester));
        };
        let chunks = &mut self.cache.chunks;
        if at != cursor.next as usize
            && let Some(previous) = chunks.get_mut(cursor.last as usize)
        {
            previous.next = at as u32;
        }
        *cursor = Cursor { last: at as u32, next: chunks[at].next };
        Ok(&chunks[at].chunk)
    }

    /// Prefetches what [`Index::chunk`] reads, and then what a clone of its result does.
    #[inline]
    pub fn prefetch(&self, file: &File, cursor: Cursor, loaded: bool) {
        if loaded {
            self.cache.chunks.get(cursor.next as usize).inspect(|it| it.chunk.prefetch_count());
        } else {
            headstart_memory::prefetch(&file.content);
            self.cache.chunks.prefetch(cursor.next as usize);
        }
    }

    /// As [`Index::chunk`], without counting as a use of it.
    #[inline]
    pub fn require(
        &mut self,
        file: &Arc<File>,
        number: u64,
        requester: &mut Requester,
    ) -> Result<(), Missing> {
        match self.cache.chunks.position(&(file.content, number)) {
            Some(_) => Ok(()),
            None => Err(self.read(file, number, requester)),
        }
    }

    #[cold]
    fn read(&mut self, file: &Arc<File>, number: u64, requester: &mut Requester) -> Missing {
        if file.lost.load(Relaxed) {
            return Missing::Lost;
        }
        let (topic, bytes) = (Topic::Chunk((file.content, number)), self.cost(file, number));
        let job = |lease| Job::Read { file: file.clone(), number, lease };
        self.demand(topic, bytes, requester, job)
    }

    /// The memory to lease for a chunk.
    fn cost(&self, file: &File, number: u64) -> usize {
        file.chunk_len(number) + CHUNK_OVERHEAD
    }

    fn demand(
        &mut self,
        topic: Topic,
        bytes: usize,
        requester: &mut Requester,
        job: impl FnOnce(Lease) -> Job,
    ) -> Missing {
        if !self.queue.is_pending(&topic) && self.queue.can_order(Pool::Read) {
            let ceiling =
                if requester.priority == Priority::Starved { Ceiling::Usual } else { Ceiling::All };
            let Some(lease) = self.lease(bytes, ceiling) else {
                return self.queue.wait_for_memory(requester);
            };
            self.queue.order(Pool::Read, topic.clone(), job(lease), requester.now);
        }
        self.queue.wait(Pool::Read, &topic, requester)
    }

    /// How many bytes each of `downloads` may read ahead, so that they do not evict each other's.
    pub fn read_ahead_limit(&self, downloads: usize) -> u64 {
        ((self.share / 4 / downloads.max(1)) as u64).min(MAX_READ_AHEAD)
    }

    /// Orders those of the chunks that are missing. Returns the number of the first one that
    /// there was no room for.
    pub fn read_ahead(&mut self, file: &Arc<File>, numbers: Range<u64>, now: Instant) -> u64 {
        for number in numbers.clone() {
            let id = (file.content, number);
            if self.cache.chunks.position(&id).is_some() || self.queue.is_pending(&Topic::Chunk(id))
            {
                continue;
            }
            if !self.queue.can_read_ahead() || file.lost.load(Relaxed) {
                return number;
            }
            let bytes = self.cost(file, number);
            let Some(lease) = self.lease(bytes, Ceiling::Usual) else { return number };
            let job = Job::Read { file: file.clone(), number, lease };
            self.queue.order(Pool::Read, Topic::Chunk(id), job, now);
        }
        numbers.end
    }

    fn lease(&mut self, bytes: usize, ceiling: Ceiling) -> Option<Lease> {
        self.make_room(bytes);
        self.context.budget.lease(bytes, ceiling)
    }

    fn make_room(&mut self, bytes: usize) {
        if self.context.budget.free(Ceiling::Usual) < bytes {
            self.evict();
            self.queue.ask_others_to_evict();
        }
    }

    /// Keeps an eighth of the core's share, so that hot files stay when stalled clients hold
    /// all the rest.
    fn evict(&mut self) {
        let batch = (self.share / 64).max(2 * CHUNK);
        let target = self.cache.weight().saturating_sub(batch).max(self.share / 8);
        for _ in 0..MAX_EVICTIONS {
            if self.cache.weight() <= target {
                break;
            }
            self.cache.evict();
        }
    }

    pub fn is_half_full(&self) -> bool {
        self.context.budget.used() > self.context.memory / 2
    }

    /// Whether connections on any core wait for memory that only other connections can free.
    pub fn is_exhausted(&self) -> bool {
        self.context.starving.load(Relaxed) > 0
            && self.context.budget.free(Ceiling::Usual) < self.share / 4
    }

    /// Takes in the disk threads' replies. Returns when it must next be called.
    #[inline]
    pub fn poll(&mut self, now: Instant, mut wake: impl FnMut(ConnectionId)) -> Option<Instant> {
        self.alarms.iter().for_each(|alarms| alarms.take(&mut wake));
        if self.queue.is_idle() {
            return None;
        }
        // Evictions come first, so that what a reply brings is there when its waiters wake.
        if self.queue.take_request_to_evict() {
            self.evict();
        }
        let retry = self.queue.next_retry().is_some_and(|at| at <= now);
        if retry {
            self.make_room(START_COST.max(self.share / 16));
        }
        while let Some((done, placed)) = self.queue.reply(&mut wake) {
            self.apply(done, placed);
        }
        if retry {
            self.queue.feed(now, &mut wake);
        }
        // Those admitted may have gone away, and then no reply would bring the next ones' turn.
        if self.queue.admit(&mut wake) { Some(now) } else { self.queue.next_retry() }
    }

    fn apply(&mut self, done: Done, placed: Instant) {
        let life = self.config().revalidate;
        match done {
            Done::Open { outcome: Ok(Opened { file, prebuilt, first_chunk }), .. } => {
                if let Some(chunk) = first_chunk {
                    self.cache.add_chunk((file.content, 0), chunk);
                }
                self.cache.add_file(Entry::new(file, prebuilt, placed, life));
            }
            Done::Open { key, outcome: Err(status), generation } => {
                self.cache.add_refusal(key, Refusal { status, checked: placed, generation });
            }
            Done::Check { file, outcome: Checked::Same(prebuilt) } => {
                let Some(at) = self.cache.position_of(&file) else { return };
                self.cache.files[at].renew(prebuilt, placed, life);
            }
            Done::Check { file, outcome: Checked::Changed } => self.forget(&file),
            Done::Read { file, number, outcome: Ok(chunk) } => {
                self.cache.add_chunk((file.content, number), chunk);
            }
            // The edge now knows that it lacks the chunk, and whether it can fetch it.
            Done::Read { file, outcome: Err(Failure::Changed), .. } if file.stored().is_some() => {
                self.forget(&file);
            }
            Done::Read { file, outcome: Err(failure), .. } => {
                file.lost.store(true, Relaxed);
                self.forget(&file);
                if let Failure::Refused(status) = failure {
                    let refusal = Refusal { status, checked: placed, generation: self.generation };
                    self.cache.add_refusal(file.key.clone(), refusal);
                }
            }
        }
    }

    fn forget(&mut self, file: &Arc<File>) {
        if let Some(at) = self.cache.position_of(file) {
            self.cache.files.remove(at);
        }
    }
}
