//! The system's nginx, set up for speed, as a peer and as an upstream.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::{Certificate, Namespace, Process, Site};

/// The settings of one nginx. It runs as a single process, so that a signal, a pinning or a
/// reading of CPU time covers all of it.
#[derive(Debug)]
pub struct Nginx {
    root: PathBuf,
    listen: Vec<String>,
    access_log: Option<PathBuf>,
    directives: String,
    zones: String,
    cpu: Option<usize>,
}

impl Nginx {
    /// Serves `root`, on port 80 of every IPv4 address unless told where to listen.
    pub fn new(root: &Path) -> Self {
        let (listen, access_log, directives, zones, cpu) = Default::default();
        Self { root: root.to_owned(), listen, access_log, directives, zones, cpu }
    }

    /// Adds a `listen` directive, such as `[::]:80` or `127.0.0.1:8080 proxy_protocol`.
    pub fn listen(mut self, parameters: &str) -> Self {
        self.listen.push(parameters.to_owned());
        self
    }

    /// Also listens with TLS 1.2 and 1.3, offering HTTP/2.
    pub fn listen_tls(self, parameters: &str, certificate: &Certificate) -> Self {
        let (chain, key) = (certificate.certificate(), certificate.key());
        let files = format!("ssl_certificate {chain:?}; ssl_certificate_key {key:?};");
        self.listen(&format!("{parameters} ssl http2")).directives(&files)
    }

    /// Logs each request to a file, unbuffered.
    pub fn access_log(self, path: &Path) -> Self {
        Self { access_log: Some(path.to_owned()), ..self }
    }

    /// Adds text to the `server` block.
    pub fn directives(mut self, text: &str) -> Self {
        self.directives.extend([text, "\n"]);
        self
    }

    /// Answers from a `proxy_cache` in front of the server at `url`.
    pub fn cache_of(self, url: &str) -> Self {
        let zones = "proxy_cache_path cache keys_zone=edge:16m;".to_owned();
        let location = format!("location / {{ proxy_pass {url}; proxy_cache edge; }}");
        Self { zones, ..self }.directives(&location)
    }

    /// Answers so many requests each second, and makes further ones wait.
    pub fn capacity(self, per_second: u32) -> Self {
        let zones = format!("limit_req_zone $server_port zone=all:1m rate={per_second}r/s;");
        Self { zones, ..self }
            .directives("limit_req zone=all burst=10000; limit_req_log_level info;")
    }

    /// Runs it on one CPU.
    pub fn cpu(self, cpu: usize) -> Self {
        Self { cpu: Some(cpu), ..self }
    }

    /// Starts it, and waits until it listens. On a [`crate::Network`], call `use_kernel_server`
    /// first.
    pub fn start(&self, namespace: &Namespace) -> Result<Process> {
        let home = Site::new()?;
        fs::write(home.file("nginx.conf"), self.configuration())?;
        let mut command = namespace.command("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(home.path());
        if let Some(cpu) = self.cpu {
            crate::pin(&mut command, cpu);
        }
        // nginx writes this file once its sockets are open.
        let pid_file = home.path().join("pid");
        let process = Process::spawn(command)?.owning(home);
        process.wait_ready(|| pid_file.exists())?;
        Ok(process)
    }

    fn configuration(&self) -> String {
        let Self { root, directives, zones, .. } = self;
        let listen = if self.listen.is_empty() { &["80".to_owned()][..] } else { &self.listen };
        let listen: String = listen.iter().map(|on| format!("listen {on} backlog=4096;")).collect();
        let log = self.access_log.as_ref().map_or("off".to_owned(), |path| format!("{path:?}"));
        format!(
            "daemon off; master_process off; user root root; pid pid; error_log stderr warn;
            events {{ worker_connections 16384; }}
            http {{
                access_log {log};
                sendfile on; tcp_nopush on; tcp_nodelay on;
                keepalive_requests 1000000000; keepalive_timeout 300s;
                open_file_cache max=10000;
                default_type application/octet-stream;
                ssl_protocols TLSv1.2 TLSv1.3;
                client_body_temp_path spool; proxy_temp_path spool; fastcgi_temp_path spool;
                uwsgi_temp_path spool; scgi_temp_path spool;
                {zones}
                server {{ {listen} root {root:?}; {directives} }}
            }}"
        )
    }
}
