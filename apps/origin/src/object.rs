//! One version of a stored body: which of its bytes are where, and who waits for the rest.
//!
//! Nothing here does I/O, so its lock is only ever held for a moment.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, TryLockError, Weak};
use std::task::Waker;

use bytes::Bytes;
use hyper::StatusCode;
use tokio::sync::Notify;

use crate::disk::Name;
use crate::head::Head;
use crate::layout::{SLICE, is_embedded};
use crate::request::Outbound;
use crate::sync::lock;

/// A body that is stored, or is being fetched to be stored.
pub struct Object {
    pub(crate) url: Arc<[u8]>,
    /// That of its head.
    pub(crate) name: Name,
    pub(crate) version: u64,
    /// A missing slice can be fetched by itself. Otherwise the body is stored whole or not at all.
    pub(crate) is_seekable: bool,
    is_complete: AtomicBool,
    pub(crate) readers: AtomicUsize,
    /// How many fills wait for followers to move on, and where they hear of that.
    pub(crate) paused_fills: AtomicUsize,
    pub(crate) progress: Notify,
    state: Mutex<State>,
}

/// Where the bytes at some offset of a body are.
#[derive(Debug)]
pub enum Available {
    /// Their whole chunk can be read with [`Edge::read`](crate::Edge::read).
    OnDisk,
    /// Here are some.
    Memory(Bytes),
    /// They are on their way, and the reader will be woken.
    Pending,
    /// The body ends before them.
    End,
    /// They cannot be had.
    Lost,
}

/// A reader that fills know of.
#[derive(Default)]
pub(crate) struct Follower {
    start: AtomicU64,
    end: AtomicU64,
    /// The status with which the fill that it needed failed, or zero.
    failure: AtomicU16,
    is_waiting: AtomicBool,
    /// An embedded body, whose file may be replaced at any time.
    pub whole: OnceLock<Bytes>,
    /// Missing slices are fetched with its fields.
    pub request: Option<Arc<Outbound>>,
}

impl Follower {
    pub fn new(request: Option<Arc<Outbound>>, wanted: Range<u64>) -> Arc<Self> {
        let this = Self { request, ..Self::default() };
        this.want(wanted);
        Arc::new(this)
    }

    /// What it has yet to read. `None` once it has failed.
    pub fn wanted(&self) -> Option<Range<u64>> {
        let range = self.start.load(Relaxed)..self.end.load(Relaxed);
        self.failure().is_none().then_some(range)
    }

    pub fn want(&self, range: Range<u64>) {
        self.start.store(range.start, Relaxed);
        self.end.store(range.end, Relaxed);
    }

    pub fn failure(&self) -> Option<StatusCode> {
        StatusCode::from_u16(self.failure.load(Relaxed)).ok()
    }

    pub fn fail(&self, status: StatusCode) {
        self.failure.store(status.as_u16(), Relaxed);
    }
}

/// A slice that has a file, or that a fill has claimed.
#[derive(Clone, Copy, Default)]
struct Slice {
    /// The bytes that can be read.
    len: u64,
    is_finished: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FillId(u64);

/// One response from the origin that brings bytes of the body.
pub(crate) struct Inflow {
    id: FillId,
    /// What it has yet to bring.
    pub rest: Range<u64>,
    /// What it has brought that is not on the disk, each piece with its offset.
    pub window: VecDeque<(u64, Bytes)>,
    /// Its head has come, and is of this version.
    pub is_confirmed: bool,
}

impl Inflow {
    pub fn window_start(&self) -> u64 {
        self.window.front().map_or(self.rest.start, |(start, _)| *start)
    }

    /// Whether waiting for it is as good as asking the origin for the byte at `offset`.
    pub fn is_near(&self, offset: u64) -> bool {
        offset < self.rest.end && offset / SLICE <= self.rest.start / SLICE + 1
    }

    fn piece_at(&self, offset: u64) -> Option<Bytes> {
        let after = self.window.partition_point(|(start, _)| *start <= offset);
        let (start, bytes) = &self.window[after.checked_sub(1)?];
        (offset - start < bytes.len() as u64).then(|| bytes.slice((offset - start) as usize..))
    }
}

pub(crate) struct State {
    is_seekable: bool,
    pub head: Arc<Head>,
    /// `None` until a body without a length has ended.
    pub size: Option<u64>,
    /// Its head has a file.
    pub is_committed: bool,
    /// Lookups no longer find it. Its readers go on.
    pub is_retired: bool,
    /// What is missing cannot be fetched.
    pub is_lost: bool,
    /// The last fill failed, so none is started before a reader needs it.
    pub has_failed: bool,
    slices: HashMap<u64, Slice>,
    finished_slices: u64,
    pub damaged_slices: HashSet<u64>,
    inflows: Vec<Inflow>,
    next_fill: u64,
    followers: Vec<Weak<Follower>>,
    waiting: Vec<(Weak<Follower>, Waker)>,
}

impl Object {
    pub(crate) fn new(
        url: Arc<[u8]>,
        head: Arc<Head>,
        version: u64,
        size: Option<u64>,
        is_seekable: bool,
    ) -> Arc<Self> {
        let name = Name::head(&url, &head.selector);
        let state = Mutex::new(State {
            is_seekable,
            head,
            size,
            is_committed: false,
            is_retired: false,
            is_lost: false,
            has_failed: false,
            slices: HashMap::new(),
            finished_slices: 0,
            damaged_slices: HashSet::new(),
            inflows: Vec::new(),
            next_fill: 0,
            followers: Vec::new(),
            waiting: Vec::new(),
        });
        let (is_complete, readers, paused_fills, progress) = Default::default();
        Arc::new(Self {
            url,
            name,
            version,
            is_seekable,
            is_complete,
            readers,
            paused_fills,
            progress,
            state,
        })
    }

    /// Differs between any two bodies.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Whether all of it is on the disk.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.is_complete.load(Acquire)
    }

    pub(crate) fn slice_name(&self, slice: u64) -> Name {
        self.name.slice(self.version, slice)
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// For a poll core, which must not wait for another thread.
    pub(crate) fn try_state(&self) -> Option<MutexGuard<'_, State>> {
        match self.state.try_lock() {
            Ok(state) => Some(state),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// Changes the state, and wakes the followers for whom that ends a wait.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        self.is_complete.store(state.is_complete(), Release);
        let mut waiting = std::mem::take(&mut state.waiting);
        let is_done = |(follower, _): &mut (Weak<Follower>, Waker)| {
            let Some(follower) = follower.upgrade() else { return true };
            let must_wait = state.must_wait(&follower);
            follower.is_waiting.store(must_wait, Relaxed);
            !must_wait
        };
        let woken: Vec<_> = waiting.extract_if(.., is_done).collect();
        state.waiting = waiting;
        drop(state);
        woken.into_iter().for_each(|(_, waker)| waker.wake());
        result
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.readers.load(Relaxed) > 0 || !self.state().inflows.is_empty()
    }
}

impl State {
    fn is_complete(&self) -> bool {
        let has_all = |size: u64| is_embedded(size) || self.finished_slices == size.div_ceil(SLICE);
        self.is_committed && !self.is_lost && self.size.is_some_and(has_all)
    }

    pub fn locate(&self, follower: &Follower, offset: u64) -> Available {
        if self.size.is_some_and(|size| offset >= size) {
            return Available::End;
        }
        if let Some(whole) = follower.whole.get() {
            return Available::Memory(whole.slice(offset as usize..));
        }
        if self.is_on_disk(offset) {
            return Available::OnDisk;
        }
        let has_passed =
            !self.is_seekable && self.inflows.iter().any(|it| it.window_start() > offset);
        match self.inflows.iter().find_map(|inflow| inflow.piece_at(offset)) {
            Some(bytes) => Available::Memory(bytes),
            None if self.is_lost || has_passed || follower.failure().is_some() => Available::Lost,
            None => Available::Pending,
        }
    }

    /// A follower whose fill has stopped is woken too, to start another.
    fn must_wait(&self, follower: &Follower) -> bool {
        follower.wanted().is_some_and(|Range { start, .. }| {
            matches!(self.locate(follower, start), Available::Pending)
                && (!self.is_seekable || self.inflow_for(start).is_some())
        })
    }

    pub fn is_on_disk(&self, offset: u64) -> bool {
        match self.size {
            Some(size) if is_embedded(size) => self.is_complete(),
            _ => self.first_missing_in_slice(offset) > offset,
        }
    }

    fn first_missing_in_slice(&self, offset: u64) -> u64 {
        let len = self.slices.get(&(offset / SLICE)).map_or(0, |slice| slice.len);
        offset.max(offset / SLICE * SLICE + len)
    }

    /// The first byte of `range` that is not on the disk, or its end.
    pub fn first_missing(&self, range: Range<u64>) -> u64 {
        let mut offset = range.start;
        while offset < range.end && self.first_missing_in_slice(offset) > offset {
            offset = self.first_missing_in_slice(offset);
        }
        offset.min(range.end)
    }

    pub fn inflow_for(&self, offset: u64) -> Option<&Inflow> {
        self.inflows.iter().find(|it| it.window_start() <= offset && it.is_near(offset))
    }

    /// The slices to fetch for a reader of `wanted`, if it will soon come to some that are neither
    /// stored nor on their way. They are at most `lookahead` bytes.
    pub fn gap(&self, wanted: Range<u64>, lookahead: u64) -> Option<Range<u64>> {
        let horizon = wanted.end.min(wanted.start + lookahead / 2);
        let mut offset = self.first_missing(wanted.start..horizon);
        while let Some(inflow) = self.inflow_for(offset).filter(|_| offset < horizon) {
            offset = self.first_missing(inflow.rest.end..horizon);
        }
        let first = (offset < horizon).then_some(offset / SLICE)?;
        let last = wanted.end.min(first * SLICE + lookahead).div_ceil(SLICE);
        let end = (first + 1..last).find(|&slice| self.is_taken(slice)).unwrap_or(last);
        Some(first * SLICE..(end * SLICE).min(self.size?))
    }

    /// Whether the slice is stored, or some fill is about to write it.
    fn is_taken(&self, slice: u64) -> bool {
        let starts_there = |it: &Inflow| !it.is_confirmed && it.rest.start / SLICE == slice;
        self.slices.contains_key(&slice) || self.inflows.iter().any(starts_there)
    }

    /// Whether the caller may write this slice.
    pub fn claim(&mut self, slice: u64) -> bool {
        !self.slices.contains_key(&slice) && self.slices.insert(slice, Slice::default()).is_none()
    }

    /// Says how much of a slice can be read. Returns whether it was finished before.
    pub fn set_slice(&mut self, slice: u64, len: u64, is_finished: bool) -> bool {
        let old = self.slices.insert(slice, Slice { len, is_finished }).unwrap_or_default();
        self.finished_slices =
            self.finished_slices + u64::from(is_finished) - u64::from(old.is_finished);
        old.is_finished
    }

    pub fn forget_slice(&mut self, slice: u64) {
        self.finished_slices -=
            u64::from(self.slices.remove(&slice).is_some_and(|it| it.is_finished));
    }

    pub fn forget_slices(&mut self) {
        (self.slices, self.finished_slices) = Default::default();
    }

    pub fn add_inflow(&mut self, rest: Range<u64>, is_confirmed: bool) -> FillId {
        self.next_fill += 1;
        let id = FillId(self.next_fill);
        self.inflows.push(Inflow { id, rest, window: VecDeque::new(), is_confirmed });
        id
    }

    pub fn inflow(&self, id: FillId) -> Option<&Inflow> {
        self.inflows.iter().find(|inflow| inflow.id == id)
    }

    pub fn inflow_mut(&mut self, id: FillId) -> Option<&mut Inflow> {
        self.inflows.iter_mut().find(|inflow| inflow.id == id)
    }

    pub fn remove_inflow(&mut self, id: FillId) {
        self.inflows.retain(|inflow| inflow.id != id);
    }

    pub fn add_follower(&mut self, follower: &Arc<Follower>) {
        if self.followers.len() == self.followers.capacity() {
            self.followers.retain(|follower| follower.strong_count() > 0);
            self.followers.reserve(self.followers.len());
        }
        self.followers.push(Arc::downgrade(follower));
    }

    /// Each one that is still there, with what it has yet to read.
    pub fn followers(&self) -> impl Iterator<Item = (Range<u64>, Arc<Follower>)> {
        let followers = self.followers.iter().filter_map(Weak::upgrade);
        followers.filter_map(|follower| Some((follower.wanted()?, follower)))
    }

    pub fn wait(&mut self, follower: &Arc<Follower>, waker: &Waker) {
        if !follower.is_waiting.swap(true, Relaxed) {
            self.waiting.push((Arc::downgrade(follower), waker.clone()));
        }
    }

    /// Returns whether it was current until now.
    pub fn retire(&mut self) -> bool {
        self.head.set_current(false);
        !std::mem::replace(&mut self.is_retired, true)
    }
}
