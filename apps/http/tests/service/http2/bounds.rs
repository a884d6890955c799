//! Past each bound (§10.5), one connection gets GOAWAY and the others carry on.

use headstart_http2::{ErrorCode, PREFACE, Setting};

use super::client::kind::*;
use super::client::{BLOCK, Client, END_HEADERS, END_STREAM, frame, rig_with};
use crate::rig::{Rig, SECOND};

const CALM: ErrorCode = ErrorCode::ENHANCE_YOUR_CALM;

/// How often `act` is borne before GOAWAY, by a client that reads nothing and gives no window.
/// It gets the id of an unused stream.
fn limit_of(mut act: impl FnMut(&mut Client, u32) -> Vec<u8>) -> u32 {
    let (mut rig, _) = rig_with(100);
    let (mut client, mut neighbour) = (Client::with_window(&mut rig, 0), Client::new(&mut rig));
    let is_too_much = |count: &u32| {
        let bytes = act(&mut client, 2 * count + 1);
        client.send(&mut rig, bytes);
        rig.pipes[client.pipe].closed
    };
    let limit = (0..100_000).find(is_too_much).unwrap();
    assert!(matches!(client.failure(&mut rig), Some(CALM | ErrorCode::PROTOCOL_ERROR)));
    let cuts = rig.store.statistics().cuts;
    let name = if client.go_aways[0].1 == CALM { "http2_limit" } else { "http2_error" };
    assert!(cuts.contains(&(name, 1)), "{cuts:?}");
    neighbour.assert_works(&mut rig, 1);
    rig.advance(SECOND * 3);
    assert!(rig.pipes[client.pipe].aborted, "a client that stays is reset");
    limit
}

fn get(id: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | END_STREAM, id, BLOCK)
}

#[test]
fn open_streams() {
    assert_eq!(limit_of(|_, id| get(id)), 128);
}

#[test]
fn until_it_has_our_settings_a_client_is_only_refused_further_streams() {
    let (mut rig, _) = rig_with(100);
    let mut client = Client::silent(&mut rig);
    client.send(&mut rig, PREFACE);
    client.set_window(&mut rig, 0);
    (0..130).for_each(|count| client.send(&mut rig, get(2 * count + 1)));
    assert_eq!(client.failure(&mut rig), None);
    assert!(client.settings.contains(&Setting::MaxConcurrentStreams(128)));
    let resets = [255, 257, 259].map(|id| client.streams[&id].reset);
    assert_eq!(resets, [None, Some(ErrorCode::REFUSED_STREAM), Some(ErrorCode::REFUSED_STREAM)]);
}

#[test]
fn responses_that_are_not_read() {
    assert_eq!(limit_of(|client, id| client.request(id, "HEAD /", &[], true)), 1024);
}

#[test]
fn the_size_and_number_of_fields() {
    let pseudo = ":method:scheme:authority:pathHEADhttptest/".len() + 4 * 32;
    let long = |client: &mut Client, id: u32| {
        let value = "v".repeat((32 << 10) - pseudo - 33 - 4 + id as usize / 2);
        client.request(id, "HEAD /", &[("a", &value)], true)
    };
    assert_eq!(limit_of(long), 5);
    let many = |client: &mut Client, id: u32| {
        client.request(id, "HEAD /", &vec![("a", "b"); id as usize / 2], true)
    };
    assert_eq!(limit_of(many), 256 - 4 + 1);
    // Each byte of this block stands for 4000 of a field.
    let entry = [&b"\x40\x01a\x7f\xa1\x1e"[..], &[b'v'; 4000]].concat();
    let bomb = frame(HEADERS, END_HEADERS, 1, &[BLOCK, &entry, &[0xbe; 200]].concat());
    assert_eq!(limit_of(|_, _| bomb.clone()), 0);
}

#[test]
fn continuation_frames() {
    let block = |payload: &[u8]| {
        limit_of(|_, id| frame(if id == 1 { HEADERS } else { CONTINUATION }, 0, 1, payload))
    };
    assert_eq!([block(b""), block(&[0x82; 16384])], [1 + 16, 2]);
}

#[test]
fn resets_by_either_side() {
    assert_eq!(limit_of(|_, id| [get(id), frame(RST_STREAM, 0, id, &[0; 4])].concat()), 1000);
    assert_eq!(limit_of(|_, id| [get(id), frame(WINDOW_UPDATE, 0, id, &[0; 4])].concat()), 1000);
    assert_eq!(limit_of(|_, id| frame(HEADERS, END_HEADERS, id, b"\x82")), 1000);
}

#[test]
fn control_frames() {
    // The two SETTINGS frames of the opening count too.
    for flood in [
        frame(PING, 0, 0, &[0; 8]),
        frame(SETTINGS, 0, 0, b""),
        frame(PRIORITY, 0, 1, &[0; 5]),
        frame(PRIORITY_UPDATE, 0, 0, &[0, 0, 0, 1]),
        frame(WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1]),
        frame(99, 0, 0, b""),
    ] {
        assert_eq!(limit_of(|_, _| flood.clone()), 998, "{flood:?}");
    }
    let empty = |_: &mut Client, id: u32| match id {
        1 => frame(HEADERS, END_HEADERS, 1, BLOCK),
        _ => frame(DATA, 0, 1, b""),
    };
    assert_eq!(limit_of(empty), 1 + 998 + 4);
    assert_eq!(limit_of(|_, id| frame(SETTINGS, 0, 0, &[0; 6].repeat(id as usize / 2))), 33);
    assert_eq!(limit_of(|_, id| frame(PRIORITY_UPDATE, 0, 0, &id.to_be_bytes())), 128);
}

#[test]
fn a_patient_client_may_ping_and_cancel_for_ever() {
    let (mut rig, _) = rig_with(100);
    let mut client = Client::with_window(&mut rig, 0);
    for id in (1..6000).step_by(2) {
        client.get(&mut rig, id, "/", &[]);
        client.cancel(&mut rig, id);
        client.send(&mut rig, frame(PING, 0, 0, &[0; 8]));
        rig.advance(SECOND / 100);
    }
    client.assert_works(&mut rig, 6001);
}

#[test]
fn incomplete_frames_are_bounded_in_time_and_for_the_core() {
    let mut rig = Rig::new();
    let part = &frame(HEADERS, 0, 1, &[0x82; 16384])[..16384];
    let hold = |rig: &mut Rig| {
        let mut client = Client::new(rig);
        client.send(rig, part);
        client
    };
    let mut clients: Vec<_> = (0..4097).map(|_| hold(&mut rig)).collect();
    assert_eq!([4095, 4096].map(|at| clients[at].failure(&mut rig)), [None, Some(CALM)]);
    Client::new(&mut rig).assert_works(&mut rig, 1);
    rig.advance(SECOND * 9);
    assert_eq!(clients[0].failure(&mut rig), None);
    rig.advance(SECOND * 3);
    assert_eq!(clients[0].failure(&mut rig), Some(CALM));
    assert_eq!(hold(&mut rig).failure(&mut rig), None);
}
