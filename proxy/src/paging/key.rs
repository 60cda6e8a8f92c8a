//! A continuation key: a scan's position, encrypted, authenticated and bound to its query.
//!
//! Version 1 is base64url of: the version byte, a 12-byte nonce, and the postcard form of the position under
//! ChaCha20-Poly1305, with the version and the query's fingerprint as associated data.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use kintsugi_conf::{Error, Result, sqlstate};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;

use super::scan::Position;

const VERSION: u8 = 1;

pub struct Seal {
    key: LessSafeKey,
    associated: Vec<u8>,
}

impl Seal {
    pub fn new(cluster_secret: &[u8], fingerprint: &[u8]) -> Self {
        // A key for each query keeps random nonces far from their limit.
        let context = [b"continuation key", fingerprint].concat();
        let derived = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, cluster_secret), &context);
        let key = UnboundKey::new(&CHACHA20_POLY1305, derived.as_ref()).expect("SHA-256 gives a key of the right size");
        Self { key: LessSafeKey::new(key), associated: [&[VERSION], fingerprint].concat() }
    }

    pub fn close(&self, position: &Position) -> Result<String> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut sealed = postcard::to_stdvec(position).map_err(|error| Error::internal(error.to_string()))?;
        self.key
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(&self.associated), &mut sealed)
            .map_err(|_| Error::internal("cannot encrypt a continuation key"))?;
        Ok(URL_SAFE_NO_PAD.encode([&[VERSION], &nonce[..], &sealed].concat()))
    }

    pub fn open(&self, text: &[u8]) -> Result<Position> {
        let position = || {
            let mut bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
            let (&mut [VERSION, nonce @ ..], sealed) = bytes.split_first_chunk_mut::<{ 1 + NONCE_LEN }>()? else {
                return None;
            };
            let plain =
                self.key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(&self.associated), sealed);
            postcard::from_bytes(plain.ok()?).ok()
        };
        position().ok_or_else(|| {
            Error::new(sqlstate::INVALID_PARAMETER_VALUE, "invalid continuation key")
                .with_detail("It was altered, or belongs to another query, other parameters or another cluster.")
                .with_hint("Pass NULL for the first page.")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_unaltered_key_opens_and_only_for_its_query() {
        let position = Position { base: 7, part: 2, after: vec![Some(b"abc".to_vec()), None] };
        let seal = Seal::new(b"secret", b"query");
        let text = seal.close(&position).unwrap().into_bytes();
        assert_eq!(seal.open(&text).unwrap(), position);
        assert!(Seal::new(b"secret", b"other").open(&text).is_err());
        assert!(Seal::new(b"other", b"query").open(&text).is_err());
        for index in 0..text.len() {
            let mut altered = text.clone();
            altered[index] = if text[index] == b'A' { b'B' } else { b'A' };
            assert_eq!(seal.open(&altered).unwrap_err().code(), "22023");
            assert_eq!(seal.open(&text[..index]).unwrap_err().code(), "22023");
        }
    }
}
