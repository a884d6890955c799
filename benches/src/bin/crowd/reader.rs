//! A client's view of its responses, in the clear or under TLS.

use std::io::{Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::{ClientConfig, ClientConnection};

const RECORD_HEADER: usize = 5;
/// What TLS 1.3 adds to a record's plaintext, apart from the header.
const RECORD_TRAILER: usize = 17;

/// Counts the bytes of responses, and reads as few of them as it can.
#[derive(Default)]
pub struct Reader {
    /// The bytes of this response that are still to come.
    left: u32,
    /// Under TLS, the same for this record.
    record_left: u16,
    /// Under TLS, the length of every response. Zero until the first one has been decrypted.
    response: u32,
    tls: Option<Box<Secure>>,
}

struct Secure {
    connection: ClientConnection,
    /// The start of a record's header, or of a whole record while those are decrypted.
    partial: Vec<u8>,
}

/// What the client does next.
pub enum Next {
    Read,
    Send(Vec<u8>),
    Ask,
}

impl Reader {
    pub fn new(tls: Option<&Arc<ClientConfig>>) -> Result<Self> {
        let Some(config) = tls else { return Ok(Self::default()) };
        let connection = ClientConnection::new(config.clone(), "localhost".try_into()?)?;
        let tls = Some(Box::new(Secure { connection, partial: Vec::new() }));
        Ok(Self { tls, ..Self::default() })
    }

    /// The bytes that carry `request`. Before the handshake they are the ClientHello.
    pub fn encode(&mut self, request: String) -> Result<Vec<u8>> {
        let Some(tls) = &mut self.tls else { return Ok(request.into()) };
        tls.connection.writer().write_all(request.as_bytes())?;
        tls.output()
    }

    /// Takes the next bytes of the stream, in which each body has `body` bytes.
    #[inline]
    pub fn read(&mut self, data: &[u8], body: usize) -> Result<Next> {
        if self.tls.is_some() {
            self.read_records(data, body)
        } else {
            if self.left == 0 {
                self.left = response_len(data, body)?;
            }
            self.count(data.len())
        }
    }

    #[inline]
    fn count(&mut self, bytes: usize) -> Result<Next> {
        self.left = self.left.checked_sub(bytes as u32).context("a response is too long")?;
        Ok(if self.left == 0 && self.record_left == 0 { Next::Ask } else { Next::Read })
    }

    fn read_records(&mut self, mut data: &[u8], body: usize) -> Result<Next> {
        let mut next = Next::Read;
        while !data.is_empty() {
            if self.record_left > 0 {
                let skipped = data.len().min(self.record_left.into());
                (data, self.record_left) = (&data[skipped..], self.record_left - skipped as u16);
                next = self.count(0)?;
                continue;
            }
            let tls = self.tls.as_mut().context("no TLS")?;
            let length = |record: &[u8]| u16::from_be_bytes([record[3], record[4]]);
            let wanted = match &tls.partial[..] {
                header if header.len() < RECORD_HEADER => RECORD_HEADER,
                record => RECORD_HEADER + usize::from(length(record)),
            };
            let taken = data.len().min(wanted - tls.partial.len());
            tls.partial.extend_from_slice(data.split_off(..taken).unwrap_or_default());
            if tls.partial.len() < wanted {
                break;
            }
            if self.response > 0 {
                self.record_left = length(&tls.partial);
                tls.partial.clear();
                self.left = if self.left == 0 { self.response } else { self.left };
                self.count(usize::from(self.record_left) - RECORD_TRAILER)?;
            } else if wanted > RECORD_HEADER {
                let plaintext = tls.decrypt()?;
                if !plaintext.is_empty() {
                    self.response = response_len(&plaintext, body)?;
                    self.left = self.response;
                    next = self.count(plaintext.len())?;
                } else if tls.connection.wants_write() && !tls.connection.is_handshaking() {
                    next = Next::Send(tls.output()?);
                }
            }
        }
        Ok(next)
    }
}

impl Secure {
    fn decrypt(&mut self) -> Result<Vec<u8>> {
        let mut record = &std::mem::take(&mut self.partial)[..];
        while !record.is_empty() {
            self.connection.read_tls(&mut record)?;
        }
        let mut plaintext =
            vec![0; self.connection.process_new_packets()?.plaintext_bytes_to_read()];
        self.connection.reader().read_exact(&mut plaintext)?;
        Ok(plaintext)
    }

    fn output(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while self.connection.wants_write() {
            self.connection.write_tls(&mut bytes)?;
        }
        Ok(bytes)
    }
}

/// The length of the response that begins with `start`.
fn response_len(start: &[u8], body: usize) -> Result<u32> {
    ensure!(start.starts_with(b"HTTP/1.1 200"), "the server refused a request");
    let head = start.windows(4).position(|four| four == b"\r\n\r\n").context("a head is split")?;
    Ok((head + 4 + body) as u32)
}
