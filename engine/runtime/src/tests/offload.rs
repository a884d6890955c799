//! Frames for a device with offloads, against a model that enforces such a device's limits.
//! `ci/pci` runs the same code on emulated NICs.

use headstart_dpdk::{Dma, Mbuf, Pool};
use headstart_stack::{Checksums, Stack};

use super::*;
use crate::inbox::Mailbox;
use crate::outbox::{Exit, FamilyOffloads, Offloader, Outbox};
use crate::sleep::Doorbell;

/// Writes its chunks to whoever connects, or connects and keeps what it gets.
#[derive(Default)]
struct Peer {
    chunks: Vec<Bytes>,
    dial: Option<SocketAddr>,
    received: Vec<u8>,
}

impl Service for Peer {
    type Session = ();

    fn accept(&mut self, stream: &mut impl Stream) {
        self.chunks.drain(..).for_each(|chunk| stream.write(chunk));
    }

    fn on_data(&mut self, (): &mut (), _: &mut impl Stream, data: &[u8]) {
        self.received.extend(data);
    }

    fn poll(&mut self, host: &mut impl Host<()>) -> Option<Instant> {
        self.dial.take().map(|peer| host.connect(peer, ()).unwrap());
        None
    }
}

fn stack(address: &str, mtu: u16, peer: Peer) -> Stack<Peer> {
    let cache =
        headstart_cache::Config { entries: 8, max_age: Duration::MAX, shards: 1, key: [0; 16] };
    let mut config = config(Device::Tap, &[address]).stack;
    config.mtu = mtu;
    Stack::new(config, Cache::new(cache).unwrap().1.remove(0), peer)
}

/// The frame's bytes, if the device could take it.
fn gather(frame: &Mbuf, offloader: &Offloader, mtu: usize) -> Vec<u8> {
    let parts: Vec<&[u8]> = frame.parts().collect();
    let most = match frame.len() > mtu + 14 {
        true if offloader.families[0].tso => offloader.buffers_per_burst,
        true => panic!("the device does not segment"),
        false => offloader.buffers_per_frame,
    };
    assert!(parts.len() <= most, "{} buffers", parts.len());
    assert!(parts.iter().all(|part| (1..16 << 10).contains(&part.len())));
    let bytes_in = |run: &[&[u8]]| run.iter().map(|part| part.len()).sum::<usize>();
    assert!(
        parts[1..].windows(6).all(|run| bytes_in(run) >= mtu - 52),
        "a segment spans over 8 buffers"
    );
    assert_eq!(bytes_in(&parts), frame.len());
    let bytes = parts.concat();
    if bytes[12..14] == [8, 0] {
        let summed = headstart_wire::checksum::Sum::of(&bytes[14..34]).is_valid();
        assert!(if offloader.ip_checksum { bytes[24..26] == [0, 0] } else { summed });
    }
    bytes
}

#[test]
fn any_mix_of_chunks_arrives_exactly_within_the_devices_limits() {
    let host = Namespace::new().unwrap();
    let runtime = open(&host, config(Device::Virtual("net_null_model".into()), &["198.18.0.1/24"]));
    let (eal, mut random) = (runtime.device.eal, fastrand::Rng::with_seed(5));
    let (dma, whole) = (Dma::new(eal, None), content(1 << 20));
    let (mut attached, mut segmented) = (0, 0);
    for _ in 0..40 {
        let (mtu, room) = [(576, 2048), (1500, 2048), (9000, 16384 - 128)][random.usize(..3)];
        let pool = Arc::new(Pool::new(eal, 512, room, None, false).unwrap());
        let offloader = Offloader {
            buffers_per_frame: [2, 8][random.usize(..2)],
            families: [FamilyOffloads { checksum: true, tso: random.u8(..4) > 0 }; 2],
            buffers_per_burst: [2, 8, 255][random.usize(..3)],
            ip_checksum: random.bool(),
            room: pool.room(),
            dma: (random.u8(..4) > 0).then(|| dma.clone()),
        };
        let (mut rest, mut chunks, mut in_place) = (&whole[..], Vec::new(), Vec::new());
        while !rest.is_empty() {
            let longest = [9, 900, 9000, 90_000][random.usize(..4)];
            let bytes = rest.split_off(..random.usize(1..longest).min(rest.len())).unwrap();
            let chunk = dma.buffer(bytes.len()).filter(|_| random.u8(..4) > 0).map(|mut buffer| {
                buffer.as_mut().copy_from_slice(bytes);
                Bytes::from_owner(buffer)
            });
            in_place.extend(chunk.as_ref().map(|chunk| chunk.as_ptr_range()));
            chunks.push(chunk.unwrap_or_else(|| Bytes::copy_from_slice(bytes)));
        }
        // Counts the loans of a chunk, which must all be returned.
        let witness = Arc::new(());
        let lent = |chunk| Bytes::from_owner(Lent { chunk, _witness: witness.clone() });
        let chunks = chunks.into_iter().map(lent).collect();

        let wire: Arc<[Mailbox]> = [Mailbox::new(Arc::new(Doorbell::new().unwrap()))].into();
        let mut outbox = Outbox::new(Exit::Relay(wire.clone(), 0), pool.clone(), runtime.clock());
        outbox.offloader = Some(offloader.clone());
        let mut server = stack("198.18.0.1/24", mtu, Peer { chunks, ..Peer::default() });
        let dial = Some((SERVER_V4, SOURCE).into());
        let mut client = stack("198.18.0.2/24", mtu, Peer { dial, ..Peer::default() });
        let (mut now, mut replies) = (Instant::ZERO, Vec::new());
        while client.service().received.len() < whole.len() {
            now += Duration::from_micros(10);
            assert!(now < Instant::ZERO + Duration::from_secs(5), "the transfer is stuck");
            client.poll(now, &mut replies, &mut ());
            for reply in replies.drain(..) {
                server.receive(now, &reply, Checksums::Unverified, &mut outbox);
            }
            server.poll(now, &mut outbox, &mut ());
            outbox.flush();
            while let Some(frame) = wire[0].outgoing.pop() {
                let is_attached =
                    |part: &&[u8]| in_place.iter().any(|chunk| chunk.contains(&part.as_ptr()));
                attached += frame.parts().filter(is_attached).count();
                segmented += usize::from(frame.len() > usize::from(mtu) + 14);
                client.receive(
                    now,
                    &gather(&frame, &offloader, mtu.into()),
                    Checksums::Verified,
                    &mut replies,
                );
            }
        }
        assert!(client.service().received == whole);
        assert_eq!(server.counters().get(Counter::PayloadRetransmitted), 0);
        drop((server, outbox));
        assert_eq!((pool.in_use(), Arc::strong_count(&witness)), (0, 1));
    }
    assert!(attached > 100 && segmented > 100, "{attached} attached, {segmented} segmented");
}

struct Lent {
    chunk: Bytes,
    _witness: Arc<()>,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.chunk
    }
}
