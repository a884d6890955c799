//! AES-128-GCM alone, on the bytes that the server sends.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use headstart_stack::Bytes;

use crate::clients::MSS;

const RECORD: usize = 16 << 10;
const RECORDS: usize = 8192;

/// Nanoseconds for a frame's worth of bytes, when `seal` is given full records from all over `files`.
fn time(files: &[Bytes], mut seal: impl FnMut(&[u8], &mut [u8]) -> Option<()>) -> Result<f64> {
    let (mut rng, mut out, mut bytes) = (fastrand::Rng::new(), vec![0; RECORD], 0);
    let start = Instant::now();
    for _ in 0..RECORDS {
        let file = &files[rng.usize(..files.len())];
        let len = file.len().min(RECORD);
        let plaintext = &file[rng.usize(..file.len() / len) * len..][..len];
        seal(plaintext, black_box(&mut out[..len])).context("the cipher failed")?;
        bytes += len;
    }
    Ok(start.elapsed().as_nanos() as f64 * MSS as f64 / bytes as f64)
}

pub fn aws_lc(files: &[Bytes]) -> Result<f64> {
    use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &[7; 16])?);
    time(files, |plaintext, out| {
        let (nonce, aad) = (Nonce::assume_unique_for_key([0; 12]), Aad::from([0; 5]));
        key.seal_out_of_place_scatter(nonce, aad, plaintext, out, &[], &mut [0; 16]).ok()
    })
}

/// ring encrypts only in place, so it needs a copy first.
pub fn ring(files: &[Bytes]) -> Result<f64> {
    use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
    let key = UnboundKey::new(&AES_128_GCM, &[7; 16]).map_err(|_| anyhow!("ring has no AES"))?;
    let key = LessSafeKey::new(key);
    time(files, |plaintext, out| {
        let (nonce, aad) = (Nonce::assume_unique_for_key([0; 12]), Aad::from([0; 5]));
        out.copy_from_slice(plaintext);
        key.seal_in_place_separate_tag(nonce, aad, out).ok().map(drop)
    })
}
