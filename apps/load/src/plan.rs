//! What a run should do.

use std::net::SocketAddr;
use std::time::SystemTime;

use headstart_stack::{AddressRange, Bytes, Duration, Instant};

use crate::error::invalid;
use crate::url::shown;
use crate::{Header, Http2, InputError, Mix};

/// The most connections in a run.
const MAX_CONNECTIONS: u64 = 100_000_000;
/// The source ports that the stack uses on each address.
const PORTS: u64 = 64_512;
/// The highest rate, in requests per second.
pub(crate) const MAX_RATE: f64 = 1e10;
/// The longest duration, warm-up and time-out.
const MAX_TIME: Duration = Duration::from_secs(366 * 86_400);

/// The settings of a run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The URLs.
    pub mix: Mix,
    /// The address of their server.
    pub server: SocketAddr,
    /// Further addresses of it. Those that accept connections share them.
    pub more_servers: Vec<SocketAddr>,
    /// The method; GET by default, or POST with a body.
    pub method: Option<String>,
    /// Headers beside or in place of the default ones.
    pub headers: Vec<Header>,
    /// The body of every request.
    pub body: Option<Bytes>,
    /// Speak HTTP/2, and not HTTP/1.1. Over TLS, the connector must offer it.
    pub http2: Option<Http2>,
    /// How many connections carry requests at once.
    pub connections: u32,
    /// How many more are held open and carry none.
    pub idle_connections: u32,
    /// How many connections one core opens at once, of those that are kept alive.
    pub handshakes: u32,
    /// Use a new connection for each request.
    pub close: bool,
    /// Requests per second, whatever the server does. Without it the loop is closed.
    pub rate: Option<f64>,
    /// The rate at the end, reached in a straight line from `rate`.
    pub ramp_to: Option<f64>,
    /// Space the requests at random, not evenly.
    pub poisson: bool,
    /// How long load runs before it is measured.
    pub warm_up: Duration,
    /// How long it is measured.
    pub duration: Duration,
    /// Begin only this many requests, if the duration leaves time for them.
    pub requests: Option<u64>,
    /// Also time each request from when it was sent, as wrk2's uncorrected latency does.
    pub uncorrected: bool,
    /// How long a connection may take to open, and a request to be answered.
    pub timeout: Duration,
    /// When load begins, on the cores' clock. By default, once the connections are open.
    pub start: Option<Instant>,
    /// Fixes the draws of URLs and of Poisson gaps.
    pub seed: u64,
}

impl Plan {
    /// The largest request body, in bytes.
    pub const MAX_BODY: u64 = 1 << 30;

    /// The most addresses of one server.
    pub const MAX_SERVERS: usize = 64;
    /// The duration of a run that only [`Plan::requests`] ends.
    pub const UNTIL_SENT: Duration = MAX_TIME;

    /// Ten connections in a closed loop for ten seconds.
    pub fn new(mix: Mix, server: SocketAddr) -> Self {
        Self {
            mix,
            server,
            more_servers: Vec::new(),
            method: None,
            headers: Vec::new(),
            body: None,
            http2: None,
            connections: 10,
            idle_connections: 0,
            handshakes: 256,
            close: false,
            rate: None,
            ramp_to: None,
            poisson: false,
            warm_up: Duration::ZERO,
            duration: Duration::from_secs(10),
            requests: None,
            uncorrected: false,
            timeout: Duration::from_secs(5),
            start: None,
            seed: fastrand::u64(..),
        }
    }

    pub(crate) fn servers(&self) -> impl Iterator<Item = SocketAddr> {
        [self.server].into_iter().chain(self.more_servers.iter().copied())
    }

    /// How many requests one connection carries at once.
    pub(crate) fn streams(&self) -> u32 {
        self.http2.filter(|_| !self.close).map_or(1, |http2| http2.streams)
    }

    /// Fits a core's stack to this run.
    pub fn configure(&self, stack: &mut headstart_stack::Config) {
        stack.tcp.handshake_timeout = self.timeout;
        // Connections that are closing still take a place.
        let wanted = self.connections.saturating_add(self.idle_connections).saturating_mul(2);
        stack.limits.connections = stack.limits.connections.max(wanted);
    }

    /// Refuses more connections than these source addresses have ports for.
    pub fn check_sources(&self, ours: &[AddressRange]) -> Result<(), InputError> {
        let usable = ours.iter().filter(|range| range.first().is_ipv4() == self.server.is_ipv4());
        let addresses: u64 = usable.map(|range| u64::from(range.count())).sum();
        let all = u64::from(self.connections) + u64::from(self.idle_connections);
        match all.div_ceil(PORTS) {
            needed if needed > addresses => Err(invalid!(
                "{all} connections need {needed} source addresses, as each has {PORTS} ports\n  \
                 give a range, such as --addr 198.18.0.100-198.18.0.199/24"
            )),
            _ => Ok(()),
        }
    }

    /// Refuses settings that cannot run.
    pub fn check(&self) -> Result<(), InputError> {
        let require = |holds, rule: &str| if holds { Ok(()) } else { Err(invalid!("{rule}")) };
        let all = u64::from(self.connections) + u64::from(self.idle_connections);
        require(self.connections > 0, "--connections must be at least 1")?;
        require(all <= MAX_CONNECTIONS, "a run has at most 100,000,000 connections")?;
        require(self.more_servers.len() < Self::MAX_SERVERS, "a server has at most 64 addresses")?;
        require(self.requests != Some(0), "--requests must be at least 1")?;
        require(self.handshakes > 0, "--handshakes must be at least 1")?;
        require(self.duration > Duration::ZERO, "--duration must be above 0")?;
        require(self.timeout > Duration::ZERO, "--timeout must be above 0")?;
        let longest = self.duration.max(self.warm_up).max(self.timeout);
        require(longest <= MAX_TIME, "--duration, --warmup and --timeout are at most a year")?;
        let rates = || self.rate.iter().chain(&self.ramp_to);
        require(rates().all(|rate| (0.0..=MAX_RATE).contains(rate)), "a rate is from 0 to 10G")?;
        match self.rate {
            Some(_) => require(
                rates().any(|&rate| rate > 0.0),
                "--rate must be above 0; leave it out for a closed loop",
            ),
            None => require(
                !self.poisson && self.ramp_to.is_none(),
                "--poisson and --ramp-to need a --rate",
            ),
        }?;
        self.http2.iter().try_for_each(Http2::check)?;
        let at_once = u64::from(self.connections) * u64::from(self.streams());
        require(
            at_once <= MAX_CONNECTIONS,
            "--connections times --streams is at most 100,000,000",
        )?;
        self.mix.server().server_name()?;
        crate::request::Requests::new(self).map(drop)
    }
}

/// Reads requests per second, such as `500`, `2.5k`, `1M` or `100/s`.
pub fn parse_request_rate(text: &str) -> Result<f64, InputError> {
    let trimmed = text.trim();
    let number = trimmed.strip_suffix("/s").unwrap_or(trimmed).trim_end();
    headstart_input::parse_number(number).map_err(|error| invalid!("{error}"))
}

/// Reads a time as wrk2 and h2load do too: a bare number is seconds, and `m` is minutes.
pub fn parse_duration(text: &str) -> Result<Duration, InputError> {
    let text = text.trim();
    let is_number = |text: &str| text.trim_end().ends_with(|last: char| last.is_ascii_digit());
    let with_unit = match text.strip_suffix(['m', 'M']) {
        Some(minutes) if is_number(minutes) => format!("{minutes}min"),
        _ if is_number(text) && headstart_input::parse_number(text).is_ok() => format!("{text}s"),
        _ => text.to_owned(),
    };
    headstart_input::parse_time(&with_unit).map_err(|error| invalid!("{error}"))
}

/// Reads a time with its offset from UTC (RFC 3339), or seconds since 1970.
pub fn parse_start(text: &str) -> Result<SystemTime, InputError> {
    let text = text.trim();
    let seconds = text.trim_start_matches('@').parse::<f64>().ok();
    let stamp = || Some(text.parse::<jiff::Timestamp>().ok()?.as_millisecond() as f64);
    let millis = seconds.map(|seconds| (seconds * 1e3).round()).or_else(stamp);
    let since_1970 = |millis| std::time::Duration::from_millis(millis as u64);
    let millis = millis.filter(|millis| (0.0..1e15).contains(millis));
    millis.map(|millis| SystemTime::UNIX_EPOCH + since_1970(millis)).ok_or_else(|| {
        invalid!(
            "`{}` is not a time: write it with its zone, as in 2030-01-31T12:00:00Z, or as seconds \
             since 1970",
            shown(text)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_take_a_scale() {
        for (text, rate) in [("500", 500.0), ("2.5k", 2500.0), ("1 M/s", 1e6), ("0.5/s", 0.5)] {
            assert_eq!(parse_request_rate(text), Ok(rate));
        }
        for text in ["", "-1", "inf", "NaN", "1,000", "5m", "100mbit"] {
            assert!(parse_request_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_as_wrk2_reads_them() {
        for (text, millis) in
            [("2", 2000), ("1m", 60_000), ("1h", 3_600_000), ("0.5", 500), ("2ms", 2)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        assert!(["1.000", "m", "-1", "1,5"].iter().all(|text| parse_duration(text).is_err()));
    }

    #[test]
    fn a_start_needs_its_zone() {
        let expected = SystemTime::UNIX_EPOCH + std::time::Duration::from_millis(1_000_000_000_250);
        for text in ["2001-09-09T01:46:40.25Z", "2001-09-09 03:46:40.25+02:00", "@1000000000.25"] {
            assert_eq!(parse_start(text), Ok(expected));
        }
        for text in ["2001-09-09T01:46:40", "12:00", "1e300", "NaN", "-1"] {
            assert!(parse_start(text).is_err(), "{text}");
        }
    }
}
