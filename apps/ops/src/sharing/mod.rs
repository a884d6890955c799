//! `--redis`: the servers of one site share their estimates.

mod outbox;
mod session;
pub(crate) mod value;

use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};
use redis::io::tcp::TcpSettings;
use redis::{Client, IntoConnectionInfo, RedisError, TlsCertificates};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use self::outbox::Outbox;
use self::session::{Session, is_refusal};
use crate::worker::{Duty, Worker};
use crate::{Context, Error};

/// Between two rounds, once there is nothing left to send or read.
const PERIOD: Duration = Duration::from_millis(100);
/// Between two attempts, while Redis is away or refuses.
const RETRY: Duration = Duration::from_millis(400);
/// Between two looks at the cache's feed.
const FEED_PERIOD: Duration = Duration::from_millis(20);
/// A Redis that refuses commands for this long is dialled again, as another may have its name.
const REFUSAL: Duration = Duration::from_secs(30);
/// The longest that Redis delays start-up, and exit.
const PATIENCE: Duration = Duration::from_millis(300);

/// A Redis or Valkey server, and the way in.
pub struct Redis(Client);

impl Redis {
    /// Checks the URL without dialling. `authorities` is PEM, trusted in place of the system's.
    pub fn new(url: &str, authorities: Option<&str>) -> Result<Self, Error> {
        // This fails only if the process has a provider already.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        // The URL may hold a password, so no message repeats it.
        let info = url.into_connection_info().map_err(|error| {
            Error::usage(format_args!(
                "--redis is not a usable URL: {error}\n  write redis://[[USER]:PASSWORD@]HOST\
                 [:PORT][/DB], rediss://… for TLS, or unix:///PATH"
            ))
        })?;
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = match authorities.map(str::as_bytes) {
            None => Client::open(info),
            Some(pem) if CertificateDer::from_pem_slice(pem).is_err() => {
                return Err(Error::usage("--redis-ca holds no certificate in PEM form"));
            }
            Some(pem) => {
                let root_cert = Some(pem.to_vec());
                Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert })
            }
        };
        client.map(Self).map_err(|e| Error::usage(format_args!("cannot use --redis-ca: {e}")))
    }
}

/// Sends this server's estimates to Redis, and merges the others'.
pub struct Sharing(Worker);

impl Sharing {
    /// Returns once the first entries have arrived, or after a moment if Redis is away.
    pub fn start(context: &Context, redis: Redis) -> Result<Self, Error> {
        context.status.redis.enable();
        let (tried, first_round) = bounded(1);
        let (context, outbox) = (context.clone(), Outbox::new(context.cache.feed()));
        let worker =
            Worker::spawn("redis", move |duty| share(&context, &redis.0, outbox, duty, &tried))?;
        let _ = first_round.recv_timeout(PATIENCE);
        Ok(Self(worker))
    }

    /// Sends the last estimates, if Redis takes them at once.
    pub fn finish(self) {
        self.0.finish(PATIENCE);
    }
}

fn share(context: &Context, client: &Client, mut outbox: Outbox, duty: &Duty, tried: &Sender<()>) {
    let (name, output) = (format!("{:016x}", fastrand::u64(..)), &context.status.redis);
    let what = format!("sharing through Redis at {}", client.get_connection_info().addr());
    let (mut session, mut last_success) = (None, Instant::now());
    loop {
        let result = match &mut session {
            Some(session) => Ok(session),
            None => Session::open(client, context, &name).map(|new| {
                last_success = Instant::now();
                session.insert(new)
            }),
        };
        let result = result.and_then(|session| session.round(&mut outbox));
        let _ = tried.try_send(());
        let pause = match &result {
            Ok(more) => {
                last_success = Instant::now();
                if *more { Duration::ZERO } else { PERIOD }
            }
            Err(error) => {
                session.take_if(|_| !is_refusal(error) || last_success.elapsed() > REFUSAL);
                RETRY
            }
        };
        let working = result.is_ok();
        output.note(&what, result.map(drop).map_err(first_cause));
        let until = Instant::now() + pause;
        loop {
            let go_on = duty.rest(until.saturating_duration_since(Instant::now()).min(FEED_PERIOD));
            output.lost.add(outbox.collect(working));
            if !go_on {
                // What Redis does not take now is still in the state file, if there is one.
                let _ = session.map(|mut session| session.send_all(&mut outbox));
                return;
            }
            if Instant::now() >= until {
                break;
            }
        }
    }
}

/// A refused pipeline repeats its cause for every command.
fn first_cause(error: RedisError) -> String {
    let whole = error.to_string();
    let errors = error.into_server_errors();
    errors.and_then(|errors| Some(errors.first()?.1.to_string())).unwrap_or(whole)
}
