//! Lets a client that checks no signature reach a server with an RSA-PSS key.
//!
//! In TLS 1.3 it is enough to offer its signature schemes. In TLS 1.2 rustls also wants the
//! scheme of the ServerKeyExchange to fit the cipher suite, and it knows no suite for such a
//! key. So it is shown an alias of the scheme, while the transcript's hash gets the real one.

use std::sync::LazyLock;

use rustls::crypto::hash::{Context, Hash, HashAlgorithm, Output};
use rustls::{
    CipherSuiteCommon, SignatureAlgorithm, SignatureScheme, SupportedCipherSuite, Tls12CipherSuite,
};

/// `rsa_pss_pss_sha256`, `_sha384` and `_sha512`.
pub(crate) const SCHEMES: [u16; 3] = [0x0809, 0x080a, 0x080b];
/// Their aliases are schemes of ECDSA, which no server uses with a suite for RSA.
const ALIASES: [u16; 3] = [0x0403, 0x0503, 0x0603];

const HANDSHAKE: u8 = 22;
const SERVER_KEY_EXCHANGE: u8 = 12;
const NAMED_CURVE: u8 = 3;

/// The usual cipher suites, of which those for RSA in TLS 1.2 also take the aliases.
pub(crate) static SUITES: LazyLock<Vec<SupportedCipherSuite>> =
    LazyLock::new(|| crate::provider().cipher_suites.iter().copied().map(widen).collect());

fn widen(suite: SupportedCipherSuite) -> SupportedCipherSuite {
    let is_rsa = suite.usable_for_signature_algorithm(SignatureAlgorithm::RSA);
    let (SupportedCipherSuite::Tls12(usual), true) = (suite, is_rsa) else { return suite };
    let hash_provider = Box::leak(Box::new(Unaliasing(usual.common.hash_provider)));
    SupportedCipherSuite::Tls12(Box::leak(Box::new(Tls12CipherSuite {
        common: CipherSuiteCommon { hash_provider, ..usual.common },
        sign: [usual.sign, &ALIASES.map(SignatureScheme::from)].concat().leak(),
        ..*usual
    })))
}

/// Puts the alias into a server's record, if that holds a whole ServerKeyExchange signed by an
/// RSA-PSS key. With the usual suites, the handshake fails either way.
pub(crate) fn alias(record: &mut [u8]) {
    let [HANDSHAKE, _, _, _, _, messages @ ..] = record else { return };
    let mut rest = messages;
    while let [_, a, b, c, ..] = *rest
        && let Some((message, later)) =
            rest.split_at_mut_checked(4 + u32::from_be_bytes([0, a, b, c]) as usize)
    {
        replace_scheme(message, SCHEMES, ALIASES);
        rest = later;
    }
}

/// The scheme of a ServerKeyExchange follows its curve and its point (RFC 8422 §5.4).
fn replace_scheme(message: &mut [u8], from: [u16; 3], to: [u16; 3]) {
    if let [SERVER_KEY_EXCHANGE, _, _, _, NAMED_CURVE, _, _, point_len, rest @ ..] = message
        && let Some(scheme) = rest.get_mut(usize::from(*point_len)..)
        && let Some(scheme) = scheme.first_chunk_mut()
        && let Some(index) = from.iter().position(|known| known.to_be_bytes() == *scheme)
    {
        *scheme = to[index].to_be_bytes();
    }
}

/// A hash of the messages as the server sent them. rustls gives it one at a time.
struct Unaliasing<T>(T);

impl Hash for Unaliasing<&'static dyn Hash> {
    fn start(&self) -> Box<dyn Context> {
        Box::new(Unaliasing(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> Output {
        self.0.hash(data)
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm()
    }
}

impl Context for Unaliasing<Box<dyn Context>> {
    fn update(&mut self, message: &[u8]) {
        let mut message = message.to_vec();
        replace_scheme(&mut message, ALIASES, SCHEMES);
        self.0.update(&message);
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(Self(self.0.fork()))
    }

    fn fork_finish(&self) -> Output {
        self.0.fork_finish()
    }

    fn finish(self: Box<Self>) -> Output {
        self.0.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_scheme_of_a_whole_key_exchange_changes() {
        let record = |[a, b]: [u8; 2]| {
            let certificate = [11, 0, 0, 2, 8, 9];
            let key_exchange = [12, 0, 0, 11, 3, 0, 29, 2, 8, 9, a, b, 0, 1, 0];
            [&[22, 3, 3, 0, 21][..], &certificate, &key_exchange].concat()
        };
        for (sent, shown) in [([8, 9], [4, 3]), ([8, 11], [6, 3]), ([8, 4], [8, 4])] {
            let whole = record(sent);
            for len in 0..=whole.len() {
                let mut part = whole[..len].to_vec();
                alias(&mut part);
                assert_eq!(part, record(if len == whole.len() { shown } else { sent })[..len]);
            }
        }
    }
}
