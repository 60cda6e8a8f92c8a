//! A connection between two nodes, encrypted and authenticated by the cluster's secret.
//!
//! Each side opens with [`GREETING`] and a random nonce. The key for each direction is an HMAC of both nonces under
//! the secret. A frame is a big-endian length, and then postcard under ChaCha20-Poly1305 with its number as the nonce,
//! so none can be forged, repeated or left out.

use kintsugi_conf::{Error, Result};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};

/// Its last byte is the version of everything that nodes say to each other.
const GREETING: [u8; 9] = *b"kintsugi\x02";
/// Of the first frame, which anyone can send.
const FIRST_FRAME_BYTES: usize = 1 << 10;
const FRAME_BYTES: usize = 256 << 20;

struct Cipher {
    key: LessSafeKey,
    frames: u64,
}

impl Cipher {
    fn new(secret: &[u8; 32], sender: [u8; 16], receiver: [u8; 16]) -> Self {
        let context = [&GREETING[..], &sender, &receiver].concat();
        let material = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), &context);
        let key = UnboundKey::new(&CHACHA20_POLY1305, material.as_ref()).expect("a key of 32 bytes");
        Self { key: LessSafeKey::new(key), frames: 0 }
    }

    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.frames.to_be_bytes());
        self.frames += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

pub struct Receiver<R>(BufReader<R>, Cipher);
pub struct Sender<W>(BufWriter<W>, Cipher);

/// The other side has shown that it knows the secret only once a frame of its has been received.
pub async fn open<R, W>(reader: R, writer: W, secret: &[u8; 32]) -> Result<(Receiver<R>, Sender<W>)>
where
    R: AsyncRead + Unpin,
    W: AsyncWrite + Unpin,
{
    let (mut reader, mut writer) = (BufReader::new(reader), BufWriter::new(writer));
    let (ours, mut theirs, mut greeting) = (rand::random::<[u8; 16]>(), [0; 16], [0; GREETING.len()]);
    writer.write_all(&[&GREETING[..], &ours].concat()).await?;
    writer.flush().await?;
    reader.read_exact(&mut greeting).await?;
    if greeting != GREETING {
        return Err(Error::protocol("the other side is not a node of this version"));
    }
    reader.read_exact(&mut theirs).await?;
    if theirs == ours {
        return Err(Error::protocol("the other side only echoes"));
    }
    Ok((Receiver(reader, Cipher::new(secret, theirs, ours)), Sender(writer, Cipher::new(secret, ours, theirs))))
}

impl<R: AsyncRead + Unpin> Receiver<R> {
    /// If it is dropped, the link must be too.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let Self(reader, cipher) = self;
        let length = reader.read_u32().await? as usize;
        if length > if cipher.frames == 0 { FIRST_FRAME_BYTES } else { FRAME_BYTES } {
            return Err(Error::protocol("another node's message is too long"));
        }
        let mut frame = vec![0; length];
        reader.read_exact(&mut frame).await?;
        let nonce = cipher.next_nonce();
        let plain = cipher.key.open_in_place(nonce, Aad::empty(), &mut frame);
        let plain = plain.map_err(|_| Error::protocol("the other side is not a node of this cluster"))?;
        postcard::from_bytes(plain).map_err(|error| Error::protocol(format!("cannot read another node: {error}")))
    }
}

impl<W: AsyncWrite + Unpin> Sender<W> {
    pub async fn send<T: Serialize>(&mut self, messages: &[T]) -> Result<()> {
        let Self(writer, cipher) = self;
        for message in messages {
            let (mut frame, nonce) =
                (postcard::to_stdvec(message).expect("plain data serializes"), cipher.next_nonce());
            cipher.key.seal_in_place_append_tag(nonce, Aad::empty(), &mut frame).expect("a frame is small enough");
            writer.write_u32(frame.len() as u32).await?;
            writer.write_all(&frame).await?;
        }
        Ok(writer.flush().await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn exchange(secrets: [u8; 2], message: &str) -> Result<String> {
        let (near, far) = tokio::io::duplex(1 << 16);
        let ((near_in, near_out), (far_in, far_out)) = (tokio::io::split(near), tokio::io::split(far));
        let [ours, theirs] = secrets.map(|byte| [byte; 32]);
        let ((_, mut sender), (mut receiver, _)) =
            tokio::try_join!(open(near_in, near_out, &ours), open(far_in, far_out, &theirs))?;
        sender.send(&[message]).await?;
        receiver.receive().await
    }

    #[tokio::test]
    async fn only_a_node_with_the_secret_is_heard() {
        assert_eq!(exchange([1, 1], "hello").await.as_deref(), Ok("hello"));
        assert_eq!(
            exchange([1, 2], "hello").await.unwrap_err().message(),
            "the other side is not a node of this cluster"
        );
        let long = "x".repeat(FIRST_FRAME_BYTES);
        assert_eq!(exchange([1, 1], &long).await.unwrap_err().message(), "another node's message is too long");
    }
}
