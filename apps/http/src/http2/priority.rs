//! Which stream sends next (RFC 9218).

use std::collections::VecDeque;

use headstart_http2::StreamId;

use crate::syntax::list;

/// The parameters of §4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Priority {
    /// From 0, the most urgent, to 7.
    urgency: u8,
    /// The client can use a part of the response, so it shares the link with others.
    incremental: bool,
}

/// A request with no signal shares the link. Its client does not know of priorities, so it could
/// not let a short response overtake a long one.
impl Default for Priority {
    fn default() -> Self {
        Self { incremental: true, ..Self::SIGNALLED }
    }
}

impl Priority {
    /// What a signal means if it has no parameter.
    pub const SIGNALLED: Self = Self { urgency: 3, incremental: false };

    /// Applies the value of a Priority field. What is unknown or out of range is ignored.
    pub fn with(mut self, value: &[u8]) -> Self {
        for member in list(value) {
            match member.split(|&byte| byte == b';').next() {
                Some([b'u', b'=', digit @ b'0'..=b'7']) => self.urgency = digit - b'0',
                Some(b"i" | b"i=?1") => self.incremental = true,
                Some(b"i=?0") => self.incremental = false,
                _ => {}
            }
        }
        self
    }
}

struct Entry<T> {
    priority: Priority,
    id: StreamId,
    key: T,
}

/// The streams that have something to send, by urgency and then by their turn.
pub(super) struct Scheduler<T>(VecDeque<Entry<T>>);

impl<T: Copy> Scheduler<T> {
    pub fn new() -> Self {
        Self(VecDeque::new())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn push(&mut self, id: StreamId, priority: Priority, key: T) {
        let is_ahead = |entry: &Entry<T>| entry.priority.urgency <= priority.urgency;
        match self.0.back().is_none_or(is_ahead) {
            true => self.0.push_back(Entry { priority, id, key }),
            false => self.0.insert(self.0.partition_point(is_ahead), Entry { priority, id, key }),
        }
    }

    /// Streams of one urgency take turns. Those that are not incremental all give theirs to the
    /// oldest of them, so they finish in order and starve none of the others (§10).
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let priority = self.0.front()?.priority;
        if !priority.incremental {
            let peers = self.0.iter().take_while(|it| it.priority.urgency == priority.urgency);
            let sequential = peers.enumerate().filter(|(_, it)| it.priority == priority);
            let (oldest, _) = sequential.min_by_key(|(_, it)| it.id)?;
            self.0.swap(0, oldest);
        }
        self.0.pop_front().map(|entry| entry.key)
    }

    /// The stream that is likely to be next.
    pub fn peek(&self) -> Option<T> {
        self.0.front().map(|entry| entry.key)
    }

    pub fn remove(&mut self, id: StreamId) {
        self.0.retain(|entry| entry.id != id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_a_dictionary_whose_unknown_parts_are_ignored() {
        for (value, urgency, incremental) in [
            ("u=0", 0, false),
            ("u=5, i", 5, true),
            ("", 3, false),
            ("i=?1;x=2,u=1;y", 1, true),
            ("i, i=?0, u=2, u=6", 6, false),
            ("u=8, i=1, u=-1, u=1.5, U=1, other", 3, false),
        ] {
            let priority = Priority::SIGNALLED.with(value.as_bytes());
            assert_eq!(priority, Priority { urgency, incremental }, "{value}");
        }
    }
}
