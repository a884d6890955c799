//! The results of a run, as a table and as JSON.

use std::fmt;
use std::net::SocketAddr;

use headstart_stack::{Bandwidth, Duration};
use headstart_units::format::{Scale, grouped};
use serde_json::{Map, Value, json};

use crate::client::LATE;
use crate::history::History;
use crate::tally::{Series, Tally};
use crate::{ErrorKind, Plan};

/// The generator fell behind if it began more than this share of the requests late.
const BEHIND: f64 = 0.01;
/// A core that works for more than this share of the time is itself the limit.
const SATURATED: f64 = 0.95;

const PERCENTILES: [(&str, &str, f64); 7] = [
    ("min", "min", 0.0),
    ("p50", "p50", 50.0),
    ("p90", "p90", 90.0),
    ("p99", "p99", 99.0),
    ("p99.9", "p999", 99.9),
    ("p99.99", "p9999", 99.99),
    ("max", "max", 100.0),
];

/// What a run measured. It displays as a table.
pub struct Results {
    url: String,
    server: SocketAddr,
    is_http2: bool,
    /// The mean rate that was asked for; `None` in a closed loop.
    target_rate: Option<f64>,
    cores: usize,
    seed: u64,
    pub(crate) elapsed: Duration,
    pub(crate) total: Box<Tally>,
    pub(crate) causes: [Option<String>; ErrorKind::ALL.len()],
    pub(crate) history: History,
    /// The addresses whose connections went to another, and how many.
    pub(crate) passed_over: Vec<(SocketAddr, u64)>,
    attached: Map<String, Value>,
}

impl Results {
    pub(crate) fn new(plan: &Plan, cores: usize, elapsed: Duration, total: Box<Tally>) -> Self {
        Self {
            url: plan.mix.server().to_string(),
            server: plan.server,
            is_http2: plan.http2.is_some(),
            target_rate: plan.rate.map(|rate| rate.midpoint(plan.ramp_to.unwrap_or(rate))),
            cores,
            seed: plan.seed,
            elapsed,
            total,
            causes: Default::default(),
            history: History::default(),
            passed_over: Vec::new(),
            attached: Map::new(),
        }
    }

    /// Adds to the JSON what only the owner of the device knows.
    pub fn attach(&mut self, key: &str, value: Value) {
        self.attached.insert(key.into(), value);
    }

    /// Each status that a measured response had, with its count.
    fn codes(&self) -> impl Iterator<Item = (usize, u64)> {
        self.total.codes.iter().copied().enumerate().filter(|&(_, count)| count > 0)
    }

    /// What carries one request at a time, and the flags that give more of it.
    fn carrier(&self) -> (&str, &str) {
        match self.is_http2 {
            true => ("stream", "--connections or --streams"),
            false => ("connection", "--connections"),
        }
    }

    fn explain(&self, kind: ErrorKind) -> &str {
        self.causes[kind as usize].as_deref().unwrap_or(kind.text())
    }

    pub(crate) fn per_second(&self, count: u64) -> f64 {
        if self.elapsed == Duration::ZERO { 0.0 } else { count as f64 / self.elapsed.as_secs_f64() }
    }

    /// The requests that began or were due.
    pub(crate) fn attempts(&self) -> u64 {
        self.total.measured.sent + self.total.measured.errors[ErrorKind::Unsent as usize]
    }

    fn share(&self, count: u64) -> f64 {
        count as f64 / self.attempts().max(1) as f64
    }

    fn busy(&self) -> f64 {
        let nanos = self.per_second(self.total.measured.busy.as_nanos());
        (nanos * 1e-9 / self.cores as f64).min(1.0)
    }

    pub(crate) fn waited(&self) -> bool {
        let counts = &self.total.measured;
        self.share(counts.queued + counts.errors[ErrorKind::Unsent as usize]) > BEHIND
    }

    pub(crate) fn was_paused(&self) -> bool {
        self.share(self.total.measured.late) > BEHIND
    }

    pub(crate) fn was_saturated(&self) -> bool {
        self.waited() && self.busy() > SATURATED
    }

    /// If no response was complete: the step that failed, and why.
    pub fn failure(&self) -> Option<String> {
        let Tally { measured, warm_up, .. } = &*self.total;
        if measured.requests() + warm_up.requests() > 0 {
            return None;
        }
        let count =
            |kind: ErrorKind| measured.errors[kind as usize] + warm_up.errors[kind as usize];
        let is_cause = |kind| !matches!(kind, ErrorKind::Unsent | ErrorKind::Unfinished);
        let kinds = ErrorKind::ALL.iter().copied().filter(|&kind| count(kind) > 0);
        let kind = kinds.max_by_key(|&kind| (is_cause(kind), count(kind)))?;
        let step = match kind.step() {
            "ARP" if self.server.is_ipv6() => "neighbour discovery (IPv6's ARP)",
            step => step,
        };
        Some(format!(
            "no response from {}: the {step} step failed\n  {}",
            self.server,
            self.explain(kind)
        ))
    }

    /// What a reader of the figures should know.
    pub fn warnings(&self) -> Vec<String> {
        let (counts, mut warnings) = (&self.total.measured, Vec::new());
        if self.was_paused() {
            warnings.push(format!(
                "the generator fell behind: it began {:.1}% of the requests over {LATE} late, by up \
                 to {}, and latency includes that\n  give it CPUs of its own with --cores",
                100.0 * self.share(counts.late),
                brief(Some(counts.max_lag)),
            ));
        }
        if self.was_saturated() {
            let text = "the generator fell behind: its cores were busy all the time, and latency \
                        includes the backlog\n  lower --rate, or add --cores";
            warnings.push(text.to_owned());
        } else if self.waited() && counts.requests() > 0 {
            let (carrier, flag) = self.carrier();
            warnings.push(format!(
                "{:.1}% of the requests fell behind the schedule waiting for a free {carrier}, and \
                 latency includes that\n  the server stalled or is slower than --rate, or there \
                 are too few {flag}",
                100.0 * self.share(counts.queued + counts.errors[ErrorKind::Unsent as usize]),
            ));
        }
        for (server, count) in self.passed_over.iter().filter(|_| counts.requests() > 0) {
            let count = grouped(*count);
            warnings.push(format!(
                "{server} did not accept {count} connections; they went to another address"
            ));
        }
        let refusals = counts.refusals();
        if refusals > 0 {
            warnings.push(format!("{} responses had a 4xx or 5xx status", grouped(refusals)));
        }
        warnings
    }

    /// The results as one JSON object.
    pub fn json(&self) -> String {
        self.object().to_string()
    }

    /// What a histogram log of `series` cannot hold itself: the JSON results and, for a series of
    /// requests, how many succeeded and failed over time.
    pub fn log_summary(&self, series: Series) -> String {
        let mut object = self.object();
        if series != Series::Connect {
            object["intervals"] = self.history.json();
        }
        object.to_string()
    }

    fn object(&self) -> Value {
        let Tally { measured: counts, warm_up, .. } = &*self.total;
        let errors = ErrorKind::ALL.iter().zip(counts.errors);
        let statuses = (1..6).map(|class| (format!("{class}xx"), counts.statuses[class].into()));
        let rounded = |value: f64| (value * 1e3).round() / 1e3;
        let mut object = json!({
            "url": self.url,
            "protocol": if self.is_http2 { "HTTP/2" } else { "HTTP/1.1" },
            "seed": self.seed.to_string(),
            "requests": counts.requests(),
            "errors": counts.all_errors(),
            "errors_by_kind": errors.map(|(kind, count)| (kind.name().to_owned(), count.into()))
                .collect::<Map<_, _>>(),
            "status": statuses.collect::<Map<_, _>>(),
            "status_codes": self.codes().map(|(code, count)| (code.to_string(), count.into()))
                .collect::<Map<_, _>>(),
            "sent": counts.sent,
            "retries": counts.retries,
            "connections": self.total.times(Series::Connect).len(),
            "body_bytes": counts.body_bytes,
            "uploaded_bytes": counts.uploaded_bytes,
            "seconds": self.elapsed.as_micros() as f64 / 1e6,
            "requests_per_second": rounded(self.per_second(counts.requests())),
            "offered_per_second": rounded(self.per_second(counts.sent)),
            "target_per_second": self.target_rate,
            "latency_us": self.times_json(Series::Completion),
            "first_byte_us": self.times_json(Series::FirstByte),
            "connect_us": self.times_json(Series::Connect),
            "generator": {
                "fell_behind": self.was_paused() || self.was_saturated(),
                "late": counts.late,
                "max_lag_us": counts.max_lag.as_micros(),
                "waited_for_connection": counts.queued,
                "busy": rounded(self.busy()),
            },
            "warmup": { "requests": warm_up.requests(), "errors": warm_up.all_errors() },
            "warnings": self.warnings(),
        });
        self.attached.iter().for_each(|(key, value)| object[key] = value.clone());
        object
    }

    pub(crate) fn times_json(&self, series: Series) -> Value {
        let times = self.total.times(series);
        let mut object = json!({ "count": times.len(), "mean": times.mean().round() / 1e3 });
        for (_, key, percentile) in PERCENTILES {
            let time = self.total.percentile(series, percentile).unwrap_or_default();
            object[key] = (time.as_nanos() as f64 / 1e3).into();
        }
        object
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = &self.total.measured;
        let rate = |count| grouped(self.per_second(count).round() as u64);
        let mut row = |name: &str, count: u64, note: &str| {
            writeln!(f, "{}", format!("{name:<18}{:>15}   {note}", grouped(count)).trim_end())
        };
        let seconds = self.elapsed.as_secs_f64();
        let requests = counts.requests();
        row("requests", requests, &format!("{}/s for {seconds:.2} s", rate(requests)))?;
        for class in (1..6).filter(|&class| counts.statuses[class] > 0) {
            let codes = self.codes().filter(|(code, _)| (code / 100).min(5) == class);
            let codes: Vec<_> = codes.map(|(code, n)| format!("{code}: {}", grouped(n))).collect();
            row(&format!("  {class}xx"), counts.statuses[class], &codes.join("; "))?;
        }
        row("errors", counts.all_errors(), "")?;
        for (kind, count) in ErrorKind::ALL.iter().zip(counts.errors).filter(|pair| pair.1 > 0) {
            row(&format!("  {}", kind.name()), count, self.explain(*kind))?;
        }
        if counts.retries > 0 {
            let cause = match self.is_http2 {
                true => "a stream was refused, or came after GOAWAY",
                false => "a kept connection closed without an answer",
            };
            row("retries", counts.retries, cause)?;
        }
        if self.target_rate.is_some() {
            row("offered", counts.sent, &format!("{}/s", rate(counts.sent)))?;
            row("  late", counts.late, "the generator did not run in time")?;
            row("  waited", counts.queued, &format!("no {} was free", self.carrier().0))?;
        }
        let connections = self.total.times(Series::Connect).len();
        row("connections", connections, "")?;
        let bandwidth = |bytes| Bandwidth::of(bytes, self.elapsed).unwrap_or_default().to_string();
        row("body bytes", counts.body_bytes, &bandwidth(counts.body_bytes))?;
        if counts.uploaded_bytes > 0 {
            row("uploaded bytes", counts.uploaded_bytes, &bandwidth(counts.uploaded_bytes))?;
        }
        write!(f, "\n{:10}", "")?;
        PERCENTILES.iter().try_for_each(|(name, ..)| write!(f, "{name:>10}"))?;
        for series in Series::ALL {
            write!(f, "\n{:10}", series.name())?;
            for (.., percentile) in PERCENTILES {
                write!(f, "{:>10}", brief(self.total.percentile(series, percentile)))?;
            }
        }
        Ok(())
    }
}

/// A time to three digits.
pub(crate) fn brief(time: Option<Duration>) -> String {
    time.map_or("-".to_owned(), |time| Scale::NANOS.show(time.as_nanos() as f64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_that_falls_on_a_sample_is_that_sample() {
        let url: crate::Url = "http://a.test".parse().unwrap();
        let (plan, mut total) =
            (Plan::new(url.into(), "192.0.2.1:80".parse().unwrap()), Tally::new());
        (1..=1000)
            .for_each(|nanos| total.record(Series::Completion, Duration::from_nanos(nanos), 1));
        let results = Results::new(&plan, 1, Duration::ZERO, total);
        let json: Value = serde_json::from_str(&results.json()).unwrap();
        let percentiles = ["min", "p50", "p999", "max"].map(|key| json["latency_us"][key].clone());
        assert_eq!(percentiles, [0.001, 0.5, 0.999, 1.0]);
        let mut hgrm = Vec::new();
        results.write_hgrm(&mut hgrm).unwrap();
        let hgrm = String::from_utf8(hgrm).unwrap();
        assert!(hgrm.contains("0.000300 0.300000000000        300           1.43\n"), "{hgrm}");
        assert!(
            hgrm.contains("0.000550 0.550000000000") && hgrm.contains("0.001000 1.000000000000")
        );
    }
}
