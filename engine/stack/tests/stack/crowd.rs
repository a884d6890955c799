//! So many connections that the stack prefetches, and accounts for ACKs in batches.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use headstart_cache::Cache;
use headstart_stack::*;

const CLIENTS: usize = 700;
const SIZE: usize = 400_000;
const RTT: Duration = Duration::from_millis(20);
/// Each connection's link takes this long for a frame.
const FRAME_TIME: Duration = Duration::from_micros(300);

struct Files {
    file: Bytes,
    to_open: usize,
    fetched: usize,
}

impl Service for Files {
    /// How much has been written, or has arrived.
    type Session = usize;

    fn accept(&mut self, stream: &mut impl Stream) -> usize {
        let mut written = 0;
        self.on_writable(&mut written, stream);
        written
    }

    fn on_writable(&mut self, written: &mut usize, stream: &mut impl Stream) {
        // Half of the connections write only what is about to leave.
        let late = stream.peer().port().is_multiple_of(2);
        while *written < SIZE && (if late { stream.demand() } else { stream.room() }) > 0 {
            let end = SIZE.min(*written + 9001);
            stream.write(self.file.slice(std::mem::replace(written, end)..end));
        }
        if *written == SIZE {
            stream.close();
        }
    }

    fn on_data(&mut self, arrived: &mut usize, _: &mut impl Stream, data: &[u8]) {
        assert!(self.file[*arrived..].starts_with(data));
        *arrived += data.len();
        self.fetched += usize::from(*arrived == SIZE);
    }

    fn poll(&mut self, host: &mut impl Host<usize>) -> Option<Instant> {
        let server: SocketAddr = "198.18.0.1:80".parse().unwrap();
        (0..std::mem::take(&mut self.to_open)).for_each(|_| _ = host.connect(server, 0).unwrap());
        None
    }
}

/// The server's counts and its summaries, once every client has the file.
fn run(clients: usize, fault_rate: f64) -> (Counters, Vec<Summary>) {
    let mut rng = fastrand::Rng::with_seed(12);
    let file: Bytes = (0..SIZE).map(|_| rng.u8(..)).collect();
    let mut stacks = [1, 2].map(|host: u8| {
        let mut config = Config::default();
        (config.mac, config.listen, config.secret) =
            (Mac([2, 0, 0, 0, 0, host]), vec![80], [host; 16]);
        config.addresses = vec![format!("198.18.0.{host}/24").parse().unwrap()];
        (config.tcp.startup, config.tcp.receive_window) = (StartupMode::Off, 64 << 10);
        let cache =
            headstart_cache::Config { entries: 8, max_age: Duration::MAX, shards: 1, key: [0; 16] };
        let files =
            Files { file: file.clone(), to_open: usize::from(host - 1) * clients, fetched: 0 };
        Stack::new(config, Cache::new(cache).unwrap().1.remove(0), files)
    });
    let mut links = [BTreeMap::<(Instant, u64), Vec<u8>>::new(), BTreeMap::new()];
    let (mut link_free, mut summaries) = (vec![Instant::ZERO; 1 << 16], [vec![], vec![]]);
    let (mut now, mut serial) = (Instant::ZERO, 0);
    while stacks[1].service().fetched < clients || stacks[0].connections() > 0 {
        now += Duration::from_micros(50);
        assert!(now < Instant::ZERO + Duration::from_secs(30), "the crowd is stuck");
        for (side, stack) in stacks.iter_mut().enumerate() {
            let later = links[side].split_off(&(now, 0));
            let (arrived, mut sent) = (std::mem::replace(&mut links[side], later), Vec::new());
            let frames = arrived.values().map(|frame| (&frame[..], Checksums::Unverified));
            stack.receive_burst(now, frames, &mut sent);
            while stack.poll(now, &mut sent, &mut summaries[side]) <= now {}
            for frame in sent {
                let mut at = now;
                if side == 0 {
                    let free =
                        &mut link_free[usize::from(u16::from_be_bytes([frame[36], frame[37]]))];
                    *free = now.max(*free) + FRAME_TIME;
                    at = *free;
                }
                // Lost, late, or delivered twice.
                let delays: &[u64] = match rng.f64() < fault_rate {
                    true => [&[][..], &[3], &[1, 2]][rng.usize(..3)],
                    false => &[1],
                };
                for &halves in delays {
                    serial += 1;
                    links[1 - side].insert((at + RTT * halves / 2, serial), frame.clone());
                }
            }
        }
    }
    let [server, _] = summaries;
    assert!(server.len() == clients && server.iter().all(|it| it.bytes_acked == SIZE as u64));
    (stacks[0].counters(), server)
}

#[test]
fn a_client_in_a_crowd_is_served_and_measured_as_one_alone_is() {
    let (alone, (counters, crowd)) = (run(1, 0.0).1.remove(0), run(CLIENTS, 0.0));
    assert_eq!(counters.get(Counter::PayloadRetransmitted), 0);
    let figures = |it: &Summary| {
        let (time, rtt) = (it.completion.unwrap().as_secs_f64(), it.rtt_min.unwrap().as_secs_f64());
        [time, rtt, it.bw_est.unwrap().as_bps() as f64]
    };
    for summary in &crowd {
        let ratios = figures(summary).into_iter().zip(figures(&alone)).map(|(a, b)| a / b);
        assert!(
            ratios.into_iter().all(|ratio| (0.9..1.1).contains(&ratio)),
            "{summary:?}\n{alone:?}"
        );
    }
}

#[test]
fn every_byte_arrives_through_loss_reordering_and_duplication() {
    for fault_rate in [0.002, 0.03] {
        let (counters, _) = run(CLIENTS, fault_rate);
        let resent = counters.get(Counter::PayloadRetransmitted) as f64 / (CLIENTS * SIZE) as f64;
        assert!(resent > 0.0 && resent < 2.0 * fault_rate, "{resent} at {fault_rate}");
    }
}
