//! A body on its way between a poll core and the threads that talk to origins.

use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures_channel::mpsc;
use futures_util::StreamExt;

/// The pieces that a pipe holds, beyond one.
const DEPTH: usize = 1;

/// The other end has gone, so the body is incomplete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the body was cut short")]
pub struct Cut;

/// The two ends of a body.
pub fn pipe() -> (PipeWriter, PipeReader) {
    let (sender, receiver) = mpsc::channel(DEPTH);
    (PipeWriter(sender), PipeReader(receiver))
}

/// Dropping it before it has sent `None` cuts the body.
pub struct PipeWriter(mpsc::Sender<Option<Bytes>>);

impl PipeWriter {
    /// Whether there is room for a piece. If not, `waker` is woken when there is.
    pub fn poll_ready(&mut self, waker: &Waker) -> Poll<Result<(), Cut>> {
        self.0.poll_ready(&mut Context::from_waker(waker)).map_err(|_| Cut)
    }

    /// Passes on a piece, or the end, for which there is room.
    pub fn push(&mut self, piece: Option<Bytes>) -> Result<(), Cut> {
        self.0.start_send(piece).map_err(|_| Cut)
    }

    pub(crate) async fn send(&mut self, piece: Option<Bytes>) -> Result<(), Cut> {
        std::future::poll_fn(|task| self.poll_ready(task.waker())).await?;
        self.push(piece)
    }
}

/// Dropping it stops the writer.
pub struct PipeReader(mpsc::Receiver<Option<Bytes>>);

impl PipeReader {
    /// The next piece, or `None` at the end.
    pub fn poll(&mut self, waker: &Waker) -> Poll<Result<Option<Bytes>, Cut>> {
        Poll::Ready(ready!(self.0.poll_next_unpin(&mut Context::from_waker(waker))).ok_or(Cut))
    }
}
