//! The part of `/metrics` that is about HTTP, origins and TLS.

use headstart_http::{Statistics, Store};
use headstart_ops::{Exposition, Probe};
use headstart_tls::{Acceptor, Counts};

pub struct Metrics {
    pub store: Store,
    pub acceptor: Option<Acceptor>,
}

impl Probe for Metrics {
    fn trouble(&self) -> Option<String> {
        None
    }

    fn write(&self, page: &mut Exposition) {
        let responses = self.store.statistics();
        write_responses(page, &responses);
        self.store.edge().inspect(|edge| write_edge(page, &responses, &edge.statistics()));
        page.gauge("store_memory_bytes", "What counts against --store-memory.")
            .sample(&[], self.store.memory_used());
        self.acceptor.iter().for_each(|acceptor| write_handshakes(page, acceptor.counts()));
    }
}

fn write_responses(page: &mut Exposition, statistics: &Statistics) {
    page.counter("http_responses", "Responses begun, refusals included.");
    for (status, count) in &statistics.statuses {
        page.sample(&[("status", &status.to_string())], *count);
    }
    page.counter("http_incomplete", "Responses whose last byte was never acknowledged.")
        .sample(&[], statistics.incomplete);
    page.counter("http_untimed", "Responses left out because too many were outstanding.")
        .sample(&[], statistics.untimed);
    page.counter("http_connections_cut", "Connections that the server ended at a limit.");
    for (reason, count) in &statistics.cuts {
        page.sample(&[("reason", reason)], *count);
    }
    page.histogram(
        "http_response_seconds",
        "From a request to the ACK of its response's last byte.",
    );
    let bounds: Vec<_> =
        statistics.bounds.iter().map(|bound| bound.as_nanos() as f64 / 1e9).collect();
    for times in &statistics.times {
        let held_out = if times.held_out { "true" } else { "false" };
        let labels =
            [("size", times.size), ("lookup", times.lookup.name()), ("held_out", held_out)];
        page.buckets(&labels, &bounds, &times.counts, times.seconds);
    }
}

fn write_edge(page: &mut Exposition, responses: &Statistics, edge: &headstart_origin::Statistics) {
    let counts: Vec<_> =
        responses.cache.iter().map(|&(outcome, count, _)| (outcome, count)).collect();
    let bytes: Vec<_> =
        responses.cache.iter().map(|&(outcome, _, bytes)| (outcome, bytes)).collect();
    for (name, help, ratio, values) in [
        ("edge_responses", "Responses by how the cache came by them.", "edge_hit_ratio", counts),
        ("edge_response_bytes", "Bytes of their bodies.", "edge_byte_hit_ratio", bytes),
    ] {
        page.counter(name, help);
        for (outcome, value) in &values {
            page.sample(&[("cache", outcome.name())], *value);
        }
        let hits: u64 = values.iter().filter(|it| it.0.is_hit()).map(|it| it.1).sum();
        let all: u64 = values.iter().map(|it| it.1).sum();
        page.gauge(ratio, "The part of those that needed no body from an origin, since the start.")
            .sample(&[], hits as f64 / all.max(1) as f64);
    }
    page.histogram("origin_latency_seconds", "From a request to an origin until its head arrives.");
    page.buckets(&[], &edge.latency_bounds, &edge.latency_counts, edge.latency_seconds);
    page.counter("origin_errors", "Exchanges with an origin that went wrong.");
    for (reason, count) in edge.origin_errors {
        page.sample(&[("reason", reason)], count);
    }
    for (name, help, count) in [
        ("origin_bytes", "Bytes of bodies from origins.", edge.origin_bytes),
        ("edge_evictions", "Files removed to make room.", edge.evictions),
        ("edge_write_errors", "Writes that the disk refused.", edge.write_errors),
        ("edge_damaged", "Files that were unreadable or failed their checksum.", edge.damaged),
    ] {
        page.counter(name, help).sample(&[], count);
    }
    for (name, help, value) in [
        ("edge_disk_bytes", "What counts against --cache-size.", edge.disk_bytes),
        ("edge_files", "Heads and slices on the disk.", edge.files as u64),
        (
            "edge_listed",
            "1 once the files from before the start are counted.",
            edge.is_listed.into(),
        ),
    ] {
        page.gauge(name, help).sample(&[], value);
    }
}

fn write_handshakes(page: &mut Exposition, counts: Counts) {
    page.counter("tls_handshakes", "TLS handshakes by outcome.");
    for (outcome, count) in [
        ("full", counts.full),
        ("resumed", counts.resumed),
        ("failed", counts.failed),
        ("timed_out", counts.timed_out),
        ("shed", counts.shed),
    ] {
        page.sample(&[("outcome", outcome)], count);
    }
}
