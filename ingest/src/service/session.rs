//! A client's session with the node that this runs in. Unlike a driver, it hears of a bad row while it still sends.

use bytes::{BufMut, BytesMut};
use futures::FutureExt;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::wire::{self, Frame};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

const PROTOCOL_VERSION: u32 = 3 << 16;
/// Roles can write their entries in SQL, and make them as many as they like.
const ANSWER_BYTES: usize = 64 << 20;
/// What the service's own statements count on. Any role may set these for itself.
const SETTINGS: [(&str, &str); 5] = [
    ("application_name", "kintsugi ingest"),
    ("client_encoding", "UTF8"),
    ("client_min_messages", "error"),
    ("default_transaction_isolation", "read committed"),
    ("idle_in_transaction_session_timeout", "0"),
];

/// Dropping it hangs up, which rolls back.
pub struct Session {
    socket: UnixStream,
    input: BytesMut,
    out: BytesMut,
    is_copying: bool,
}

#[derive(Default)]
pub struct Answer {
    /// The first column of each row, unless it is NULL.
    pub values: Vec<String>,
    /// The number in the command tag.
    pub count: u64,
}

impl Session {
    pub async fn log_in(socket: UnixStream, role: &str, database: &str) -> Result<Self> {
        let mut session = Self { socket, input: BytesMut::new(), out: BytesMut::new(), is_copying: false };
        let mut parameters = BytesMut::new();
        for (name, value) in [("user", role), ("database", database)].iter().chain(&SETTINGS) {
            wire::put_text(&mut parameters, name);
            wire::put_text(&mut parameters, without_zero(value)?);
        }
        session.out.put_u32(parameters.len() as u32 + 9);
        session.out.put_u32(PROTOCOL_VERSION);
        session.out.put_slice(&parameters);
        session.out.put_u8(0);
        session.answer().await.map(|_| session)
    }

    /// Any number of statements.
    pub async fn batch(&mut self, sql: &str) -> Result<Answer> {
        let sql = without_zero(sql)?;
        wire::put(&mut self.out, b'Q', |out| wire::put_text(out, sql));
        self.answer().await
    }

    /// One statement, with text parameters.
    pub async fn run(&mut self, sql: &str, parameters: &[&str]) -> Result<Answer> {
        let sql = without_zero(sql)?;
        wire::put(&mut self.out, b'P', |out| {
            out.put_u8(0);
            wire::put_text(out, sql);
            out.put_u16(0);
        });
        wire::Bind::default().put_with(&mut self.out, &Vec::from_iter(parameters.iter().map(Some)), |_, _| {});
        wire::put(&mut self.out, b'E', |out| out.put_bytes(0, 5));
        wire::put(&mut self.out, b'S', |_| {});
        self.answer().await
    }

    /// The rows of a query, with its columns as their fields.
    pub async fn rows<T: DeserializeOwned>(&mut self, query: &str, parameters: &[&str]) -> Result<Vec<T>> {
        let sql = format!("select pg_catalog.to_json(result) from ({query}) result");
        let unreadable = |error| Error::new(sqlstate::DATA_CORRUPTED, format!("cannot read a load's state: {error}"));
        self.run(&sql, parameters)
            .await?
            .values
            .iter()
            .map(|row| serde_json::from_str(row).map_err(unreadable))
            .collect()
    }

    /// The same over several roles' entries, where one that was spoilt in SQL must not hide the others.
    pub async fn sound_rows<T: DeserializeOwned>(&mut self, query: &str, parameters: &[&str]) -> Result<Vec<T>> {
        Ok(self.rows(query, parameters).await?.into_iter().filter_map(|row| serde_json::from_value(row).ok()).collect())
    }

    /// Commits after a success. After a failure it lets go of its locks before the caller is answered.
    pub async fn end<T>(mut self, result: Result<T>) -> Result<T> {
        if result.is_ok() {
            return self.batch("commit").await.and(result);
        }
        if self.is_copying {
            wire::put(&mut self.out, b'f', |out| wire::put_text(out, "the upload has failed"));
            let _ = self.answer().await;
        }
        let _ = self.batch("rollback").await;
        result
    }

    pub async fn start_copy(&mut self, sql: &str) -> Result<()> {
        self.batch(sql).await?;
        if self.is_copying { Ok(()) } else { Err(Error::internal("the node did not start a COPY")) }
    }

    /// Fails as soon as the COPY has.
    pub async fn copy(&mut self, data: &[u8]) -> Result<()> {
        wire::put(&mut self.out, b'd', |out| out.put_slice(data));
        self.flush().await?;
        self.receive().now_or_never().transpose()?;
        while self.input.first().is_some_and(|tag| *tag != b'E') {
            if Frame::decode(&mut self.input, usize::MAX)?.is_none() {
                return Ok(());
            }
        }
        if self.input.is_empty() { Ok(()) } else { self.answer().await.map(drop) }
    }

    /// Returns the number of rows.
    pub async fn end_copy(&mut self) -> Result<u64> {
        wire::put(&mut self.out, b'c', |_| {});
        Ok(self.answer().await?.count)
    }

    /// Reads until the node waits for a request or for the data of a COPY.
    async fn answer(&mut self) -> Result<Answer> {
        self.is_copying = false;
        self.flush().await?;
        let (mut answer, mut failure, mut bytes) = (Answer::default(), None, 0);
        loop {
            let Some(frame) = Frame::decode(&mut self.input, usize::MAX)? else {
                self.receive().await.map_err(|lost| failure.clone().unwrap_or(lost))?;
                continue;
            };
            match frame.tag() {
                b'D' if bytes > ANSWER_BYTES => {
                    failure =
                        Some(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, "the loads' state is too large to list"));
                }
                b'D' => {
                    bytes += frame.bytes().len();
                    let mut reader = frame.reader();
                    let value = if reader.u16()? > 0 { reader.value()? } else { None };
                    answer.values.extend(value.map(|value| String::from_utf8_lossy(value).into_owned()));
                }
                b'C' => answer.count = wire::tag_count(frame.command_tag()),
                b'E' => failure = failure.or_else(|| Some(Error::from_wire(frame.body()))),
                tag @ (b'Z' | b'G') => {
                    self.is_copying = tag == b'G';
                    return failure.map_or(Ok(answer), Err);
                }
                _ => {}
            }
        }
    }

    async fn flush(&mut self) -> Result<()> {
        let (mut reading, mut writing) = self.socket.split();
        loop {
            self.input.reserve(8 << 10);
            // The node reads no more while its notices go unread.
            tokio::select! {
                biased;
                written = writing.write_all_buf(&mut self.out) => return written.map_err(|_| ended()),
                read = reading.read_buf(&mut self.input) => read.ok().filter(|bytes| *bytes > 0).map(drop).ok_or_else(ended)?,
            }
            while self.input.first() == Some(&b'N') && Frame::decode(&mut self.input, usize::MAX)?.is_some() {}
        }
    }

    async fn receive(&mut self) -> Result<()> {
        self.input.reserve(8 << 10);
        self.socket.read_buf(&mut self.input).await.ok().filter(|bytes| *bytes > 0).map(drop).ok_or_else(ended)
    }
}

fn ended() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "the node has ended the session")
}

/// A zero byte would end the text early.
fn without_zero(text: &str) -> Result<&str> {
    let refused = || Error::new(sqlstate::CHARACTER_NOT_IN_REPERTOIRE, "a name or an option holds a zero byte");
    Some(text).filter(|text| !text.contains('\0')).ok_or_else(refused)
}
