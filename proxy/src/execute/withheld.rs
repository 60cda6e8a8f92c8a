//! A sink for a statement that may have to begin again. It keeps the first rows back until that is known.

use futures::future::BoxFuture;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_shards::wire::Frame;

use crate::activity::Activity;
use crate::client::Client;
use crate::sink::{DataRow, Sink};

/// With more than this, the rows are passed on and the statement can no longer give way.
const MOST_BYTES: usize = 1 << 20;

pub struct Withheld<'a> {
    outer: &'a mut dyn Sink,
    activity: &'a Activity,
    /// What the first attempt to get that far said of its rows.
    description: Option<Option<Frame>>,
    has_other_columns: bool,
    rows: Vec<(u16, Vec<u8>)>,
    bytes: usize,
    failure: Option<Error>,
}

impl<'a> Withheld<'a> {
    pub fn new(outer: &'a mut dyn Sink, activity: &'a Activity) -> Self {
        let (description, has_other_columns, rows, bytes, failure) = Default::default();
        Self { outer, activity, description, has_other_columns, rows, bytes, failure }
    }

    /// Before another attempt.
    pub fn forget(&mut self) {
        self.rows.clear();
        self.bytes = 0;
    }

    /// From here on the attempt is the last.
    pub fn release(&mut self) -> Result<()> {
        self.activity.set_can_give_way(false);
        self.failure.take().map_or(Ok(()), Err)?;
        self.rows.drain(..).try_for_each(|(count, values)| self.outer.row(DataRow { count, values: &values }))
    }

    /// A notice must not overtake rows, unless the attempt is being stopped.
    fn before_notice(&mut self) {
        if !self.rows.is_empty() && self.activity.check().is_ok() {
            self.failure = self.release().err();
        }
    }
}

impl Sink for Withheld<'_> {
    fn columns(&mut self, description: Option<&Frame>) {
        match &self.description {
            Some(first) => self.has_other_columns = first.as_ref().map(Frame::body) != description.map(Frame::body),
            None => {
                self.description = Some(description.cloned());
                self.outer.columns(description);
            }
        }
    }

    fn row(&mut self, row: DataRow<'_>) -> Result<()> {
        if self.has_other_columns {
            let message = "could not serialize access due to a concurrent schema change";
            return Err(Error::new(sqlstate::SERIALIZATION_FAILURE, message));
        }
        if !self.activity.can_give_way() {
            return self.outer.row(row);
        }
        self.bytes += row.values.len() + size_of::<(u16, Vec<u8>)>();
        self.rows.push((row.count, row.values.to_vec()));
        if self.bytes > MOST_BYTES {
            self.activity.check()?;
            self.release()?;
        }
        Ok(())
    }

    fn notice(&mut self, notice: &Frame) {
        self.before_notice();
        self.outer.notice(notice);
    }

    fn own_notice(&mut self, notice: &Error) {
        self.before_notice();
        self.outer.own_notice(notice);
    }

    fn is_full(&self) -> bool {
        self.outer.is_full()
    }

    fn flush(&mut self) -> BoxFuture<'_, Result<()>> {
        self.outer.flush()
    }

    fn client(&mut self) -> Result<&mut Client> {
        Err(Error::internal("a COPY cannot begin again"))
    }
}
