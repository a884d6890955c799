//! The order of DATA frames (RFC 9218).

use super::client::{Client, frame, kind, rig_with};
use crate::rig::{DEMAND, SECOND};

const FRAME: usize = 16 << 10;

fn update(stream: u32, value: &str) -> Vec<u8> {
    frame(kind::PRIORITY_UPDATE, 0, 0, &[&stream.to_be_bytes(), value.as_bytes()].concat())
}

/// The streams of the DATA frames, when responses of two frames each have these priorities and
/// these frames come before and after the requests.
fn order(priorities: &[&str], before: &[u8], after: &[u8]) -> Vec<u32> {
    let (mut rig, _) = rig_with(2 * FRAME);
    let mut client = Client::new(&mut rig);
    let mut bytes = before.to_vec();
    for (id, priority) in (1..).step_by(2).zip(priorities) {
        let field = [("priority", *priority)];
        bytes.extend(client.request(
            id,
            "GET /",
            &field[..usize::from(!priority.is_empty())],
            true,
        ));
    }
    client.send(&mut rig, [&bytes, after].concat());
    client.catch_up(&mut rig);
    client.order
}

#[test]
fn urgency_comes_first_and_then_the_order_of_the_requests() {
    assert_eq!(order(&["u=5", "u=3", "u=0", "other"], b"", b""), [5, 5, 3, 3, 7, 7, 1, 1]);
}

#[test]
fn incremental_responses_and_those_without_a_signal_share_the_link() {
    assert_eq!(order(&["i", "u=3, i", ""], b"", b""), [1, 3, 5, 1, 3, 5]);
    assert_eq!(order(&["u=3", "u=3", "i"], b"", b""), [1, 1, 5, 3, 5, 3]);
}

#[test]
fn priority_update_overrides_the_field_before_or_after_the_request() {
    let priorities = ["u=1", "u=2", "u=3"];
    assert_eq!(order(&priorities, &update(5, "u=0"), b""), [5, 5, 1, 1, 3, 3]);
    assert_eq!(order(&priorities, b"", &update(1, "u=7")), [3, 3, 5, 5, 1, 1]);
}

#[test]
fn an_urgent_response_finds_only_what_is_about_to_leave_ahead_of_it() {
    let (mut rig, _) = rig_with(4 << 20);
    let small = rig.add("small", 10 << 10);
    rig.get("/small");
    let mut client = Client::new(&mut rig);
    client.get(&mut rig, 1, "/", &[]);
    (0..100).for_each(|_| _ = rig.read(client.pipe, 10_000));
    client.get(&mut rig, 3, "/small", &[("priority", "u=0")]);
    let mut ahead = DEMAND + FRAME + small.len() + 1000;
    while ahead > 0 {
        ahead -= rig.read(client.pipe, ahead.min(1448));
    }
    client.absorb(&mut rig);
    assert!(client.streams[&3].ended && client.streams[&3].body == small);
}

#[test]
fn a_stream_that_waits_for_its_turn_does_not_time_out() {
    let (mut rig, content) = rig_with(1 << 20);
    let mut client = Client::new(&mut rig);
    rig.pipes[client.pipe].stalled = true;
    client.get(&mut rig, 1, "/", &[("priority", "u=7")]);
    client.get(&mut rig, 3, "/", &[("priority", "u=0")]);
    for _ in 0..100 {
        rig.read(client.pipe, 10_000);
        rig.advance(SECOND);
    }
    rig.pipes[client.pipe].stalled = false;
    assert!(client.response(&mut rig, 1).body == content);
}
