//! The connection's own timers: handshake, delayed ACK, keep-alive and FIN-WAIT-2.

use headstart_units::{Duration, Instant};

use super::{Connection, Owed, State};
use crate::{Config, Context, End, Flights};

/// Keep-alives go out this many times, this far apart or at the idle time if that is less.
const KEEP_ALIVE_PROBES: u8 = 5;
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(15);

impl Connection {
    /// When [`Connection::handle_timer`] or the pacer next has work, given the device's horizon.
    #[inline(always)]
    pub fn deadline(&self, flights: &Flights, config: &Config, horizon: Duration) -> Instant {
        self.sender
            .deadline(flights, horizon)
            .min(self.receiver.ack_deadline(self.heard))
            .min(self.silence_deadline(config))
    }

    /// When the peer will have been silent for too long.
    #[inline]
    fn silence_deadline(&self, config: &Config) -> Instant {
        match (self.state, config.keep_alive) {
            (State::SynSent | State::SynReceived, _) => {
                let resend = if self.owed.is_some() {
                    Instant::NEVER
                } else {
                    self.heard + self.sender.rtt.rto(config.min_rto, self.attempts)
                };
                resend.min(self.opened + config.handshake_timeout)
            }
            (State::FinWait2, _) => self.heard + config.user_timeout,
            (_, Some(idle)) if self.sender.is_idle() => {
                self.heard + idle + idle.min(KEEP_ALIVE_INTERVAL) * self.attempts.into()
            }
            _ => Instant::NEVER,
        }
    }

    /// Runs the timers that are due.
    #[inline]
    pub fn handle_timer(&mut self, flights: &mut Flights, cx: &mut Context<'_>) {
        if self.end().is_some() {
            return;
        }
        if self.receiver.ack_deadline(self.heard) <= cx.now {
            self.receiver.end_ack_delay();
        }
        if let Err(end) = self.sender.handle_timer(self.heard, flights, cx) {
            return self.abort(end);
        }
        let config = &cx.shared.config;
        if self.silence_deadline(config) > cx.now {
            return;
        }
        if self.is_opening() {
            if cx.now >= self.opened + config.handshake_timeout {
                return self.drop_silently(End::HandshakeTimeout);
            }
            // Some middleboxes drop a SYN that asks for ECN (RFC 3168 §6.1.1.1).
            self.sender.ecn &= self.state == State::SynReceived;
            (self.owed, self.syn_resent) = (Some(Owed::Syn), true);
        } else if self.state == State::FinWait2 || self.attempts >= KEEP_ALIVE_PROBES {
            return self.abort(End::Timeout);
        } else {
            self.owed = Some(Owed::KeepAlive);
        }
        self.attempts = self.attempts.saturating_add(1);
    }

    /// Whether the peer has stopped answering, so that the next hop may have moved.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        self.attempts > 0 || self.sender.is_backing_off()
    }
}
