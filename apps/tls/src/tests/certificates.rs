//! SNI, resumption and reload.

use std::fs;

use rustls::HandshakeKind;
use rustls::client::{Resumption, Tls12Resumption};
use rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES;
use rustls::crypto::aws_lc_rs::cipher_suite::{
    TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 as TLS12, TLS13_AES_128_GCM_SHA256 as TLS13,
};

use super::rig::{Files, Rig};
use crate::{Acceptor, pem};

/// Whether a client that asks for `name` is shown this certificate.
fn shows(acceptor: &Acceptor, files: &Files, name: &'static str) -> bool {
    Rig::open(acceptor, &files.client(ALL_CIPHER_SUITES), name).error.is_none()
}

#[test]
fn the_name_picks_the_certificate() {
    let all = ["a.test,IP:198.18.0.1", "*.b.test", "Exact.B.test"].map(Files::new);
    let acceptor = Acceptor::new(all.iter().map(Files::identity).collect(), 2).unwrap();
    assert!(shows(&acceptor, &all[0], "a.test"));
    assert!(shows(&acceptor, &all[1], "any.b.test"));
    assert!(shows(&acceptor, &all[2], "EXACT.b.test"));
    assert!(shows(&acceptor, &all[0], "198.18.0.1"));

    let loaded = crate::identity::Certificates::load(&all.each_ref().map(Files::identity)).unwrap();
    let schemes = [rustls::SignatureScheme::ECDSA_NISTP256_SHA256];
    for unknown in ["b.test", "two.labels.b.test"] {
        let chosen = loaded.choose(Some(unknown), &schemes).unwrap();
        assert_eq!(chosen.cert, pem::certificates(&all[0].path("cert.pem")).unwrap());
    }
}

#[test]
fn a_session_resumes_on_another_core_and_after_a_reload() {
    let files = Files::new("a.test");
    for (suite, by) in [
        (TLS13, Tls12Resumption::Disabled),
        (TLS12, Tls12Resumption::SessionIdOrTickets),
        (TLS12, Tls12Resumption::SessionIdOnly),
    ] {
        let acceptor = files.acceptor();
        let mut client = (*files.client(&[suite])).clone();
        client.resumption = Resumption::default().tls12_resumption(by);
        let client = client.into();
        Rig::open(&acceptor, &client, "a.test").finish();
        acceptor.reload().unwrap();
        let mut rig = Rig::open(&acceptor, &client, "a.test");
        rig.finish();
        assert_eq!(rig.tls.handshake_kind(), Some(HandshakeKind::Resumed), "{by:?}");
        assert_eq!((acceptor.counts().full, acceptor.counts().resumed), (1, 1));
    }
}

#[test]
fn a_bad_reload_keeps_the_old_certificate() {
    let (live, old, new) = (Files::new("a.test"), Files::new("a.test"), Files::new("a.test"));
    let install = |from: &Files, name| fs::copy(from.path(name), live.path(name)).unwrap();
    install(&old, "cert.pem");
    install(&old, "key.pem");
    let acceptor = live.acceptor();
    let mut running = Rig::open(&acceptor, &old.client(&[TLS13]), "a.test");

    install(&new, "cert.pem");
    assert!(acceptor.reload().unwrap_err().to_string().contains("key.pem"));
    assert!(shows(&acceptor, &old, "a.test"));

    install(&new, "key.pem");
    acceptor.reload().unwrap();
    assert!(shows(&acceptor, &new, "a.test") && !shows(&acceptor, &old, "a.test"));
    running.finish();
}
