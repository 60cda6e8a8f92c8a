//! Parse, Bind, Describe, Execute and Close.
//!
//! Statements and portals live in the node. A shard hears of one only when it runs, as only the parameters
//! say which shard that is.

use std::sync::Arc;

use bytes::BufMut;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Action;
use kintsugi_shards::wire::{self, Field, Frame, Reader};

use super::Session;
use super::dispatch::Outcome;
use super::query::Open;
use crate::execute::relay::Ask;
use crate::execute::statement::{Bound, Description, Statement};

/// Of a message with no body.
const SIGNAL_BYTES: usize = 5;
/// PostgreSQL looks up the names in these statements when it parses them, and in others when it runs them.
const QUERY_WORDS: [&str; 8] = ["select", "insert", "update", "delete", "merge", "with", "values", "table"];

pub struct Portal {
    bound: Bound,
    progress: Progress,
    /// How many savepoints were open when it began.
    depth: usize,
}

enum Progress {
    Unstarted,
    Suspended(Open),
    Finished(String),
}

impl Session {
    pub(super) async fn parse(&mut self, frame: &Frame) -> Result<()> {
        let mut reader = frame.reader();
        let (name, sql, types) = (reader.text()?, reader.string()?, reader.list(Reader::u32)?);
        let statement = Statement::new(&self.tx.settings.encoding.decode(sql)?, types, !name.is_empty());
        if name.is_empty() {
            self.statements.remove("");
        }
        // A statement that is bound at once gets its errors from the shard that runs it.
        let is_bound_at_once = name.is_empty() && self.client.peek().await? == b'B';
        if !is_bound_at_once {
            self.description_of(&statement).await?;
        }
        self.keep_statement(name, statement)?;
        self.client.signal(b'1');
        self.unchecked_until = is_bound_at_once.then(|| self.client.out.len() + SIGNAL_BYTES);
        Ok(())
    }

    /// Puts the error of such a statement where PostgreSQL has it, by taking back the answers that came too early.
    fn antedate(&mut self, error: &Error, statement: &Statement) {
        let is_query = || QUERY_WORDS.iter().any(|word| statement.starts_with(word));
        let is_in_analysis = error.field(b'P').is_some() && is_query();
        let context = error.field(b'W');
        if context.is_none()
            && (is_in_analysis || [sqlstate::SYNTAX_ERROR, sqlstate::IN_FAILED_SQL_TRANSACTION].contains(&error.code()))
        {
            self.client.retract(b'2');
            self.client.retract(b'1');
            self.statements.remove("");
        } else if context.is_some_and(|context| context.starts_with("unnamed portal parameter")) {
            self.client.retract(b'2');
        }
    }

    pub(super) fn keep_statement(&mut self, name: &str, statement: Arc<Statement>) -> Result<()> {
        if self.statements.contains_key(name) {
            let message = format!("prepared statement \"{name}\" already exists");
            return Err(Error::new(sqlstate::DUPLICATE_PREPARED_STATEMENT, message));
        }
        let most = self.tx.node().limits().prepared_statements;
        if self.statements.len() >= most && !name.is_empty() {
            let message = format!("a session can have at most {most} prepared statements (limits.prepared_statements)");
            return Err(Error::new(sqlstate::PROGRAM_LIMIT_EXCEEDED, message));
        }
        self.statements.insert(name.to_owned(), statement);
        Ok(())
    }

    pub(super) fn statement(&self, name: &str) -> Result<Arc<Statement>> {
        self.statements.get(name).cloned().ok_or_else(|| {
            Error::new(sqlstate::INVALID_SQL_STATEMENT_NAME, format!("prepared statement \"{name}\" does not exist"))
        })
    }

    pub(super) fn bind(&mut self, frame: Frame) -> Result<()> {
        let body = frame.into_body();
        let mut reader = Reader(&body);
        let (name, statement) = (reader.text()?, self.statement(reader.text()?)?);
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
        if name.is_empty() {
            self.close_portal("");
        } else if self.portals.contains_key(name) || self.cursors.contains_key(name) {
            return Err(Error::new(sqlstate::DUPLICATE_CURSOR, format!("cursor \"{name}\" already exists")));
        }
        let bound = Bound { statement, formats, values, result_formats };
        self.portals.insert(name.to_owned(), Portal { bound, progress: Progress::Unstarted, depth: self.tx.depth() });
        self.client.signal(b'2');
        Ok(())
    }

    pub(super) async fn describe(&mut self, frame: &Frame) -> Result<()> {
        let mut reader = frame.reader();
        let (kind, name) = (reader.u8()?, reader.text()?);
        let (description, formats) = match (kind, self.portals.get(name)) {
            (b'S', _) => {
                let description = self.description_of(&*self.statement(name)?).await?;
                wire::put(&mut self.client.out, b't', |out| {
                    out.put_u16(description.parameters.len() as u16);
                    description.parameters.iter().for_each(|oid| out.put_u32(*oid));
                });
                (description, Vec::new())
            }
            (b'P', Some(portal)) => {
                // The usual Describe and Execute take one round trip together.
                if matches!(portal.progress, Progress::Unstarted) && self.client.next_executes(name).await? {
                    let execute = self.client.next().await?;
                    return self.execute_portal(&execute, true).await;
                }
                let Bound { statement, result_formats, .. } = portal.bound.clone();
                (self.description_of(&statement).await?, result_formats)
            }
            (b'P', None) => (self.describe_cursor(name).await?, Vec::new()),
            _ => return Err(Error::protocol(format!("invalid DESCRIBE message subtype {kind}"))),
        };
        match &description.fields {
            Some(fields) => Field::put_all(&mut self.client.out, fields, &formats),
            None => self.client.signal(b'n'),
        }
        Ok(())
    }

    /// Checks a statement, and gives its types.
    pub(super) async fn description_of(&mut self, statement: &Statement) -> Result<Arc<Description>> {
        let planned = self.plan(statement, None).await?.planned;
        let with_fields =
            |of: Arc<Description>| Description { parameters: statement.types.clone(), fields: of.fields.clone() };
        Ok(Arc::new(match &planned.plan.action {
            Action::Empty | Action::Transaction(_) | Action::Set { .. } | Action::LockEverywhere => {
                with_fields(Arc::default())
            }
            Action::Execute { name, .. } => {
                let prepared = self.statement(name)?;
                with_fields(self.describe_at_home(&prepared).await?)
            }
            Action::Fetch { name, is_move: false, .. } => match self.describe_cursor(name).await {
                Err(error) if error.code() == sqlstate::INVALID_CURSOR_NAME => with_fields(Arc::default()),
                description => with_fields(description?),
            },
            _ => return self.describe_at_home(statement).await,
        }))
    }

    pub(super) async fn execute_portal(&mut self, frame: &Frame, describe: bool) -> Result<()> {
        let mut reader = frame.reader();
        let (name, max_rows) = (reader.text()?, reader.i32()?.max(0) as u32);
        let missing = || Error::new(sqlstate::INVALID_CURSOR_NAME, format!("portal \"{name}\" does not exist"));
        let (name, portal) = self.portals.remove_entry(name).ok_or_else(missing)?;
        let ask = Ask { simple: false, describe, max_rows, is_last: self.client.peek().await? == b'S' };
        let outcome = match portal.progress {
            Progress::Unstarted => {
                let unchecked_until = self.unchecked_until.take().filter(|end| *end == self.client.out.len());
                self.execute(&portal.bound, ask).await.inspect_err(|error| {
                    if unchecked_until == Some(self.client.out.len()) {
                        self.antedate(error, &portal.bound.statement);
                    }
                })?
            }
            Progress::Suspended(open) => self.resume(open, max_rows).await?,
            Progress::Finished(tag) if tag.starts_with("SELECT") => Outcome::Complete("SELECT 0".to_owned()),
            Progress::Finished(_) => {
                let message = format!("portal \"{name}\" cannot be run");
                return Err(Error::new(sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE, message));
            }
        };
        let progress = match outcome {
            Outcome::Complete(tag) => {
                self.client.complete(&tag);
                Progress::Finished(tag)
            }
            Outcome::Suspended(open) => {
                self.client.signal(b's');
                Progress::Suspended(open)
            }
            Outcome::Empty => {
                self.client.signal(b'I');
                Progress::Unstarted
            }
        };
        self.portals.insert(name, Portal { progress, ..portal });
        Ok(())
    }

    pub(super) fn close(&mut self, frame: &Frame) -> Result<()> {
        let mut reader = frame.reader();
        match (reader.u8()?, reader.text()?) {
            (b'S', name) => drop(self.statements.remove(name)),
            (b'P', name) => self.close_portal(name),
            (kind, _) => return Err(Error::protocol(format!("invalid CLOSE message subtype {kind}"))),
        }
        self.client.signal(b'3');
        Ok(())
    }

    pub(super) fn close_portal(&mut self, name: &str) {
        if let Some(Portal { progress: Progress::Suspended(mut open), .. }) = self.portals.remove(name) {
            open.close(&mut self.tx);
        }
    }

    /// At the end of a transaction.
    pub(super) fn end_portals(&mut self, committed: bool) {
        self.portals.clear();
        self.cursors.retain(|_, cursor| cursor.outlives(committed));
    }

    /// After ROLLBACK TO: the shards have closed what was opened since that savepoint.
    pub(super) fn forget_portals_within(&mut self, depth: usize) {
        self.portals.retain(|_, portal| portal.depth < depth);
        self.cursors.retain(|_, cursor| cursor.depth < depth);
    }

    /// After RELEASE: what was opened since that savepoint now belongs to the one around it.
    pub(super) fn lift_portals_to(&mut self, depth: usize) {
        let portals = self.portals.values_mut().map(|portal| &mut portal.depth);
        portals.chain(self.cursors.values_mut().map(|cursor| &mut cursor.depth)).for_each(|own| *own = depth.min(*own));
    }
}
