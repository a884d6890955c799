//! What the cores of a run share with each other and with the collector.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_queue::ArrayQueue;
use headstart_stack::{Duration, Instant};
use headstart_tls::ServerName;

use crate::request::Requests;
use crate::tally::Tally;
use crate::{Client, Collector, ErrorKind, InputError, Plan};

/// How many seconds the collector may lag before a core adds a second to the next one.
const SPARE_TALLIES: usize = 3;
/// The cores read the start later than this before it.
const SETTLED: Duration = Duration::from_millis(250);

/// A run, from which each core gets its [`Client`].
#[derive(Clone)]
pub struct Run(pub(crate) Arc<RunState>);

pub(crate) struct RunState {
    pub plan: Plan,
    pub requests: Requests,
    /// The name to verify, over TLS.
    pub server_name: Option<ServerName>,
    /// What first caused each kind of error, where that says more than the kind.
    pub causes: [OnceLock<String>; ErrorKind::ALL.len()],
    pub cores: Vec<Core>,
    start: AtomicU64,
    /// The cores whose connections are open.
    pub ready: AtomicUsize,
    /// The cores that have begun their whole part of [`Plan::requests`].
    pub exhausted: AtomicUsize,
    /// Each address, and how many of its connections failed to open and went to another.
    pub servers: Vec<(SocketAddr, AtomicU64)>,
    /// Another run may follow on the same cores and connections.
    pub is_trial: bool,
    /// The cores that wait for nothing more.
    pub done: AtomicUsize,
    pub stop: AtomicBool,
    /// Some connection has opened.
    pub connected: AtomicBool,
    /// Some request has got a valid response head.
    pub answered: AtomicBool,
}

pub(crate) struct Core {
    pub full: ArrayQueue<Box<Tally>>,
    pub empty: ArrayQueue<Box<Tally>>,
    pub established: AtomicU32,
    /// The run that the core takes up when this one is done.
    pub next: ArrayQueue<Arc<RunState>>,
}

impl Run {
    /// Prepares a run on `cores` cores, and the collector of their results.
    pub fn new(plan: Plan, cores: usize) -> Result<(Self, Collector), InputError> {
        Self::prepare(plan, cores, false)
    }

    /// A run that another can [follow](Run::follow). Its collector can finish once it is done.
    pub fn trial(plan: Plan, cores: usize) -> Result<(Self, Collector), InputError> {
        Self::prepare(plan, cores, true)
    }

    /// Has the clients of this trial go on to another when it is done, and keep their connections.
    /// Only the rate and the times of `plan` may differ.
    pub fn follow(&self, plan: Plan) -> Result<(Self, Collector), InputError> {
        let (next, collector) = Self::trial(plan, self.0.cores.len())?;
        next.0.connected.store(self.0.connected.load(SeqCst), SeqCst);
        self.0.cores.iter().for_each(|core| drop(core.next.force_push(Arc::clone(&next.0))));
        Ok((next, collector))
    }

    fn prepare(plan: Plan, cores: usize, is_trial: bool) -> Result<(Self, Collector), InputError> {
        plan.check()?;
        let core = |_| {
            let queue = || ArrayQueue::new(SPARE_TALLIES + 1);
            let core = Core {
                full: queue(),
                empty: queue(),
                established: AtomicU32::new(0),
                next: ArrayQueue::new(1),
            };
            (0..SPARE_TALLIES).for_each(|_| drop(core.empty.push(Tally::new())));
            core
        };
        let shared = Arc::new(RunState {
            requests: Requests::new(&plan)?,
            server_name: plan.mix.server().server_name()?,
            causes: Default::default(),
            cores: (0..cores.max(1)).map(core).collect(),
            start: AtomicU64::new(plan.start.unwrap_or(Instant::NEVER).as_nanos()),
            ready: AtomicUsize::new(0),
            exhausted: AtomicUsize::new(0),
            servers: plan.servers().map(|server| (server, AtomicU64::new(0))).collect(),
            is_trial,
            done: AtomicUsize::new(0),
            stop: AtomicBool::new(false),
            connected: AtomicBool::new(false),
            answered: AtomicBool::new(false),
            plan,
        });
        Ok((Self(Arc::clone(&shared)), Collector::new(shared)))
    }

    /// The service of the core with this index. Each core takes exactly one, and for `https`
    /// wraps it with [`Tls::client`](headstart_tls::Tls::client).
    pub fn client(&self, core: usize) -> Client {
        Client::new(Arc::clone(&self.0), core)
    }

    /// Corrects [`Plan::start`] for the drift of a clock. It is ignored once the start is near.
    pub fn move_start(&self, now: Instant, start: Instant) {
        if start.min(self.0.start()) - now > SETTLED {
            self.0.start.store(start.as_nanos(), SeqCst);
        }
    }

    /// Ends the run early. Requests in progress get half a second to finish.
    pub fn stop(&self) {
        self.0.stop.store(true, SeqCst);
    }

    /// Every core has finished. Drain the stacks, drop the clients, and then call
    /// [`Collector::finish`].
    pub fn is_done(&self) -> bool {
        self.0.done.load(SeqCst) >= self.0.cores.len()
    }
}

impl RunState {
    /// When load begins; `NEVER` until that is known.
    pub fn start(&self) -> Instant {
        Instant::from_nanos(self.start.load(SeqCst))
    }

    /// Keeps the first cause of a kind of error.
    pub fn explain(&self, kind: ErrorKind, cause: impl FnOnce() -> String) {
        if self.causes[kind as usize].get().is_none() {
            let _ = self.causes[kind as usize].set(cause());
        }
    }

    /// Sets the start, unless the plan has one.
    pub fn propose_start(&self, start: Instant) {
        let unset = Instant::NEVER.as_nanos();
        let _ = self.start.compare_exchange(unset, start.as_nanos(), SeqCst, SeqCst);
    }

    /// One core's part of [`Plan::requests`], in step with its part of the connections.
    pub fn quota(&self, core: usize) -> Option<u64> {
        let total = u128::from(self.plan.requests?);
        let before = |core| {
            let seats: u32 = (0..core).map(|core| self.share(self.plan.connections, core)).sum();
            (total * u128::from(seats)).div_ceil(self.plan.connections.into())
        };
        Some((before(core + 1) - before(core)) as u64)
    }

    /// One core's part of `total`.
    pub fn share(&self, total: u32, core: usize) -> u32 {
        let cores = self.cores.len() as u32;
        total / cores + u32::from((core as u32) < total % cores)
    }
}
