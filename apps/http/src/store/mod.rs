//! Files in bounded memory.
//!
//! Each core has its own [`Index`] and answers from it without touching anything shared. What
//! the index lacks it asks of the disk threads, and the connection waits until they reply.

mod alarms;
mod budget;
mod cache;
mod clock;
mod context;
mod disk;
mod file;
mod folder;
mod index;
mod lock;
mod open_file;
mod open_files;
mod queue;
mod reply;
mod requester;
mod settings;
mod stored;

use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use headstart_origin::Edge;
use headstart_stack::ChunkSource;

use self::budget::Budget;
use self::context::{MAX_IN_FLIGHT, Order, StoreContext};
use self::disk::Disk;
pub(crate) use self::file::{CHUNK, File, write_key};
pub use self::folder::Folder;
pub(crate) use self::index::{Cursor, Index};
use self::lock::lock;
pub(crate) use self::reply::Reply;
pub(crate) use self::requester::{Missing, Priority, Requester};
use self::settings::Settings;
use crate::responses::Counts;
use crate::{Config, Error, FileService, Statistics};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);

/// What the cores of one server share: a folder or an edge, the memory for its files, and the threads that
/// read them. The threads end when the store and all its services are dropped.
#[derive(Clone)]
pub struct Store {
    context: Arc<StoreContext>,
    /// One for each service.
    counts: Arc<Mutex<Vec<Arc<Counts>>>>,
}

impl Store {
    /// Starts the threads for a server with `cores` poll cores. Payload comes from `source`.
    pub fn new(
        folder: Folder,
        config: Config,
        source: Arc<dyn ChunkSource>,
        cores: usize,
    ) -> Result<Self, Error> {
        Self::start(Some(folder), None, config, source, cores)
    }

    /// As [`Store::new`], for the responses of a caching edge.
    pub fn of_edge(
        edge: Edge,
        config: Config,
        source: Arc<dyn ChunkSource>,
        cores: usize,
    ) -> Result<Self, Error> {
        Self::start(None, Some(edge), config, source, cores)
    }

    fn start(
        folder: Option<Folder>,
        edge: Option<Edge>,
        config: Config,
        source: Arc<dyn ChunkSource>,
        cores: usize,
    ) -> Result<Self, Error> {
        config.validate(cores)?;
        let cores = cores.max(1);
        let budget = Budget::new(config.memory);
        let (memory, disk_threads) = (config.memory, config.disk_threads);
        let settings = Settings { config, folder: folder.map(Arc::new), generation: 0 };
        let disk =
            Arc::new(Disk::new(settings, edge, budget.clone(), source).map_err(Error::Thread)?);
        let pool = |name: &str, threads: usize| {
            let (orders, queue) = crossbeam_channel::bounded(cores * MAX_IN_FLIGHT);
            for _ in 0..threads {
                let (disk, queue) = (disk.clone(), queue.clone());
                let thread = thread::Builder::new().name(name.to_owned());
                thread.spawn(move || work(&disk, &queue)).map_err(Error::Thread)?;
            }
            Ok(orders)
        };
        let reads = pool("file-read", disk_threads)?;
        let checks = pool("file-check", cores + 1)?;
        let (mailboxes, starving) = Default::default();
        let context = Arc::new(StoreContext {
            disk,
            memory,
            cores,
            budget,
            reads,
            checks,
            mailboxes,
            starving,
        });
        Ok(Self { context, counts: Arc::default() })
    }

    /// The service for one poll core, which `waker` wakes.
    pub fn service(&self, waker: Waker) -> FileService {
        let counts = Arc::<Counts>::default();
        lock(&self.counts).push(counts.clone());
        FileService::new(Index::new(self.context.clone(), waker), counts)
    }

    /// The responses of all its services so far.
    pub fn statistics(&self) -> Statistics {
        Statistics::sum(&lock(&self.counts))
    }

    /// The folder that is served now.
    pub fn folder(&self) -> Option<Arc<Folder>> {
        self.context.disk.settings().folder.clone()
    }

    /// The edge that is served in place of a folder.
    pub fn edge(&self) -> Option<&Edge> {
        self.context.disk.edge.as_ref()
    }

    /// Answers the requests that follow by `config`, whose memory and threads are not looked at,
    /// and from `folder` if one is given. Responses under way go on as they began.
    pub fn reconfigure(&self, folder: Option<Folder>, config: Config) {
        let old = self.context.disk.settings();
        if folder.is_some() || config != old.config {
            self.renew_settings(folder, config);
        }
    }

    /// As [`Store::reconfigure`], and gives the edge new settings. After an error nothing has changed.
    pub fn reconfigure_edge(
        &self,
        edge: headstart_origin::Config,
        config: Config,
    ) -> Result<(), headstart_origin::Error> {
        self.edge().map(|it| it.reconfigure(edge)).transpose()?;
        // What the cores have in memory may be of a host that is no longer served.
        self.renew_settings(None, config);
        Ok(())
    }

    fn renew_settings(&self, folder: Option<Folder>, config: Config) {
        let old = self.context.disk.settings();
        let folder = folder.map(Arc::new).or_else(|| old.folder.clone());
        let settings = Arc::new(Settings { config, folder, generation: old.generation + 1 });
        self.context.disk.set_settings(settings.clone());
        let mailboxes = self.context.mailboxes.read().unwrap_or_else(PoisonError::into_inner);
        for mailbox in mailboxes.iter().filter_map(Weak::upgrade) {
            mailbox.settings.force_push(settings.clone());
            mailbox.reconfigured.store(true, Release);
            mailbox.waker.wake_by_ref();
        }
    }

    /// The bytes that count against [`Config::memory`] now.
    pub fn memory_used(&self) -> usize {
        self.context.budget.used()
    }
}

fn work(disk: &Disk, queue: &Receiver<Order>) {
    let mut next_tidy = Instant::now() + TIDY_INTERVAL;
    loop {
        match queue.recv_deadline(next_tidy) {
            Ok(order) => order.fulfil(disk),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= next_tidy {
            disk.tidy();
            next_tidy = Instant::now() + TIDY_INTERVAL;
        }
    }
}
