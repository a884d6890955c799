//! Proportional Rate Reduction (RFC 9937).

#[derive(Clone, Copy, Debug)]
pub struct Prr {
    recover_fs: u32,
    delivered: u64,
    out: u64,
    /// What the latest ACK allowed and has not left yet. The RFC sends it before the next ACK, but
    /// here that may come in the same burst, or before the pacer's turn.
    unspent: u32,
}

impl Prr {
    pub fn new(recover_fs: u32) -> Self {
        Self { recover_fs: recover_fs.max(1), delivered: 0, out: 0, unspent: 0 }
    }

    pub fn on_sent(&mut self, bytes: u32) {
        self.out += u64::from(bytes);
        self.unspent = self.unspent.saturating_sub(bytes);
    }

    /// SndCnt. `bonus` is one segment for a SafeACK, which advanced SND.UNA and showed no new
    /// loss, and otherwise zero.
    pub fn on_ack(&mut self, delivered: u32, bonus: u32, in_flight: u32, ssthresh: u32) -> u64 {
        self.delivered += u64::from(delivered);
        let unspent = u64::from(std::mem::take(&mut self.unspent));
        if in_flight > ssthresh {
            let allowed =
                self.delivered.saturating_mul(ssthresh.into()).div_ceil(self.recover_fs.into());
            allowed.saturating_sub(self.out)
        } else {
            let owed = self.delivered.saturating_sub(self.out);
            let conserved = owed.max(unspent + u64::from(delivered));
            self.unspent = (conserved + u64::from(bonus)).min((ssthresh - in_flight).into()) as u32;
            self.unspent.into()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MSS: u32 = 1000;

    /// The segments of each round, when all of a round's ACKs come before anything can be sent.
    #[test]
    fn slow_start_doubles_though_acks_come_in_bursts() {
        let (mut prr, mut flight) = (Prr::new(100 * MSS), 1);
        prr.on_sent(MSS);
        let rounds = [(); 4].map(|()| {
            let acks = (0..flight).rev().map(|left| prr.on_ack(MSS, MSS, left * MSS, 50 * MSS));
            flight = acks.fold(0, |_, allowed| allowed as u32 / MSS);
            prr.on_sent(flight * MSS);
            flight
        });
        assert_eq!(rounds, [2, 4, 8, 16]);
    }
}
