//! Ending connections whose client, or whose disk, takes too long.

use headstart_stack::{Duration, Stream};

use super::{FileService, close, hold};
use crate::Config;
use crate::responses::Cut;
use crate::session::{Hold, Millis, Phase, Session};
use crate::status::Status;

/// How often an active connection's deadlines are looked at, unless one of them is shorter.
const TICK: Duration = Duration::from_millis(500);
/// The same during a download, while the store has memory to spare. A crowd's ticks add up.
const DOWNLOAD_TICK: Duration = Duration::from_secs(2);
/// A client that accepts less than this has made no progress.
pub(crate) const MIN_PROGRESS: u64 = 4 << 10;
/// While others wait for store memory, a client that makes no progress for this long is reset.
const SHED_AFTER: Duration = Duration::from_secs(1);

pub(super) fn tick(config: &Config) -> Duration {
    let shortest =
        config.timeouts().iter().fold(DOWNLOAD_TICK, |tick, (_, limit)| tick.min(*limit / 4));
    shortest.max(Duration::from_millis(1))
}

impl FileService {
    /// For the connection's timer, which it sets again.
    pub(super) fn check_deadlines(&mut self, session: &mut Session, stream: &mut impl Stream) {
        let cut = match (session.watched, session.phase) {
            // The client has had all its data and our FIN for the whole idle time.
            (false, Phase::Closed) => Some(Cut::IdleTimeout),
            (false, _) => {
                close(&mut session.phase, stream);
                None
            }
            (true, _) => self.stall(session, stream),
        };
        if let Some(cut) = cut {
            return self.abort(cut, session, stream);
        }
        self.expire(session, stream);
        session.watched = session.busy.is_some() || stream.unacknowledged() > 0;
        let wait =
            if session.watched { self.next_tick(session) } else { self.config().idle_timeout };
        stream.set_timer(Some(stream.now() + wait));
    }

    #[inline]
    pub(super) fn watch(&self, session: &mut Session, stream: &mut impl Stream) {
        if !session.watched {
            (session.watched, session.progressed, session.owed) =
                (true, Millis::at(stream.now()), 0);
            stream.set_timer(Some(stream.now() + self.tick.min(TICK)));
        }
    }

    fn next_tick(&self, session: &Session) -> Duration {
        if hold(session) == Some(Hold::None) { self.download_tick() } else { self.tick.min(TICK) }
    }

    #[inline]
    pub(crate) fn download_tick(&self) -> Duration {
        if self.responder.index.is_half_full() { self.tick.min(TICK) } else { self.tick }
    }

    /// Why a client that makes no progress has to go, if it has to.
    fn stall(&self, session: &mut Session, stream: &impl Stream) -> Option<Cut> {
        let unacknowledged = stream.unacknowledged();
        if unacknowledged == 0 || u64::from(session.owed) >= unacknowledged + MIN_PROGRESS {
            session.progressed = Millis::at(stream.now());
            session.owed = u32::try_from(unacknowledged).unwrap_or(u32::MAX);
        }
        self.cut_for_stall(session.progressed.until(stream.now()))
    }

    pub(crate) fn cut_for_stall(&self, stalled: Duration) -> Option<Cut> {
        if stalled >= self.config().send_timeout {
            return Some(Cut::SendTimeout);
        }
        (stalled >= SHED_AFTER && self.responder.index.is_exhausted()).then_some(Cut::StoreMemory)
    }

    /// Ends a connection whose request, or whose wait for the store, has taken too long.
    fn expire(&mut self, session: &mut Session, stream: &mut impl Stream) {
        let Some(busy) = &session.busy else { return };
        let status = match busy.exchange.hold {
            Hold::Request(since) if stream.now() - since >= self.config().request_timeout => {
                Status::RequestTimeout
            }
            Hold::Store(since) if stream.now() - since >= self.config().disk_timeout => {
                Status::Unavailable
            }
            Hold::Body(since) if stream.now() - since >= self.config().send_timeout => {
                return self.resume(session, stream);
            }
            _ => return,
        };
        if busy.exchange.is_under_way() {
            return self.abort(Cut::DiskTimeout, session, stream);
        }
        let Some(busy) = session.busy.take() else { return };
        let began = busy.exchange.began.unwrap_or(busy.input.arrived);
        self.give_up(status, (busy.input.unread(), began), session, stream);
        stream.set_unread(0);
        self.pool.give_back(busy);
    }
}
