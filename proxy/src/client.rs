//! Frames to and from one client. Output is buffered until a flush, so an answer is usually one write.

use bytes::{BufMut, BytesMut};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::Encoding;
use kintsugi_shards::wire::{self, Frame};
use pgwire::tokio::server::MaybeTls;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const IDLE_READ_BYTES: usize = 2 << 10;
const BUFFER_BYTES: usize = 64 << 10;

pub struct Client {
    socket: MaybeTls,
    input: BytesMut,
    pub out: BytesMut,
    pub message_bytes: usize,
    /// For the text of errors and of the node's own rows.
    pub encoding: Encoding,
    gone: bool,
}

impl Client {
    pub fn new(socket: MaybeTls, input: BytesMut, message_bytes: usize) -> Self {
        Self { socket, input, out: BytesMut::new(), message_bytes, encoding: Encoding::Utf8, gone: false }
    }

    /// Whether it has hung up or broken the framing, which ends its session.
    pub fn is_gone(&self) -> bool {
        self.gone
    }

    /// The next frame. May be dropped.
    pub async fn next(&mut self) -> Result<Frame> {
        loop {
            if let Some(frame) = self.buffered()? {
                return Ok(frame);
            }
            self.receive().await?;
        }
    }

    /// The next frame, if it has been received already.
    pub fn buffered(&mut self) -> Result<Option<Frame>> {
        Frame::decode(&mut self.input, self.message_bytes).inspect_err(|_| self.gone = true)
    }

    /// The tag of the next frame, which stays unread.
    pub async fn peek(&mut self) -> Result<u8> {
        while self.input.is_empty() {
            self.receive().await?;
        }
        Ok(self.input[0])
    }

    /// Whether the next frame, which stays unread, is an Execute of this portal.
    pub async fn next_executes(&mut self, portal: &str) -> Result<bool> {
        let is_execute = self.peek().await? == b'E';
        let name = self.input.get(5..).and_then(|body| wire::Reader(body).text().ok());
        Ok(is_execute && name == Some(portal))
    }

    /// Waits for more input, for [`Client::buffered`]. May be dropped.
    pub async fn receive(&mut self) -> Result<()> {
        if self.input.capacity() - self.input.len() < IDLE_READ_BYTES / 2 {
            // Small while idle, as most connections are; large in the middle of a message.
            self.input.reserve(if self.input.is_empty() { IDLE_READ_BYTES } else { BUFFER_BYTES });
        }
        match self.socket.read_buf(&mut self.input).await {
            Ok(1..) => Ok(()),
            _ => Err(self.lost()),
        }
    }

    pub async fn flush(&mut self) -> Result<()> {
        if self.out.is_empty() {
            return Ok(());
        }
        let sent = async {
            self.socket.write_all_buf(&mut self.out).await?;
            self.socket.flush().await
        };
        sent.await.map_err(|_| self.lost())
    }

    pub fn is_full(&self) -> bool {
        self.out.len() >= BUFFER_BYTES
    }

    /// Waits for a slow reader, which bounds what is buffered for it.
    pub async fn flush_if_full(&mut self) -> Result<()> {
        if self.is_full() { self.flush().await } else { Ok(()) }
    }

    /// Gives back buffers that a large message grew.
    pub fn shrink(&mut self) {
        for buffer in [&mut self.out, &mut self.input] {
            if buffer.is_empty() && buffer.try_reclaim(BUFFER_BYTES) {
                *buffer = BytesMut::new();
            }
        }
    }

    fn lost(&mut self) -> Error {
        self.gone = true;
        self.out.clear();
        Error::new(sqlstate::CONNECTION_FAILURE, "connection to client lost")
    }

    pub fn forward(&mut self, frame: &Frame) {
        self.out.put_slice(frame.bytes());
    }

    /// A message with no body, such as ParseComplete.
    pub fn signal(&mut self, tag: u8) {
        wire::put(&mut self.out, tag, |_| {});
    }

    /// Takes back such a message, if it is the last one and has not been sent.
    pub fn retract(&mut self, tag: u8) {
        if let Some(rest) = self.out.strip_suffix(&[tag, 0, 0, 0, 4]) {
            self.out.truncate(rest.len());
        }
    }

    pub fn complete(&mut self, tag: &str) {
        wire::put(&mut self.out, b'C', |out| wire::put_text(out, tag));
    }

    pub fn error(&mut self, error: &Error) {
        self.put_fields(b'E', error);
    }

    /// An ErrorResponse or a NoticeResponse.
    pub fn put_fields(&mut self, tag: u8, error: &Error) {
        wire::put(&mut self.out, tag, |out| {
            for (field, text) in error.fields() {
                out.put_u8(field);
                // A zero byte would end the field early and break the message.
                out.put_slice(&self.encoding.encode_lossy(&text.replace('\0', "")));
                out.put_u8(0);
            }
            out.put_u8(0);
        });
    }
}
