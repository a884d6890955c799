//! Wakers by which an edge's threads reach one connection of a core.

use std::sync::atomic::{AtomicBool, Ordering::AcqRel};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use crossbeam_queue::SegQueue;
use headstart_stack::ConnectionId;

pub(super) struct Alarms {
    /// Each alarm is in it at most once.
    rung: SegQueue<Arc<Alarm>>,
    core: Waker,
}

struct Alarm {
    id: ConnectionId,
    is_rung: AtomicBool,
    alarms: Weak<Alarms>,
}

impl Alarms {
    pub fn new(core: Waker) -> Arc<Self> {
        Arc::new(Self { rung: SegQueue::new(), core })
    }

    pub fn waker(self: &Arc<Self>, id: ConnectionId) -> Waker {
        Arc::new(Alarm { id, is_rung: false.into(), alarms: Arc::downgrade(self) }).into()
    }

    /// Passes the connections that have been woken to `wake`.
    #[inline]
    pub fn take(&self, wake: &mut impl FnMut(ConnectionId)) {
        let count = if self.rung.is_empty() { 0 } else { self.rung.len() };
        for alarm in std::iter::from_fn(|| self.rung.pop()).take(count) {
            alarm.is_rung.swap(false, AcqRel);
            wake(alarm.id);
        }
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        if !self.is_rung.swap(true, AcqRel)
            && let Some(alarms) = self.alarms.upgrade()
        {
            alarms.rung.push(self);
            alarms.core.wake_by_ref();
        }
    }
}
