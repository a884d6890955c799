//! Entry points for fuzzers. Each panics only on a bug. They are not a stable interface.

use std::path::Path;

use crate::response::Heads;
use crate::response::replay::replay;
use crate::{Header, Http2, Mix, Resolve, Threshold, Url, http2};

/// Reads `data` as a server's bytes, whole and in pieces whose size its first byte picks.
pub fn response(data: &[u8]) {
    let [choice, data @ ..] = data else { return };
    let mut heads = Heads::new(choice & 1 == 1);
    let whole = replay(&mut heads, [data]);
    assert_eq!(replay(&mut heads, data.chunks(usize::from(choice >> 1) + 1)), whole);
}

/// The same for what an HTTP/2 server sends after its first SETTINGS, with three streams open.
pub fn http2_responses(data: &[u8]) {
    let [choice, data @ ..] = data else { return };
    let window = 1 << (choice & 0x1e);
    let options = Http2 { stream_window: window, connection_window: window, ..Http2::default() };
    let read = |upload, size| {
        let settings: &[u8] = &[0, 0, 0, 4, 0, 0, 0, 0, 0];
        let outcome =
            http2::replay::replay(options, upload, [settings].into_iter().chain(data.chunks(size)));
        (outcome.fates.map(|fate| fate.end), outcome.error)
    };
    let size = usize::from(choice >> 5) + 1;
    assert_eq!(read(10, size), read(10, usize::MAX));
    // What is uploaded by when depends on the cuts, and so does a window's overflow.
    if choice & 1 == 1 {
        read(30_000, size);
    }
}

/// Reads `text` as a URL list and as each kind of flag value.
pub fn settings(text: &str) {
    if let Ok(url) = text.parse::<Url>() {
        assert!(url.path().bytes().chain(url.authority().bytes()).all(|b| b.is_ascii_graphic()));
    }
    let _ = Mix::parse(Path::new(""), text, None);
    let _ = (text.parse::<Header>(), text.parse::<Resolve>(), text.parse::<Threshold>());
    let _ =
        (crate::parse_request_rate(text), crate::parse_start(text), crate::parse_duration(text));
}
