//! The file service on one stack, and the time that it takes to serve a crowd.

use std::sync::Arc;
use std::task::Waker;
use std::time::Instant as Clock;

use anyhow::{Result, ensure};
use headstart_cache::Cache;
use headstart_http::{Http2, Store};
use headstart_lab::Certificate;
use headstart_stack::{Checksums, Config, Duration, Instant, Stack};
use headstart_tls::{Acceptor, Identity, Tls};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::clients::{Clients, Frames, MSS, PORT, SERVER, Shape};
use crate::device::Ring;

/// The clock moves on by the time in which the crowd's links carry this many frames. So at any
/// size of crowd, a turn of the core has as many ACKs as it has on a busy server.
const FRAMES_PER_STEP: u64 = 96;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Every frame is copied and summed.
    Software,
    Offloads,
    /// TLS 1.3 with AES-128-GCM, and offloads.
    Tls,
}

pub struct Crowd {
    stack: Stack<Tls<Http2>>,
    mode: Mode,
    ring: Ring,
    clients: Clients,
    frames: Frames,
    asked_per_second: f64,
}

/// What a stretch of running took.
pub struct Cost {
    /// The server's time for each frame, in nanoseconds.
    pub frame_ns: f64,
    /// The frames that arrived, of those that the clients' links could carry.
    pub filled: f64,
}

impl Crowd {
    /// Runs until half of the clients are on their second response.
    pub fn warm(count: u32, shape: Shape, mode: Mode, store: &Store) -> Result<Self> {
        let files = Http2::new(store.service(Waker::noop().clone()), true);
        let (service, tls) = if mode == Mode::Tls {
            let certificate = Certificate::generate()?;
            let identity = Identity::new(certificate.certificate(), certificate.key());
            let acceptor = Acceptor::new(vec![identity], 1)?;
            let service = Tls::server(files, &acceptor, &[PORT], Waker::noop().clone());
            (service, Some(client_config(&certificate)?))
        } else {
            (Tls::plain(files), None)
        };
        let mut config = Config::default();
        (config.addresses, config.listen) = (vec![SERVER.parse()?], vec![PORT]);
        // The size that `serve` has by default.
        let cache = headstart_cache::Config {
            entries: 1 << 20,
            max_age: Duration::MAX,
            shards: 1,
            key: [1; 16],
        };
        let frame_time = shape.rate.time_for(1514);
        let response_time = frame_time * shape.file_size.div_ceil(MSS) as u64 + shape.rtt;
        let step = frame_time * FRAMES_PER_STEP / count.into();
        let step = step.clamp(Duration::from_nanos(1), shape.rtt / 16);
        let mut crowd = Self {
            stack: Stack::new(config, Cache::new(cache)?.1.remove(0), service),
            mode,
            ring: Ring::new(mode != Mode::Software),
            clients: Clients::new(count, shape, tls, (response_time, step)),
            frames: Frames::default(),
            asked_per_second: f64::from(count) / frame_time.as_secs_f64(),
        };
        crowd.run(response_time * 3 / 2 + shape.rtt * 4)?;
        ensure!(crowd.stack.connections() == count as usize, "connections were lost");
        Ok(crowd)
    }

    /// Runs for `span` of the virtual clock.
    pub fn run(&mut self, span: Duration) -> Result<Cost> {
        let Self { stack, ring, clients, frames, .. } = self;
        let offloaded = self.mode != Mode::Software;
        let checksums = if offloaded { Checksums::Verified } else { Checksums::Unverified };
        let (end, before) = (clients.now + span, (clients.frames, clients.repeats));
        let (mut busy, mut deadline) = (std::time::Duration::ZERO, Instant::NEVER);
        while clients.now < end {
            let arrived = deadline > clients.now;
            if arrived {
                clients.advance(frames);
            }
            let start = Clock::now();
            ring.complete();
            if arrived {
                stack.receive_burst(
                    clients.now,
                    frames.iter().map(|frame| (frame, checksums)),
                    ring,
                );
            }
            deadline = stack.poll(clients.now, ring, &mut ());
            busy += start.elapsed();
            ring.sent().try_for_each(|sent| clients.receive(&sent, offloaded))?;
        }
        let (frames, repeats) = (clients.frames - before.0, clients.repeats - before.1);
        ensure!(repeats * 100 <= frames, "{repeats} of {frames} frames were sent again");
        let filled = frames as f64 / (self.asked_per_second * span.as_secs_f64());
        Ok(Cost { frame_ns: busy.as_nanos() as f64 / frames as f64, filled })
    }
}

fn client_config(certificate: &Certificate) -> Result<Arc<ClientConfig>> {
    use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
    let provider = rustls::crypto::CryptoProvider {
        cipher_suites: vec![cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![kx_group::X25519],
        ..default_provider()
    };
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(certificate.certificate())?)?;
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_safe_default_protocol_versions()?;
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config.into())
}
