//! A stand-in for the stack, whose clients read exactly when a test says so.

use std::cell::Cell;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::task::{Wake, Waker};
use std::{fs, io, thread, time};

use headstart_http::{AccessLog, Config, Folder, Http2, Http2Session as Session, LogFormat, Store};
use headstart_origin::{CacheFolder, Edge};
use headstart_stack::{
    Bytes, ChunkSource, ConnectError, ConnectionId, Duration, Heap, Host, Instant, Service, Stream,
    Summary,
};
use tempfile::TempDir;

use crate::response::Response;

pub const ROOM: usize = 256 << 10;
pub const DEMAND: usize = 32 << 10;
pub const SECOND: Duration = Duration::from_secs(1);

pub fn content(size: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn request(path: &str, fields: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: test\r\n{fields}\r\n")
}

/// Waits until the store trusts the times of files just written.
pub fn let_files_settle() {
    thread::sleep(time::Duration::from_millis(1050));
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum DiskState {
    #[default]
    Working,
    /// Whole chunks take until the state changes.
    Stuck,
    Failing,
}

/// Counts the memory that is really allocated, and plays a bad disk.
#[derive(Default)]
pub struct Disk {
    state: Mutex<DiskState>,
    changed: Condvar,
    live: Arc<AtomicUsize>,
    pub peak: AtomicUsize,
    pub total: AtomicUsize,
}

impl Disk {
    pub fn set(&self, state: DiskState) {
        *self.state.lock().unwrap() = state;
        self.changed.notify_all();
    }
}

struct Counted(Bytes, Arc<AtomicUsize>);

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len(), SeqCst);
    }
}

impl ChunkSource for Disk {
    fn chunk(
        &self,
        len: usize,
        fill: &mut dyn FnMut(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<Bytes> {
        let stuck = |state: &mut DiskState| *state == DiskState::Stuck && len > 16 << 10;
        let state = *self.changed.wait_while(self.state.lock().unwrap(), stuck).unwrap();
        if state == DiskState::Failing {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let bytes = Heap.chunk(len, fill)?;
        self.total.fetch_add(len, SeqCst);
        self.peak.fetch_max(self.live.fetch_add(len, SeqCst) + len, SeqCst);
        Ok(Bytes::from_owner(Counted(bytes, self.live.clone())))
    }
}

#[derive(Default)]
pub struct Pipe {
    number: usize,
    now: Instant,
    timer: Option<Instant>,
    was_full: bool,
    awaits_demand: Cell<bool>,
    alpn: Option<&'static [u8]>,
    acknowledged: u64,
    mark: Option<u64>,
    dropped: usize,
    pub queue: VecDeque<Bytes>,
    pub queued: usize,
    pub received: Vec<u8>,
    pub unread: usize,
    pub closed: bool,
    pub aborted: bool,
    /// The client reads only through [`Rig::read`].
    pub stalled: bool,
}

impl Stream for Pipe {
    fn id(&self) -> ConnectionId {
        ConnectionId::from_bits(self.number as u64)
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn local(&self) -> SocketAddr {
        ([192, 0, 2, 1], 80).into()
    }

    fn peer(&self) -> SocketAddr {
        ([192, 0, 2, 2], 1024).into()
    }

    fn write(&mut self, chunk: Bytes) {
        assert!(!self.closed && !self.aborted, "a write after the end");
        self.queued += chunk.len();
        self.was_full |= self.room() == 0;
        self.queue.push_back(chunk);
    }

    fn write_copy(&mut self, data: &[u8]) {
        self.write(Bytes::copy_from_slice(data));
    }

    fn room(&self) -> usize {
        ROOM.saturating_sub(self.queued)
    }

    fn demand(&self) -> usize {
        self.awaits_demand.set(self.queued >= DEMAND);
        DEMAND.saturating_sub(self.queued)
    }

    fn alpn(&self) -> Option<&'static [u8]> {
        self.alpn
    }

    fn unacknowledged(&self) -> u64 {
        self.queued as u64
    }

    fn mark(&mut self) -> u64 {
        let end = self.acknowledged + self.queued as u64;
        self.mark.get_or_insert(end);
        end
    }

    fn set_unread(&mut self, bytes: usize) {
        self.unread = bytes;
    }

    fn set_timer(&mut self, deadline: Option<Instant>) {
        self.timer = deadline;
    }

    fn close(&mut self) {
        self.closed = true;
    }

    fn abort(&mut self) {
        (self.aborted, self.dropped, self.queued) = (true, self.dropped + self.queued, 0);
        self.queue.clear();
    }
}

struct Turn(Instant, Vec<ConnectionId>);

impl Host<Session> for Turn {
    fn now(&self) -> Instant {
        self.0
    }

    fn connect(&mut self, _: SocketAddr, _: Session) -> Result<ConnectionId, ConnectError> {
        Err(ConnectError::NoRoute)
    }

    fn wake(&mut self, id: ConnectionId) {
        self.1.push(id);
    }
}

struct Unpark(thread::Thread, AtomicUsize);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.1.fetch_add(1, SeqCst);
        self.0.unpark();
    }
}

/// One core. Connections are numbered in the order they were made.
pub struct Rig {
    pub store: Store,
    pub disk: Arc<Disk>,
    pub now: Instant,
    pub pipes: Vec<Pipe>,
    /// What TLS has agreed on, for the connections that follow.
    pub alpn: Option<&'static [u8]>,
    service: Http2,
    sessions: Vec<Option<Session>>,
    parent: Arc<TempDir>,
    waker: Arc<Unpark>,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        Self::of_cores(1, change)
    }

    pub fn of_cores(cores: usize, change: impl FnOnce(&mut Config)) -> Self {
        let (parent, disk) = (Arc::new(TempDir::new().unwrap()), Arc::new(Disk::default()));
        fs::create_dir(parent.path().join("site")).unwrap();
        let mut config = Config::default();
        change(&mut config);
        let folder = Folder::open(parent.path().join("site")).unwrap();
        Self::core(Store::new(folder, config, disk.clone(), cores).unwrap(), disk, parent)
    }

    /// A caching edge, whose folder is `site` in `parent`.
    pub fn of_edge(origins: headstart_origin::Config, parent: Arc<TempDir>) -> Self {
        // The threads of an earlier edge may take a while to let go of it.
        let open = |_| CacheFolder::open(&parent.path().join("site"), None).ok();
        let folder = (0..30).find_map(open).unwrap();
        let (edge, disk) = (Edge::new(folder, origins, 2, 4).unwrap(), Arc::new(Disk::default()));
        let mut config = Config::default();
        config.memory = 8 << 20;
        Self::core(Store::of_edge(edge, config, disk.clone(), 1).unwrap(), disk, parent)
    }

    pub fn another_core(&self) -> Self {
        Self::core(self.store.clone(), self.disk.clone(), self.parent.clone())
    }

    fn core(store: Store, disk: Arc<Disk>, parent: Arc<TempDir>) -> Self {
        let waker = Arc::new(Unpark(thread::current(), AtomicUsize::new(0)));
        let service = Http2::new(store.service(Waker::from(waker.clone())), true);
        let (pipes, sessions) = Default::default();
        Self {
            store,
            disk,
            now: Instant::ZERO,
            pipes,
            alpn: None,
            service,
            sessions,
            parent,
            waker,
        }
    }

    /// Starts the access log.
    pub fn log(&mut self) -> AccessLog {
        let log = AccessLog::new(1);
        self.service.inner_mut().log_to(&log, 0);
        log
    }

    /// The lines of `log` that have not been taken. The cores' clock starts with 2026.
    pub fn lines(&mut self, log: &AccessLog, format: LogFormat) -> Vec<String> {
        self.advance(SECOND / 5);
        let (mut reader, mut out) = (log.reader(format), Vec::new());
        let unix_ms = 1_767_225_600_000 + (self.now - Instant::ZERO).as_millis();
        while reader.read((self.now, unix_ms), &mut out) > 0 {}
        String::from_utf8(out).unwrap().lines().map(String::from).collect()
    }

    /// How many replies the disk threads have sent.
    pub fn wake_ups(&self) -> usize {
        self.waker.1.load(SeqCst)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.parent.path().join("site").join(name)
    }

    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn add(&self, name: &str, size: usize) -> Vec<u8> {
        let bytes = content(size, size as u64);
        self.put(name, &bytes);
        bytes
    }

    /// A file of zeros that takes no disk space.
    pub fn add_sparse(&self, name: &str, size: u64) {
        fs::File::create(self.path(name)).unwrap().set_len(size).unwrap();
    }

    pub fn connect(&mut self) -> usize {
        let mut pipe =
            Pipe { number: self.pipes.len(), now: self.now, alpn: self.alpn, ..Pipe::default() };
        self.sessions.push(Some(self.service.accept(&mut pipe)));
        self.pipes.push(pipe);
        self.pipes.len() - 1
    }

    /// Connects and sends `text`, and reads nothing until told to.
    pub fn stall(&mut self, text: &str) -> usize {
        let client = self.connect();
        self.pipes[client].stalled = true;
        self.send(client, text);
        client
    }

    pub fn call(&mut self, client: usize, event: impl FnOnce(&mut Http2, &mut Session, &mut Pipe)) {
        let (Some(session), pipe) = (&mut self.sessions[client], &mut self.pipes[client]) else {
            return;
        };
        pipe.now = self.now;
        event(&mut self.service, session, pipe);
        if pipe.aborted {
            self.reset(client);
        }
    }

    pub fn reset(&mut self, client: usize) {
        let pipe = &mut self.pipes[client];
        pipe.abort();
        if let Some(session) = self.sessions[client].take() {
            let mut summary = Summary::empty(pipe.local(), pipe.peer());
            (summary.closed, summary.bytes_unacknowledged) = (self.now, pipe.dropped as u64);
            self.service.on_close(session, &summary);
        }
    }

    pub fn send(&mut self, client: usize, data: impl AsRef<[u8]>) {
        self.call(client, |service, session, pipe| service.on_data(session, pipe, data.as_ref()));
    }

    /// The client takes up to `limit` bytes. Returns how many there were.
    pub fn read(&mut self, client: usize, limit: usize) -> usize {
        let pipe = &mut self.pipes[client];
        let mut taken = 0;
        while let Some(chunk) = pipe.queue.front_mut().filter(|_| taken < limit) {
            let part = chunk.split_to(chunk.len().min(limit - taken));
            pipe.received.extend_from_slice(&part);
            taken += part.len();
            if chunk.is_empty() {
                pipe.queue.pop_front();
            }
        }
        pipe.queued -= taken;
        pipe.acknowledged += taken as u64;
        let offset = pipe.acknowledged;
        if pipe.mark.take_if(|mark| *mark <= offset).is_some() {
            self.call(client, |service, session, pipe| {
                pipe.mark = service.on_acknowledged(session, pipe, offset);
            });
        }
        let pipe = &mut self.pipes[client];
        let has_demand = pipe.queued < DEMAND && pipe.awaits_demand.take();
        if has_demand || (pipe.room() >= ROOM / 2 && std::mem::take(&mut pipe.was_full)) {
            self.call(client, |service, session, pipe| service.on_writable(session, pipe));
        }
        taken
    }

    /// One turn of the core. Returns whether anything happened.
    pub fn turn(&mut self) -> bool {
        let mut turn = Turn(self.now, Vec::new());
        self.service.poll(&mut turn);
        let mut active = !turn.1.is_empty();
        for id in turn.1 {
            self.call(id.to_bits() as usize, |service, session, pipe| {
                service.on_wake(session, pipe)
            });
        }
        for client in 0..self.pipes.len() {
            if self.pipes[client].timer.take_if(|at| *at <= self.now).is_some() {
                self.call(client, |service, session, pipe| service.on_timer(session, pipe));
            }
            active |= !self.pipes[client].stalled && self.read(client, usize::MAX) > 0;
        }
        active
    }

    /// Turns until `done`, adding `step` to the clock whenever there is nothing to do.
    #[track_caller]
    pub fn run_at(&mut self, step: Duration, mut done: impl FnMut(&mut Self) -> bool) {
        let start = time::Instant::now();
        while !done(self) {
            assert!(start.elapsed().as_secs() < 100, "it never happened");
            if !self.turn() {
                thread::park_timeout(time::Duration::from_millis(1));
                self.now += step;
            }
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, done: impl FnMut(&mut Self) -> bool) {
        self.run_at(Duration::from_micros(10), done);
    }

    /// Lets time pass, in steps short enough for the service's timers.
    pub fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now = end.min(self.now + Duration::from_millis(50));
            self.turn();
        }
    }

    #[track_caller]
    pub fn response(&mut self, client: usize, has_body: bool) -> Response {
        let mut response = None;
        self.run_until(|rig| {
            let pipe = &mut rig.pipes[client];
            assert!(!pipe.aborted, "the connection was reset");
            let mut rest = &pipe.received[..];
            response = Response::take(&mut rest, has_body);
            pipe.received.drain(..pipe.received.len() - rest.len());
            response.is_some()
        });
        response.unwrap()
    }

    /// The one response to `text`, on a new connection.
    #[track_caller]
    pub fn ask(&mut self, text: impl AsRef<[u8]>) -> Response {
        let client = self.connect();
        self.send(client, &text);
        let response = self.response(client, !text.as_ref().starts_with(b"HEAD "));
        assert_eq!(self.pipes[client].received, b"", "bytes follow the response");
        let says_close = response.field("Connection") == Some("close");
        assert_eq!(self.pipes[client].closed, says_close);
        response
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Response {
        self.ask(request(path, ""))
    }

    /// Reads until the service ends the connection.
    #[track_caller]
    pub fn finish(&mut self, client: usize) -> &Pipe {
        self.pipes[client].stalled = false;
        let ended = |pipe: &Pipe| pipe.aborted || (pipe.closed && pipe.queued == 0);
        self.run_until(|rig| ended(&rig.pipes[client]));
        &self.pipes[client]
    }
}
