//! SQL over a connection, by the simple protocol.

use bytes::{Buf, Bytes};
use kintsugi_conf::{Error, Result};

pub use crate::wire::Db;
use crate::wire::{self, Frame};

/// Types from here on are the user's, and their OIDs differ from server to server.
const FIRST_USER_OID: u32 = 16384;

pub type Row = Vec<Option<String>>;

/// All that a server said to one query, notices and settings aside.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// Each column's name and type; 0 for a type of the user's.
    pub columns: Vec<(String, u32)>,
    /// A line of COPY output is a row with one value.
    pub rows: Vec<Row>,
    pub tags: Vec<String>,
    pub error: Option<Error>,
    /// `I`, `T` or `E`, from ReadyForQuery.
    pub status: char,
}

impl Answer {
    pub fn of(frames: Vec<Frame>) -> Self {
        let mut answer = Self::default();
        for Frame { tag, mut body } in frames {
            match tag {
                b'T' => answer.columns = (0..body.get_u16()).map(|_| column(&mut body)).collect(),
                b'D' => answer.rows.push((0..body.get_u16()).map(|_| value(&mut body)).collect()),
                b'd' => answer.rows.push(vec![Some(String::from_utf8_lossy(&body).into())]),
                b'C' => answer.tags.push(text(&mut body)),
                b'E' => answer.error = Some(Error::from_wire(&body)),
                b'Z' => answer.status = body[0].into(),
                _ => {}
            }
        }
        answer
    }

    /// The SQLSTATE, if there was an error.
    pub fn code(&self) -> Option<&str> {
        self.error.as_ref().map(Error::code)
    }

    /// Each row as `psql -At` prints it, but with `NULL` spelled out.
    pub fn lines(&self) -> Vec<String> {
        let line = |row: &Row| Vec::from_iter(row.iter().map(|value| value.as_deref().unwrap_or("NULL"))).join("|");
        self.rows.iter().map(line).collect()
    }

    pub fn into_result(self) -> Result<Self> {
        self.error.clone().map_or(Ok(self), Err)
    }
}

impl Db {
    /// The answer, whether it is an error or not. A lost connection panics.
    pub async fn answer(&mut self, sql: &str) -> Answer {
        Answer::of(self.exchange(&[wire::query(sql)]).await.unwrap_or_else(|error| panic!("{sql}: {error}")))
    }

    pub async fn try_run(&mut self, sql: &str) -> Result<Answer> {
        Answer::of(self.exchange(&[wire::query(sql)]).await?).into_result()
    }

    pub async fn run(&mut self, sql: &str) -> Answer {
        self.try_run(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// Runs each line that is not blank as a query of its own.
    pub async fn script(&mut self, lines: &str) {
        for line in lines.lines().map(str::trim).filter(|line| !line.is_empty()) {
            self.run(line).await;
        }
    }

    /// See [`Answer::lines`].
    pub async fn lines(&mut self, sql: &str) -> Vec<String> {
        self.run(sql).await.lines()
    }

    pub async fn sorted_lines(&mut self, sql: &str) -> Vec<String> {
        let mut lines = self.lines(sql).await;
        lines.sort();
        lines
    }

    /// The only line of the answer.
    pub async fn value(&mut self, sql: &str) -> String {
        let mut lines = self.lines(sql).await;
        assert_eq!(lines.len(), 1, "{sql}: {lines:?}");
        lines.remove(0)
    }

    /// The error of a query that must fail.
    pub async fn error(&mut self, sql: &str) -> Error {
        self.answer(sql).await.error.unwrap_or_else(|| panic!("{sql}: no error"))
    }

    /// Runs `COPY ... FROM STDIN`, cutting the data into frames with no regard for lines.
    pub async fn copy_in(&mut self, sql: &str, data: &str) -> Result<Answer> {
        self.send(&[wire::query(sql)]).await?;
        let mut frames = vec![self.receive().await?];
        if frames[0].tag == b'G' {
            for part in data.as_bytes().chunks(8191) {
                self.send(&[Frame { tag: b'd', body: Bytes::copy_from_slice(part) }]).await?;
            }
            self.send(&[wire::copy_done()]).await?;
        }
        frames.extend(self.receive_through(b'Z').await?);
        Answer::of(frames).into_result()
    }

    /// Runs a query in the background, for one that is going to wait.
    pub fn spawn(mut self, sql: &str) -> tokio::task::JoinHandle<Result<Answer>> {
        let sql = sql.to_owned();
        tokio::spawn(async move { self.try_run(&sql).await })
    }
}

fn text(body: &mut Bytes) -> String {
    let end = body.iter().position(|byte| *byte == 0).expect("a terminated string");
    String::from_utf8_lossy(&body.split_to(end + 1)[..end]).into()
}

fn column(body: &mut Bytes) -> (String, u32) {
    let name = text(body);
    let oid = body.split_to(18).slice(6..).get_u32();
    (name, if oid < FIRST_USER_OID { oid } else { 0 })
}

fn value(body: &mut Bytes) -> Option<String> {
    let length = usize::try_from(body.get_i32()).ok()?;
    Some(String::from_utf8_lossy(&body.split_to(length)).into())
}
