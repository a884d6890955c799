//! Looking up origins' names, on threads that nothing else needs.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use hyper_util::client::legacy::connect::dns::{GaiAddrs, GaiFuture, GaiResolver, Name};
use tokio::runtime::{Builder, Runtime};
use tower_service::Service;

const MAX_THREADS: usize = 32;

/// On the edge's own blocking threads, a silent name server would hold up reads of the cache.
#[derive(Clone)]
pub(crate) struct Resolver(Arc<Threads>);

struct Threads(Option<Runtime>);

impl Resolver {
    pub fn new() -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        let runtime =
            builder.max_blocking_threads(MAX_THREADS).thread_name("origin-dns").build()?;
        Ok(Self(Threads(Some(runtime)).into()))
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Service<Name> for Resolver {
    type Response = GaiAddrs;
    type Error = io::Error;
    type Future = GaiFuture;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> GaiFuture {
        let _threads = self.0.0.as_ref().map(Runtime::enter);
        GaiResolver::new().call(name)
    }
}
