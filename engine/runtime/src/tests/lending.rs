//! Frames that borrow their payload and take their checksum from stored sums.

use headstart_stack::Chunk;
use headstart_wire::checksum::stored;

use super::*;

const CONNECTIONS: usize = 20;

/// Sends its chunks to whoever connects, or connects and keeps what it gets.
struct Peer {
    chunks: Vec<Chunk>,
    to_open: usize,
    downloads: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Service for Peer {
    type Session = Vec<u8>;

    fn accept(&mut self, stream: &mut impl Stream) -> Vec<u8> {
        self.chunks.iter().for_each(|chunk| stream.write_chunk(chunk.clone()));
        stream.close();
        Vec::new()
    }

    fn on_data(&mut self, received: &mut Vec<u8>, _: &mut impl Stream, data: &[u8]) {
        received.extend(data);
    }

    fn on_close(&mut self, received: Vec<u8>, _: &Summary) {
        self.downloads.lock().unwrap().push(received);
    }

    fn poll(&mut self, host: &mut impl Host<Vec<u8>>) -> Option<Instant> {
        for _ in 0..std::mem::take(&mut self.to_open) {
            host.connect((SERVER_V4, SOURCE).into(), Vec::new()).unwrap();
        }
        None
    }
}

/// Memory with stored sums, which counts as long as it lives.
struct Witnessed(Vec<u8>, #[expect(dead_code, reason = "only counted")] Arc<()>);

impl AsRef<[u8]> for Witnessed {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[test]
fn borrowed_payload_arrives_exactly_through_a_small_ring_and_is_given_back() {
    let (host, whole, witness) = (Namespace::new().unwrap(), content(SIZE), Arc::new(()));
    let mut random = fastrand::Rng::with_seed(3);
    for mtu in [577, 1500, 9000] {
        let (mut rest, mut chunks) = (&whole[..], Vec::new());
        while !rest.is_empty() {
            let bytes = rest.split_off(..random.usize(1..40_000).min(rest.len())).unwrap();
            let mut memory = [&vec![0xa5; random.usize(..70)], bytes].concat();
            let len = memory.len();
            memory.resize(stored::len_with_sums(len), 0);
            stored::write_sums(&mut memory, len);
            let chunk = Chunk::from_owner(Witnessed(memory, witness.clone()), len);
            chunks.push(chunk.slice(len - bytes.len()..len));
        }
        let start = |role: &str, address: &str, chunks: Vec<Chunk>, to_open| {
            let device = format!("net_memif_{role}_lent,role={role},socket=/lent{mtu},rsize=4");
            let config = Config { mtu: Some(mtu), ..config(Device::Virtual(device), &[address]) };
            let (runtime, downloads) = (open(&host, config), Arc::<Mutex<Vec<_>>>::default());
            assert!(runtime.chunks().wants_sums());
            let (handle, shared) = (runtime.handle(), downloads.clone());
            let peer = move || Peer { chunks: chunks.clone(), to_open, downloads: shared.clone() };
            let thread = std::thread::spawn(move || runtime.run(|_| (peer(), ())));
            (Running { handle, log: Log::default(), thread }, downloads)
        };
        let (server, _) = start("server", "198.18.0.1/24", chunks, 0);
        let (client, downloads) = start("client", "198.18.0.2/24", Vec::new(), CONNECTIONS);
        eventually("the downloads end", || downloads.lock().unwrap().len() == CONNECTIONS);
        assert!(downloads.lock().unwrap().iter().all(|download| *download == whole));
        assert_eq!(client.stop().counters().dropped(DropReason::Checksum), 0);
        server.stop();
        assert_eq!(Arc::strong_count(&witness), 1);
    }
}
