//! The cache's folder: its bound, restarts, damage, purges and its format.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use headstart_origin::CacheFolder;

use super::{Edge, FRESH, MIB};
use crate::rig::content;

const FILM: &str = "Cache-Control: max-age=600|ETag: \"a\"";

#[test]
fn a_torn_or_damaged_file_is_fetched_again() {
    let harms: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.fill(0),
        |bytes| *bytes.iter_mut().nth_back(5).unwrap() ^= 1,
    ];
    for (size, fields) in [(100, FILM), (MIB + 70_000, FILM), (MIB + 70_000, FRESH)] {
        let (mut edge, film) = (Edge::new(), content(size, 1));
        edge.origin.offer(fields, &film);
        edge.get("/");
        for (harm, at) in harms.iter().flat_map(|harm| (0..3).map(move |at| (harm, at))) {
            let Some(path) = edge.files().into_iter().nth(at) else { continue };
            let (mut bytes, before) = (fs::read(&path).unwrap(), edge.origin.count());
            harm(&mut bytes);
            fs::write(&path, bytes).unwrap();
            edge = edge.restart();
            assert!(edge.get("/").body == film, "file {at} of {size}");
            assert_eq!(edge.origin.count(), before + 1, "file {at} of {size}");
        }
    }
}

#[test]
fn a_slice_in_the_place_of_another_is_not_served() {
    let (mut edge, film) = (Edge::new(), content(2 * MIB, 1));
    edge.origin.offer(FILM, &film);
    edge.get("/");
    fs::copy(&edge.files()[1], &edge.files()[2]).unwrap();
    edge = edge.restart();
    assert!(edge.get("/").body == film);
    assert_eq!(edge.statistics().damaged, 1);
}

#[test]
fn the_folder_keeps_its_bound_and_a_scan_leaves_what_is_popular() {
    const BOUND: u64 = 4 << 20;
    let (mut edge, body) = (Edge::with(|config| config.cache_size = BOUND), content(100_000, 1));
    edge.origin.offer(FILM, &body);
    let popular = |edge: &mut Edge| (0..10).filter(|it| edge.hits(&format!("/{it}"), "")).count();
    assert_eq!([(); 3].map(|()| popular(&mut edge)), [0, 10, 10]);
    for number in 0..400 {
        assert!(edge.get(&format!("/scan/{number}")).body == body);
        let blocks = edge.files().into_iter().filter_map(|it| Some(it.metadata().ok()?.blocks()));
        assert!(512 * blocks.sum::<u64>() <= BOUND);
    }
    assert_eq!(popular(&mut edge), 10);
}

#[test]
fn an_object_larger_than_the_cache_passes_through_it() {
    let (mut edge, film) = (Edge::with(|config| config.cache_size = 2 << 20), content(7 * MIB, 1));
    edge.origin.offer(FILM, &film);
    assert!(edge.get("/sliced").body == film && edge.get("/sliced").body == film);
    edge.origin.offer(FRESH, &film);
    assert!(edge.get("/whole").body == film);
    let body = film.clone();
    edge.origin.script(move |_, reply| _ = reply.head(&format!("200|{FRESH}")).raw(&body).close());
    assert!(edge.get("/endless").body == film);
    assert!(edge.statistics().disk_bytes <= 2 << 20);
}

#[test]
fn a_purge_reaches_memory_and_the_disk() {
    const PATHS: [&str; 4] = ["/a", "/a?q", "/b/1", "/b/2"];
    let mut edge = Edge::new();
    edge.origin.say(&format!("200|{FRESH}"));
    let hits = |edge: &mut Edge| PATHS.map(|path| edge.hits(path, ""));
    assert_eq!([(); 3].map(|()| hits(&mut edge))[2], [true; 4]);
    assert_eq!(["http://test/a", "other/"].map(|text| edge.purge(text)), [1, 0]);
    assert_eq!(hits(&mut edge), [false, true, true, true]);
    edge = edge.restart();
    assert_eq!(edge.purge("/b/"), 2);
    assert_eq!(hits(&mut edge.restart()), [true, true, false, false]);
}

#[test]
fn a_folder_that_is_not_ours_is_refused_and_left_alone() {
    for (name, reason) in [("notes.txt", "other files"), ("headstart-cache-2", "format 2")] {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join(name), "kept").unwrap();
        let error = CacheFolder::open(folder.path(), None).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
        assert_eq!(fs::read(folder.path().join(name)).unwrap(), b"kept");
    }
    let edge = Edge::new();
    let error = CacheFolder::open(&edge.path(""), None).unwrap_err().to_string();
    assert!(error.contains("another server"), "{error}");
}

#[test]
fn a_folder_of_format_1_is_served() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/cache-1");
    let edge = Edge::new();
    let mut copy = std::process::Command::new("cp");
    assert!(copy.arg("-RT").arg(fixture).arg(edge.path("")).status().unwrap().success());
    let mut edge = edge.restart();
    edge.origin.fail();
    let small = edge.fetch("/small?a", "Accept-Language: fr");
    assert_eq!((small.field("Content-Type"), &small.body[..]), (Some("text/plain"), &b"petit"[..]));
    assert_eq!(edge.fetch("/film", "Range: bytes=1048576-").body, b"the second slice");
    assert_eq!(edge.origin.count(), 0);
}
