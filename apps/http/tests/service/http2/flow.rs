//! Flow control (§5.2 and §6.9).

use headstart_http2::ErrorCode;

use super::client::{Client, frame, kind, rig_with};
use crate::rig::{DiskState, Rig, SECOND};

#[test]
fn data_stays_within_both_windows() {
    let (mut rig, content) = rig_with(200_000);
    let mut client = Client::with_window(&mut rig, 1);
    client.get(&mut rig, 1, "/", &[]);
    let mut after = |step: &dyn Fn(&mut Client, &mut Rig)| {
        step(&mut client, &mut rig);
        client.catch_up(&mut rig);
        client.received(1)
    };
    assert_eq!(after(&|_, _| {}), 1);
    assert_eq!(after(&|client, rig| client.set_window(rig, 1000)), 1000);
    // §6.9.2: the window is now -900.
    assert_eq!(after(&|client, rig| client.set_window(rig, 100)), 1000);
    assert_eq!(after(&|client, rig| client.grant(rig, 1, 901)), 1001);
    assert_eq!(after(&|client, rig| client.grant(rig, 1, 1 << 20)), 65_535);
    assert_eq!(after(&|client, rig| client.grant(rig, 0, 1 << 20)), 200_000);
    assert!(client.streams[&1].ended && client.streams[&1].body == content);
}

#[test]
fn a_stream_without_a_window_holds_up_no_other() {
    let (mut rig, content) = rig_with(20_000);
    let mut client = Client::with_window(&mut rig, 10);
    client.get(&mut rig, 1, "/", &[("priority", "u=0")]);
    client.get(&mut rig, 3, "/", &[("priority", "u=7")]);
    client.grant(&mut rig, 3, 20_000);
    assert!(client.response(&mut rig, 3).body == content);
    assert_eq!(client.received(1), 10);
}

#[test]
fn random_windows_priorities_and_resets_leave_every_body_exact() {
    let mut rig = Rig::new();
    let sizes = [0, 1, 8192, 8193, 65_536, 300_000];
    let files = sizes.map(|size| rig.add(&size.to_string(), size));
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let initial = rng.u32(..40_000);
        let mut client = Client::with_window(&mut rig, initial);
        rig.pipes[client.pipe].stalled = true;
        // Each stream's file, its window so far, and whether it was cancelled.
        let (mut streams, mut total) = (Vec::<(usize, u32, bool)>::new(), 65_535);
        for _ in 0..300 {
            let at = rng.usize(..=streams.len());
            let (id, increment) = (2 * at as u32 + 1, rng.u32(1..50_000));
            match (streams.get_mut(at), rng.u8(..8)) {
                (None, _) => {
                    let (file, priority) =
                        (rng.usize(..6), format!("u={},i=?{}", rng.u8(..8), rng.u8(..2)));
                    client.get(
                        &mut rig,
                        id,
                        &format!("/{}", sizes[file]),
                        &[("priority", &priority)],
                    );
                    streams.push((file, initial, false));
                }
                (Some(stream), 0) if increment < 10_000 => {
                    client.cancel(&mut rig, id);
                    stream.2 = true;
                }
                (Some(stream), 1..=3) => {
                    client.grant(&mut rig, id, increment);
                    stream.1 += increment;
                }
                (_, 4) => {
                    client.grant(&mut rig, 0, increment);
                    total += increment as usize;
                }
                _ => _ = (rig.turn(), rig.read(client.pipe, increment as usize)),
            }
            client.absorb(&mut rig);
            assert!(
                client
                    .streams
                    .iter()
                    .all(|(id, it)| it.body.len() <= streams[*id as usize / 2].1 as usize)
            );
            assert!(client.streams.values().map(|it| it.body.len()).sum::<usize>() <= total);
        }
        rig.pipes[client.pipe].stalled = false;
        client.set_window(&mut rig, 1 << 30);
        client.grant(&mut rig, 0, 1 << 30);
        for (at, &(file, ..)) in streams.iter().enumerate().filter(|(_, stream)| !stream.2) {
            assert!(client.response(&mut rig, 2 * at as u32 + 1).body == files[file], "{seed}");
        }
    }
}

#[test]
fn a_body_that_is_not_wanted_gives_its_window_back_and_is_then_stopped() {
    let (mut rig, _) = rig_with(100);
    let mut client = Client::new(&mut rig);
    let request = client.request(1, "POST /", &[], false);
    client.send(&mut rig, request);
    (0..200).for_each(|_| client.send(&mut rig, frame(kind::DATA, 0, 1, &[0; 1000])));
    client.catch_up(&mut rig);
    // §8.1
    let response = &client.streams[&1];
    assert_eq!((response.status(), response.ended), (405, true));
    assert_eq!((response.field("connection"), response.reset), (None, Some(ErrorCode::NO_ERROR)));
    let returned: u32 = client.window_updates[1..].iter().map(|update| update.1).sum();
    assert!((170_000..=200_000).contains(&returned), "{returned}");
    client.assert_works(&mut rig, 3);
}

#[test]
fn a_request_that_is_answered_before_its_end_is_still_checked() {
    let (mut rig, _) = rig_with(100);
    let mut client = Client::new(&mut rig);
    let data = |id, flags, len| frame(kind::DATA, flags, id, &vec![0; len]);
    for (id, sequel, expected) in [
        (1, [data(1, 0, 1), data(1, 1, 1)].concat(), Some(ErrorCode::PROTOCOL_ERROR)),
        (3, [data(3, 0, 10_000), data(3, 1, 10_000)].concat(), None),
        (5, data(5, 0, 16_384), Some(ErrorCode::NO_ERROR)),
        (7, Vec::new(), Some(ErrorCode::NO_ERROR)),
    ] {
        let request = client.request(id, "POST /", &[("content-length", "20000")], false);
        client.send(&mut rig, request);
        client.catch_up(&mut rig);
        assert_eq!((client.streams[&id].status(), client.streams[&id].reset), (405, None));
        match sequel.is_empty() {
            true => rig.advance(SECOND * 3),
            false => client.send(&mut rig, sequel),
        }
        client.catch_up(&mut rig);
        assert_eq!(client.streams[&id].reset, expected, "{id}");
    }
    client.assert_works(&mut rig, 9);
}

#[test]
fn bodies_that_the_service_holds_fill_the_windows() {
    let mut rig = Rig::new();
    rig.add("file", 1 << 20);
    rig.disk.set(DiskState::Stuck);
    let mut client = Client::new(&mut rig);
    let mut upload = |id, frames| {
        let request = client.request(id, "GET /file", &[("content-length", "9999999")], false);
        client.send(&mut rig, request);
        (0..frames).for_each(|_| client.send(&mut rig, frame(kind::DATA, 0, id, &[0; 16384])));
        (client.failure(&mut rig), client.streams.get(&id).and_then(|it| it.reset))
    };
    let overrun = Some(ErrorCode::FLOW_CONTROL_ERROR);
    assert_eq!(upload(1, 17), (None, overrun));
    for id in [3, 5, 7, 9] {
        assert_eq!(upload(id, 15), (None, None));
    }
    assert_eq!(upload(11, 5), (overrun, None));
    rig.disk.set(DiskState::Working);
}
