//! Records, alerts and key updates.

use headstart_stack::{ConnectionId, Duration, End, Instant};
use rustls::AlertDescription;
use rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES;
use rustls::crypto::aws_lc_rs::cipher_suite::{
    TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 as TLS12, TLS13_AES_128_GCM_SHA256 as TLS13,
};

use super::rig::{CONTENT, Files, LEAF, Rig};
use crate::Error;
use crate::buffers::Buffers;
use crate::channel::{Channel, Event};
use crate::handshake::{Handshake, Side};
use crate::outbox::Outbox;

fn open(suite: rustls::SupportedCipherSuite) -> Rig {
    let files = Files::new("a.test");
    Rig::open(&files.acceptor(), &files.client(&[suite]), "a.test")
}

#[test]
fn every_suite_carries_exact_bytes_both_ways() {
    let (ec, rsa) = (Files::new("a.test"), Files::with("a.test", &format!("-newkey rsa {LEAF}")));
    for &suite in ALL_CIPHER_SUITES {
        let files = if format!("{suite:?}").contains("RSA") { &rsa } else { &ec };
        let mut rig = Rig::new(&files.acceptor(), &files.client(&[suite]), "a.test");
        // Written before the handshake, this follows Finished at once.
        rig.send(&CONTENT[..200_000]);
        rig.until(|rig| rig.origin().accepted > 0 && !rig.tls.is_handshaking());
        rig.finish();
        assert!(rig.origin().heard == CONTENT[..200_000], "{suite:?}");
        assert_eq!(rig.tls.negotiated_cipher_suite(), Some(suite));
        assert_eq!(rig.tls.alpn_protocol(), Some(&b"http/1.1"[..]));
    }
}

#[test]
fn a_service_learns_of_http_2_and_may_write_only_on_demand() {
    let files = Files::new("a.test");
    let mut rig = Rig::open(&files.acceptor().with_http2(), &files.client(&[TLS13]), "a.test");
    assert_eq!([rig.tls.alpn_protocol(), rig.origin().alpn], [Some(&b"h2"[..]); 2]);
    rig.pair.server.service_mut().inner_mut().is_late = true;
    rig.finish();
}

#[test]
fn records_and_handshakes_may_be_cut_anywhere() {
    let files = Files::new("a.test");
    let mut rng = fastrand::Rng::with_seed(3);
    for suite in [TLS13, TLS12] {
        let mut client = (*files.client(&[suite])).clone();
        client.max_fragment_size = Some(40);
        let mut rig = Rig::new(&files.acceptor(), &client.into(), "a.test");
        rig.send(&CONTENT[..500]);
        let mut unsent = Vec::new();
        while rig.origin().heard.len() < 500 {
            unsent.extend(rig.records());
            let count = rng.usize(1..14).min(unsent.len());
            rig.wire().outgoing.extend(unsent.drain(..count));
            rig.listen();
        }
        assert_eq!(rig.origin().heard, CONTENT[..500]);
    }
}

#[test]
fn a_key_update_is_followed_and_answered() {
    // RFC 8446 §4.6.3
    let mut rig = open(TLS13);
    for part in [b"one", b"two"] {
        rig.tls.refresh_traffic_keys().unwrap();
        rig.send(part);
    }
    rig.finish();
    assert_eq!(rig.origin().heard, b"onetwo");
}

#[test]
fn endless_key_updates_end_the_connection() {
    let (mut client, mut server) = channels(true);
    let mut result = Ok(());
    for count in 1..=33 {
        assert_eq!(result, Ok(()), "after {count}");
        client.key_limit = 0;
        result = pass(&mut client, &mut server).map(drop);
    }
    assert!(matches!(result, Err(Error::Unexpected(_))));
}

#[test]
fn a_changed_bit_delivers_nothing_and_is_answered_by_an_alert() {
    for (suite, at) in [(TLS13, 2), (TLS13, 5), (TLS13, 30), (TLS12, 0), (TLS12, 7), (TLS12, 35)] {
        let mut rig = open(suite);
        rig.send(b"pay 10 coins");
        let mut records = rig.records();
        records[at] ^= 1;
        rig.wire().outgoing = records;
        rig.run_out();
        assert_eq!(rig.error, Some(rustls::Error::AlertReceived(AlertDescription::BadRecordMac)));
        assert_eq!(
            (rig.origin().heard.len(), rig.origin().eofs, rig.origin().ends.len()),
            (0, 0, 1)
        );
    }
}

#[test]
fn a_replayed_record_is_refused() {
    for suite in [TLS13, TLS12] {
        let mut rig = open(suite);
        rig.send(b"once");
        rig.wire().outgoing = rig.records().repeat(2);
        rig.run_out();
        assert_eq!(rig.origin().heard, b"once");
        assert!(rig.error.is_some());
    }
}

#[test]
fn a_fin_ends_the_request_only_between_records() {
    for cut in [0, 1] {
        let mut rig = open(TLS13);
        rig.send(b"request");
        let records = rig.records();
        rig.wire().outgoing = records[..records.len() - cut].into();
        rig.wire().close = true;
        rig.run_out();
        assert_eq!((rig.origin().eofs, rig.close_notified), (1 - cut, cut == 0));
    }
}

#[test]
fn close_notify_and_fin_are_one_end() {
    let mut rig = open(TLS13);
    rig.tls.send_close_notify();
    rig.wire().outgoing = [rig.records(), b"ignored".into()].concat();
    rig.wire().close = true;
    rig.finish();
}

#[test]
fn what_is_not_a_handshake_never_reaches_the_service() {
    let files = Files::new("a.test");
    let (acceptor, client) = (files.acceptor(), files.client(&[TLS13]));
    let hello = Rig::new(&acceptor, &client, "a.test").records();
    let mut rng = fastrand::Rng::with_seed(5);
    let mut inputs = vec![b"GET / HTTP/1.1\r\n\r\n".to_vec(), vec![22, 3, 1, 255, 255], vec![22]];
    inputs.extend((0..60).map(|_| {
        let mut damaged = hello.clone();
        damaged[rng.usize(..hello.len())] = rng.u8(..);
        damaged
    }));
    for input in &inputs {
        let mut rig = Rig::new(&acceptor, &client, "a.test");
        rig.records();
        rig.wire().outgoing = input.clone();
        rig.pair.run_for(Duration::from_millis(5));
        rig.wire().close = true;
        while rig.wire().end.is_none() {
            rig.listen();
        }
        assert_eq!(rig.origin().accepted, 0);
    }
    assert_eq!(acceptor.counts().failed, inputs.len() as u64);
}

#[test]
fn a_stalled_handshake_is_reset_at_its_deadline_and_a_finished_one_is_not() {
    let files = Files::new("a.test");
    let (acceptor, client) = (files.acceptor(), files.client(&[TLS13]));
    let mut rig = Rig::new(&acceptor, &client, "a.test");
    rig.wire().outgoing = rig.records()[..20].into();
    rig.pair.run_for(Duration::from_secs(9));
    assert_eq!(rig.wire().end, None);
    rig.pair.run_for(Duration::from_secs(2));
    assert_eq!((rig.wire().end, acceptor.counts().timed_out), (Some(End::Reset), 1));

    let mut rig = Rig::open(&acceptor, &client, "a.test");
    rig.pair.run_for(Duration::from_secs(11));
    rig.finish();
}

/// A client's and a server's channel, joined by a handshake on this thread.
fn channels(tls13: bool) -> (Box<Channel>, Box<Channel>) {
    let files = Files::new("a.test");
    let mut config = (*files.client(&[if tls13 { TLS13 } else { TLS12 }])).clone();
    config.enable_secret_extraction = true;
    let sides = [
        Side::Client(config.into(), "a.test".parse().unwrap()),
        Side::Server(files.acceptor().config),
    ];
    let [mut a, mut b] = sides.map(|side| Handshake::new(ConnectionId::from_bits(0), side));
    for _ in 0..6 {
        if a.outcome.is_none() {
            a.advance();
        }
        b.input.append(&mut a.output);
        std::mem::swap(&mut a, &mut b);
    }
    let [client, server] = [a, b].map(|side| side.outcome.unwrap().unwrap().channel);
    (client, server)
}

/// Sends one step with nothing to say, and returns how many bytes that took.
fn pass(from: &mut Channel, to: &mut Channel) -> Result<usize, Error> {
    let buffers = &mut Buffers::default();
    let records = from.seal_step(&mut Outbox::default(), buffers)?;
    to.receive(&records, Instant::ZERO, buffers, |event, _| {
        assert!(!matches!(event, Event::Data(_)));
    })?;
    Ok(records.len())
}

#[test]
fn a_key_is_not_used_past_its_limit() {
    // RFC 8446 §5.5
    let (mut client, mut server) = channels(true);
    assert_eq!(pass(&mut client, &mut server), Ok(0));
    client.key_limit = 0;
    for _ in 0..2 {
        assert_eq!(pass(&mut client, &mut server), Ok(5 + 5 + 1 + 16));
    }

    let (mut client, mut server) = channels(false);
    client.key_limit = 0;
    assert_eq!(pass(&mut client, &mut server), Err(Error::KeyExhausted));
}
