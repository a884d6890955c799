//! How connections begin and end.

use headstart_http2::{ErrorCode, MAX_WINDOW, PREFACE};
use headstart_stack::Service;

use super::client::{Client, frame, kind, rig_with};
use crate::rig::{Rig, SECOND};

const NO_ERROR: ErrorCode = ErrorCode::NO_ERROR;

#[test]
fn the_protocol_is_known_however_the_first_bytes_are_cut() {
    let (mut rig, _) = rig_with(100);
    for cut in 1..PREFACE.len() {
        let mut client = Client::silent(&mut rig);
        PREFACE.chunks(cut).for_each(|piece| client.send(&mut rig, piece));
        client.set_window(&mut rig, 0);
        client.assert_works(&mut rig, 1);
    }
    let client = rig.connect();
    b"PROPFIND / HTTP/1.1\r\nHost: a\r\n\r\n".iter().for_each(|&byte| rig.send(client, [byte]));
    assert_eq!(rig.response(client, true).status, 405);
    rig.alpn = Some(b"http/1.1");
    assert_eq!(rig.ask(PREFACE).status, 400);
}

#[test]
fn a_drain_takes_the_requests_that_crossed_it_and_finishes_them() {
    // §6.8
    for answers_ping in [true, false] {
        let (mut rig, content) = rig_with(1000);
        let mut client = Client::with_window(&mut rig, 10);
        client.get(&mut rig, 1, "/", &[]);
        rig.call(client.pipe, |service, session, pipe| service.on_drain(session, pipe));
        client.get(&mut rig, 3, "/", &[]);
        client.catch_up(&mut rig);
        match answers_ping {
            true => client.send(&mut rig, frame(kind::PING, 1, 0, &client.pings[0].0.clone())),
            false => rig.advance(SECOND * 2),
        }
        let late = client.request(5, "POST /", &[], false);
        client.send(&mut rig, [late, frame(kind::DATA, 1, 5, b"late")].concat());
        client.catch_up(&mut rig);
        assert_eq!(client.go_aways, [(MAX_WINDOW, NO_ERROR), (3, NO_ERROR)]);
        assert!(!rig.pipes[client.pipe].closed);
        client.set_window(&mut rig, 1000);
        assert!([1, 3].iter().all(|&id| client.response(&mut rig, id).body == content));
        assert!(rig.pipes[client.pipe].closed && !client.streams.contains_key(&5));
    }
}

#[test]
fn a_clients_goaway_or_fin_lets_its_responses_finish() {
    let (mut rig, content) = rig_with(1 << 20);
    for sends_fin in [true, false] {
        let mut client = Client::new(&mut rig);
        client.get(&mut rig, 1, "/", &[]);
        match sends_fin {
            true => rig.call(client.pipe, |service, session, pipe| service.on_eof(session, pipe)),
            false => client.send(&mut rig, frame(kind::GOAWAY, 0, 0, &[0; 8])),
        }
        assert!(client.response(&mut rig, 1).body == content);
        assert!(rig.pipes[client.pipe].closed);
    }
}

#[test]
fn nothing_follows_our_fin_when_a_frame_stays_incomplete() {
    let mut rig = Rig::new();
    let mut client = Client::new(&mut rig);
    client.send(&mut rig, &frame(kind::PING, 0, 0, &[0; 8])[..12]);
    rig.call(client.pipe, |service, session, pipe| service.on_eof(session, pipe));
    assert!(rig.pipes[client.pipe].closed);
    rig.advance(SECOND * 15);
    client.catch_up(&mut rig);
    assert_eq!(client.go_aways, []);
}

#[test]
fn an_idle_connection_gets_goaway_even_if_it_pings_and_is_at_last_reset() {
    let mut rig = Rig::new();
    let mut client = Client::new(&mut rig);
    rig.advance(SECOND * 30);
    client.assert_works(&mut rig, 1);
    rig.advance(SECOND * 59);
    client.send(&mut rig, frame(kind::PING, 0, 0, &[0; 8]));
    assert_eq!(client.failure(&mut rig), None);
    rig.advance(SECOND * 4);
    assert_eq!((client.failure(&mut rig), client.go_aways[0].0), (Some(NO_ERROR), 1));
    rig.advance(SECOND * 63);
    assert!(rig.pipes[client.pipe].aborted);
}

#[test]
fn a_reader_must_make_progress_through_every_window() {
    let (mut rig, _) = rig_with(1 << 20);
    let mut no_stream_window = Client::with_window(&mut rig, 0);
    let mut no_connection_window = Client::with_window(&mut rig, 1 << 30);
    let mut no_tcp_window = Client::new(&mut rig);
    rig.pipes[no_tcp_window.pipe].stalled = true;
    for client in [&mut no_stream_window, &mut no_connection_window, &mut no_tcp_window] {
        client.get(&mut rig, 1, "/", &[]);
    }
    let mut ends = |wait: u64| {
        rig.advance(SECOND * wait);
        no_stream_window.absorb(&mut rig);
        let [connection, tcp] =
            [&no_connection_window, &no_tcp_window].map(|it| rig.pipes[it.pipe].aborted);
        [no_stream_window.streams[&1].reset.is_some(), connection, tcp]
    };
    assert_eq!([ends(59), ends(6)], [[false; 3], [true; 3]]);
    assert_eq!(rig.store.statistics().incomplete, 3);
    no_stream_window.assert_works(&mut rig, 3);
}
