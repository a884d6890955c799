//! An origin server that says what a test tells it to, right or wrong.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

use super::lines;
use crate::response::take_chunks;

/// A request as the origin got it.
#[derive(Clone, Debug)]
pub struct Asked {
    /// Counted from one.
    pub number: usize,
    /// The method and the target.
    pub line: String,
    fields: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Asked {
    fn take(input: &[u8]) -> Option<Self> {
        let mut fields = [httparse::EMPTY_HEADER; 32];
        let mut head = httparse::Request::new(&mut fields);
        let httparse::Status::Complete(len) = head.parse(input).unwrap() else { return None };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let fields = head.headers.iter().map(|it| (it.name.to_ascii_lowercase(), text(it.value)));
        let line = format!("{} {}", head.method?, head.path?);
        let asked = Self { number: 0, line, fields: fields.collect(), body: Vec::new() };
        let body = match asked.field("content-length") {
            Some(length) => input[len..].get(..length.parse().unwrap())?.to_vec(),
            None if asked.field("transfer-encoding").is_some() => take_chunks(&input[len..])?.0,
            None => Vec::new(),
        };
        Some(Self { body, ..asked })
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|field| field.0 == name).map(|field| &*field.1)
    }
}

/// One request's way back. A write after the edge has closed it is lost.
pub struct Reply<'a> {
    stream: &'a TcpStream,
    origin: &'a State,
}

impl Reply<'_> {
    /// A status, and then field lines after each `|`.
    pub fn head(&mut self, head: &str) -> &mut Self {
        let (status, fields) = head.split_once('|').unwrap_or((head, ""));
        self.raw(format!("HTTP/1.1 {status} \r\n{}\r\n", lines(fields)))
    }

    pub fn raw(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let _ = self.stream.write_all(bytes.as_ref());
        self
    }

    pub fn chunk(&mut self, bytes: &[u8]) -> &mut Self {
        self.raw(format!("{:x}\r\n", bytes.len())).raw(bytes).raw("\r\n")
    }

    pub fn whole(&mut self, head: &str, body: &[u8]) -> &mut Self {
        self.head(&format!("{head}|Content-Length: {}", body.len())).raw(body)
    }

    /// The range that was asked for, or all of `body`.
    pub fn file(&mut self, asked: &Asked, fields: &str, body: &[u8]) -> &mut Self {
        let Some(range) = asked.field("range") else {
            return self.whole(&format!("200|Accept-Ranges: bytes|{fields}"), body);
        };
        let (first, last) = range.strip_prefix("bytes=").unwrap().split_once('-').unwrap();
        let (first, size): (usize, _) = (first.parse().unwrap(), body.len());
        let last = last.parse().unwrap_or(size).min(size - 1);
        match body.get(first..=last).filter(|part| !part.is_empty()) {
            Some(part) => self
                .whole(&format!("206|Content-Range: bytes {first}-{last}/{size}|{fields}"), part),
            None => self.whole(&format!("416|Content-Range: bytes */{size}"), b""),
        }
    }

    /// Waits for [`Origin::release`].
    pub fn hold(&mut self) -> &mut Self {
        let State { is_released, released, .. } = self.origin;
        drop(released.wait_while(is_released.lock().unwrap(), |is_released| !*is_released));
        self
    }

    pub fn close(&mut self) -> &mut Self {
        let _ = self.stream.shutdown(Shutdown::Both);
        self
    }
}

type Script = dyn Fn(&Asked, &mut Reply<'_>) + Send + Sync;

#[derive(Default)]
struct State {
    script: Mutex<Option<Arc<Script>>>,
    asked: Mutex<Vec<Asked>>,
    connections: AtomicUsize,
    is_released: Mutex<bool>,
    released: Condvar,
}

pub struct Origin {
    address: SocketAddr,
    state: Arc<State>,
}

impl Origin {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let this = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = this.state.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let state = state.clone();
                state.connections.fetch_add(1, SeqCst);
                stream.set_nodelay(true).unwrap();
                thread::spawn(move || serve(&stream, &state));
            }
        });
        this
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn script(&self, script: impl Fn(&Asked, &mut Reply<'_>) + Send + Sync + 'static) {
        *self.state.script.lock().unwrap() = Some(Arc::new(script));
    }

    /// Answers with this head, and with the request's number where a body may follow.
    pub fn say(&self, head: &str) {
        let head = head.to_owned();
        self.script(move |asked, reply| {
            let is_empty = head.starts_with("304") || head.starts_with("204");
            match is_empty || asked.line.starts_with("HEAD") {
                true => reply.head(&head),
                false => reply.whole(&head, asked.number.to_string().as_bytes()),
            };
        });
    }

    /// Answers with `body` and its ranges.
    pub fn offer(&self, fields: &str, body: &[u8]) {
        let (fields, body) = (fields.to_owned(), body.to_owned());
        self.script(move |asked, reply| _ = reply.file(asked, &fields, &body));
    }

    /// Closes each connection without an answer.
    pub fn fail(&self) {
        self.script(|_, reply| _ = reply.close());
    }

    pub fn release(&self) {
        *self.state.is_released.lock().unwrap() = true;
        self.state.released.notify_all();
    }

    pub fn count(&self) -> usize {
        self.state.asked.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(SeqCst)
    }

    pub fn last(&self) -> Asked {
        self.state.asked.lock().unwrap().last().unwrap().clone()
    }
}

fn serve(mut stream: &TcpStream, origin: &State) {
    let (mut input, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
    while let Ok(len @ 1..) = stream.read(&mut buffer) {
        input.extend_from_slice(&buffer[..len]);
        let Some(mut asked) = Asked::take(&input) else { continue };
        input.clear();
        let script = origin.script.lock().unwrap().clone().unwrap();
        let mut all = origin.asked.lock().unwrap();
        asked.number = all.len() + 1;
        all.push(asked.clone());
        drop(all);
        script(&asked, &mut Reply { stream, origin });
    }
}
