//! The threads that do the cryptography of handshakes, and a core's line to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::task::Waker;
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use crate::channel::Ticket;
use crate::handshake::Handshake;
use crate::stock::Stock;
use crate::{Error, SetupError};

/// More threads than this are not started.
const MAX_WORKERS: usize = 256;
/// No queue is longer than this, however many workers it has.
const MAX_QUEUE: usize = 1 << 17;
/// What may wait to be freed by a worker, and for how long when no handshake comes.
const MAX_DISCARDED: usize = 16_384;
const DISCARD_DELAY: Duration = Duration::from_secs(1);
/// Room for a flight with a long chain, so that a worker need not grow a core's buffer.
const FLIGHT: usize = 8 << 10;

enum Job {
    Handshake(Box<Handshake>, Arc<Mailbox>),
    Ticket(Box<Ticket>),
    Restock(Arc<Stock>),
}

struct Mailbox {
    handshakes: ArrayQueue<Box<Handshake>>,
    core: Waker,
}

struct Queues {
    /// Handshakes under way go first: under overload, work that was begun gets finished.
    under_way: ArrayQueue<Job>,
    new: ArrayQueue<Job>,
    discarded: ArrayQueue<Box<dyn Send>>,
    asleep: Box<[AtomicBool]>,
    stopped: AtomicBool,
}

/// The threads end when this is dropped.
pub(crate) struct Workers {
    queues: Arc<Queues>,
    threads: Vec<Thread>,
}

impl Workers {
    pub(crate) fn start(count: usize, queue_each: usize) -> Result<Arc<Self>, SetupError> {
        let count = count.clamp(1, MAX_WORKERS);
        let capacity = (count * queue_each).min(MAX_QUEUE);
        let queues = Arc::new(Queues {
            under_way: ArrayQueue::new(2 * capacity),
            new: ArrayQueue::new(capacity),
            discarded: ArrayQueue::new(MAX_DISCARDED),
            asleep: (0..count).map(|_| AtomicBool::new(false)).collect(),
            stopped: AtomicBool::new(false),
        });
        let mut workers = Self { queues, threads: Vec::new() };
        for index in 0..count {
            let queues = Arc::clone(&workers.queues);
            let builder = thread::Builder::new().name(format!("tls-{index}"));
            let thread = builder.spawn(move || queues.work(index)).map_err(SetupError::Thread)?;
            workers.threads.push(thread.thread().clone());
        }
        Ok(Arc::new(workers))
    }

    fn submit(&self, queue: &ArrayQueue<Job>, job: Job) -> Result<(), Error> {
        queue.push(job).map_err(|_| Error::Overloaded)?;
        // Pairs with the fence in `work`: it sees the job, or this sees it asleep.
        fence(Ordering::SeqCst);
        let claim = |asleep: &AtomicBool| {
            asleep.load(Ordering::Relaxed) && asleep.swap(false, Ordering::Relaxed)
        };
        if let Some(index) = self.queues.asleep.iter().position(claim) {
            self.threads[index].unpark();
        }
        Ok(())
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.queues.stopped.store(true, Ordering::Relaxed);
        self.threads.iter().for_each(Thread::unpark);
    }
}

impl Queues {
    fn work(&self, index: usize) {
        while !self.stopped.load(Ordering::Relaxed) {
            while self.discarded.pop().is_some() {}
            match self.under_way.pop().or_else(|| self.new.pop()) {
                Some(Job::Handshake(mut handshake, mailbox)) => {
                    handshake.advance();
                    // A core never has more handshakes out than its mailbox holds.
                    let _ = mailbox.handshakes.push(handshake);
                    mailbox.core.wake_by_ref();
                }
                Some(Job::Ticket(ticket)) => ticket.store(),
                Some(Job::Restock(stock)) => stock.refill(),
                None => {
                    self.asleep[index].store(true, Ordering::Relaxed);
                    fence(Ordering::SeqCst);
                    if self.under_way.is_empty() && self.new.is_empty() {
                        thread::park_timeout(DISCARD_DELAY);
                    }
                    self.asleep[index].store(false, Ordering::Relaxed);
                }
            }
        }
    }
}

/// One core's line to the workers. No call waits.
pub(crate) struct Line {
    workers: Arc<Workers>,
    mailbox: Arc<Mailbox>,
    out: usize,
}

impl Line {
    pub(crate) fn new(workers: &Arc<Workers>, core: Waker) -> Self {
        let Queues { under_way, new, .. } = &*workers.queues;
        let handshakes = ArrayQueue::new(under_way.capacity() + new.capacity());
        let mailbox = Arc::new(Mailbox { handshakes, core });
        Self { workers: Arc::clone(workers), mailbox, out: 0 }
    }

    /// Has a worker refill `stock`, if that is running low.
    #[inline]
    pub(crate) fn restock(&self, stock: &Arc<Stock>) {
        let queue = &self.workers.queues.under_way;
        if stock.take_order() && self.workers.submit(queue, Job::Restock(stock.clone())).is_err() {
            stock.end_order();
        }
    }

    pub(crate) fn send(&mut self, mut handshake: Box<Handshake>) -> Result<(), Error> {
        if self.out == self.mailbox.handshakes.capacity() {
            return Err(Error::Overloaded);
        }
        let Queues { under_way, new, .. } = &*self.workers.queues;
        handshake.output.reserve(FLIGHT);
        let queue = if handshake.under_way { under_way } else { new };
        self.workers.submit(queue, Job::Handshake(handshake, Arc::clone(&self.mailbox)))?;
        self.out += 1;
        Ok(())
    }

    pub(crate) fn store(&self, ticket: Ticket) {
        // A ticket that finds no room costs only a full handshake.
        let _ = self.workers.submit(&self.workers.queues.under_way, Job::Ticket(Box::new(ticket)));
    }

    /// Has a worker free what a worker allocated. Doing so here would take the lock of that
    /// thread's heap, which it may hold while it is descheduled.
    pub(crate) fn discard(&self, state: Box<dyn Send>) {
        // With the queue full, it is freed here after all.
        let _ = self.workers.queues.discarded.push(state);
    }

    pub(crate) fn receive(&mut self) -> Option<Box<Handshake>> {
        if self.out == 0 {
            return None;
        }
        let handshake = self.mailbox.handshakes.pop()?;
        self.out -= 1;
        Some(handshake)
    }

    pub(crate) fn has_mail(&self) -> bool {
        self.out > 0 && !self.mailbox.handshakes.is_empty()
    }
}
