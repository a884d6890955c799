//! What must hold for any input to the parsers. Each function panics if it does not.

use std::time::Duration;

use crate::disk::Name;
use crate::layout::{MAX_SIZE, SLICE};
use crate::record::{self, BodyInfo};
use crate::request::Outbound;
use crate::{Config, Fields, Head, Origin, Purge, Request, range, relay, write_url};

/// A target, a request's fields and a response's fields, with a NUL between them.
pub fn exchange(input: &[u8]) {
    let mut parts = input.split(|&byte| byte == 0);
    let [target, asked, answered] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let Some(request) = outbound(target, asked) else { return };
    let (uri, fields) = (request.uri.to_string(), Fields(answered.to_owned()));
    assert!(uri.starts_with("http://o/base/") && request.uri.host() == Some("o"), "{uri}");
    assert!(!request.uri.path().split('/').any(|segment| segment == ".."), "{uri}");

    if let Some((range, size)) = range::received(&fields, 0) {
        assert!(
            range.end <= size && size <= MAX_SIZE && (range.end == size || range.end % SLICE == 0)
        );
    }
    let location = fields.get("location").unwrap_or_default();
    let host = crate::key::split_url(&request.url).0;
    assert!(
        relay::resolve(location, &request)
            .is_none_or(|url| url.starts_with(&[host, b"/"].concat()))
    );
    assert!(request.origin.public_path(location).is_none_or(|path| !path.starts_with(b"//")));

    let head = Head::received(200, fields, &request, Duration::ZERO);
    head.updated(request.fields.clone(), &request, Duration::ZERO).reuse(&request.directives);
    if head.is_storable(&request) {
        assert_is_public(answered);
    }
    let info = BodyInfo { version: 1, size: 1, is_seekable: false };
    let read = record::decode(&record::encode(&request.url, &head, info, b"a"));
    assert!(
        read.is_some_and(|it| it.head.fields == head.fields && it.head.selector == head.selector)
    );
}

fn outbound(target: &[u8], fields: &[u8]) -> Option<Outbound> {
    let (mut config, mut url) = (Config::default(), Vec::new());
    config.origins.push("http://o/base".parse().ok()?);
    write_url(b"edge", target, &mut url).then_some(())?;
    let request = Request {
        method: b"GET".into(),
        url,
        fields: fields.to_owned(),
        protocol: "1.1",
        peer: [192, 0, 2, 1].into(),
        port: 80,
        wanted: None,
        body: None,
    };
    Outbound::new(request, &config, "name").ok()
}

/// A plain reader of these field lines finds nothing that forbids sharing.
fn assert_is_public(fields: &[u8]) {
    let text = String::from_utf8_lossy(fields).to_ascii_lowercase();
    for line in text.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        assert!(!line.starts_with("set-cookie:"));
        let value = line.strip_prefix("cache-control:").unwrap_or_default().trim_ascii();
        let mut words = value.split('"').next().unwrap_or_default().split([',', ';', ' ']);
        assert!(!words.any(|word| word == "private" || word == "no-store"), "{line}");
    }
}

/// The file of a head, without its checksum.
pub fn file(input: &[u8]) {
    let file = [input, &crc32fast::hash(input).to_le_bytes()].concat();
    let Some(read) = record::decode(&file) else { return };
    read.head.reuse(&read.head.directives);
    let again = record::decode(&record::encode(&read.url, &read.head, read.info, &read.body));
    assert!(again.is_some_and(|it| (it.url, it.info, it.body) == (read.url, read.info, read.body)));
    assert!(record::decode(&file[..file.len() - 1]).is_none());
}

/// An origin, what to purge, or the name of a file.
pub fn argument(text: &str) {
    if let Ok(mut origin) = text.parse::<Origin>() {
        origin.host = None;
        assert_eq!(origin.to_string().parse(), Ok(origin));
    }
    if let Ok(purge) = text.parse::<Purge>() {
        let word = purge.to_string();
        assert!(word.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(word.parse(), Ok(purge));
    }
    assert!(Name::parse(text).is_none_or(|name| name.path().ends_with(text)));
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn join(random: &mut Rng, pieces: &str) -> String {
        let pieces: Vec<_> = pieces.split('|').collect();
        (0..random.usize(..7)).map(|_| pieces[random.usize(..pieces.len())]).collect()
    }

    #[test]
    fn generated_exchanges_and_arguments_hold() {
        for seed in 0..10_000 {
            let random = &mut Rng::with_seed(seed);
            let url = join(random, "/|/|http://|..|%2e|a|@|:1|:80|:|?|#|*|$|=|é| ");
            let value = join(random, "private|No-Store|max-age|=|9|\"|\\|,|;| ");
            let fields = format!("Cache-Control: {value}\r\nLocation: {url}\r\n");
            exchange(format!("{url}\0{fields}\0{fields}").as_bytes());
            argument(&url);
        }
    }
}
