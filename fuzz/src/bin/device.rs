//! What `doctor` reads: drivers' libraries, routes, and the frames that come to its self-test.
#![no_main]

use headstart_runtime::fuzzing;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    fuzzing::machine_file(data);
    fuzzing::self_test_frame(data);
});
