//! Files in bounded memory.
//!
//! Each core has its own [`Index`] and answers from it without touching anything shared. What
//! the index lacks it asks of the disk threads, and the connection waits until they reply.

mod budget;
mod cache;
mod clock;
mod disk;
mod file;
mod folder;
mod index;
mod link;

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, RwLock, Weak};
use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use headstart_stack::ChunkSource;

use self::budget::Budget;
use self::disk::Disk;
pub(crate) use self::file::{CHUNK, File, write_key};
pub use self::folder::Folder;
pub(crate) use self::index::{Cursor, Index, Missing};
pub(crate) use self::link::{Asker, Standing};
use self::link::{MAX_IN_FLIGHT, Mailbox, Order};
use crate::{Config, Error, FileService};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);

/// What the cores of one server share: a folder, the memory for its files, and the threads that
/// read them. The threads end when the store and all its services are dropped.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    config: Config,
    cores: usize,
    /// Chunks have stored sums.
    sums: bool,
    budget: Arc<Budget>,
    reads: Sender<Order>,
    /// Checks have threads of their own, so that a slow read never delays a file in memory.
    checks: Sender<Order>,
    /// Written only as a core starts.
    mailboxes: RwLock<Vec<Weak<Mailbox>>>,
    /// How many cores have connections waiting for memory.
    starving: AtomicUsize,
}

impl Store {
    /// Starts the threads for a server with `cores` poll cores. Payload comes from `source`.
    pub fn new(
        folder: Folder,
        config: Config,
        source: Arc<dyn ChunkSource>,
        cores: usize,
    ) -> Result<Self, Error> {
        config.validate(cores)?;
        let cores = cores.max(1);
        let (budget, sums) = (Budget::new(config.memory), source.wants_sums());
        let disk = Arc::new(Disk::new(folder, config.clone(), budget.clone(), source));
        let pool = |name: &str, threads: usize| {
            let (orders, queue) = crossbeam_channel::bounded(cores * MAX_IN_FLIGHT);
            for _ in 0..threads {
                let (disk, queue) = (disk.clone(), queue.clone());
                let thread = thread::Builder::new().name(name.to_owned());
                thread.spawn(move || work(&disk, &queue)).map_err(Error::Thread)?;
            }
            Ok(orders)
        };
        let reads = pool("file-read", config.disk_threads)?;
        let checks = pool("file-check", cores + 1)?;
        let (mailboxes, starving) = Default::default();
        Ok(Self(Arc::new(Shared {
            config,
            cores,
            sums,
            budget,
            reads,
            checks,
            mailboxes,
            starving,
        })))
    }

    /// The service for one poll core, which `waker` wakes.
    pub fn service(&self, waker: Waker) -> FileService {
        FileService::new(Index::new(self.0.clone(), waker), &self.0.config)
    }

    /// The bytes that count against [`Config::memory`] now.
    pub fn memory_used(&self) -> usize {
        self.0.budget.used()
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
