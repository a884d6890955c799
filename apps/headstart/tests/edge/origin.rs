//! `serve --origin`, with nginx as the origin and curl as the client.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;
use std::{thread, time};

use headstart_lab::{
    Certificate, Client, Curl, Download, Network, Nginx, Offloads, Process, SERVER_V4, Signal,
    Site, command, wait_until,
};

use crate::{BIN, PATIENCE, finish, refusal};

const MIB: usize = 1 << 20;
/// In the server's own namespace.
const ORIGIN: &str = "http://127.0.0.1";
const HTTP2: &str = "--http2-prior-knowledge";
const LOCATIONS: &str = "expires 1h;
    location /plain/ { rewrite ^/plain(/.*) $1 break; max_ranges 0; }
    location /endless/ { rewrite ^/endless(/.*) $1 break; ssi on; ssi_types *; }
    location /zipped/ { rewrite ^/zipped(/.*) $1 break; gzip on; gzip_types *; gzip_proxied any; gzip_vary on; }
    location /checked/ { rewrite ^/checked(/.*) $1 break; expires epoch; }
    location /private/ { proxy_pass http://127.0.0.1/; proxy_buffering off; add_header Cache-Control private; }
    location /put/ { dav_methods PUT; open_file_cache off; create_full_put_path on; client_max_body_size 0; }";

struct Rig {
    network: Network,
    /// The origin's files.
    site: Site,
    /// The cache's folder, the logs and the control socket.
    files: Site,
}

impl Rig {
    fn new() -> Self {
        let network = Network::direct(Offloads::Off).unwrap();
        Self { network, site: Site::new().unwrap(), files: Site::new().unwrap() }
    }

    fn nginx(&self) -> Nginx {
        Nginx::new(self.site.path())
            .access_log(&self.files.path().join("origin"))
            .directives(LOCATIONS)
    }

    fn origin(&self) -> Process {
        self.nginx().start(self.network.server()).unwrap()
    }

    /// One that takes seconds for a few MiB.
    fn slow_origin(&self) -> Process {
        self.nginx().directives("limit_rate 1m;").start(self.network.server()).unwrap()
    }

    /// How many heads and slices there are.
    fn stored(&self) -> usize {
        let shards = fs::read_dir(self.files.file("cache")).unwrap().flatten();
        shards.filter_map(|shard| fs::read_dir(shard.path()).ok()).flatten().count()
    }

    fn command(&self, flags: &[&str]) -> Command {
        let mut command = self.network.headstart_command(BIN, &["serve", "cache"]);
        command.args(["--cache-entries", "1024", "--control", "control"]).args(flags);
        command.current_dir(self.files.path());
        command
    }

    fn serve(&self, flags: &[&str]) -> Process {
        self.network.start(self.command(flags)).unwrap()
    }

    /// A server that alone sees what the shell's line `mount` does.
    fn serve_after(&self, mount: &str, flags: &[&str]) -> Process {
        let (serve, script) = (self.command(flags), format!("{mount} && exec \"$0\" \"$@\""));
        let mut command = self.network.server().command("unshare");
        command.args(["--mount", "sh", "-c", &script, BIN]).args(serve.get_args());
        command.envs(serve.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.current_dir(self.files.path());
        self.network.start(command).unwrap()
    }

    fn try_curl(&self, path: &str, flags: &[&str]) -> anyhow::Result<Download> {
        let url = if path.starts_with("https:") { path.into() } else { self.network.url(path) };
        let curl = Curl::new(&url).args(["-D", &self.files.file("head")]);
        curl.args(flags).run(self.network.client())
    }

    #[track_caller]
    fn curl(&self, path: &str, flags: &[&str]) -> Download {
        self.try_curl(path, flags).unwrap()
    }

    /// Checks a download, and that its Cache-Status starts with `status`.
    #[track_caller]
    fn expect(&self, path: &str, flags: &[&str], body: &[u8], status: &str) {
        let download = self.curl(path, flags);
        let head = self.read("head").to_ascii_lowercase();
        assert!(download.body == body, "{path}: {head}");
        assert!(head.contains(&format!("cache-status: headstart; {status}")), "{path}: {head}");
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.files.file(name)).unwrap_or_default()
    }

    fn purge(&self, url: &str) -> String {
        let mut purge = command(BIN);
        purge.args(["purge", "--control", &self.files.file("control"), url]);
        finish(purge).success().unwrap().text()
    }
}

#[test]
fn curl_gets_misses_hits_and_ranges_which_the_log_and_the_metrics_count() {
    let rig = Rig::new();
    let (_origin, film) = (rig.origin(), rig.site.add("film", 5 * MIB).unwrap());
    let server =
        rig.serve(&["--origin", ORIGIN, "--access-log", "log", "--metrics", "127.0.0.1:9464"]);
    rig.expect("film", &["-r", "3000000-3000099"], &film[3_000_000..3_000_100], "fwd=uri-miss");
    rig.expect("film", &[], &film, "fwd=partial");
    rig.expect("film", &[], &film, "hit");
    rig.expect("film", &["-r", "-7"], &film[5 * MIB - 7..], "hit");
    let note = rig.site.add("note", 5000).unwrap();
    for status in ["fwd=uri-miss; fwd-status=200", "fwd=stale; fwd-status=304"] {
        rig.expect("checked/note", &[], &note, status);
    }
    rig.expect("zipped/note", &["--compressed"], &note, "fwd=uri-miss");
    rig.expect("zipped/note", &[], &note, "fwd=vary-miss");
    rig.expect("zipped/note", &["--compressed"], &note, "hit");

    let page = Curl::new("http://127.0.0.1:9464/metrics").run(rig.network.server()).unwrap().body;
    let page = String::from_utf8(page).unwrap();
    let film_hits = 5 * MIB + 7;
    let value = |name: &str| -> f64 {
        let name = format!("headstart_{name} ");
        page.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
    };
    assert_eq!(value(r#"edge_responses_total{cache="hit"}"#), 3.0);
    assert_eq!(value("edge_hit_ratio"), 4.0 / 9.0);
    assert!((0.49..0.51).contains(&value("edge_byte_hit_ratio")));
    assert!((film_hits..film_hits + 20_000).contains(&(value("origin_bytes_total") as usize)));
    assert_eq!(value("origin_latency_seconds_count"), rig.read("origin").lines().count() as f64);
    server.stop().unwrap();
    let log = rig.read("log");
    let words: Vec<_> = log.lines().filter_map(|line| line.rsplit(' ').next()).collect();
    assert_eq!(words.join(" "), "miss miss hit hit miss revalidated miss miss hit");
}

#[test]
fn an_upload_or_a_purge_removes_what_is_stored() {
    let rig = Rig::new();
    let (_origin, _server) = (rig.origin(), rig.serve(&["--origin", ORIGIN]));
    let ways = [
        ("--http1.1", "A: b"),
        ("--http1.1", "Transfer-Encoding: chunked"),
        (HTTP2, "Expect: 100-continue"),
        (HTTP2, "Content-Length:"),
    ];
    for ((version, framing), size) in ways.into_iter().zip(5 * MIB..) {
        let body = rig.files.add("upload", size).unwrap();
        let put = rig.curl("put/a", &[version, "-T", &rig.files.file("upload"), "-H", framing]);
        assert!(matches!(put.status, 201 | 204), "{}", put.status);
        for status in ["fwd=uri-miss", "hit"] {
            rig.expect("put/a", &[], &body, status);
        }
    }
    let note = rig.site.add("note", 10).unwrap();
    rig.curl("note", &[]);
    // nginx refuses this before it has read the body.
    let upload = format!("@{}", rig.files.file("upload"));
    assert_eq!(rig.curl("note", &[HTTP2, "--data-binary", "a=b"]).status, 405);
    assert_eq!(rig.curl("note", &[HTTP2, "--data-binary", &upload]).status, 413);
    assert_eq!(rig.purge(&rig.network.url("put/")), "purged 1 response\n");
    rig.expect("note", &[], &note, "hit");
    assert_eq!(rig.purge(&rig.network.url("note")), "purged 1 response\n");
    rig.expect("note", &[], &note, "fwd=uri-miss");
}

#[test]
fn http_2_has_misses_hits_and_bodies_of_unknown_length() {
    let (rig, certificate) = (Rig::new(), Certificate::generate().unwrap());
    let (_origin, film) = (rig.origin(), rig.site.add("film", 3 * MIB).unwrap());
    let [chain, key] =
        [certificate.certificate(), certificate.key()].map(|it| it.display().to_string());
    let flags =
        ["--origin", ORIGIN, "--tls-cert", &chain, "--tls-key", &key, "--access-log", "log.json"];
    let server = rig.serve(&flags);
    let secure = format!("https://{SERVER_V4}/");
    for path in ["film", "endless/film", "private/film", "private/endless/film"] {
        let again = if path.starts_with("private") { "fwd=uri-miss" } else { "hit" };
        rig.expect(path, &[HTTP2], &film, "fwd=uri-miss");
        rig.expect(&format!("{secure}{path}"), &["--http2", "--cacert", &chain], &film, again);
        assert!(rig.read("head").starts_with("HTTP/2 200"));
    }
    server.stop().unwrap();
    let log = rig.read("log.json");
    let is_whole =
        |line: &&str| line.contains(&format!(r#""size":{0},"bytes_acked":{0},"#, film.len()));
    assert_eq!(log.lines().filter(is_whole).count(), 8, "{log}");
    assert!(!log.contains(r#""completion_us":null"#), "{log}");
}

#[test]
fn a_crowd_shares_one_fetch() {
    let rig = Rig::new();
    let (_origin, _server) = (rig.slow_origin(), rig.serve(&["--origin", ORIGIN]));
    let film = rig.site.add("film", 2 * MIB).unwrap();
    let download = || {
        let (mut client, mut rest) =
            (Client::connect(rig.network.client(), (SERVER_V4, 80)).unwrap(), &film[..]);
        client.get("film", |piece| rest = rest.strip_prefix(piece).unwrap()).unwrap();
        assert!(rest.is_empty());
    };
    thread::scope(|scope| (0..30).for_each(|_| _ = scope.spawn(download)));
    wait_until("the origin's log", PATIENCE, || rig.read("origin").lines().next().map(drop))
        .unwrap();
    assert_eq!(rig.read("origin").lines().count(), 1);
}

#[test]
fn after_twenty_kills_during_fills_every_response_is_exact_and_outlives_the_origin() {
    let rig = Rig::new();
    let (origin, film) = (rig.slow_origin(), rig.site.add("film", 3 * MIB).unwrap());
    let paths = |round| ["", "plain/", "endless/"].map(|way| format!("{way}film?{round}"));
    let mut random = fastrand::Rng::with_seed(20);
    for round in 0..20 {
        let server = rig.serve(&["--origin", ORIGIN]);
        let enough = rig.stored() + random.usize(1..5);
        let clients = paths(round).map(|path| {
            rig.network.client().spawn("curl", ["-qsN", &rig.network.url(&path)]).unwrap()
        });
        server.wait_ready(|| rig.stored() >= enough).unwrap();
        thread::sleep(time::Duration::from_millis(random.u64(..20)));
        server.signal(Signal::KILL).unwrap();
        drop(clients);
    }
    drop(origin);
    let before = rig.read("origin").lines().count();
    let (origin, server) = (rig.origin(), rig.serve(&["--origin", ORIGIN]));
    (0..20).flat_map(paths).for_each(|path| rig.expect(&path, &[], &film, ""));
    assert!(
        rig.read("origin").lines().count() > before + 30,
        "the fills had ended before the kills"
    );
    server.signal(Signal::KILL).unwrap();
    drop((server, origin));

    let _server = rig.serve(&["--origin", ORIGIN]);
    (0..20).flat_map(paths).for_each(|path| rig.expect(&path, &[], &film, "hit"));
    assert_eq!(rig.curl("other", &[]).status, 502);
}

#[test]
fn curl_can_tell_that_a_body_was_cut() {
    let rig = Rig::new();
    let (_server, film) =
        (rig.serve(&["--origin", ORIGIN]), rig.site.add("film", 8 * MIB).unwrap());
    for (path, version) in [
        ("film", "--http1.1"),
        ("endless/film", "--http1.1"),
        ("endless/film?0", "--http1.0"),
        ("film?2", HTTP2),
        ("endless/film?2", HTTP2),
    ] {
        let origin = rig.slow_origin();
        let output = rig.files.file(&path.replace('/', "-"));
        thread::scope(|scope| {
            let download = scope.spawn(|| rig.try_curl(path, &[version, "-N", "-o", &output]));
            origin.wait_ready(|| fs::metadata(&output).is_ok_and(|it| it.len() > 0)).unwrap();
            origin.signal(Signal::KILL).unwrap();
            assert!(download.join().unwrap().is_err(), "{path}");
        });
        drop(origin);
        let _origin = rig.origin();
        rig.expect(path, &[], &film, "fwd=");
    }
}

#[test]
fn each_host_has_its_origin_whose_certificate_is_verified() {
    let (rig, [known, unknown]) = (Rig::new(), [(); 2].map(|()| Certificate::generate().unwrap()));
    let start = |port, certificate| {
        rig.nginx().listen_tls(port, certificate).start(rig.network.server()).unwrap()
    };
    let (_origins, note) =
        ([start("443", &known), start("444", &unknown)], rig.site.add("note", 10).unwrap());
    let settings = |origins: &str| {
        let text = format!("origin-ca = {:?}\norigin = [{origins}]", known.certificate());
        fs::write(rig.files.file("settings"), text).unwrap();
    };
    settings("'a=https://localhost', 'b=https://localhost:444', 'c=https://127.0.0.2'");
    let server = rig.serve(&["--config", "settings"]);
    let statuses = || {
        ["a", "b", "c", "d"].map(|host| rig.curl("note", &["-H", &format!("Host: {host}")]).status)
    };
    assert_eq!([statuses(), statuses()], [[200, 502, 502, 421]; 2]);
    rig.expect("note", &["-H", "Host: a"], &note, "hit");
    server.wait_for_output("invalid peer certificate").unwrap();

    settings("'d=https://localhost'");
    server.signal(Signal::HUP).unwrap();
    server.wait_for_output("settings applied: origin").unwrap();
    assert_eq!(statuses(), [421, 421, 421, 200]);
}

#[test]
fn on_a_full_disk_responses_pass_through_with_a_warning() {
    let rig = Rig::new();
    let (_origin, film) = (rig.origin(), rig.site.add("film", 4 * MIB).unwrap());
    let mount = "mkdir cache && mount -t tmpfs -o size=1500k tmpfs cache";
    let server = rig.serve_after(mount, &["--origin", ORIGIN]);
    for path in ["plain/film", "endless/film", "film", "film", "film?again"] {
        assert!(rig.curl(path, &[]).body == film, "{path}");
        // A failed write pauses all storing for a second.
        thread::sleep(time::Duration::from_millis(if path.contains('/') { 1050 } else { 0 }));
    }
    server.wait_for_output("responses pass through").unwrap();
}

#[test]
fn a_silent_name_server_holds_up_only_its_own_host() {
    let rig = Rig::new();
    let (_origin, note) = (rig.origin(), rig.site.add("note", 10).unwrap());
    let name_server = rig.network.server().enter(|| UdpSocket::bind("127.0.0.1:53")).unwrap();
    name_server.set_read_timeout(Some(PATIENCE.into())).unwrap();
    fs::write(rig.files.file("resolv"), "nameserver 127.0.0.1\noptions timeout:30\n").unwrap();
    let flags = ["--origin", ORIGIN, "--origin", "far=http://far.test", "--disk-threads", "1"];
    let _server = rig.serve_after("mount --bind resolv /etc/resolv.conf", &flags);
    let _waiting =
        rig.network.client().spawn("curl", ["-qsH", "Host: far", &rig.network.url("")]).unwrap();
    name_server.recv(&mut [0; 512]).unwrap();
    rig.expect("note", &["--max-time", "20"], &note, "fwd=uri-miss");
}

#[test]
fn mistakes_are_refused_and_nothing_is_deleted() {
    let site = Site::new().unwrap();
    let (folder, cache, kept) = (site.file(""), site.file("cache"), site.add("kept", 10).unwrap());
    for (args, reason) in [
        (&[&*folder, "--origin", ORIGIN][..], "other files"),
        (&[&cache, "--origin", "127.0.0.1"], "http://origin.example"),
        (&[&cache, "--origin", ORIGIN, "--origin", ORIGIN], "its own host"),
        (&[&cache, "--origin", ORIGIN, "--cache-size", "1KiB"], "at least"),
        (&[&cache, "--origin", ORIGIN, "--fallback", "a"], "--fallback"),
        (&[&folder, "--cache-size", "1GiB"], "--origin"),
    ] {
        let message = refusal(&[&["serve"], args].concat());
        assert!(message.contains(reason), "{message}");
    }
    assert_eq!(
        (fs::read(site.file("kept")).unwrap(), fs::read_dir(folder).unwrap().count()),
        (kept, 1)
    );
}
