//! A client of `serve` that sends any frames, reads when it likes, and lets time pass.
#![no_main]

use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Waker;

use headstart_http::{Config, Folder, Http2, Http2Session, Store};
use headstart_http2::{PREFACE, Reader};
use headstart_stack::{
    Bytes, ConnectError, ConnectionId, Duration, Heap, Host, Instant, Service, Stream, Summary,
};

/// Fields from HPACK's static table, and a path that is left to the input.
const GET: &[u8] = b"\x82\x86\x01\x01a\x04\x02/";
const DEMAND: usize = 20_000;

#[derive(Default)]
struct Tcp {
    now: Instant,
    timer: Option<Instant>,
    unread: Vec<u8>,
    read: u64,
    is_woken: bool,
    is_closed: bool,
    is_aborted: bool,
}

impl Stream for Tcp {
    fn id(&self) -> ConnectionId {
        ConnectionId::from_bits(0)
    }

    fn now(&self) -> Instant {
        self.now
    }

    fn local(&self) -> SocketAddr {
        ([192, 0, 2, 1], 80).into()
    }

    fn peer(&self) -> SocketAddr {
        ([192, 0, 2, 2], 1024).into()
    }

    fn write(&mut self, chunk: Bytes) {
        self.write_copy(&chunk);
    }

    fn write_copy(&mut self, data: &[u8]) {
        assert!(!self.is_closed, "a write after the end");
        self.unread.extend_from_slice(data);
    }

    fn room(&self) -> usize {
        DEMAND.saturating_sub(self.unread.len())
    }

    fn unacknowledged(&self) -> u64 {
        self.unread.len() as u64
    }

    fn mark(&mut self) -> u64 {
        self.read + self.unacknowledged()
    }

    fn set_unread(&mut self, _: usize) {}

    fn set_timer(&mut self, deadline: Option<Instant>) {
        self.timer = deadline;
    }

    fn close(&mut self) {
        self.is_closed = true;
    }

    fn abort(&mut self) {
        self.is_aborted = true;
    }
}

impl Host<Http2Session> for Tcp {
    fn now(&self) -> Instant {
        self.now
    }

    fn connect(&mut self, _: SocketAddr, _: Http2Session) -> Result<ConnectionId, ConnectError> {
        Err(ConnectError::NoRoute)
    }

    fn wake(&mut self, _: ConnectionId) {
        self.is_woken = true;
    }
}

struct Server {
    store: Store,
    service: Http2,
    now: Instant,
    _folder: tempfile::TempDir,
}

impl Server {
    /// Its files are `0` to `3`. They stay in memory from one input to the next.
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, size) in [0, 100, 9000, 200_000].into_iter().enumerate() {
            std::fs::write(folder.path().join(name.to_string()), vec![0; size]).unwrap();
        }
        let mut config = Config::default();
        config.revalidate = Duration::from_secs(1 << 20);
        let files = Folder::open(folder.path()).unwrap();
        let store = Store::new(files, config, Arc::new(Heap), 1).unwrap();
        let service = Http2::new(store.service(Waker::noop().clone()), true);
        Self { store, service, now: Instant::ZERO, _folder: folder }
    }

    fn run(&mut self, mut input: &[u8]) {
        let (service, tcp) = (&mut self.service, &mut Tcp { now: self.now, ..Tcp::default() });
        let mut session = service.accept(tcp);
        service.on_data(&mut session, tcp, &[PREFACE, &frame(4, 0, 0, b"")[..]].concat());
        let mut reader = Reader::new(1 << 20);
        while let [step, a, b, len, ref rest @ ..] = *input
            && !tcp.is_aborted
        {
            let payload;
            (payload, input) = rest.split_at(rest.len().min(usize::from(len)));
            let stream = u32::from(b % 32);
            match step % 32 {
                kind @ ..=16 => service.on_data(&mut session, tcp, &frame(kind, a, stream, payload)),
                17..=21 => {
                    let block = [GET, &[b'0' + step / 64], payload].concat();
                    service.on_data(&mut session, tcp, &frame(1, a & 1 | 4, stream, &block));
                }
                22 => service.on_data(&mut session, tcp, payload),
                23 => service.on_drain(&mut session, tcp),
                24 => service.on_eof(&mut session, tcp),
                25 => tcp.now += Duration::from_millis(u64::from(a) * 300),
                _ => {
                    let count = tcp.unread.len().min(usize::from(a) * usize::from(b));
                    let bytes: Vec<u8> = tcp.unread.drain(..count).collect();
                    let mut bytes = &bytes[..];
                    while reader.read(&mut bytes).expect("the server wrote a wrong frame").is_some() {}
                    tcp.read += count as u64;
                    service.on_acknowledged(&mut session, tcp, tcp.read);
                    service.on_writable(&mut session, tcp);
                }
            }
            service.poll(tcp);
            if std::mem::take(&mut tcp.is_woken) {
                service.on_wake(&mut session, tcp);
            }
            if tcp.timer.take_if(|at| *at <= tcp.now).is_some() {
                service.on_timer(&mut session, tcp);
            }
            assert!(tcp.timer.is_some() || tcp.is_aborted, "the connection could stay for ever");
        }
        service.on_close(session, &Summary::empty(tcp.local(), tcp.peer()));
        self.now = tcp.now;
        let counts = self.store.statistics();
        let begun: u64 = counts.statuses.iter().map(|status| status.1).sum();
        let timed: u64 = counts.times.iter().flat_map(|times| &times.counts).sum();
        assert_eq!(begun, timed + counts.incomplete, "a response has leaked");
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let len = (payload.len() as u32).to_be_bytes();
    [&len[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

thread_local! {
    static SERVER: std::cell::RefCell<Server> = Server::new().into();
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| SERVER.with_borrow_mut(|server| server.run(data)));
