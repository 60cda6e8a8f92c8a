//! A connection between two nodes: a greeting in the clear, and then TLS 1.3 under the cluster's secret.
//!
//! The greeting is the same in every release but for its version, so nodes that cannot understand each other part
//! before either has said anything else. Inside TLS, a message is a big-endian length and then postcard. None is read
//! before the other side has proved that it has the secret.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use kintsugi_conf::{Error, Result, sqlstate};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream, rustls};

use super::credentials::Credentials;

/// Its last byte is the version of everything that nodes say to each other.
const GREETING: [u8; 9] = *b"kintsugi\x04";
const MESSAGE_BYTES: usize = 256 << 20;
/// A node that is turned away dials again many times a second.
const WARNING_GAP: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub enum End {
    Dialling,
    Accepting,
}

/// Opens this node's links.
pub struct Links {
    credentials: Credentials,
    last_warning: Mutex<Option<Instant>>,
}

pub struct Receiver<S>(ReadHalf<TlsStream<S>>);
pub struct Sender<S>(WriteHalf<TlsStream<S>>);

impl Links {
    pub fn new(secret: &[u8; 32]) -> Result<Self> {
        // The greeting travels unprotected, so the key depends on it.
        Ok(Self { credentials: Credentials::derive(secret, &GREETING)?, last_warning: Mutex::default() })
    }

    /// Fails with `08P01` if the other side is not a node of this version and this cluster. The dialling end learns
    /// that it has been accepted only when it receives a message.
    pub async fn open<S>(&self, mut socket: S, end: End) -> Result<(Receiver<S>, Sender<S>)>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let mut greeting = [0; GREETING.len()];
        socket.write_all(&GREETING).await?;
        socket.read_exact(&mut greeting).await?;
        check_greeting(greeting)?;
        let Credentials { client, server } = &self.credentials;
        let stream = match end {
            End::Dialling => {
                let name = ServerName::try_from("kintsugi").expect("a valid name");
                TlsConnector::from(client.clone()).connect(name, socket).await.map(TlsStream::from)
            }
            End::Accepting => TlsAcceptor::from(server.clone()).accept(socket).await.map(TlsStream::from),
        };
        let (reader, writer) = tokio::io::split(stream.map_err(handshake_failed)?);
        Ok((Receiver(reader), Sender(writer)))
    }

    /// Logs why there is no link with `address`: as a warning now and then, if trying again will not help.
    pub fn report(&self, address: SocketAddr, error: &Error) {
        let mut last = self.last_warning.lock();
        if error.code() == sqlstate::PROTOCOL_VIOLATION && last.is_none_or(|last| last.elapsed() >= WARNING_GAP) {
            *last = Some(Instant::now());
            tracing::warn!(%address, %error, "cannot link with another node");
        } else {
            tracing::debug!(%address, %error, "cannot link with another node");
        }
    }
}

fn check_greeting([name @ .., theirs]: [u8; GREETING.len()]) -> Result<()> {
    let [our_name @ .., ours] = GREETING;
    if name != our_name {
        return Err(Error::protocol("the other side is not a node"));
    } else if theirs != ours {
        let message =
            format!("the other node speaks version {theirs} of the messages between nodes, and this one {ours}");
        return Err(Error::protocol(message)
            .with_hint("Run one release on every node. Until then, those that differ from the leader wait."));
    }
    Ok(())
}

fn handshake_failed(error: io::Error) -> Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
        Some(cause) => {
            Error::protocol("the other side is not a node of this cluster").with_detail(format!("TLS: {cause}."))
        }
        None => error.into(),
    }
}

/// A link ends by closing its socket. Each message has its length, so none can be cut short unnoticed.
fn read_failed(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::new(sqlstate::IO_ERROR, "the other node has closed the link"),
        _ => error.into(),
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Receiver<S> {
    /// If it is dropped, the link must be too.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let length = self.0.read_u32().await.map_err(read_failed)? as usize;
        if length > MESSAGE_BYTES {
            return Err(Error::protocol("another node's message is too long"));
        }
        let mut message = vec![0; length];
        self.0.read_exact(&mut message).await.map_err(read_failed)?;
        postcard::from_bytes(&message).map_err(|error| Error::protocol(format!("cannot read another node: {error}")))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Sender<S> {
    /// In one write, so that small messages share a record.
    pub async fn send<T: Serialize>(&mut self, messages: &[T]) -> Result<()> {
        let mut bytes = Vec::new();
        for message in messages {
            let encoded = postcard::to_stdvec(message).expect("plain data serializes");
            bytes.extend((encoded.len() as u32).to_be_bytes());
            bytes.extend(encoded);
        }
        self.0.write_all(&bytes).await?;
        Ok(self.0.flush().await?)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{DuplexStream, duplex};

    use super::*;

    const WORDS: [&str; 2] = ["the first message", "the second message"];

    fn links(secret: u8) -> Links {
        Links::new(&[secret; 32]).unwrap()
    }

    /// Sends [`WORDS`], and returns what it hears until it has as many or the link fails.
    async fn talk(links: &Links, socket: DuplexStream, end: End) -> (Vec<String>, Result<()>) {
        let mut heard = Vec::new();
        let talk = async {
            let (mut receiver, mut sender) = links.open(socket, end).await?;
            for word in WORDS {
                sender.send(&[word]).await?;
                heard.push(receiver.receive().await?);
            }
            Ok(())
        };
        let outcome = tokio::time::timeout(Duration::from_secs(3), talk).await;
        (heard, outcome.unwrap_or_else(|_| Err(Error::internal("silence"))))
    }

    /// Flips a bit of the byte at `flipped` among those that the dialling end sends. Returns those bytes, and how the
    /// accepting end fared.
    async fn relayed(links: &Links, flipped: Option<usize>) -> (Vec<u8>, (Vec<String>, Result<()>)) {
        let ((dialling, near), (far, accepting)) = (duplex(1 << 16), duplex(1 << 16));
        let ((mut near_in, mut near_out), (mut far_in, mut far_out)) = (tokio::io::split(near), tokio::io::split(far));
        let mut sent = Vec::new();
        let forth = async {
            while let Ok(byte) = near_in.read_u8().await {
                let _ = far_out.write_u8(byte ^ u8::from(flipped == Some(sent.len()))).await;
                sent.push(byte);
            }
        };
        let back = tokio::io::copy(&mut far_in, &mut near_out);
        let (_, accepted, ..) =
            tokio::join!(talk(links, dialling, End::Dialling), talk(links, accepting, End::Accepting), forth, back);
        (sent, accepted)
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_with_another_secret_hears_nothing_and_is_not_heard() {
        let ((near, far), ours, theirs) = (duplex(1 << 16), links(1), links(2));
        let ends = tokio::join!(talk(&ours, near, End::Dialling), talk(&theirs, far, End::Accepting));
        for (heard, outcome) in [ends.0, ends.1] {
            assert_eq!(heard, [""; 0]);
            assert_eq!(outcome.unwrap_err().message(), "the other side is not a node of this cluster");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn what_is_sent_cannot_be_read_changed_or_played_again() {
        let links = links(1);
        let (sent, (heard, outcome)) = relayed(&links, None).await;
        assert_eq!((heard, outcome), (WORDS.map(String::from).to_vec(), Ok(())));
        assert!(!sent.windows(7).any(|window| window == b"message"));

        // The greeting, the hello, the proof of the key, and each message.
        for flipped in [8, 30, sent.len() - 150, sent.len() - 60, sent.len() - 20] {
            let (_, (heard, outcome)) = relayed(&links, Some(flipped)).await;
            assert!(outcome.is_err(), "byte {flipped}");
            assert_eq!(heard, WORDS[..usize::from(flipped == sent.len() - 20)], "byte {flipped}");
        }

        let (mut recording, accepting) = duplex(1 << 16);
        recording.write_all(&sent).await.unwrap();
        let (heard, outcome) = talk(&links, accepting, End::Accepting).await;
        assert_eq!((heard.len(), outcome.unwrap_err().code()), (0, sqlstate::PROTOCOL_VIOLATION));
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_of_version_two_is_named_and_gets_only_a_greeting_that_it_refuses() {
        for end in [End::Dialling, End::Accepting] {
            // It opens with its greeting and a nonce, and goes on only if it reads the same greeting.
            let (mut old, new) = duplex(1 << 16);
            old.write_all(b"kintsugi\x020123456789abcdef").await.unwrap();
            let error = talk(&links(1), new, end).await.1.unwrap_err();
            assert_eq!(
                error.message(),
                "the other node speaks version 2 of the messages between nodes, and this one 4"
            );
            let mut received = Vec::new();
            old.read_to_end(&mut received).await.unwrap();
            assert_eq!(received, b"kintsugi\x04");
        }
    }
}
