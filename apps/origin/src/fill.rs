//! Taking a body from an origin to the disk, and to the readers that follow it.
//!
//! Each chunk is written as it comes, so a reader that lags reads the disk and holds up nobody. If
//! the disk takes no more, the rest passes through a small window in memory.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use hyper::StatusCode;

use crate::catalog::Catalog;
use crate::client::ResponseBody;
use crate::layout::{CHUNK, SLICE, file_len, is_embedded};
use crate::object::{FillId, Inflow, Object, State};
use crate::record::chunk_checksum;
use crate::resource::Resource;
use crate::sync::blocking;

/// The most bytes that a fill holds for its readers when the disk takes no more.
const WINDOW: u64 = 4 * CHUNK as u64;
/// A chunk that comes in more pieces than this is put together again.
const MAX_PIECES: usize = 64;
/// A fill that can be taken up again stops when its readers have not needed it for this long. So
/// does an endless body that nobody reads.
const MAX_IDLE: Duration = Duration::from_secs(20);
/// An origin may give up on a reader that stops for this long.
const STALL: Duration = Duration::from_secs(1);
/// How long a reader may hold the window while another waits, if it can fetch for itself, and if
/// it would be cut.
const SHORT_GRACE: Duration = Duration::from_millis(250);
const LONG_GRACE: Duration = Duration::from_secs(10);
/// How often a paused fill looks for readers that have gone.
const PAUSE_TICK: Duration = Duration::from_millis(100);

pub(crate) struct Fill {
    catalog: Arc<Catalog>,
    object: Arc<Object>,
    id: FillId,
    /// From the chunk that comes next. It ends at `u64::MAX` until the size is known.
    rest: Range<u64>,
    first: u64,
    is_storing: bool,
    /// The slice that it has claimed and not finished, and the file of that.
    claimed: Option<u64>,
    file: Option<File>,
    last_followed: Instant,
    /// It has kept the origin waiting, which may then close the connection.
    has_stalled: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Go,
    Wait,
    Stop,
}

impl Fill {
    /// For an inflow that has been added to the object.
    pub fn new(catalog: Arc<Catalog>, object: Arc<Object>, id: FillId, rest: Range<u64>) -> Self {
        let (first, last_followed) = (rest.start, Instant::now());
        let (is_storing, claimed, file) = (true, None, None);
        Self {
            catalog,
            object,
            id,
            rest,
            first,
            is_storing,
            claimed,
            file,
            last_followed,
            has_stalled: false,
        }
    }

    /// The origin's head has come, and its body goes up to `end`.
    pub fn confirm(&mut self, end: u64) {
        self.rest.end = end;
        self.object.update(|state| {
            state.has_failed = false;
            if let Some(inflow) = state.inflow_mut(self.id) {
                (inflow.rest.end, inflow.is_confirmed) = (end, true);
            }
        });
    }

    /// The first `skip` bytes of `body` come before those of the fill.
    pub async fn run(mut self, mut body: ResponseBody, skip: u64) {
        let result = self.receive(&mut body, skip).await;
        if result.is_ok() && self.rest.is_empty() && self.object.is_seekable {
            // Only a connection whose response was read to its end is used again.
            let _ = tokio::time::timeout(PAUSE_TICK, body.next()).await;
        }
        drop(body);
        let can_resume = self.has_stalled && self.object.is_seekable;
        self.end(if can_resume { Ok(()) } else { result }).await;
    }

    async fn receive(&mut self, body: &mut ResponseBody, mut skip: u64) -> Result<(), StatusCode> {
        let mut data = Bytes::new();
        while skip > 0 {
            data = body.next().await?.ok_or(StatusCode::BAD_GATEWAY)?;
            let skipped = skip.min(data.len() as u64);
            data.advance(skipped as usize);
            skip -= skipped;
        }
        loop {
            let begins_slice = self.rest.start.is_multiple_of(SLICE);
            if (begins_slice || !self.is_storing) && !self.pace(Self::next_step).await {
                return Ok(());
            }
            if begins_slice && self.is_storing && !self.claim().await {
                return Ok(());
            }
            let chunk = self.gather(body, &mut data).await?;
            self.store(chunk).await;
            if self.rest.is_empty() {
                return Ok(());
            }
        }
    }

    /// Returns whether to go on. It stops where another fill has been, or is.
    async fn claim(&mut self) -> bool {
        let slice = self.rest.start / SLICE;
        if !self.object.is_seekable && self.rest.start >= self.catalog.max_whole_size() {
            self.stop_storing().await;
        } else if self.object.state().claim(slice) {
            self.claimed = Some(slice);
        } else if self.rest.start == self.first {
            self.stop_storing().await;
        } else {
            return false;
        }
        true
    }

    async fn stop_storing(&mut self) {
        self.is_storing = false;
        if !self.object.is_seekable {
            let (catalog, object) = (self.catalog.clone(), self.object.clone());
            blocking(move || catalog.withdraw(&object)).await;
        }
    }

    /// The next chunk, of which readers get each piece as it comes. `data` is what has been
    /// received beyond the chunk before, and is left with what lies beyond this one.
    async fn gather(
        &mut self,
        body: &mut ResponseBody,
        data: &mut Bytes,
    ) -> Result<Bytes, StatusCode> {
        let (start, is_endless) = (self.rest.start, self.rest.end == u64::MAX);
        let len = (self.rest.end - start).min(CHUNK as u64) as usize;
        let (mut chunk, mut pieces) = (Vec::with_capacity(len), 0);
        // Without a length, only what follows a chunk shows that it is not the last.
        while chunk.len() < len || (is_endless && data.is_empty()) {
            if data.is_empty() {
                match body.next().await? {
                    Some(next) => *data = next,
                    None if is_endless => {
                        self.rest.end = start + chunk.len() as u64;
                        break;
                    }
                    None => return Err(StatusCode::BAD_GATEWAY),
                }
            }
            let piece = data.split_to(data.len().min(len - chunk.len()));
            chunk.extend_from_slice(&piece);
            if !piece.is_empty() && (chunk.len() < len || (is_endless && data.is_empty())) {
                pieces += 1;
                let from = if pieces % MAX_PIECES == 0 { 0 } else { chunk.len() - piece.len() };
                // A copy, as a few bytes would keep the whole of the connection's buffer.
                let piece = Bytes::copy_from_slice(&chunk[from..]);
                self.object.update(|state| publish(state, self.id, start + from as u64, piece));
            }
        }
        chunk.shrink_to_fit();
        Ok(chunk.into())
    }

    /// Readers get the end of a fill only after the disk has, so whatever a client has had whole
    /// is still there after a crash.
    async fn store(&mut self, chunk: Bytes) {
        let (id, start) = (self.id, self.rest.start);
        self.rest.start += chunk.len() as u64;
        let (end, is_last) = (self.rest.start, self.rest.is_empty());
        let size = (is_last && !self.object.is_seekable).then_some(end);
        if !is_last {
            self.object.update(|state| publish(state, id, start, chunk.clone()));
        }
        let (catalog, object) = (self.catalog.clone(), self.object.clone());
        if size.is_some_and(is_embedded) {
            return blocking(move || store_embedded(&catalog, &object, id, chunk)).await;
        }
        if self.is_storing {
            let slice_end = self.rest.end.min((start / SLICE + 1) * SLICE);
            let (file, chunk) = (self.file.take(), chunk.clone());
            let write = move || {
                let written = append(&catalog, &object, file, start..slice_end, &chunk);
                let mut file = None;
                if catalog.check_write(written.map(|open| file = Some(open))) {
                    mark_written(&catalog, &object, id, start..end, end == slice_end, size);
                }
                file
            };
            match blocking(write).await {
                Some(_) if end == slice_end => self.claimed = None,
                Some(file) => self.file = Some(file),
                None => self.stop_storing().await,
            }
        }
        if is_last && !self.is_storing {
            self.object.update(|state| {
                publish(state, id, start, chunk);
                state.size = state.size.or(size);
            });
        }
    }

    /// Waits for as long as `step` says. Returns whether to go on.
    async fn pace(&mut self, step: fn(&mut Self, &mut State, Duration) -> Step) -> bool {
        let (object, began) = (self.object.clone(), Instant::now());
        object.paused_fills.fetch_add(1, Relaxed);
        let step = loop {
            let progress = object.progress.notified();
            match object.update(|state| step(self, state, began.elapsed())) {
                Step::Wait => _ = tokio::time::timeout(PAUSE_TICK, progress).await,
                step => break step,
            }
        };
        object.paused_fills.fetch_sub(1, Relaxed);
        self.has_stalled |= began.elapsed() >= STALL;
        step == Step::Go
    }

    fn next_step(&mut self, state: &mut State, waited: Duration) -> Step {
        let (Range { start, end }, is_seekable) = (self.rest.clone(), self.object.is_seekable);
        let Some(inflow) = state.inflow(self.id) else { return Step::Stop };
        let is_served = |wanted: &Range<u64>| {
            wanted.end > start && (!is_seekable || inflow.is_near(wanted.start))
        };
        let positions = state.followers().map(|(wanted, _)| wanted).filter(is_served);
        let furthest = positions.map(|wanted| wanted.start).max();
        if furthest.is_some() {
            self.last_followed = Instant::now();
        }
        let lookahead = self.catalog.lookahead();
        let is_worth_storing = self.is_storing && !state.is_retired;
        let goes_alone = match (is_seekable, end) {
            (true, _) => start == self.first || end - start <= lookahead,
            (false, u64::MAX) => self.last_followed.elapsed() < MAX_IDLE,
            (false, _) => true,
        };
        let Some(furthest) = furthest.filter(|_| !state.is_lost) else {
            let is_empty = start == end;
            return if is_empty || (is_worth_storing && goes_alone) {
                Step::Go
            } else {
                Step::Stop
            };
        };
        let may_go = match self.is_storing {
            true => !is_seekable || goes_alone || start < furthest + lookahead,
            false => self.free_window(state, waited, furthest),
        };
        match may_go {
            true => Step::Go,
            false if is_seekable && waited >= MAX_IDLE => Step::Stop,
            false => Step::Wait,
        }
    }

    /// Drops the oldest chunk of a full window if its readers allow. Returns whether there is room.
    fn free_window(&self, state: &mut State, waited: Duration, furthest: u64) -> bool {
        let start = state.inflow(self.id).map_or(0, Inflow::window_start);
        if self.rest.start - start < WINDOW {
            return true;
        }
        let (end, is_seekable) = (start + CHUNK as u64, self.object.is_seekable);
        let grace = if is_seekable { SHORT_GRACE } else { LONG_GRACE };
        let is_overdue = furthest >= self.rest.start && waited >= grace;
        for (wanted, follower) in state.followers() {
            let needs_it = wanted.start < end && wanted.end > start;
            if needs_it && (!is_seekable || wanted.start >= start || furthest < start) {
                if !is_overdue {
                    return false;
                }
                if !is_seekable {
                    follower.fail(StatusCode::SERVICE_UNAVAILABLE);
                }
            }
        }
        state.inflow_mut(self.id).into_iter().for_each(|inflow| release(inflow, end));
        true
    }

    /// What is in the window stays until its readers have had it.
    fn drain_step(&mut self, state: &mut State, waited: Duration) -> Step {
        let Some(inflow) = state.inflow(self.id).filter(|it| !it.window.is_empty()) else {
            return Step::Go;
        };
        let is_needed = state.followers().any(|(wanted, follower)| {
            wanted.start < inflow.rest.start
                && wanted.end > inflow.window_start()
                && follower.whole.get().is_none()
        });
        let can_fetch = self.object.is_seekable && waited >= MAX_IDLE;
        if is_needed && !can_fetch { Step::Wait } else { Step::Go }
    }

    /// Those who wait for a fill that failed fail with it.
    pub async fn end(mut self, result: Result<(), StatusCode>) {
        let (catalog, object, id) = (self.catalog.clone(), self.object.clone(), self.id);
        if !object.is_seekable && !self.rest.is_empty() {
            self.stop_storing().await;
        }
        object.update(|state| {
            if let (Err(status), Some(inflow)) = (result, state.inflow(id)) {
                let needs = |at| {
                    !object.is_seekable
                        || (inflow.is_near(at) && at >= self.rest.start / SLICE * SLICE)
                };
                let waiting = state.followers().filter(|(wanted, _)| needs(wanted.start));
                waiting.for_each(|(_, follower)| follower.fail(status));
                state.has_failed = true;
            }
            state.inflow_mut(id).into_iter().for_each(|inflow| inflow.rest.end = inflow.rest.start);
        });
        self.pace(Self::drain_step).await;
        if let Some(slice) = self.claimed {
            let object = object.clone();
            blocking(move || catalog.remove_slice(&object, slice)).await;
        }
        let is_stored = self.is_storing && self.rest.is_empty();
        object.update(|state| {
            state.remove_inflow(id);
            state.is_lost |= !object.is_seekable && !is_stored;
        });
    }
}

/// Puts `bytes` in the window, in place of what it has from `start` on.
fn publish(state: &mut State, id: FillId, start: u64, bytes: Bytes) {
    let Some(inflow) = state.inflow_mut(id) else { return };
    inflow.window.truncate(inflow.window.partition_point(|(offset, _)| *offset < start));
    inflow.rest.start = start + bytes.len() as u64;
    inflow.window.push_back((start, bytes));
}

/// Takes what lies before `end` out of the window.
fn release(inflow: &mut Inflow, end: u64) {
    inflow.window.retain(|(start, _)| *start >= end);
    inflow.rest.start = inflow.rest.start.max(end);
}

fn store_embedded(catalog: &Catalog, object: &Arc<Object>, id: FillId, body: Bytes) {
    // A lookup waits for this lock, so it either follows already or finds the file.
    let resource = Resource::lock(catalog, &object.url);
    resource.commit(object, body.len() as u64, &body);
    object.update(|state| {
        state.size = Some(body.len() as u64);
        state.followers().for_each(|(_, follower)| _ = follower.whole.set(body.clone()));
        state.inflow_mut(id).into_iter().for_each(|inflow| release(inflow, body.len() as u64));
    });
}

/// Writes the first chunk of `rest`, which is what its slice lacks.
fn append(
    catalog: &Catalog,
    object: &Object,
    file: Option<File>,
    rest: Range<u64>,
    chunk: &[u8],
) -> io::Result<File> {
    let name = object.slice_name(rest.start / SLICE);
    let create = || catalog.disk.create(name, file_len(rest.end - rest.start), catalog);
    let mut file = file.map_or_else(create, Ok)?;
    file.write_all(chunk)?;
    file.write_all(&chunk_checksum(object.version, rest.start / CHUNK as u64, chunk))?;
    Ok(file)
}

/// `size` is given for the last chunk of a body that is stored whole.
fn mark_written(
    catalog: &Catalog,
    object: &Arc<Object>,
    id: FillId,
    chunk: Range<u64>,
    ends_slice: bool,
    size: Option<u64>,
) {
    let (slice, len) = (chunk.start / SLICE, chunk.end - chunk.start / SLICE * SLICE);
    let resource = size.map(|size| {
        let resource = Resource::lock(catalog, &object.url);
        resource.commit(object, size, &[]);
        resource
    });
    let is_shared = object.update(|state| {
        state.size = state.size.or(size);
        state.set_slice(slice, len, ends_slice);
        state.inflow_mut(id).into_iter().for_each(|inflow| release(inflow, chunk.end));
        ends_slice && state.followers().filter(|(it, _)| it.end > chunk.start).nth(1).is_some()
    });
    drop(resource);
    let name = object.slice_name(slice);
    if ends_slice {
        catalog.disk.finish(name, file_len(len));
    }
    if is_shared {
        catalog.disk.touch(name..=name);
    }
}
