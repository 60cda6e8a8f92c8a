//! Where a statement's rows and notices go: to a client, or to the node itself.
//!
//! A sink takes them in PostgreSQL's own format and the session's encoding, so what a shard sends passes through unread.
//! It takes whatever it is given at once. The giver bounds that by flushing it when it is full.

use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result};
use kintsugi_shards::Encoding;
use kintsugi_shards::wire::{self, Frame, Reader};

use crate::client::Client;

pub trait Sink: Send {
    /// The RowDescription of the rows to come, if it was asked for. `None` for a statement that returns no rows.
    fn columns(&mut self, description: Option<&Frame>);

    /// An error fails the statement.
    fn row(&mut self, row: DataRow<'_>) -> Result<()>;

    /// A shard's NoticeResponse.
    fn notice(&mut self, notice: &Frame);

    /// A notice of the node's own.
    fn own_notice(&mut self, notice: &Error);

    fn is_full(&self) -> bool;

    /// Waits until what it holds has been passed on.
    fn flush(&mut self) -> BoxFuture<'_, Result<()>>;

    /// For COPY, which is a dialogue with the client. Fails unless the statement's rows are for the client.
    fn client(&mut self) -> Result<&mut Client>;
}

impl dyn Sink + '_ {
    pub async fn flush_if_full(&mut self) -> Result<()> {
        if self.is_full() { self.flush().await } else { Ok(()) }
    }

    pub fn note(&mut self, message: &str) {
        self.own_notice(&Error::new("00000", message).with_severity("NOTICE"));
    }

    pub fn warn(&mut self, code: &str, message: &str) {
        self.own_notice(&Error::new(code, message).with_severity("WARNING"));
    }
}

/// The body of a DataRow, taken apart so that hidden columns can be left off without a copy.
#[derive(Clone, Copy)]
pub struct DataRow<'a> {
    pub count: u16,
    /// Each after its length.
    pub values: &'a [u8],
}

impl<'a> DataRow<'a> {
    pub fn of(frame: &'a Frame) -> Result<Self> {
        let mut reader = frame.reader();
        Ok(Self { count: reader.u16()?, values: reader.0 })
    }

    /// The values of a row in the text format.
    pub fn texts(self, encoding: Encoding) -> Result<Vec<Option<String>>> {
        let mut reader = Reader(self.values);
        (0..self.count).map(|_| Ok(reader.value()?.map(|bytes| encoding.decode_lossy(bytes).into_owned()))).collect()
    }
}

impl Sink for Client {
    fn columns(&mut self, description: Option<&Frame>) {
        match description {
            Some(description) => self.forward(description),
            None => self.signal(b'n'),
        }
    }

    fn row(&mut self, row: DataRow<'_>) -> Result<()> {
        wire::put_row(&mut self.out, row.count, row.values);
        Ok(())
    }

    fn notice(&mut self, notice: &Frame) {
        self.forward(notice);
    }

    fn own_notice(&mut self, notice: &Error) {
        self.put_fields(b'N', notice);
    }

    fn is_full(&self) -> bool {
        Client::is_full(self)
    }

    fn flush(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(Client::flush(self))
    }

    fn client(&mut self) -> Result<&mut Client> {
        Ok(self)
    }
}

/// A sink that hands each row to `take`, and lets notices through to `outer`. `take` may write to that too.
pub fn divert<'a>(
    outer: &'a mut dyn Sink,
    take: impl FnMut(DataRow<'_>, &mut dyn Sink) -> Result<()> + Send + 'a,
) -> Diverted<'a> {
    Diverted { outer, take: Box::new(take) }
}

/// A sink that drops the rows.
pub fn discard(outer: &mut dyn Sink) -> Diverted<'_> {
    divert(outer, |_, _| Ok(()))
}

type Take<'a> = Box<dyn FnMut(DataRow<'_>, &mut dyn Sink) -> Result<()> + Send + 'a>;

pub struct Diverted<'a> {
    outer: &'a mut dyn Sink,
    take: Take<'a>,
}

impl Sink for Diverted<'_> {
    fn columns(&mut self, _: Option<&Frame>) {}

    fn row(&mut self, row: DataRow<'_>) -> Result<()> {
        (self.take)(row, self.outer)
    }

    fn notice(&mut self, notice: &Frame) {
        self.outer.notice(notice);
    }

    fn own_notice(&mut self, notice: &Error) {
        self.outer.own_notice(notice);
    }

    fn is_full(&self) -> bool {
        self.outer.is_full()
    }

    fn flush(&mut self) -> BoxFuture<'_, Result<()>> {
        self.outer.flush()
    }

    fn client(&mut self) -> Result<&mut Client> {
        Err(Error::unsupported("cannot COPY to or from the client here", "Run the COPY by itself."))
    }
}
