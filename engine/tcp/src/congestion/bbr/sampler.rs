//! Delivery rate samples (§4.1.2).
//!
//! The draft keeps a snapshot of the connection with each packet. Here the packets that leave in
//! one short span share the snapshot of the first, and their send time finds it. A later packet's
//! sample is then taken over a slightly longer interval, and is still a true average.

use std::collections::VecDeque;

use headstart_units::{Bandwidth, Duration, Instant};

use crate::congestion::{Ack, Sent};

/// A span is this part of the smoothed RTT.
const SPANS_PER_RTT: u64 = 32;
/// With this many snapshots, the newest one's span grows until an ACK frees another.
const MAX_SNAPSHOTS: usize = 128;

/// The draft's P.
#[derive(Clone, Copy, Debug)]
struct Snapshot {
    /// When the span began.
    sent: Instant,
    delivered: u64,
    delivered_time: Instant,
    first_send_time: Instant,
    /// C.lost, wrapping.
    lost: u32,
    /// As of the span's last packet.
    tx_in_flight: u32,
    is_app_limited: bool,
}

/// What became of the flight that ended with one packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fate {
    pub tx_in_flight: u64,
    pub lost: u64,
    pub is_app_limited: bool,
}

/// The draft's RS.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Zero if there is no reliable one.
    pub delivery_rate: Bandwidth,
    pub delivered: u64,
    /// `None` if the ACK does not tell which packet drew it.
    pub prior_delivered: Option<u64>,
    pub fate: Fate,
}

#[derive(Debug)]
pub struct Sampler {
    snapshots: VecDeque<Snapshot>,
    span: Duration,
    delivered: u64,
    delivered_time: Instant,
    first_send_time: Instant,
    lost: u32,
    /// C.app_limited.
    app_limited: Option<u64>,
}

impl Sampler {
    pub fn new() -> Self {
        Self {
            snapshots: VecDeque::new(),
            span: Duration::ZERO,
            delivered: 0,
            delivered_time: Instant::ZERO,
            first_send_time: Instant::ZERO,
            lost: 0,
            app_limited: Some(0),
        }
    }

    /// C.delivered.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    pub fn is_app_limited(&self) -> bool {
        self.app_limited.is_some()
    }

    pub fn mark_app_limited(&mut self, in_flight: u32) {
        self.app_limited = Some(self.delivered + u64::from(in_flight));
    }

    pub fn set_rtt(&mut self, smoothed: Duration) {
        self.span = smoothed / SPANS_PER_RTT;
    }

    /// No packet sent so far will give a sample.
    pub fn forget(&mut self) {
        self.snapshots.clear();
    }

    /// §4.1.2.2.
    pub fn on_sent(&mut self, sent: &Sent) {
        if sent.in_flight == 0 {
            self.forget();
            (self.first_send_time, self.delivered_time) = (sent.at, sent.at);
        }
        let (tx_in_flight, is_app_limited) = (sent.in_flight + sent.bytes, self.is_app_limited());
        let full = self.snapshots.len() >= MAX_SNAPSHOTS;
        match self.snapshots.back_mut() {
            Some(last) if full || sent.at <= last.sent + self.span => {
                last.tx_in_flight = tx_in_flight;
                last.is_app_limited |= is_app_limited;
            }
            _ => self.snapshots.push_back(Snapshot {
                sent: sent.at,
                delivered: self.delivered,
                delivered_time: self.delivered_time,
                first_send_time: self.first_send_time,
                lost: self.lost,
                tx_in_flight,
                is_app_limited,
            }),
        }
    }

    /// §4.1.2.3.
    pub fn on_ack(&mut self, ack: &Ack<'_>) -> Sample {
        self.delivered += u64::from(ack.delivered);
        self.delivered_time = ack.now;
        self.app_limited.take_if(|bubble| self.delivered > *bubble);
        self.set_rtt(ack.rtt.smoothed());
        let Some((sent, packet)) = ack.newest_sent.and_then(|at| Some((at, self.find(at)?))) else {
            return Sample::default();
        };
        self.first_send_time = self.first_send_time.max(sent);
        // RACK waits at most one smoothed RTT before it judges an earlier packet.
        let judged = sent - ack.rtt.smoothed();
        while self.snapshots.get(1).is_some_and(|second| second.sent <= judged) {
            self.snapshots.pop_front();
        }

        let interval = (sent - packet.first_send_time).max(ack.now - packet.delivered_time);
        let delivered = self.delivered - packet.delivered;
        let reliable = interval >= ack.rtt.min().unwrap_or_default();
        let fate = self.fate(&packet);
        Sample {
            delivery_rate: Bandwidth::of(delivered, interval)
                .filter(|_| reliable)
                .unwrap_or_default(),
            // The longer interval must not pass for a larger flight.
            delivered: delivered.min(fate.tx_in_flight),
            prior_delivered: Some(packet.delivered),
            fate,
        }
    }

    pub fn on_lost(&mut self, sent: Instant, bytes: u32) -> Option<Fate> {
        self.lost = self.lost.wrapping_add(bytes);
        self.find(sent).map(|packet| self.fate(&packet))
    }

    fn find(&self, sent: Instant) -> Option<Snapshot> {
        let after = self.snapshots.partition_point(|snapshot| snapshot.sent <= sent);
        self.snapshots.get(after.checked_sub(1)?).copied()
    }

    fn fate(&self, packet: &Snapshot) -> Fate {
        Fate {
            tx_in_flight: packet.tx_in_flight.into(),
            lost: self.lost.wrapping_sub(packet.lost).into(),
            is_app_limited: packet.is_app_limited,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rtt::Rtt;

    #[test]
    fn shared_snapshots_stay_bounded_and_agree_with_one_for_each_packet() {
        let mut rng = fastrand::Rng::with_seed(412);
        for _ in 0..20 {
            let (mut sampler, mut rtt) = (Sampler::new(), Rtt::UNKNOWN);
            let delay = Duration::from_micros(rng.u64(100..500_000));
            let gap = delay.as_nanos() / rng.u64(300..3000);
            rtt.update(delay, 1);
            // Send time, and the draft's delivered, delivered_time and first_send_time.
            let mut packets: VecDeque<(Instant, u64, Instant, Instant)> = VecDeque::new();
            let (mut now, mut delivered) = (Instant::ZERO, 0);
            let (mut delivered_time, mut first_send_time) = (now, now);
            for _ in 0..20_000 {
                let in_flight = packets.len() as u32 * 1000;
                sampler.on_sent(&Sent { at: now, bytes: 1000, in_flight });
                assert!(sampler.snapshots.len() <= MAX_SNAPSHOTS);
                packets.push_back((now, delivered, delivered_time, first_send_time));
                now += Duration::from_nanos(rng.u64(1..2 * gap));
                while let Some((sent, prior, prior_time, first_sent)) =
                    packets.pop_front_if(|packet| packet.0 + delay <= now)
                {
                    (delivered, delivered_time, first_send_time) = (delivered + 1000, now, sent);
                    let ack = Ack {
                        gap: Duration::ZERO,
                        now,
                        advanced: 1000,
                        delivered: 1000,
                        oldest_sent: Some(sent),
                        newest_sent: Some(sent),
                        sample: None,
                        rtt: &rtt,
                        in_flight,
                        una: 0,
                        next: 0,
                        recovering: false,
                    };
                    let ours = sampler.on_ack(&ack).delivery_rate.as_bps() as f64;
                    let interval = (sent - first_sent).max(now - prior_time);
                    let exact = Bandwidth::of(delivered - prior, interval).unwrap().as_bps() as f64;
                    // The first round has no RTT to size its spans by, and fills the ring.
                    let settled = sent > Instant::ZERO + delay * 3;
                    assert!(!settled || (ours / exact - 1.0).abs() < 0.02, "{ours} {exact}");
                }
            }
        }
    }
}
