//! What the caching edge reads: from clients, origins, operators and its own folder.
#![no_main]

use headstart_origin::fuzzing;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzzing::exchange(data);
    fuzzing::file(data);
    fuzzing::argument(&String::from_utf8_lossy(data));
});
