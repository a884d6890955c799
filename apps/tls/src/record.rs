//! The protection of records in one direction (RFC 8446 §5, RFC 5246 §6.2, RFC 5288, RFC 7905).

use rustls::{ConnectionTrafficSecrets, ContentType};

use crate::Error;
use crate::cipher::{Algorithm, Cipher, Library, NONCE, TAG};

pub(crate) const HEADER: usize = 5;
pub(crate) const MAX_PLAINTEXT: usize = 1 << 14;
/// The longest record of either version, header included.
pub(crate) const MAX_RECORD: usize = HEADER + MAX_PLAINTEXT + 2048;
/// The most that sealing adds to a record's plaintext.
pub(crate) const MAX_OVERHEAD: usize = HEADER + EXPLICIT_NONCE + TAG;
/// The longest record that shares its buffer with the full one after it.
pub(crate) const MAX_LEAD: usize = 512;
/// Room for both, also when the full one is cut into several short records behind a KeyUpdate.
pub(crate) const MAX_SEALED: usize = MAX_LEAD + MAX_PLAINTEXT + 7 * MAX_OVERHEAD;

const EXPLICIT_NONCE: usize = 8;

/// The whole length of the record that `bytes` begin with, once its header is there.
pub(crate) fn length(bytes: &[u8]) -> Result<Option<usize>, Error> {
    let Some(&[kind, major, _, high, low]) = bytes.first_chunk() else { return Ok(None) };
    let length = HEADER + usize::from(u16::from_be_bytes([high, low]));
    match (kind, major) {
        (20..=23, 3) if length <= MAX_RECORD => Ok(Some(length)),
        (20..=23, 3) => Err(Error::Overflow),
        _ => Err(Error::NotTls),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Tls13,
    Tls12Gcm,
    Tls12ChaCha,
}

/// A record's plaintext, of at most [`MAX_PLAINTEXT`] bytes.
pub(crate) enum Body<'a> {
    Whole(&'a [u8]),
    /// So many bytes, which the function copies together.
    Pieces(usize, &'a mut dyn FnMut(&mut [u8])),
}

/// One direction's key and sequence number.
pub(crate) struct Key {
    cipher: Cipher,
    iv: [u8; NONCE],
    sequence: u64,
    format: Format,
}

impl Key {
    pub(crate) fn new(
        (sequence, secrets): (u64, ConnectionTrafficSecrets),
        tls13: bool,
    ) -> Result<Self, Error> {
        use ConnectionTrafficSecrets::{Aes128Gcm, Aes256Gcm, Chacha20Poly1305};
        let unusable = || Error::Handshake("the cipher is not supported".to_owned());
        let (algorithm, key, iv, tls12) = match &secrets {
            Aes128Gcm { key, iv } => (Algorithm::Aes128Gcm, key, iv, Format::Tls12Gcm),
            Aes256Gcm { key, iv } => (Algorithm::Aes256Gcm, key, iv, Format::Tls12Gcm),
            Chacha20Poly1305 { key, iv } => {
                (Algorithm::ChaCha20Poly1305, key, iv, Format::Tls12ChaCha)
            }
            _ => return Err(unusable()),
        };
        let cipher = Cipher::new(Library::fastest(algorithm), algorithm, key.as_ref());
        let cipher = cipher.ok_or_else(unusable)?;
        let iv = iv.as_ref().try_into().map_err(|_| unusable())?;
        let format = if tls13 { Format::Tls13 } else { tls12 };
        Ok(Self { cipher, iv, sequence, format })
    }

    pub(crate) fn is_tls13(&self) -> bool {
        self.format == Format::Tls13
    }

    /// How many records this key has protected.
    pub(crate) fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Writes one record at the start of `out`, and returns its length.
    pub(crate) fn seal(
        &mut self,
        kind: ContentType,
        body: Body<'_>,
        out: &mut [u8],
    ) -> Result<usize, Error> {
        let (nonce, inner) = (self.nonce(), [kind.into()]);
        let (outer, trailer) = match self.format {
            Format::Tls13 => (ContentType::ApplicationData, &inner[..]),
            _ => (kind, &[][..]),
        };
        let explicit = if self.format == Format::Tls12Gcm { EXPLICIT_NONCE } else { 0 };
        let (head, rest) = out.split_at_mut(HEADER + explicit);
        let (len, plaintext) = match body {
            Body::Whole(plaintext) => (plaintext.len(), Some(plaintext)),
            Body::Pieces(len, gather) => {
                gather(&mut rest[..len]);
                (len, None)
            }
        };
        let sealed = &mut rest[..len + trailer.len() + TAG];
        let [high, low] = ((explicit + sealed.len()) as u16).to_be_bytes();
        head[..HEADER].copy_from_slice(&[outer.into(), 3, 3, high, low]);
        head[HEADER..].copy_from_slice(&nonce[NONCE - explicit..]);

        let mut space = [0; 13];
        let aad = self.aad(&head[..HEADER], len, &mut space);
        self.cipher.seal((nonce, aad), (plaintext, trailer), sealed).ok_or(Error::Overflow)?;
        self.sequence += 1;
        Ok(head.len() + sealed.len())
    }

    /// Decrypts one whole record in place.
    pub(crate) fn open<'a>(
        &mut self,
        record: &'a mut [u8],
    ) -> Result<(ContentType, &'a [u8]), Error> {
        let (header, mut body) = record.split_at_mut_checked(HEADER).ok_or(Error::Decrypt)?;
        let kind = ContentType::from(header[0]);
        if self.is_tls13() && kind != ContentType::ApplicationData {
            return Err(Error::Unexpected("an unprotected record after the handshake"));
        }
        let mut nonce = self.nonce();
        if self.format == Format::Tls12Gcm {
            let explicit;
            (explicit, body) = body.split_at_mut_checked(EXPLICIT_NONCE).ok_or(Error::Decrypt)?;
            nonce[NONCE - EXPLICIT_NONCE..].copy_from_slice(explicit);
        }
        let length = body.len().checked_sub(TAG).ok_or(Error::Decrypt)?;
        if length > MAX_PLAINTEXT + usize::from(self.is_tls13()) {
            return Err(Error::Overflow);
        }
        let mut space = [0; 13];
        let aad = self.aad(header, length, &mut space);
        let plaintext = self.cipher.open((nonce, aad), body).ok_or(Error::Decrypt)?;
        self.sequence += 1;
        if !self.is_tls13() {
            return Ok((kind, plaintext));
        }
        // RFC 8446 §5.4: the true type is the last byte before the padding.
        let end = plaintext.iter().rposition(|&byte| byte != 0);
        let end = end.ok_or(Error::Unexpected("a record of padding alone"))?;
        Ok((plaintext[end].into(), &plaintext[..end]))
    }

    fn nonce(&self) -> [u8; NONCE] {
        let mut nonce = self.iv;
        for (byte, count) in nonce[NONCE - 8..].iter_mut().zip(self.sequence.to_be_bytes()) {
            *byte ^= count;
        }
        nonce
    }

    fn aad<'a>(&self, header: &'a [u8], length: usize, space: &'a mut [u8; 13]) -> &'a [u8] {
        if self.is_tls13() {
            return header;
        }
        space[..8].copy_from_slice(&self.sequence.to_be_bytes());
        space[8..11].copy_from_slice(&header[..3]);
        space[11..].copy_from_slice(&(length as u16).to_be_bytes());
        space
    }
}
