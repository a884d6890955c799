//! A window that CUBIC or Reno allows is spread over the round trip.

use crate::script::*;

fn paced() -> Setup {
    Setup::new().sack().with(|setup| setup.config.pacing = true)
}

/// Leaves a whole flight of 160 segments unacknowledged, and returns where it ends.
fn flight_of_160(t: &mut Script) -> u32 {
    t.write(2_000_000);
    let mut end = 0;
    for _ in 0..5 {
        t.ack(end).wait(RTT);
        end = t.take().last().unwrap().data.end as u32;
    }
    assert_eq!(t.cwnd(), 160_000);
    end
}

/// The most segments that left at one time.
fn longest_burst(sent: &[Sent]) -> usize {
    sent.chunk_by(|a, b| a.at == b.at).map(<[Sent]>::len).max().unwrap()
}

#[test]
fn the_answer_to_one_ack_for_a_whole_flight_is_spread_over_the_round_trip() {
    for congestion in [Congestion::Reno, Congestion::Cubic] {
        let mut t = paced().with(|setup| setup.config.congestion = congestion).established();
        let end = flight_of_160(&mut t);
        let sent = t.ack(end).wait(RTT).take();
        let span = (sent[sent.len() - 1].at - sent[0].at).as_millis();
        // Slow start sends twice the window in each RTT: here 6.4 segments in a millisecond.
        assert_eq!(sent.len(), 320);
        assert!((RTT * 2 / 5..=RTT * 3 / 5).contains(&span), "{span} ms");
        assert!(longest_burst(&sent) <= 7, "{}", longest_burst(&sent));
    }
}

#[test]
fn after_slow_start_the_window_takes_four_fifths_of_the_round_trip() {
    let mut t = paced().established();
    let end = flight_of_160(&mut t);
    t.sack(end - 160_000, &[(end - 159_000, end)]).wait(RTT).ack(end).wait(RTT);
    let end = t.take().last().unwrap().data.end as u32;
    let sent = t.ack(end).wait(RTT).take();
    let span = (sent[sent.len() - 1].at - sent[0].at).as_millis();
    assert!(t.cwnd() >= t.ssthresh() && sent.len() > 70);
    assert!((RTT * 3 / 4..=RTT * 9 / 10).contains(&span), "{span} ms");
    assert!(longest_burst(&sent) <= 2);
}

/// The spacing of the ACKs for these trains is how the estimators see the bottleneck.
#[test]
fn the_initial_window_leaves_at_once_and_slow_start_keeps_up_with_its_acks() {
    let mut t = paced().established();
    assert_eq!(longest_burst(&t.write(100_000).take()), 10);
    t.wait(RTT);
    for acked in 1..=5 {
        t.ack(acked * 2000).wait(2);
    }
    // At twice the window for each RTT, these would take until 60 ms.
    t.wait(2).expect_data(10_000..30_000);
}

#[test]
fn a_new_response_opens_with_a_bounded_burst_however_large_the_window() {
    let mut t = paced().established();
    t.write(310_000);
    for _ in 0..5 {
        let end = t.wait(RTT).take().last().unwrap().data.end as u32;
        t.ack(end);
    }
    assert!(t.connection.unacknowledged() == 0 && t.cwnd() > 200_000);
    assert!((16..=16 + 7).contains(&t.write(200_000).take().len()));
}

/// Stateful-TCP §5.1 and §5.2 send without pacing, and RFC 2581 has none.
#[test]
fn the_draft_and_rfc_2581_send_their_window_at_once() {
    let changes: [fn(&mut Setup); 2] = [
        |setup| setup.config.startup = StartupMode::Draft,
        |setup| setup.config.rules = Rules::Rfc2581,
    ];
    for change in changes {
        let mut t = paced().with(change).established();
        t.write(1_000_000).round(RTT).round(RTT).round(RTT);
        assert_eq!(longest_burst(&t.take()), 80);
    }
}

#[test]
fn a_rate_limit_holds_between_responses_that_are_acknowledged_early() {
    let limit = Some(Bandwidth::from_bps(8000));
    let mut t = paced().with(|setup| setup.config.max_rate = limit).established();
    t.write(1000).expect_data(0..1000).wait(RTT).ack(1000);
    t.write(1000).wait(850).expect_nothing().wait(100).expect_data(1000..2000);
}
