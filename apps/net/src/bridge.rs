//! The service that joins one core's connections to its tasks.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use headstart_runtime::{ConnectError, Host, Instant, Service, Stream, Summary};

use crate::executor::Executor;
use crate::mailbox::{CURRENT, Mailbox, Request};
use crate::pipe::{Intent, Pipe, State};

pub(crate) struct Bridge<F> {
    mailbox: Arc<Mailbox>,
    requests: Vec<Request>,
    /// `None` once the main task has ended, and `on_finish` has been told how.
    executor: Option<Executor>,
    on_finish: F,
}

impl<F> Bridge<F> {
    pub fn new(mailbox: Arc<Mailbox>, executor: Executor, on_finish: F) -> Self {
        Self { mailbox, requests: Vec::new(), executor: Some(executor), on_finish }
    }

    /// Changes a connection from the core's side, which may wake its task.
    fn change(&mut self, pipe: &Pipe, change: impl FnOnce(&mut State)) {
        let mut state = pipe.lock();
        change(&mut state);
        for waker in state.take_woken() {
            match &mut self.executor {
                Some(executor) => executor.wake(waker),
                None => waker.wake(),
            }
        }
    }

    fn serve(&mut self, request: Request, host: &mut impl Host<Arc<Pipe>>) {
        match request {
            Request::Listen(port, listens) => host.listen(port, listens),
            Request::Sync(pipe) => pipe.id.get().into_iter().for_each(|&id| host.wake(id)),
            Request::Connect(pipe, peer) => match host.connect(peer, pipe.clone()) {
                Ok(id) => _ = pipe.id.set(id),
                Err(error) => {
                    let kind = match error {
                        ConnectError::NoRoute => ErrorKind::NetworkUnreachable,
                        ConnectError::NoPort => ErrorKind::AddrNotAvailable,
                        _ => ErrorKind::QuotaExceeded,
                    };
                    self.change(&pipe, |state| state.fail(kind, error.to_string()));
                }
            },
        }
    }
}

impl<F: Fn(io::Result<()>)> Service for Bridge<F> {
    type Session = Arc<Pipe>;

    fn accept(&mut self, stream: &mut impl Stream) -> Arc<Pipe> {
        let pipe = Arc::<Pipe>::default();
        pipe.id.get_or_init(|| stream.id());
        self.change(&pipe, |state| state.on_connected(stream));
        let port = stream.local().port();
        if !self.mailbox.backlogs().get_mut(&port).is_some_and(|backlog| backlog.push(&pipe)) {
            pipe.lock().intend(Intent::Abort);
            stream.abort();
        }
        self.executor.iter_mut().for_each(Executor::hurry);
        pipe
    }

    fn on_connect(&mut self, pipe: &mut Arc<Pipe>, stream: &mut impl Stream) {
        self.change(pipe, |state| state.on_connected(stream));
    }

    fn on_data(&mut self, pipe: &mut Arc<Pipe>, stream: &mut impl Stream, data: &[u8]) {
        self.change(pipe, |state| state.on_data(stream, data));
    }

    fn on_eof(&mut self, pipe: &mut Arc<Pipe>, _: &mut impl Stream) {
        self.change(pipe, State::on_eof);
    }

    fn on_writable(&mut self, pipe: &mut Arc<Pipe>, stream: &mut impl Stream) {
        self.change(pipe, |state| state.sync(stream));
    }

    fn on_wake(&mut self, pipe: &mut Arc<Pipe>, stream: &mut impl Stream) {
        self.change(pipe, |state| state.sync(stream));
    }

    fn on_close(&mut self, pipe: Arc<Pipe>, summary: &Summary) {
        self.change(&pipe, |state| state.on_end(summary.end));
    }

    fn poll(&mut self, host: &mut impl Host<Arc<Pipe>>) -> Option<Instant> {
        if let Some(executor) = self.executor.as_mut().filter(|it| it.due <= host.now()) {
            executor.step();
            if let Some(executor) = self.executor.take_if(|executor| executor.is_finished()) {
                (self.on_finish)(executor.finish());
            }
        }
        let mut requests = std::mem::take(&mut self.requests);
        self.mailbox.take(&mut requests);
        requests.drain(..).for_each(|request| self.serve(request, host));
        self.requests = requests;
        self.executor.as_ref().map(|executor| executor.due)
    }
}

impl<F> Drop for Bridge<F> {
    /// Sockets that were moved to other threads must not wait for this core for ever.
    fn drop(&mut self) {
        self.executor.take().map(Executor::finish);
        CURRENT.take();
        self.mailbox.backlogs().clear();
        let mut requests = Vec::new();
        self.mailbox.take(&mut requests);
        for request in requests {
            if let Request::Connect(pipe, _) = request {
                let cause = "the poll core has stopped".into();
                self.change(&pipe, |state| state.fail(ErrorKind::ConnectionAborted, cause));
            }
        }
    }
}
