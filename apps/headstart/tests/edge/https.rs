//! `serve` over HTTPS, with the clients that people have.

use std::fs::{self, File};

use headstart_lab::{
    Certificate, Curl, Finished, Network, Offloads, Process, SERVER_V4, Signal, Site,
};

use crate::{BIN, PATIENCE, finish, refusal};

pub struct Rig {
    pub server: Process,
    pub network: Network,
    pub site: Site,
    pub certificate: Certificate,
}

impl Rig {
    pub fn new(flags: &[&str]) -> Self {
        let (site, certificate) = (Site::new().unwrap(), Certificate::generate().unwrap());
        let [chain, key] = paths(&certificate);
        let network = Network::direct(Offloads::Off).unwrap();
        let flags = [&["--tls-cert", &chain, "--tls-key", &key], flags].concat();
        Self {
            server: network.serve(BIN, site.path(), &flags).unwrap(),
            network,
            site,
            certificate,
        }
    }

    fn curl(&self, name: &str, trusted: &Certificate, flags: &[&str]) -> Option<Vec<u8>> {
        let curl = Curl::new(&url(name)).args(["--cacert", &paths(trusted)[0]]).args(flags);
        Some(curl.run(self.network.client()).ok()?.body)
    }

    /// Sends a request, and reads until the server closes.
    fn s_client(&self, flags: &str) -> Finished {
        let request = "GET /note HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
        fs::write(self.site.file("request"), request).unwrap();
        fs::write(self.site.file("note"), "the whole note").unwrap();
        let mut command = self.network.client().command("openssl");
        command.args(["s_client", "-ign_eof", "-connect", &format!("{SERVER_V4}:443")]);
        command.args(flags.split(' ')).current_dir(self.site.path());
        command.stdin(File::open(self.site.file("request")).unwrap());
        finish(command)
    }
}

pub fn paths(certificate: &Certificate) -> [String; 2] {
    [certificate.certificate(), certificate.key()].map(|path| path.display().to_string())
}

pub fn url(name: &str) -> String {
    format!("https://{SERVER_V4}/{name}")
}

#[test]
fn curl_and_wget_get_exact_bytes_beside_plain_http() {
    let rig = Rig::new(&[]);
    let content = rig.site.add("file", 3 << 20).unwrap();
    for flags in [
        "--tlsv1.3",
        "--tls13-ciphers TLS_CHACHA20_POLY1305_SHA256 --curves P-384",
        "--tls-max 1.2",
        "--tls-max 1.2 --ciphers ECDHE-ECDSA-CHACHA20-POLY1305",
        "--http1.0",
        "--http1.1",
    ] {
        let body = rig.curl("file", &rig.certificate, &Vec::from_iter(flags.split(' ')));
        assert!(body.is_some_and(|body| body == content), "{flags}");
    }
    assert!(Curl::new(&rig.network.url("file")).run(rig.network.client()).unwrap().body == content);

    let partial = rig.site.file("partial");
    fs::write(&partial, &content[..1_000_001]).unwrap();
    rig.curl("file", &rig.certificate, &["-C", "-", "-o", &partial]).unwrap();
    assert!(fs::read(partial).unwrap() == content);

    let mut wget = rig.network.client().command("wget");
    wget.args(["--no-config", "--no-hsts", "-t1", "-O-", &url("file"), "--ca-certificate"]);
    wget.arg(rig.certificate.certificate());
    assert!(finish(wget).success().unwrap().stdout == content);
    rig.server.stop().unwrap();
}

#[test]
fn s_client_verifies_resumes_and_gets_close_notify() {
    let rig = Rig::new(&[]);
    let trust = format!("-verify_return_error -CAfile {}", paths(&rig.certificate)[0]);
    // X448 first makes the server ask for another key share.
    for version in ["-tls1_3", "-tls1_3 -groups X448:X25519", "-tls1_2", "-tls1_2 -no_ticket"] {
        for (session, handshake) in [("-sess_out", "\nNew, TLS"), ("-sess_in", "\nReused, TLS")] {
            let flags = format!("{version} {trust} -alpn h3,http/1.1 {session} session");
            // OpenSSL 3 fails on a FIN without close_notify.
            let text = rig.s_client(&flags).success().unwrap().text();
            for expected in [handshake, "ALPN protocol: http/1.1", "the whole note", "closed\n"] {
                assert!(text.contains(expected), "{flags}: no {expected:?} in\n{text}");
            }
        }
    }
    let old = rig.s_client("-tls1_1 -cipher DEFAULT@SECLEVEL=0");
    assert!(!old.status.success() && old.stderr.contains("alert"), "{}", old.stderr);
}

#[test]
fn sni_picks_the_certificate() {
    let other = Site::new().unwrap();
    let (chain, key) = (other.file("chain"), other.file("key"));
    let mut openssl = headstart_lab::command("openssl");
    openssl.args("req -x509 -newkey rsa:2048 -nodes -subj /CN=second -addext".split(' '));
    openssl.args(["subjectAltName=DNS:*.second.test", "-out", &chain, "-keyout", &key]);
    finish(openssl).success().unwrap();
    let rig = Rig::new(&["--tls-cert", &chain, "--tls-key", &key]);
    for (name, subject) in [("www.second.test", "second"), ("unknown.test", "localhost")] {
        let text = rig.s_client(&format!("-servername {name}")).success().unwrap().text();
        assert!(text.replace(' ', "").contains(&format!("subject=CN={subject}\n")), "{text}");
    }
}

#[test]
fn sighup_reloads_and_a_wrong_key_changes_nothing() {
    let rig = Rig::new(&[]);
    let content = Some(rig.site.add("file", 100).unwrap());
    let new = Certificate::generate().unwrap();
    let [chain, key] = paths(&rig.certificate);

    fs::copy(new.key(), &key).unwrap();
    rig.server.signal(Signal::HUP).unwrap();
    rig.server.wait_for_output(&format!("{key}: this is not the key")).unwrap();
    assert_eq!(rig.curl("file", &rig.certificate, &[]), content);
    assert_eq!(rig.curl("file", &new, &[]), None);
    let start = ["serve", &rig.site.file(""), "--tls-cert", &chain, "--tls-key", &key];
    assert!(refusal(&start).contains(&key));

    fs::copy(new.certificate(), &chain).unwrap();
    rig.server.signal(Signal::HUP).unwrap();
    rig.server.wait_for_output("reloaded").unwrap();
    assert_eq!(rig.curl("file", &new, &[]), content);
}

/// The page at `url` after its scripts have run; `None` if there is no Chromium.
pub fn browse(rig: &Rig, url: &str) -> Option<String> {
    if headstart_lab::command("chromium").arg("--version").output().is_err() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "this test needs chromium");
        eprintln!("skipped: this test needs chromium");
        return None;
    }
    let profile = Site::new().unwrap();
    let mut chromium = headstart_lab::chromium(rig.network.client(), &profile).unwrap();
    chromium.args(["--dump-dom", "--virtual-time-budget=30000", url]);
    Some(Process::spawn(chromium).unwrap().wait(PATIENCE).unwrap().success().unwrap().text())
}

#[test]
fn chromium_runs_a_page_and_its_downloads() {
    let rig = Rig::new(&[]);
    let sum: u64 = rig.site.add("file", 2 << 20).unwrap().into_iter().map(u64::from).sum();
    let page = "<!doctype html><body><script type=module src=sum.js></script>";
    let script = "
        const get = async n => new Uint8Array(await (await fetch('file?' + n)).arrayBuffer());
        const files = await Promise.all([1, 2, 3, 4].map(get));
        document.body.textContent = files.map(file => file.reduce((a, b) => a + b, 0)).join(' ');";
    fs::write(rig.site.file("index.html"), page).unwrap();
    fs::write(rig.site.file("sum.js"), script).unwrap();
    let Some(dom) = browse(&rig, &url("")) else { return };
    assert!(dom.contains(&format!("{sum} {sum} {sum} {sum}")), "{dom}");
}

#[test]
fn a_player_on_another_origin_can_seek_and_see_errors() {
    let rig = Rig::new(&["--header", "/film* Access-Control-Allow-Origin: *"]);
    rig.site.add("film", 1000).unwrap();
    let page = format!(
        "<!doctype html><body><script type=module>
        const get = (name, Range) => fetch('{}' + name, {{headers: {{Range, 'CMCD-Request': 'bl=0'}}}})
            .then(it => it.status + ' ' + it.headers.get('Content-Range'), () => 'blocked');
        const asked = [['film', 'bytes=-10'], ['film', 'bytes=1000-'], ['film2', 'bytes=0-'], ['index.html', 'bytes=0-']];
        document.body.textContent = (await Promise.all(asked.map(it => get(...it)))).join(', ');
        </script>",
        url("")
    );
    fs::write(rig.site.file("index.html"), page).unwrap();
    let Some(dom) = browse(&rig, &rig.network.url("")) else { return };
    assert!(dom.contains("206 bytes 990-999/1000, 416 bytes */1000, 404 null, blocked"), "{dom}");
}
