//! Which core owns a flow.

use headstart_dpdk::Rss;
use headstart_wire::Flow;

/// The hash's longest input: two IPv6 addresses and two ports.
const INPUT: usize = 36;

/// The map from flows to cores that a NIC's receive-side scaling computes.
pub(crate) struct FlowMap {
    /// The Toeplitz hash is linear, so each byte of the input has its own table.
    terms: Box<[[u32; 256]]>,
    cores: Box<[u16]>,
}

impl FlowMap {
    /// The map that a device with a queue for each of `cores` uses, if `rss` is fit for that.
    pub(crate) fn of_device(rss: &Rss, cores: usize) -> Option<Self> {
        let fit = rss.key.len() >= INPUT + 4
            && rss.key.iter().any(|&byte| byte != 0)
            && rss.table.iter().all(|&queue| usize::from(queue) < cores)
            && (0..cores as u16).all(|core| rss.table.contains(&core));
        fit.then(|| Self::new(&rss.key, rss.table.clone()))
    }

    /// An even map for software alone. Its key repeats every 16 bits, so that both ends of a flow
    /// choose the same core, and two runtimes joined queue to queue hand nothing over.
    pub(crate) fn even(cores: usize) -> Self {
        let key = [0xb6, 0x4d].repeat(INPUT / 2 + 2);
        Self::new(&key, (0..1021).map(|slot| (slot % cores) as u16).collect())
    }

    fn new(key: &[u8], cores: Vec<u16>) -> Self {
        let terms = key.windows(5).take(INPUT).map(|window| {
            let bits = window.iter().fold(0u64, |bits, &byte| bits << 8 | u64::from(byte));
            std::array::from_fn(|value| {
                let set = (0..8).filter(|bit| value & 0x80 >> bit != 0);
                set.fold(0, |hash, bit| hash ^ (bits >> (8 - bit)) as u32)
            })
        });
        Self { terms: terms.collect(), cores: cores.into() }
    }

    /// The core that receives the flow's frames.
    #[inline]
    pub(crate) fn owner(&self, flow: &Flow) -> usize {
        self.cores[(self.hash(flow) % self.cores.len() as u32) as usize].into()
    }

    #[inline]
    fn hash(&self, flow: &Flow) -> u32 {
        let (peer, local) = (flow.peer.to_bits(), flow.local.to_bits());
        let ports = (u32::from(flow.peer_port) << 16 | u32::from(flow.local_port)).to_be_bytes();
        if flow.local.is_v4() {
            let (peer, local) = ((peer as u32).to_be_bytes(), (local as u32).to_be_bytes());
            self.part(0, peer) ^ self.part(4, local) ^ self.part(8, ports)
        } else {
            self.part(0, peer.to_be_bytes())
                ^ self.part(16, local.to_be_bytes())
                ^ self.part(32, ports)
        }
    }

    #[inline]
    fn part<const N: usize>(&self, at: usize, bytes: [u8; N]) -> u32 {
        let terms = self.terms[at..at + N].iter().zip(bytes);
        terms.fold(0, |hash, (terms, byte)| hash ^ terms[usize::from(byte)])
    }
}

/// Whether one queue's TCP frames of one family still need their owner computed. A driver may
/// report a key that its device does not use, so trust has to be earned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trust {
    /// This many more new flows must arrive where the map says.
    Proving(u32),
    Earned,
    Never,
}

impl Trust {
    /// With two cores, a wrong map passes once in 2^32 times.
    pub(crate) const UNPROVEN: Self = Self::Proving(32);

    /// Takes note of a frame that was checked; `opens` says that it has the SYN flag.
    #[inline]
    pub(crate) fn observe(&mut self, arrived_at_owner: bool, opens: bool) {
        *self = match *self {
            _ if !arrived_at_owner => Self::Never,
            Self::Proving(1) if opens => Self::Earned,
            Self::Proving(left) if opens => Self::Proving(left - 1),
            same => same,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::RSS_KEY as KEY;

    fn flow(local: &str, peer: &str) -> Flow {
        Flow::new(local.parse().unwrap(), peer.parse().unwrap())
    }

    #[test]
    fn hashes_match_the_verification_suite() {
        let table = (0..128).map(|slot| slot * 7 % 3).collect();
        let map = FlowMap::of_device(&Rss { key: KEY.into(), table }, 3).unwrap();
        for (local, peer, hash) in [
            ("161.142.100.80:1766", "66.9.149.187:2794", 0x51cc_c178),
            ("65.69.140.83:4739", "199.92.111.2:14230", 0xc626_b0ea),
            ("[3ffe:2501:200:3::1]:1766", "[3ffe:2501:200:1fff::7]:2794", 0x4020_7d3d),
        ] {
            assert_eq!(map.hash(&flow(local, peer)), hash);
            assert_eq!(map.owner(&flow(local, peer)), (hash as usize & 127) * 7 % 3);
        }
    }

    #[test]
    fn a_table_that_starves_a_core_is_refused() {
        assert!(FlowMap::of_device(&Rss { key: KEY.into(), table: vec![0; 128] }, 2).is_none());
        assert!(FlowMap::of_device(&Rss { key: KEY.into(), table: vec![0, 1, 2] }, 2).is_none());
    }

    #[test]
    fn the_software_map_is_even_and_the_same_from_both_ends() {
        for cores in [2, 3, 8, 64] {
            let (map, mut flows) = (FlowMap::even(cores), vec![0; cores]);
            // Linux gives `connect` the even ports.
            for port in (32768..61000).step_by(2) {
                let client = format!("198.18.0.2:{port}");
                let owner = map.owner(&flow("198.18.0.1:80", &client));
                assert_eq!(owner, map.owner(&flow(&client, "198.18.0.1:80")));
                flows[owner] += 1;
            }
            let (least, most) = (flows.iter().min().unwrap(), flows.iter().max().unwrap());
            assert!(most * 2 < least * 3, "{cores} cores: {flows:?}");
        }
    }

    #[test]
    fn trust_takes_many_flows_to_earn_and_one_frame_to_lose() {
        let mut trust = Trust::UNPROVEN;
        (0..1000).for_each(|_| trust.observe(true, false));
        assert_eq!(trust, Trust::UNPROVEN);
        let mut doubted = trust;
        doubted.observe(false, false);
        for _ in 0..32 {
            trust.observe(true, true);
            doubted.observe(true, true);
        }
        assert_eq!((trust, doubted), (Trust::Earned, Trust::Never));
    }
}
