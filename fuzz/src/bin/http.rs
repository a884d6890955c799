//! What the other end of an HTTP connection sends: requests to `serve`, responses to `load`.
#![no_main]

use headstart_http::fuzzing;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzzing::request(data);
    fuzzing::target(data);
    fuzzing::body(data);
    fuzzing::ranges(data, i64::MAX as u64);
    headstart_load::fuzzing::response(data);
    headstart_load::fuzzing::http2_responses(data);
    headstart_ops::fuzzing::metrics_request(data);
});
