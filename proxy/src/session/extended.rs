//! Parse, Bind, Describe, Execute and Close.

use bytes::BufMut;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Command;
use kintsugi_shards::wire::{self, Field, Frame, Reader};

use super::Session;
use crate::query::relay::{Ask, Ending};
use crate::query::statement::{Bound, Statement};
use crate::sink::Sink;

/// Of a message with no body.
const SIGNAL_BYTES: usize = 5;

impl Session {
    pub(super) async fn parse(&mut self, frame: &Frame) -> Result<()> {
        let mut reader = frame.reader();
        let (name, sql, types) = (reader.text()?, reader.string()?, reader.list(Reader::u32)?);
        let statement = Statement::new(&self.executor.tx.settings.encoding.decode(sql)?, types, !name.is_empty());
        if name.is_empty() {
            self.executor.prepared.forget("");
        }
        // A statement that is bound at once gets its errors from the shard that runs it.
        let is_bound_at_once = name.is_empty() && self.client.peek().await? == b'B';
        if !is_bound_at_once {
            self.executor.describe(&statement).await?;
        }
        self.executor.prepared.keep(name, statement)?;
        self.client.signal(b'1');
        self.unchecked_until = is_bound_at_once.then(|| self.client.out.len() + SIGNAL_BYTES);
        Ok(())
    }

    /// Puts the error of such a statement where PostgreSQL has it, by taking back the answers that came too early.
    fn antedate(&mut self, error: &Error, statement: &Statement) {
        let is_in_analysis = error.field(b'P').is_some() && Command::of(&statement.sql).is_analysed_when_parsed();
        let context = error.field(b'W');
        if context.is_none()
            && (is_in_analysis || [sqlstate::SYNTAX_ERROR, sqlstate::IN_FAILED_SQL_TRANSACTION].contains(&error.code()))
        {
            self.client.retract(b'2');
            self.client.retract(b'1');
            self.executor.prepared.forget("");
        } else if context.is_some_and(|context| context.starts_with("unnamed portal parameter")) {
            self.client.retract(b'2');
        }
    }

    pub(super) fn bind(&mut self, frame: Frame) -> Result<()> {
        let body = frame.into_body();
        let mut reader = Reader(&body);
        let (name, statement) = (reader.text()?, self.executor.prepared.get(reader.text()?)?);
        let formats = reader.list(Reader::u16)?;
        let values = reader.list(|reader| Ok(reader.value()?.map(|value| body.slice_ref(value))))?;
        let result_formats = reader.list(Reader::u16)?;
        if let Some(code) = formats.iter().chain(&result_formats).find(|code| **code > wire::BINARY) {
            return Err(Error::new(sqlstate::INVALID_PARAMETER_VALUE, format!("unsupported format code: {code}")));
        }
        if formats.len() > 1 && formats.len() != values.len() {
            let message =
                format!("bind message has {} parameter formats but {} parameters", formats.len(), values.len());
            return Err(Error::protocol(message));
        }
        let bound = Bound { statement, formats, values, result_formats };
        self.executor.portals.bind(&mut self.executor.tx, name, bound)?;
        self.client.signal(b'2');
        Ok(())
    }

    pub(super) async fn describe(&mut self, frame: &Frame) -> Result<()> {
        let mut reader = frame.reader();
        let (kind, name) = (reader.u8()?, reader.text()?);
        let (description, formats) = match (kind, self.executor.portals.get(name)) {
            (b'S', _) => {
                let statement = self.executor.prepared.get(name)?;
                let description = self.executor.describe(&statement).await?;
                wire::put(&mut self.client.out, b't', |out| {
                    out.put_u16(description.parameters.len() as u16);
                    description.parameters.iter().for_each(|oid| out.put_u32(*oid));
                });
                (description, Vec::new())
            }
            (b'P', Some(portal)) => {
                // The usual Describe and Execute take one round trip together.
                if portal.is_unstarted() && self.client.next_executes(name).await? {
                    let execute = self.client.next().await?;
                    return self.execute_portal(&execute, true).await;
                }
                let Bound { statement, result_formats, .. } = portal.bound.clone();
                (self.executor.describe(&statement).await?, result_formats)
            }
            (b'P', None) => (self.executor.describe_cursor(name).await?, Vec::new()),
            _ => return Err(Error::protocol(format!("invalid DESCRIBE message subtype {kind}"))),
        };
        self.client.columns(description.fields.as_ref().map(|fields| Field::describe(fields, &formats)).as_ref());
        Ok(())
    }

    pub(super) async fn execute_portal(&mut self, frame: &Frame, describe: bool) -> Result<()> {
        let mut reader = frame.reader();
        let (name, max_rows) = (reader.text()?, reader.i32()?.max(0) as u32);
        let (name, mut portal) = self.executor.portals.take(name)?;
        let ask = Ask { simple: false, describe, max_rows, is_last: self.client.peek().await? == b'S' };
        let unchecked_until =
            self.unchecked_until.take_if(|_| portal.is_unstarted()).filter(|end| *end == self.client.out.len());
        match portal.run(&mut self.executor, &mut self.client, &name, ask).await {
            Ok(Ending::Complete(tag)) => self.client.complete(&tag),
            Ok(Ending::Suspended) => self.client.signal(b's'),
            Ok(Ending::Empty) => self.client.signal(b'I'),
            Err(error) => {
                if unchecked_until == Some(self.client.out.len()) {
                    self.antedate(&error, &portal.bound.statement);
                }
                return Err(error);
            }
        }
        self.executor.portals.put_back(name, portal);
        Ok(())
    }

    pub(super) fn close(&mut self, frame: &Frame) -> Result<()> {
        let mut reader = frame.reader();
        match (reader.u8()?, reader.text()?) {
            (b'S', name) => self.executor.prepared.forget(name),
            (b'P', name) => self.executor.portals.close(&mut self.executor.tx, name),
            (kind, _) => return Err(Error::protocol(format!("invalid CLOSE message subtype {kind}"))),
        }
        self.client.signal(b'3');
        Ok(())
    }
}
