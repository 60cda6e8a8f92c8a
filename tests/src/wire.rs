//! A client that sends exactly the frames it is given. It shares no code with the node, so as to check it.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use kintsugi_conf::{Error, Result, sqlstate};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::PATIENCE;

const PROTOCOL: i32 = 3 << 16;
const CANCEL_REQUEST: i32 = 80_877_102;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub tag: u8,
    pub body: Bytes,
}

fn frame(tag: u8, parts: &[&[u8]]) -> Frame {
    Frame { tag, body: parts.concat().into() }
}

pub fn query(sql: &str) -> Frame {
    frame(b'Q', &[sql.as_bytes(), &[0]])
}

pub fn parse(statement: &str, sql: &str) -> Frame {
    frame(b'P', &[statement.as_bytes(), &[0], sql.as_bytes(), &[0; 3]])
}

/// Parameters and results are text.
pub fn bind(portal: &str, statement: &str, parameters: &[&str]) -> Frame {
    let mut values = Vec::new();
    values.put_i16(parameters.len() as i16);
    for parameter in parameters {
        values.put_i32(parameter.len() as i32);
        values.put_slice(parameter.as_bytes());
    }
    frame(b'B', &[portal.as_bytes(), &[0], statement.as_bytes(), &[0; 3], &values, &[0; 2]])
}

/// `kind` is `S` for a statement or `P` for a portal.
pub fn describe(kind: u8, name: &str) -> Frame {
    frame(b'D', &[&[kind], name.as_bytes(), &[0]])
}

pub fn close(kind: u8, name: &str) -> Frame {
    frame(b'C', &[&[kind], name.as_bytes(), &[0]])
}

pub fn execute(portal: &str, max_rows: i32) -> Frame {
    frame(b'E', &[portal.as_bytes(), &[0], &max_rows.to_be_bytes()])
}

pub fn flush() -> Frame {
    frame(b'H', &[])
}

pub fn sync() -> Frame {
    frame(b'S', &[])
}

pub fn copy_data(data: &str) -> Frame {
    frame(b'd', &[data.as_bytes()])
}

pub fn copy_done() -> Frame {
    frame(b'c', &[])
}

pub fn copy_fail(reason: &str) -> Frame {
    frame(b'f', &[reason.as_bytes(), &[0]])
}

/// The tags of some frames as text, such as `12DCZ`.
pub fn tags(frames: &[Frame]) -> String {
    frames.iter().map(|frame| char::from(frame.tag)).collect()
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// A connection that has logged in.
pub struct Db {
    stream: Box<dyn Stream>,
    unread: BytesMut,
    cancel_key: CancelKey,
}

#[derive(Clone, Default)]
pub struct CancelKey(Bytes);

impl CancelKey {
    /// Asks the server at `port` to cancel, and waits until it has taken the request.
    pub async fn cancel(&self, port: u16) {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).await.expect("a connection for the cancel");
        stream.write_all(&sized(&[&CANCEL_REQUEST.to_be_bytes(), &self.0[..]].concat())).await.expect("a sent cancel");
        let _ = tokio::time::timeout(PATIENCE, stream.read(&mut [0])).await.expect("the end of the cancel");
    }
}

impl Db {
    pub async fn log_in(stream: impl Stream + 'static, parameters: &[(&str, &str)]) -> Result<Self> {
        Self::log_in_with(0, stream, parameters).await
    }

    /// By version 3.`minor` of the protocol.
    pub async fn log_in_with(minor: i32, stream: impl Stream + 'static, parameters: &[(&str, &str)]) -> Result<Self> {
        let mut db = Self { stream: Box::new(stream), unread: BytesMut::new(), cancel_key: CancelKey::default() };
        let pairs: String = parameters.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
        db.send_bytes(&sized(&[&(PROTOCOL + minor).to_be_bytes(), pairs.as_bytes(), &[0]].concat())).await?;
        for frame in db.receive_through(b'Z').await? {
            if frame.tag == b'K' {
                db.cancel_key = CancelKey(frame.body);
            }
        }
        Ok(db)
    }

    pub fn cancel_key(&self) -> CancelKey {
        self.cancel_key.clone()
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(tokio::time::timeout(PATIENCE, self.stream.write_all(bytes)).await.expect("the server to read")?)
    }

    /// Sends the frames in one write.
    pub async fn send(&mut self, frames: &[Frame]) -> Result<()> {
        let bytes: Vec<_> = frames.iter().map(|frame| [&[frame.tag], &sized(&frame.body)[..]].concat()).collect();
        self.send_bytes(&bytes.concat()).await
    }

    /// The next frame, or the fatal error or lost connection that comes instead. It may be dropped.
    pub async fn receive(&mut self) -> Result<Frame> {
        loop {
            let length = self.unread.get(1..5).map(|mut length| length.get_u32() as usize);
            if let Some(length) = length.filter(|length| self.unread.len() > *length) {
                let whole = self.unread.split_to(1 + length).freeze();
                let frame = Frame { tag: whole[0], body: whole.slice(5..) };
                let fatal = (frame.tag == b'E').then(|| Error::from_wire(&frame.body)).filter(Error::is_fatal);
                return fatal.map_or(Ok(frame), Err);
            }
            self.unread.reserve(1 << 14);
            let read = tokio::time::timeout(PATIENCE, self.stream.read_buf(&mut self.unread));
            if read.await.expect("the server to answer")? == 0 {
                return Err(Error::new(sqlstate::CONNECTION_FAILURE, "the server closed the connection"));
            }
        }
    }

    /// The frames up to and including the next one with this tag.
    pub async fn receive_through(&mut self, tag: u8) -> Result<Vec<Frame>> {
        let mut frames: Vec<Frame> = Vec::new();
        while frames.last().is_none_or(|last| last.tag != tag) {
            frames.push(self.receive().await?);
        }
        Ok(frames)
    }

    /// Sends the frames and returns the replies through ReadyForQuery.
    pub async fn exchange(&mut self, frames: &[Frame]) -> Result<Vec<Frame>> {
        self.send(frames).await?;
        self.receive_through(b'Z').await
    }
}

fn sized(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 4).to_be_bytes(), body].concat()
}
