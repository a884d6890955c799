//! The edge as poll cores and operators use it.

use std::io;
use std::ops::Range;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{self, Poll, Waker};
use std::thread;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use hyper::StatusCode;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Semaphore;

use crate::catalog::Catalog;
use crate::client::{Client, MAX_EXCHANGES};
use crate::context::Context;
use crate::disk::SHARDS;
use crate::request::Outbound;
use crate::statistics::Counts;
use crate::sync::lock;
use crate::{
    Available, CacheFolder, Config, Error, Object, Purge, Reader, Reply, Request, Statistics,
    follow, lookup, resource,
};

/// The most requests that wait for their reply. A further one is refused.
const MAX_REQUESTS: usize = 1 << 16;
const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// A cache in front of some origins. Its threads end when it is dropped.
pub struct Edge {
    context: Arc<Context>,
    requests: Arc<Semaphore>,
    exchanges: Arc<Semaphore>,
    runtime: Option<Runtime>,
}

/// A reply that has yet to come. Dropping it gives up the request.
pub struct Pending<T>(oneshot::Receiver<T>);

impl<T> Pending<T> {
    /// `None` if the edge has stopped.
    pub fn poll(&mut self, waker: &Waker) -> Poll<Option<T>> {
        Pin::new(&mut self.0).poll(&mut task::Context::from_waker(waker)).map(Result::ok)
    }
}

impl Edge {
    /// Starts `threads` for connections to origins, and as needed up to `disk_threads` for files.
    pub fn new(
        folder: CacheFolder,
        config: Config,
        threads: usize,
        disk_threads: usize,
    ) -> Result<Self, Error> {
        config.validate()?;
        let (counts, exchanges) =
            (Arc::<Counts>::default(), Arc::new(Semaphore::new(MAX_EXCHANGES)));
        let catalog = Arc::new(Catalog::new(folder, config.cache_size, counts.clone()));
        let client = Arc::new(Client::new(config, exchanges.clone(), counts)?).into();
        let runtime = Builder::new_multi_thread()
            .worker_threads(threads.max(1))
            .max_blocking_threads(disk_threads.max(1))
            .thread_name("origin")
            .enable_all()
            .build()
            .map_err(Error::Thread)?;
        let weak = Arc::downgrade(&catalog);
        let thread = thread::Builder::new().name("cache-upkeep".into());
        thread.spawn(move || keep_up(&weak)).map_err(Error::Thread)?;
        let name = format!("headstart-{:012x}", fastrand::u64(..1 << 48));
        let flights = Arc::default();
        let context = Context { catalog, flights, client, name, runtime: runtime.handle().clone() };
        let requests = Arc::new(Semaphore::new(MAX_REQUESTS));
        Ok(Self { context: context.into(), requests, exchanges, runtime: Some(runtime) })
    }

    /// Requests that follow use these settings, and new connections.
    pub fn reconfigure(&self, config: Config) -> Result<(), Error> {
        config.validate()?;
        let (catalog, size) = (&self.context.catalog, config.cache_size);
        let client = Client::new(config, self.exchanges.clone(), catalog.counts.clone())?;
        *lock(&self.context.client) = client.into();
        catalog.set_limit(size);
        Ok(())
    }

    /// Starts to answer a request. `prepare` is called with the reply on one of the edge's threads,
    /// and must not block. `None` if too many requests wait already.
    pub fn request<T: Send + 'static>(
        &self,
        mut request: Request,
        prepare: impl FnOnce(Reply) -> T + Send + 'static,
    ) -> Option<Pending<T>> {
        let permit = self.requests.clone().try_acquire_owned().ok()?;
        let (context, (mut sender, receiver)) = (self.context.clone(), oneshot::channel());
        self.context.runtime.spawn(async move {
            let (_permit, upload) = (permit, request.body.take());
            let request = Outbound::new(request, &context.client().config, &context.name);
            // What a request may change is invalidated even if its client has gone.
            let is_safe = request.as_ref().is_ok_and(|request| request.method.is_safe());
            let mut answer = pin!(async { lookup::answer(context, request?.into(), upload).await });
            let reply = match select(&mut answer, sender.cancellation()).await {
                Either::Left((reply, _)) => reply,
                Either::Right(_) if is_safe => return,
                Either::Right(((), answer)) => answer.await,
            };
            let reply = reply.unwrap_or_else(|status: StatusCode| Reply::Refused(status.as_u16()));
            let _ = sender.send(prepare(reply));
        });
        Some(Pending(receiver))
    }

    /// Where the first bytes of `wanted` are, which is what a reader has yet to send. It starts a
    /// fetch of what is missing, and never blocks.
    pub fn locate(&self, reader: &mut Reader, wanted: Range<u64>, waker: &Waker) -> Available {
        follow::poll(&self.context, reader, wanted, waker)
    }

    /// Has the rest of `wanted` fetched in time. Returns where the bytes that are on the disk end,
    /// looking no further than `horizon`. It never blocks.
    pub fn read_ahead(&self, reader: &mut Reader, wanted: Range<u64>, horizon: u64) -> u64 {
        follow::advance(&self.context, reader, wanted, horizon)
    }

    /// Fills `bytes` with a whole chunk from the disk, and may block. Returns whether it was there
    /// and intact. If not, [`Edge::locate`] knows what to do.
    pub fn read(&self, object: &Arc<Object>, number: u64, bytes: &mut [u8]) -> io::Result<bool> {
        self.context.catalog.read(object, number, bytes)
    }

    /// Removes the responses that match, and counts them. It may block for long.
    pub fn purge(&self, purge: &Purge) -> io::Result<u64> {
        resource::purge(&self.context.catalog, purge)
    }

    /// What it has done so far.
    pub fn statistics(&self) -> Statistics {
        let catalog = &self.context.catalog;
        catalog.counts.statistics(catalog.disk.totals())
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Lists the folder, and then keeps it free of what is no longer needed.
fn keep_up(catalog: &Weak<Catalog>) {
    for shard in 0..SHARDS {
        catalog.upgrade().inspect(|catalog| catalog.disk.index_shard(shard));
    }
    while let Some(catalog) = catalog.upgrade() {
        catalog.sweep();
        catalog.disk.shrink(&*catalog);
        drop(catalog);
        thread::sleep(SWEEP_INTERVAL);
    }
}
