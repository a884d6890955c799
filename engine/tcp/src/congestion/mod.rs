//! Congestion control: the window, and the algorithms that move it.

mod bbr;
mod cubic;
mod hystart;
mod reno;
mod window;

use headstart_units::{Bandwidth, Duration, Instant};

pub use self::bbr::Bbr;
pub use self::window::Window;
use self::{cubic::Cubic, reno::Reno};
use crate::rtt::Rtt;
use crate::{Congestion, Rules};

/// What the handshake showed.
#[derive(Clone, Copy, Debug)]
pub struct Established {
    pub now: Instant,
    pub rtt: Option<Duration>,
    /// Losses are found by SACK.
    pub sack: bool,
    /// Differs between connections, and repeats in a simulation.
    pub seed: u32,
}

/// What one ACK told the sender.
#[derive(Clone, Copy, Debug)]
pub struct Ack<'a> {
    pub now: Instant,
    /// The time since the previous ACK that delivered data, or since sending began again.
    pub gap: Duration,
    /// Bytes by which SND.UNA advanced.
    pub advanced: u32,
    /// Bytes newly known to have arrived, cumulatively or by SACK.
    pub delivered: u32,
    /// When the earliest and the latest of those were sent.
    pub oldest_sent: Option<Instant>,
    pub newest_sent: Option<Instant>,
    /// The latest one's round trip, unless it was a retransmission.
    pub sample: Option<Duration>,
    pub rtt: &'a Rtt,
    /// Bytes still in the network.
    pub in_flight: u32,
    /// SND.UNA and SND.NXT.
    pub una: u64,
    pub next: u64,
    /// Fast recovery or an ECN reduction is in progress, or this ACK ended one.
    pub recovering: bool,
}

/// A burst that is leaving.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    /// Its departure time, which later identifies it as [`Ack::newest_sent`].
    pub at: Instant,
    pub bytes: u32,
    /// Bytes in the network before it.
    pub in_flight: u32,
}

/// A sign of congestion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Loss,
    Ecn,
    Timeout,
}

/// The state in which a startup mode leaves the path to the controller.
#[derive(Clone, Copy, Debug)]
pub struct Handover {
    pub now: Instant,
    pub cwnd: u32,
    /// `None` leaves it as it is, so the controller may go on searching for the path's capacity.
    pub ssthresh: Option<u32>,
}

/// A congestion control algorithm. Loss recovery is not its concern.
pub trait Controller {
    fn on_established(&mut self, _established: &Established, _window: &Window) {}

    /// Learns from an ACK. Called for each one that delivers data, whoever steers the window.
    fn observe(&mut self, _ack: &Ack<'_>, _window: &Window) {}

    /// Moves the window for that ACK, unless a startup mode is steering.
    fn on_ack(&mut self, ack: &Ack<'_>, window: &mut Window);

    /// Sets ssthresh, at most once for each round trip. `flight_size` is SND.NXT - SND.UNA.
    fn on_congestion(&mut self, signal: Signal, flight_size: u32, window: &mut Window);

    /// Whether loss recovery brings cwnd to ssthresh, or the controller minds cwnd itself.
    fn follows_ssthresh(&self) -> bool {
        true
    }

    /// Recovery from loss, ECN or a timeout is over.
    fn on_recovered(&mut self, _window: &mut Window) {}

    /// The last reduction was spurious, and `window` is as it was before.
    fn on_undo(&mut self, _window: &mut Window) {}

    /// Sending begins again after `idle` with nothing outstanding.
    fn on_restart(&mut self, now: Instant, idle: Duration, rto: Duration, window: &mut Window);

    /// A startup mode has set `window`, and stops steering it.
    fn on_handover(&mut self, _handover: &Handover, _window: &mut Window) {}

    fn on_sent(&mut self, _sent: &Sent, _window: &Window) {}

    /// A segment that left at `sent` is deemed lost to congestion.
    fn on_lost(&mut self, _now: Instant, _sent: Instant, _bytes: u32, _window: &Window) {}

    /// The window has room, and there is nothing that may be sent.
    fn on_app_limited(&mut self, _in_flight: u32) {}

    fn pacing_rate(&self) -> Option<Bandwidth> {
        None
    }
}

/// One of the controllers, dispatched without a virtual call.
#[derive(Debug)]
pub enum Algorithm {
    Reno(Reno),
    Cubic(Cubic),
    /// Boxed, so that other connections stay small.
    Bbr(Box<Bbr>),
}

impl Algorithm {
    /// Stands in for the real one until the handshake is complete, so that a SYN allocates nothing.
    pub const UNSET: Self = Self::Reno(Reno::new(Rules::Modern));

    /// `boxed` gives BBR its memory.
    #[inline]
    pub fn new(congestion: Congestion, rules: Rules, boxed: impl FnOnce(Bbr) -> Box<Bbr>) -> Self {
        match congestion {
            Congestion::Reno => Self::Reno(Reno::new(rules)),
            Congestion::Cubic => Self::Cubic(Cubic::default()),
            Congestion::Bbr => Self::Bbr(boxed(Bbr::new())),
        }
    }
}

macro_rules! dispatch {
    ($(fn $name:ident(&$($mutable:ident)? $(, $argument:ident: $kind:ty)*) $(-> $output:ty)?;)*) => {$(
        #[inline]
        fn $name(&$($mutable)? self $(, $argument: $kind)*) $(-> $output)? {
            match self {
                Self::Reno(reno) => reno.$name($($argument),*),
                Self::Cubic(cubic) => cubic.$name($($argument),*),
                Self::Bbr(bbr) => bbr.$name($($argument),*),
            }
        }
    )*};
}

impl Controller for Algorithm {
    dispatch! {
        fn on_established(&mut, established: &Established, window: &Window);
        fn observe(&mut, ack: &Ack<'_>, window: &Window);
        fn on_ack(&mut, ack: &Ack<'_>, window: &mut Window);
        fn on_congestion(&mut, signal: Signal, flight_size: u32, window: &mut Window);
        fn follows_ssthresh(&) -> bool;
        fn on_recovered(&mut, window: &mut Window);
        fn on_undo(&mut, window: &mut Window);
        fn on_restart(&mut, now: Instant, idle: Duration, rto: Duration, window: &mut Window);
        fn on_handover(&mut, handover: &Handover, window: &mut Window);
        fn on_sent(&mut, sent: &Sent, window: &Window);
        fn on_lost(&mut, now: Instant, sent: Instant, bytes: u32, window: &Window);
        fn on_app_limited(&mut, in_flight: u32);
        fn pacing_rate(&) -> Option<Bandwidth>;
    }
}

/// The window with the algorithm that moves it.
#[derive(Debug)]
pub struct Control {
    pub window: Window,
    pub algorithm: Algorithm,
    /// ACKs for fewer bytes than this, in all, may be kept from the algorithm for now.
    pub batch_room: u32,
}

impl Control {
    /// Ends a startup mode's steering.
    pub fn hand_over(&mut self, handover: Handover) {
        self.window.set(handover.cwnd.into());
        if let Some(ssthresh) = handover.ssthresh {
            self.window.set_ssthresh(ssthresh);
        }
        self.algorithm.on_handover(&handover, &mut self.window);
    }
}
