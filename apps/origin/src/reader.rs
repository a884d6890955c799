//! One response's hold on a stored body.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::object::{Follower, Object, State};
use crate::request::Outbound;

/// Keeps a body readable, also after it has been replaced or purged.
pub struct Reader {
    pub(crate) object: Arc<Object>,
    /// A reader of a complete body has none until it finds something missing.
    pub(crate) follower: Option<Arc<Follower>>,
}

impl Reader {
    /// It takes no lock, and allocates nothing.
    #[inline]
    pub fn new(object: Arc<Object>) -> Self {
        object.readers.fetch_add(1, Relaxed);
        Self { object, follower: None }
    }

    /// For the response to `request`.
    pub(crate) fn following(object: Arc<Object>, request: &Arc<Outbound>) -> Self {
        let mut state = object.state();
        let wanted = state.size.map_or(0..u64::MAX, |size| request.wanted(size));
        let follower = Follower::new(Some(request.clone()), wanted);
        state.add_follower(&follower);
        drop(state);
        let mut this = Self::new(object);
        this.follower = Some(follower);
        this
    }

    /// What it reads.
    pub fn object(&self) -> &Arc<Object> {
        &self.object
    }

    /// Whether every chunk is on the disk, so that there is no need to ask where one is.
    #[inline]
    pub fn is_all_on_disk(&self) -> bool {
        self.object.is_complete() && self.whole().is_none()
    }

    /// The body, if it is short and has come with its head.
    #[inline]
    pub fn whole(&self) -> Option<&Bytes> {
        self.follower.as_ref()?.whole.get()
    }

    pub(crate) fn set_whole(&self, body: Bytes) {
        self.follower.iter().for_each(|follower| _ = follower.whole.set(body.clone()));
    }

    /// Tells the fills what is left to read.
    pub(crate) fn follow(&mut self, state: &mut State, wanted: Range<u64>) -> &Arc<Follower> {
        let follower = self.follower.get_or_insert_with(|| {
            let follower = Follower::new(None, wanted.clone());
            state.add_follower(&follower);
            follower
        });
        follower.want(wanted);
        if self.object.paused_fills.load(Relaxed) > 0 {
            self.object.progress.notify_waiters();
        }
        follower
    }
}

impl Drop for Reader {
    #[inline]
    fn drop(&mut self) {
        self.object.readers.fetch_sub(1, Relaxed);
    }
}
