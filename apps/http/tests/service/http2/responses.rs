//! Responses are those of HTTP/1.1.

use headstart_http::LogFormat;
use headstart_http2::{ErrorCode, Setting, write};

use super::client::{Client, rig_with};
use crate::rig::{DiskState, Rig};

#[test]
fn both_protocols_give_the_same_fields_and_bodies() {
    let mut rig = Rig::with(|config| config.headers = vec!["X-Extra: 1".parse().unwrap()]);
    for (name, size) in [("empty", 0), ("small", 100), ("small.gz", 50), ("dir/large", 200_000)] {
        rig.add(name, size);
    }
    let etag = rig.get("/small").field("ETag").unwrap().to_owned();
    let mut client = Client::new(&mut rig);
    let cases: [(&str, &[(&str, &str)]); 12] = [
        ("GET /empty", &[]),
        ("GET /small?query", &[("te", "trailers")]),
        ("GET /small", &[("accept-encoding", "gzip")]),
        ("GET /small", &[("if-none-match", &etag)]),
        ("GET /small", &[("if-match", "\"other\"")]),
        ("GET /dir/large", &[]),
        ("HEAD /dir/large", &[]),
        ("GET /dir/large", &[("range", "bytes=65000-140000")]),
        ("GET /dir/large", &[("range", "bytes=300000-")]),
        ("GET /dir", &[]),
        ("GET /%zz", &[]),
        ("DELETE /small", &[]),
    ];
    for (id, (line, fields)) in (1..).step_by(2).zip(cases) {
        let text: String =
            fields.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let expected = rig.ask(format!("{line} HTTP/1.1\r\nHost: test\r\n{text}\r\n"));
        let request = client.request(id, line, fields, true);
        client.send(&mut rig, request);
        let response = client.response(&mut rig, id);
        assert_eq!((response.status(), response.reset), (expected.status, None), "{line}");
        assert!(response.body == expected.body, "{line}");
        let is_stable = |(name, _): &(String, String)| !["date", "connection"].contains(&&**name);
        let theirs =
            expected.fields.iter().map(|(name, value)| (name.to_lowercase(), value.clone()));
        let ours = response.fields[1..].iter().filter(|field| is_stable(field)).cloned();
        assert_eq!(Vec::from_iter(ours), Vec::from_iter(theirs.filter(is_stable)), "{line}");
    }
    client.get(&mut rig, 99, "/dir/large", &[("range", "bytes=0-1,70000-")]);
    let parts = client.response(&mut rig, 99);
    assert!(parts.body.len() > 130_000 && parts.body.ends_with(b"--\r\n"));
    assert_eq!(parts.field("content-length"), Some(&*parts.body.len().to_string()));
}

#[test]
fn payload_is_the_stores_own_memory() {
    let (mut rig, _) = rig_with(100_000);
    let plain = rig.stall(&crate::rig::request("/", ""));
    let mut client = Client::new(&mut rig);
    client.get(&mut rig, 1, "/", &[]);
    let [theirs, ours] = [plain, client.pipe]
        .map(|pipe| rig.pipes[pipe].queue.iter().find(|it| it.len() > 10_000).unwrap().as_ptr());
    assert_eq!(ours, theirs);
}

#[test]
fn a_client_without_an_hpack_table_is_told_that_none_is_used() {
    let (mut rig, _) = rig_with(100);
    let (mut client, mut settings) = (Client::new(&mut rig), Vec::new());
    write::settings(&[Setting::HeaderTableSize(0)], &mut settings);
    client.send(&mut rig, settings);
    client.catch_up(&mut rig);
    client.get(&mut rig, 1, "/", &[]);
    // RFC 7541 §4.2 and §6.3
    assert_eq!(rig.pipes[client.pipe].queue[0][9], 0x20);
    client.assert_works(&mut rig, 3);
}

#[test]
fn a_file_that_cannot_be_read_resets_only_its_stream() {
    let (mut rig, content) = rig_with(100);
    rig.add("large", 8 << 20);
    let mut client = Client::with_window(&mut rig, 100);
    client.get(&mut rig, 1, "/large", &[]);
    client.run_until(&mut rig, |client| client.received(1) == 100);
    rig.disk.set(DiskState::Failing);
    client.grant(&mut rig, 0, 1 << 30);
    client.grant(&mut rig, 1, 1 << 30);
    assert_eq!(client.response(&mut rig, 1).reset, Some(ErrorCode::INTERNAL_ERROR));
    rig.disk.set(DiskState::Working);
    client.get(&mut rig, 3, "/", &[]);
    assert!(client.response(&mut rig, 3).body == content);
}

#[test]
fn each_stream_is_logged_when_its_own_last_byte_is_acknowledged() {
    let mut rig = Rig::new();
    let log = rig.log();
    rig.add("file", 1000);
    let mut client = Client::with_window(&mut rig, 400);
    (1..6).step_by(2).for_each(|id| client.get(&mut rig, id, &format!("/file?{id}"), &[]));
    client.run_until(&mut rig, |client| [1, 3, 5].map(|id| client.received(id)) == [400; 3]);
    client.grant(&mut rig, 3, 600);
    client.catch_up(&mut rig);
    client.cancel(&mut rig, 5);
    rig.reset(client.pipe);
    let lines = rig.lines(&log, LogFormat::Json);
    let told = lines.iter().map(|line| {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        let fields = ["protocol", "host", "target", "bytes_acked"].map(|key| line[key].to_string());
        format!("{} {}", fields.join(" ").replace('"', ""), !line["completion_us"].is_null())
    });
    let expected = ["3 1000 true", "5 400 false", "1 400 false"];
    assert_eq!(Vec::from_iter(told), expected.map(|end| format!("HTTP/2.0 test /file?{end}")));
}
