//! One core's part of a run: its pool of connections, and handing requests to them.

mod arrivals;
mod connection;
mod job;
mod multiplexed;
mod phase;
mod recorder;
mod servers;

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use arrivals::Arrivals;
pub(crate) use arrivals::LATE;
pub use connection::Session;
use headstart_stack::{ConnectError, ConnectionId, Duration, Host, Instant, Stream};
use job::{Job, Role};
use phase::Phase;
use recorder::Recorder;
use servers::Servers;

use crate::ErrorKind;
use crate::request::Requests;
use crate::response::Heads;
use crate::run::RunState;

/// The most connections opened, or woken, in one turn.
const BURST: usize = 64;
/// The most requests that those connections begin.
const MAX_BATCH: usize = 1024;
/// The streams that a server is taken to allow until one has told (RFC 9113 §6.5.2).
const USUAL_STREAM_LIMIT: u32 = 100;
/// The pause after a connection failed to open.
const BACK_OFF: Duration = Duration::from_millis(10);
/// How long a server that has never answered may fail before the run is given up.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fewer bytes than this did not fill a segment on a usual path.
const SHORT_SEGMENT: usize = 1400;

/// Call when `data` has left a response incomplete. A server with Nagle's algorithm sends the rest
/// only once a short segment is acknowledged, so a delayed ACK would count as its latency.
#[inline]
fn ask_for_rest(stream: &mut impl Stream, data: &[u8]) {
    if data.len() < SHORT_SEGMENT {
        stream.acknowledge();
    }
}

/// A number of connections, opening or open.
#[derive(Debug, Default)]
struct Seats {
    wanted: u32,
    taken: u32,
}

impl Seats {
    fn has_room(&self) -> bool {
        self.taken < self.wanted
    }
}

/// The load generator's [`Service`](headstart_stack::Service) on one core.
pub struct Client {
    shared: Arc<RunState>,
    core: usize,
    requests: Requests,
    heads: Heads,
    rng: fastrand::Rng,
    arrivals: Arrivals,
    recorder: Recorder,
    servers: Servers,
    timeout: Duration,
    phase: Phase,
    active: Seats,
    parked: Seats,
    opening: u32,
    in_progress: u32,
    /// How many requests one connection carries at once.
    streams: u32,
    /// What the server last allowed of that.
    usual_stream_limit: u32,
    /// How many requests each HTTP/2 connection that was woken in this turn may begin.
    batch: usize,
    /// The HTTP/2 frames of the current call.
    frames: Vec<u8>,
    /// Those that can take a request. May also hold connections that have ended.
    idle: VecDeque<ConnectionId>,
    retries: VecDeque<Job>,
    /// The retries wait for a free stream. Otherwise each gets a new connection.
    pools_retries: bool,
    /// A copy of the shared flag, so that a response does not have to read it.
    answered: bool,
    first_turn: Instant,
    /// When it last had a connection, or a request in progress.
    last_connected: Instant,
    /// It has told the other cores that it has begun all its requests.
    is_exhausted: bool,
    last_turn: Instant,
    next_chores: Instant,
    next_connect: Instant,
    /// A response arrived in this turn, and in the last one.
    busy: (bool, bool),
}

impl Client {
    pub(crate) fn new(shared: Arc<RunState>, core: usize) -> Self {
        let plan = &shared.plan;
        let seats = |total| Seats { wanted: shared.share(total, core), taken: 0 };
        Self {
            core,
            requests: shared.requests.for_core(),
            heads: Heads::new(shared.requests.is_head),
            rng: fastrand::Rng::with_seed(plan.seed.wrapping_add(core as u64)).fork(),
            arrivals: Arrivals::none(),
            recorder: Recorder::new(Arc::clone(&shared), core),
            servers: Servers::new(shared.servers.len(), core),
            timeout: plan.timeout,
            phase: Phase::Connecting { most: 0, since: Instant::NEVER },
            active: seats(plan.connections),
            parked: seats(plan.idle_connections),
            opening: 0,
            in_progress: 0,
            streams: plan.streams(),
            usual_stream_limit: USUAL_STREAM_LIMIT,
            batch: 0,
            frames: Vec::new(),
            idle: VecDeque::new(),
            retries: VecDeque::new(),
            pools_retries: plan.http2.is_some() && !shared.requests.is_last,
            answered: false,
            first_turn: Instant::NEVER,
            last_connected: Instant::ZERO,
            is_exhausted: false,
            last_turn: Instant::ZERO,
            next_chores: Instant::ZERO,
            next_connect: Instant::ZERO,
            busy: (false, false),
            shared,
        }
    }

    #[inline]
    fn turn(&mut self, host: &mut impl Host<Session>) -> Instant {
        let now = host.now();
        if self.busy.1 {
            self.recorder.counts(self.last_turn).busy += now - self.last_turn;
        }
        (self.busy, self.last_turn) = ((false, self.busy.0), now);
        self.arrivals.notice_pause(self.arrivals.next(now), now);
        if now >= self.next_chores {
            self.do_chores(now);
        }
        let mut next = self.next_chores;
        if self.phase != Phase::Done {
            let woke = self.wake_idle(host, now);
            if self.active.has_room() || self.parked.has_room() || !self.retries.is_empty() {
                next = next.min(self.open_connections(host, now, woke));
            }
            // A request that is due and has no connection waits for a packet, not for a time.
            let due = self.arrivals.next(now);
            if woke {
                next = now;
            } else if due > now {
                next = next.min(due);
            }
        }
        self.arrivals.promised = next;
        next
    }

    fn wake_idle(&mut self, host: &mut impl Host<Session>, now: Instant) -> bool {
        if self.idle.is_empty() {
            return false;
        }
        let most = (self.idle.len().min(BURST) * self.streams as usize).min(MAX_BATCH);
        let retries = if self.pools_retries { self.retries.len() } else { 0 };
        let due = retries + self.arrivals.count_due(most.min(self.headroom()), now);
        // A woken connection without a request queues up again, and an ended one does not.
        let ended = self.idle.len().saturating_sub(2 * self.active.wanted as usize);
        let woken = due.max(ended).min(BURST).min(self.idle.len());
        if woken > 0 {
            self.batch = due.div_ceil(woken);
            self.idle.drain(..woken).for_each(|id| host.wake(id));
        }
        woken > 0
    }

    /// How many more requests may be in progress. The seats alone do not bound them, as an HTTP/2
    /// connection gives up its seat before its last response.
    #[inline]
    fn headroom(&self) -> usize {
        (self.active.wanted * self.streams).saturating_sub(self.in_progress) as usize
    }

    /// Returns when there may be more to open.
    fn open_connections(
        &mut self,
        host: &mut impl Host<Session>,
        now: Instant,
        woke: bool,
    ) -> Instant {
        for _ in 0..BURST {
            let retry = if self.pools_retries { None } else { self.retries.pop_front() };
            let role = match retry {
                Some(job) => Role::Single(job),
                None if now < self.next_connect => return self.next_connect,
                None => match self.next_role(now, woke) {
                    Some(role) => role,
                    None => return Instant::NEVER,
                },
            };
            self.seats(role).taken += 1;
            self.opening += 1;
            let server = self.servers.choose(now);
            let address = self.shared.servers[usize::from(server)].0;
            match host.connect(address, Session::opening(role, server, now)) {
                // The call sets the deadline of the TLS handshake.
                Ok(id) if self.shared.server_name.is_some() => host.wake(id),
                Ok(_) => {}
                Err(ConnectError::NoRoute) => {
                    self.failed_to_open(role, server, ErrorKind::NoRoute, now, now)
                }
                Err(_) => self.failed_to_open(role, server, ErrorKind::Local, now, now),
            }
        }
        now
    }

    fn next_role(&mut self, now: Instant, woke: bool) -> Option<Role> {
        let single_use = self.requests.is_last;
        if single_use
            && !woke
            && self.active.has_room()
            && let Some(job) = self.next_job(now)
        {
            return Some(Role::Single(job));
        }
        let is_over = matches!(self.phase, Phase::Finishing { .. })
            && self.arrivals.next(now) == Instant::NEVER
            && self.retries.is_empty();
        if is_over || self.opening >= self.shared.plan.handshakes {
            return None;
        }
        // With a connection for each request, one is still opened ahead: it finds the next hop.
        let is_first = matches!(self.phase, Phase::Connecting { .. }) && self.active.taken == 0;
        if (is_first || !single_use) && self.active.has_room() {
            return Some(Role::Pooled);
        }
        self.parked.has_room().then_some(Role::Parked)
    }

    fn seats(&mut self, role: Role) -> &mut Seats {
        if matches!(role, Role::Parked) { &mut self.parked } else { &mut self.active }
    }

    #[inline]
    fn next_job(&mut self, now: Instant) -> Option<Job> {
        if self.headroom() == 0 {
            return None;
        }
        let began = self.arrivals.take(now, &mut self.recorder)?;
        self.in_progress += 1;
        Some(Job { began, url: self.shared.plan.mix.draw(&mut self.rng) })
    }

    fn failed_to_open(
        &mut self,
        role: Role,
        server: u8,
        kind: ErrorKind,
        began: Instant,
        now: Instant,
    ) {
        self.opening -= 1;
        self.seats(role).taken -= 1;
        let is_unreached = matches!(kind.step(), "routing" | "ARP" | "SYN");
        if is_unreached && self.phase != Phase::Done && self.servers.failed(server, now) {
            self.shared.servers[usize::from(server)].1.fetch_add(1, Relaxed);
            if let Role::Single(job) = role {
                self.retries.push_back(job);
            }
            return;
        }
        match role {
            Role::Single(job) => self.fail(job, kind, now),
            _ if self.phase == Phase::Done => {}
            _ => self.recorder.counts(began).errors[kind as usize] += 1,
        }
        // An open loop keeps to its schedule whatever happens.
        if !matches!(role, Role::Single(_)) || self.shared.plan.rate.is_none() {
            self.next_connect = now + BACK_OFF;
        }
        let hopeless = kind == ErrorKind::NoRoute || now - self.first_turn >= PATIENCE;
        if hopeless && !self.shared.connected.load(Relaxed) {
            self.shared.stop.store(true, SeqCst);
        }
    }

    #[inline]
    fn note_answer(&mut self) {
        if !mem::replace(&mut self.answered, true) {
            self.shared.answered.store(true, Relaxed);
        }
    }

    fn retry(&mut self, job: Job) {
        self.recorder.counts(job.began).retries += 1;
        self.retries.push_back(job);
    }

    fn fail(&mut self, job: Job, kind: ErrorKind, now: Instant) {
        self.in_progress -= 1;
        self.recorder.fail(kind, job.began, now, 1);
        if !self.answered
            && !self.shared.answered.load(Relaxed)
            && now - self.shared.start() >= PATIENCE
        {
            self.shared.stop.store(true, SeqCst);
        }
    }
}
