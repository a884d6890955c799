//! RFC 1191, RFC 4821 §7.7 and RFC 5927.

use crate::script::*;

fn full_size() -> Script {
    Setup::new().sack().with(|setup| setup.syn.mss = Some(1460)).established()
}

fn sizes(t: &mut Script) -> Vec<i64> {
    t.take().into_iter().map(|sent| sent.data.end - sent.data.start).collect()
}

fn too_big(t: &mut Script, offset: u32, mtu: u32) -> bool {
    let valid = t.call(|connection, flights, cx| {
        connection.handle_too_big(ISS + 1 + offset, mtu, flights, cx)
    });
    t.flush();
    valid
}

#[test]
fn a_report_resends_smaller_at_once_without_reducing_cwnd() {
    let mut t = full_size();
    t.write(3000).skip();
    assert!(too_big(&mut t, 0, 1300));
    assert_eq!(sizes(t.expect_cwnd(14_600)), [1260, 1260, 400]);
    assert_eq!(sizes(t.wait(RTT).ack(3000).write(2000)), [1260, 740]);
    // RFC 1191 §3: the larger size is tried again after ten minutes.
    assert_eq!(sizes(t.ack(5000).wait(600_000).write(1).ack(5001).skip().write(2000)), [1460, 540]);
}

#[test]
fn a_report_must_name_data_in_flight_and_cannot_raise_or_crush_the_size() {
    let mut t = full_size();
    t.write(2920).ack(1460).skip();
    assert!(!too_big(&mut t, 0, 1300) && !too_big(&mut t, 2920, 1300));
    too_big(&mut t, 1460, 9000);
    t.expect_nothing();
    too_big(&mut t, 1460, 68);
    assert_eq!(sizes(&mut t), [536, 536, 388]);
}

#[test]
fn a_black_hole_is_left_after_two_timeouts() {
    let mut t = full_size();
    assert_eq!(sizes(t.write(1460).wait(1200)), [1460, 1460, 1460, 1240]);
    assert_eq!(sizes(t.ack(1240).ack(1460).skip().write(2000)), [1240, 760]);
}

#[test]
fn an_outage_does_not_cost_the_segment_size() {
    let mut t = full_size();
    assert_eq!(sizes(t.write(1460).wait(20_000)).last(), Some(&536));
    assert_eq!(sizes(t.ack(1460).skip().write(1460)), [1460]);
}

#[test]
fn a_size_that_an_outage_only_seemed_to_call_for_is_soon_raised_again() {
    let mut t = full_size();
    t.write(1460).wait(1200).ack(1460).wait(10_000).write(1).ack(1461).skip();
    assert_eq!(sizes(t.write(1460)), [1460]);
}

#[test]
fn a_stream_of_reports_does_not_shred_the_flight() {
    let mut t = full_size();
    t.write(14_600).skip();
    (576..1500).rev().for_each(|mtu| {
        _ = t.call(|connection, flights, cx| connection.handle_too_big(ISS + 1, mtu, flights, cx))
    });
    assert_eq!(
        (t.flush().take().len(), t.shared.tally.path_mtu_reductions),
        (14_600usize.div_ceil(536), 5)
    );
}
