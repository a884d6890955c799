//! An urgent response of 10 KiB, during one of 100 MiB on the same connection.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use headstart_benches::{Bench, Row, median, quantile};
use headstart_http2::{
    ALPN, DEFAULT_WINDOW, Encoder, FieldList, Frame, MAX_WINDOW, PREFACE, Reader, Setting, write,
};
use headstart_lab::{Bandwidth, Duration, SERVER_V4, Shape};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::servers::{Files, Kind, Server};

/// In round trips.
const TARGET: f64 = 3.0;
const RTT: Duration = Duration::from_millis(50);
/// Each urgent request follows the one before it by at least this.
const INTERVAL: Duration = Duration::from_millis(200);
const LONGEST: Duration = Duration::from_secs(8);

/// The link's queue holds one BDP.
pub fn measure(bench: &Bench, files: &Files) -> Result<()> {
    for (mbps, scheme) in [(100, "https"), (100, "http"), (20, "https")] {
        let case = format!("urgent, {scheme} at {mbps} Mbit/s");
        if !bench.wants(&case) {
            continue;
        }
        files.site.add("100MiB", 100 << 20)?;
        files.site.add("10KiB", 10 << 10)?;
        let shape = Shape::new(Bandwidth::from_mbps(mbps), RTT);
        let round_trips = |kind| {
            let server = Server::start(kind, Some(&shape), files)?;
            let tcp = server.network.client().enter(|| match scheme {
                "https" => TcpStream::connect((SERVER_V4, 443)),
                _ => TcpStream::connect((SERVER_V4, 80)),
            })?;
            tcp.set_nodelay(true)?;
            tcp.set_read_timeout(Some(LONGEST.into()))?;
            if scheme == "https" { ask(secure(tcp, files)?) } else { ask(tcp) }
        };
        let (ours, nginx) = (round_trips(Kind::Headstart)?, round_trips(Kind::Nginx)?);
        let row =
            Row::new(case, quantile(ours.iter().copied(), 1.0), "RTT at worst").at_most(TARGET);
        let (count, late) = (ours.len(), ours.iter().filter(|&&time| time > TARGET).count());
        let (ours, nginx) = (median(ours), median(nginx));
        let note = format!("{late} of {count} late; median {ours:.2}; nginx's median {nginx:.1}");
        bench.report(row.note(note));
    }
    Ok(())
}

fn secure(tcp: TcpStream, files: &Files) -> Result<impl Read + Write> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(files.certificate.certificate())?)?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![ALPN.to_vec()];
    let connection = ClientConnection::new(config.into(), ServerName::from(SERVER_V4))?;
    Ok(StreamOwned::new(connection, tcp))
}

/// The round trips that each urgent response takes, while the large one lasts.
fn ask(mut socket: impl Read + Write) -> Result<Vec<f64>> {
    let (mut out, mut encoder, mut reader) =
        (PREFACE.to_vec(), Encoder::default(), Reader::new(4096));
    write::settings(&[Setting::InitialWindowSize(MAX_WINDOW)], &mut out);
    write::window_update(0, MAX_WINDOW - DEFAULT_WINDOW, &mut out);
    let mut request = |id, path: &str, priority: &str, out: &mut Vec<u8>| {
        let mut fields = FieldList::default();
        let pseudo =
            [(":method", "GET"), (":scheme", "https"), (":authority", "bench"), (":path", path)];
        for (name, value) in pseudo.into_iter().chain([("priority", priority)]) {
            fields.push(name.as_bytes(), value.as_bytes());
        }
        encoder.write_headers(id, &fields, true, out);
    };
    request(1, "/100MiB", "u=5", &mut out);
    let (start, mut buffer, mut times) = (Instant::now(), vec![0; 1 << 16], Vec::new());
    let (mut asked, mut is_waiting) = (start, false);
    while is_waiting || start.elapsed() < LONGEST.into() {
        if !is_waiting && asked.elapsed() >= INTERVAL.into() {
            request(3 + 2 * times.len() as u32, "/10KiB", "u=0", &mut out);
            (asked, is_waiting) = (Instant::now(), true);
        }
        socket.write_all(&std::mem::take(&mut out))?;
        let len = socket.read(&mut buffer)?;
        ensure!(len > 0, "the server closed the connection");
        let mut input = &buffer[..len];
        while let Some(frame) = reader.read(&mut input)? {
            match frame {
                Frame::Settings(_) => write::settings_ack(&mut out),
                Frame::Data { stream: 3.., end_stream: true, .. } => {
                    times.push(asked.elapsed().as_secs_f64() / RTT.as_secs_f64());
                    is_waiting = false;
                }
                Frame::Reset { .. } | Frame::GoAway { .. } => bail!("the server sent {frame:?}"),
                _ => {}
            }
        }
    }
    Ok(times)
}
