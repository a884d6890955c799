//! A tokio runtime that a poll core runs a step at a time.
//!
//! tokio does not tell when its next timer is due, or that another thread has woken a task. So the
//! core looks: at once when it has woken a task itself, and otherwise less often the longer nothing
//! has happened.

use std::io;
use std::task::Waker;

use headstart_runtime::{Clock, Duration, Instant};
use rustix::thread::{sched_getaffinity, sched_setaffinity};
use tokio::runtime::{Builder, Runtime};
use tokio::task::{JoinHandle, yield_now};

/// The most tasks that are polled between two bursts of packets.
const TASKS_PER_STEP: u32 = 128;
/// A step that took longer than this has run tasks, and may have left some.
const EMPTY_STEP: Duration = Duration::from_micros(5);
/// The wait for the next step is this part of the time since tasks last ran, within these bounds.
const IDLE_DIVISOR: u64 = 8;
const SHORTEST_WAIT: Duration = Duration::from_micros(20);
const LONGEST_WAIT: Duration = Duration::from_millis(1);

pub(crate) struct Executor {
    runtime: Runtime,
    main: JoinHandle<io::Result<()>>,
    /// The tasks to wake in the next step. A connection has at most two. From outside its runtime,
    /// each wake would cost a lock and a system call.
    woken: Vec<Waker>,
    clock: Clock,
    last_busy: Instant,
    /// When the next step is due.
    pub due: Instant,
}

/// A runtime for one core.
pub(crate) fn build_runtime() -> io::Result<Runtime> {
    // A thread for blocking work would inherit the poll core's CPU.
    let leave_core = || {
        let others = sched_getaffinity(Some(rustix::process::getpid()));
        let _ = others.and_then(|cpus| sched_setaffinity(None, &cpus));
    };
    let mut builder = Builder::new_current_thread();
    builder.enable_all().event_interval(TASKS_PER_STEP).on_thread_start(leave_core).build()
}

impl Executor {
    pub fn new(runtime: Runtime, main: JoinHandle<io::Result<()>>, clock: Clock) -> Self {
        Self { runtime, main, woken: Vec::new(), clock, last_busy: clock.now(), due: Instant::ZERO }
    }

    pub fn wake(&mut self, task: Waker) {
        self.woken.push(task);
        self.hurry();
    }

    /// Call after waking a task.
    pub fn hurry(&mut self) {
        self.due = Instant::ZERO;
    }

    /// Runs the tasks that are ready, and then tokio's timers and kernel sockets.
    pub fn step(&mut self) {
        let was_hurried = self.due == Instant::ZERO;
        if !was_hurried {
            // The tasks that a timer or a socket wakes in one pass run in the next.
            self.runtime.block_on(yield_now());
        }
        let began = self.clock.now();
        self.runtime.block_on(async {
            self.woken.drain(..).for_each(Waker::wake);
            yield_now().await;
        });
        let now = self.clock.now();
        let is_busy = now - began > EMPTY_STEP;
        if is_busy || was_hurried {
            self.last_busy = now;
        }
        let wait = ((now - self.last_busy) / IDLE_DIVISOR).clamp(SHORTEST_WAIT, LONGEST_WAIT);
        self.due = if is_busy { now } else { now + wait };
    }

    pub fn is_finished(&self) -> bool {
        self.main.is_finished()
    }

    /// Drops the other tasks, and returns the result of the main one, if it has one.
    pub fn finish(mut self) -> io::Result<()> {
        // Some may be tasks of other runtimes.
        self.woken.drain(..).for_each(Waker::wake);
        let outcome = match self.is_finished() {
            true => self.runtime.block_on(self.main).unwrap_or_else(|panic| Err(panic.into())),
            false => Ok(()),
        };
        self.runtime.shutdown_background();
        outcome
    }
}
