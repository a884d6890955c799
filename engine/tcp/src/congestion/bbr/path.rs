//! One flow over a drop-tail bottleneck, for tests that look inside the controller.

use std::collections::VecDeque;

use headstart_units::{Bandwidth, Duration, Instant};

use super::Bbr;
use super::state::State;
use crate::congestion::{Ack, Controller, Established, Sent, Signal, Window};
use crate::rtt::Rtt;

pub const MSS: u32 = 1000;

struct Packet {
    sent: Instant,
    /// When its ACK arrives; `None` if it was dropped.
    acked: Option<Instant>,
}

/// Each segment is acknowledged, and an ACK shows the loss of all that was sent before it.
pub struct Path {
    pub bbr: Bbr,
    pub window: Window,
    pub now: Instant,
    pub rate: Bandwidth,
    pub delay: Duration,
    /// The longest wait in the queue.
    pub queue: Duration,
    /// ACKs arrive together at multiples of this.
    pub aggregation: Duration,
    /// The application writes no faster.
    pub offered: Bandwidth,
    /// Every nth packet is dropped.
    pub drop_every: u64,
    pub sent: u64,
    pub lost: u64,
    pub delivered: u64,
    pub rounds: u64,
    rtt: Rtt,
    packets: VecDeque<Packet>,
    link_free: Instant,
    paced_until: Instant,
    last_sent: Instant,
    /// Recovery lasts until a packet sent after this is acknowledged.
    recovery: Option<Instant>,
}

impl Path {
    /// The queue holds four BDPs.
    pub fn new(rate: Bandwidth, delay: Duration) -> Self {
        let (mut bbr, mut rtt, window) = (Bbr::new(), Rtt::UNKNOWN, Window::new(MSS, 10));
        let now = Instant::from_nanos(1 << 40);
        rtt.update(delay, 1);
        rtt.observe_min(delay);
        bbr.on_established(&Established { now, rtt: Some(delay), sack: true, seed: 1 }, &window);
        Self {
            bbr,
            window,
            now,
            rate,
            delay,
            queue: delay * 4,
            aggregation: Duration::from_nanos(1),
            offered: Bandwidth::UNLIMITED,
            drop_every: u64::MAX,
            sent: 0,
            lost: 0,
            delivered: 0,
            rounds: 0,
            rtt,
            packets: VecDeque::new(),
            link_free: now,
            paced_until: now,
            last_sent: Instant::ZERO,
            recovery: None,
        }
    }

    pub fn in_flight(&self) -> u32 {
        self.packets.len() as u32 * MSS
    }

    pub fn bdp(&self) -> u64 {
        self.rate.bytes_in(self.delay)
    }

    /// Runs for at most `limit`, and returns whether `done` became true.
    pub fn run(&mut self, limit: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let end = self.now + limit;
        while !done(self) {
            let open = self.in_flight() + MSS <= self.window.cwnd();
            let written = self.last_sent + self.offered.time_for(MSS.into());
            if open && written > self.now.max(self.paced_until) {
                self.bbr.on_app_limited(self.in_flight());
            }
            let send = if open { written.max(self.paced_until) } else { Instant::NEVER };
            let ack = self.packets.iter().find_map(|packet| packet.acked).unwrap_or(Instant::NEVER);
            self.now = self.now.max(send.min(ack).min(end));
            match self.now {
                now if now == end => return false,
                now if now >= ack => self.acknowledge(),
                _ => self.send(),
            }
        }
        true
    }

    /// Returns the payload rate over `span`.
    pub fn run_for(&mut self, span: Duration) -> Bandwidth {
        let before = self.delivered;
        self.run(span, |_| false);
        Bandwidth::of(self.delivered - before, span).unwrap()
    }

    #[track_caller]
    pub fn reach(&mut self, state: State) -> &mut Self {
        let reached = self.run(Duration::from_secs(30), |path| path.bbr.state == state);
        assert!(reached, "{state:?} was not reached from {:?}", self.bbr.state);
        self
    }

    /// Runs until the state changes. Returns the new one and the rounds that began meanwhile.
    #[track_caller]
    pub fn next_state(&mut self) -> (State, u64) {
        let (kind, rounds) = (std::mem::discriminant(&self.bbr.state), self.rounds);
        let left = |path: &Self| std::mem::discriminant(&path.bbr.state) != kind;
        assert!(self.run(Duration::from_secs(30), left), "stuck in {:?}", self.bbr.state);
        (self.bbr.state, self.rounds - rounds)
    }

    fn send(&mut self) {
        let (now, in_flight) = (self.now, self.in_flight());
        if in_flight == 0 && self.sent > 0 {
            self.bbr.on_restart(now, now - self.last_sent, Duration::MAX, &mut self.window);
        }
        self.sent += 1;
        let dropped =
            self.sent.is_multiple_of(self.drop_every) || self.link_free - now > self.queue;
        let acked = (!dropped).then(|| {
            self.link_free = self.link_free.max(now) + self.rate.time_for(MSS.into());
            let arrival = (self.link_free + self.delay).as_nanos();
            Instant::from_nanos(arrival.next_multiple_of(self.aggregation.as_nanos()))
        });
        self.packets.push_back(Packet { sent: now, acked });
        self.paced_until = now + self.bbr.pacing_rate().unwrap().time_for(MSS.into());
        self.last_sent = now;
        self.bbr.on_sent(&Sent { at: now, bytes: MSS, in_flight }, &self.window);
        self.window.on_flight_size(self.in_flight());
    }

    fn acknowledge(&mut self) {
        let (now, was_recovering) = (self.now, self.recovery.is_some());
        let arrived = self.packets.iter().position(|packet| packet.acked.is_some()).unwrap();
        let sent = self.packets[arrived].sent;
        if self.recovery.take_if(|began| sent > *began).is_some() {
            self.bbr.on_recovered(&mut self.window);
        }
        for packet in self.packets.drain(..=arrived).take(arrived) {
            self.lost += 1;
            self.bbr.on_lost(now, packet.sent, MSS, &self.window);
        }
        if arrived > 0 && self.recovery.is_none() {
            self.recovery = Some(now);
            self.bbr.on_congestion(Signal::Loss, self.in_flight(), &mut self.window);
        }
        self.rtt.update(now - sent, 1);
        self.delivered += u64::from(MSS);
        let ack = Ack {
            gap: Duration::ZERO,
            now,
            advanced: MSS,
            delivered: MSS,
            oldest_sent: Some(sent),
            newest_sent: Some(sent),
            sample: Some(now - sent),
            rtt: &self.rtt,
            in_flight: self.in_flight(),
            una: self.delivered,
            next: self.delivered + u64::from(self.in_flight()),
            recovering: was_recovering || self.recovery.is_some(),
        };
        self.bbr.observe(&ack, &self.window);
        self.bbr.on_ack(&ack, &mut self.window);
        self.rounds += u64::from(self.bbr.round.started);
    }
}
