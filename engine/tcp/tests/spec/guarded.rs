//! The guards that show in single packets. The simulator's tests cover those that need a path.

use std::collections::VecDeque;

use crate::script::*;

/// Three segments each millisecond; the BDP is 300 segments.
const ENTRY: PathEntry = PathEntry {
    bandwidth: Bandwidth::from_mbps(24),
    rtt_min: Duration::from_millis(RTT),
    notes: 0,
};

/// The client offers 64 KB, as Linux does.
fn guarded(entry: Option<PathEntry>) -> Setup {
    let linux = |setup: &mut Setup| (setup.syn.window_scale, setup.window) = (Some(7), 64_000);
    Setup::new()
        .sack()
        .with(linux)
        .with(|setup| (setup.config.startup, setup.entry) = (StartupMode::Guarded, entry))
}

/// The segments of a long response that leave before any ACK.
fn first_flight(t: &mut Script) -> usize {
    t.skip().write(1_000_000).wait(RTT + 20).take().len()
}

/// Acknowledges each segment a round trip after it left.
fn run(t: &mut Script, millis: u64) {
    let mut flight = VecDeque::new();
    for _ in 0..millis {
        flight.extend(t.wait(1).take());
        while let Some(sent) =
            flight.pop_front_if(|sent: &mut Sent| t.now - sent.at >= Duration::from_millis(RTT))
        {
            t.ack(sent.data.end as u32);
        }
    }
}

#[test]
fn a_hit_passes_the_window_only_of_a_receiver_that_can_take_it() {
    assert_eq!(first_flight(&mut guarded(Some(ENTRY)).established()), 360);
    let wary: [fn(&mut Setup); 3] = [
        |setup| setup.syn.sack_permitted = false,
        |setup| setup.syn.window_scale = Some(1),
        |setup| setup.entry = Some(PathEntry { notes: 1, ..ENTRY }),
    ];
    for change in wary {
        assert_eq!(first_flight(&mut guarded(Some(ENTRY)).with(change).established()), 64);
    }
    assert_eq!(
        first_flight(&mut guarded(Some(ENTRY)).with(|setup| setup.window = 16_000).established()),
        16
    );
}

#[test]
fn an_entry_from_another_path_is_not_used() {
    for millis in [RTT / 4, RTT * 4] {
        let entry = PathEntry { rtt_min: Duration::from_millis(millis), ..ENTRY };
        assert_eq!(first_flight(&mut guarded(Some(entry)).established()), 40);
    }
}

#[test]
fn a_first_visit_opens_with_the_configured_windows() {
    for (windows, segments) in [(1, 10), (4, 40), (6, 60)] {
        let mut t =
            guarded(None).with(|setup| setup.config.opening_windows = windows).established();
        assert_eq!(first_flight(&mut t), segments);
    }
}

#[test]
fn a_prefix_gives_its_rate_only_after_a_burst_has_shown_no_slow_link() {
    let neighbour = || {
        let mut t = guarded(None).established();
        t.cache.prefix = Some(ENTRY.bandwidth);
        t
    };
    let mut t = neighbour();
    t.write(3000).wait(RTT).ack(3000);
    assert_eq!(first_flight(&mut t), 375);

    // Without a certificate the first window is the probe: a segment in each gap.
    for (gap, cwnd) in [(250, 300_000..320_000), (2000, 50_000..70_000)] {
        let mut t = neighbour();
        t.room = 10;
        assert_eq!(t.write(1_000_000).wait(RTT).take().last().unwrap().data.end, 40_000);
        for segments in 1..=10 {
            t.ack(1000 * segments).wait_for(Duration::from_micros(gap));
        }
        assert!(cwnd.contains(&t.cwnd()), "{gap} {}", t.cwnd());
    }
}

/// A fast link's first ACKs, as Linux times them: no two gaps agree.
#[test]
fn a_first_visit_keeps_the_mean_rate_of_its_burst_unless_the_link_bunches_acks() {
    let learned = |pause_after: u32| {
        let mut t = guarded(None).established();
        t.room = 10;
        let flight = t.write(40_000).wait(RTT).take();
        for (segments, gap) in (1..).zip([1, 38, 1, 1, 73, 1, 1, 16, 83, 0]) {
            t.ack(1000 * segments).wait_for(Duration::from_micros(gap));
        }
        for sent in &flight[1..] {
            let late = if sent.data.end as u32 > pause_after { 4 } else { 0 };
            let due = sent.at + Duration::from_millis(RTT + late);
            t.wait_for(due - t.now).ack(sent.data.end as u32);
        }
        t.cache.entry.map_or(0, |entry| entry.bandwidth.as_bps() / 1_000_000)
    };
    // The rest of the window is paced at 6.4 Mbit/s.
    assert!(learned(u32::MAX) > 40 && learned(35_000) > 40, "{}", learned(35_000));
    assert!(learned(12_000) < 7);
}

/// The bytes are those of docs/operation.md, with seven transfers left.
#[test]
fn each_hazard_has_its_opening() {
    for (hazard, segments) in [(1, 40), (2, 400), (3, 337), (4, 40), (5, 10)] {
        let entry = PathEntry { notes: 32 * hazard + 31, ..ENTRY };
        assert_eq!(first_flight(&mut guarded(Some(entry)).established()), segments, "{hazard}");
    }
}

#[test]
fn a_certificate_whose_acks_show_a_slower_link_sets_the_rate() {
    let mut t = guarded(Some(ENTRY)).established();
    t.write(3000).wait(RTT).ack(1000).wait(2).ack(2000).wait(2).ack(3000);
    // A segment in 2 ms makes a BDP of 50.
    assert_eq!(first_flight(&mut t), 53);
}

#[test]
fn there_is_no_jump_after_a_lost_syn_ack() {
    let mut t = guarded(Some(ENTRY)).timestamps().accepting();
    let again = t.skip().wait(1000).one();
    assert_eq!(first_flight(t.echo(&again).wait(RTT).ack(0)), 10);
}

#[test]
fn the_jump_is_capped_by_configuration() {
    let mut t = guarded(Some(ENTRY)).with(|setup| setup.config.max_jump = 100_000).established();
    assert_eq!(first_flight(&mut t), 100);
}

#[test]
fn senders_to_one_peer_divide_its_rate_down_to_the_initial_window() {
    for (others, segments) in [(2, 120), (199, 10)] {
        let mut t = guarded(Some(ENTRY)).established();
        t.cache.others = others;
        assert_eq!(first_flight(&mut t), segments);
    }
}

#[test]
fn a_tail_loss_before_a_pause_does_not_end_the_next_jump() {
    let mut t = guarded(Some(ENTRY)).established();
    t.write(3000).wait(RTT).ack(2000).skip().wait(400).expect_data(2000..3000);
    t.wait(RTT).ack(3000).wait(5000).write(400_000).wait(RTT).ack(5000);
    assert!(t.cwnd() > 300_000 && t.cache.entry == Some(ENTRY));
}

#[test]
fn an_overrun_is_resent_from_the_edge_remembered_and_not_taken_for_congestion() {
    let mut t = guarded(Some(ENTRY)).established();
    t.write(300_000).wait(RTT).skip().window(0).ack(64_000).ack(64_000).ack(64_000).ack(64_000);
    t.window(32_000).ack(64_000).wait(50).expect_data(64_000..96_000);
    let tally = t.shared.tally;
    assert_eq!((tally.overruns, tally.recoveries, t.ssthresh()), (1, 0, u32::MAX));
    assert_eq!(t.cache.entry, Some(PathEntry { notes: 4, ..ENTRY }));
}

#[test]
fn a_long_transfer_publishes_early_and_a_limited_one_never_lowers_the_entry() {
    let slow = || {
        guarded(None)
            .with(|setup| setup.config.max_rate = Some(Bandwidth::from_mbps(4)))
            .established()
    };
    let mut t = slow();
    run(t.write(1_800_000), 2000);
    let published = t.cache.entry.unwrap().bandwidth.as_bps();
    assert!(
        t.connection.unacknowledged() > 0 && (3_800_000..=4_000_000).contains(&published),
        "{published}"
    );

    // Another connection writes a better entry in the meantime.
    let mut t = slow();
    t.write(400_000).cache.entry = Some(PathEntry { notes: 7, ..ENTRY });
    run(&mut t, 3000);
    assert_eq!(t.cache.entry, Some(PathEntry { notes: 7, ..ENTRY }));
}

/// Stateful-TCP §8.1.
#[test]
fn split_bunched_and_early_acks_do_not_raise_an_entry_beyond_what_was_sent() {
    let mut rng = fastrand::Rng::with_seed(81);
    for _ in 0..50 {
        let mut t = guarded(None)
            .with(|setup| setup.config.max_rate = Some(Bandwidth::from_mbps(8)))
            .established();
        let (mut acked, mut sent, step, hold) = (0, 0, rng.u32(50..3000), rng.u64(1..60));
        t.write(300_000);
        while acked < 300_000 {
            sent = t.wait(hold).take().last().map_or(sent, |last| sent.max(last.data.end as u32));
            while acked < sent {
                acked = sent.min(acked + step);
                t.ack(acked);
            }
        }
        assert!(
            t.cache.entry.is_none_or(|entry| entry.bandwidth.as_bps() <= 8_100_000),
            "{:?}",
            t.cache.entry
        );
    }
}
