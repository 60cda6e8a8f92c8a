//! DECLARE, FETCH, MOVE and CLOSE.
//!
//! A cursor that one shard can serve is that shard's own. So is one with SCROLL or WITH HOLD, whose rows are
//! brought to the home shard first. Any other is a merge in the node, which reads no further ahead than asked.

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::{Action, Strategy};
use kintsugi_shards::{Claim, ShardId, wire};

use super::Session;
use super::control::only_in_blocks;
use super::dispatch::Outcome;
use super::query::Admitted;
use crate::execute::answer::{Answer, Sink};
use crate::execute::relay::{Ask, Ending, Relay};
use crate::execute::route::{Need, Route};
use crate::execute::statement::{Bound, Description};
use crate::execute::steps::Run;
use crate::transaction::{Block, Keeping};

pub struct Cursor {
    place: Place,
    description: Arc<Description>,
    binary: bool,
    hold: bool,
    committed: bool,
    /// How many savepoints were open when it was declared.
    pub depth: usize,
}

enum Place {
    Shard { shard: ShardId, watched: bool },
    Node(Box<Answer>),
}

impl Cursor {
    /// Whether it is still open after the end of a transaction.
    pub fn outlives(&mut self, committed: bool) -> bool {
        self.committed |= self.hold && committed;
        self.depth = 0;
        self.committed
    }
}

impl Session {
    pub(super) async fn declare(&mut self, bound: &Bound, action: &Action) -> Result<String> {
        let &Action::Declare { ref name, ref head, scroll, hold, binary, ref query } = action else {
            return Err(Error::internal("not a DECLARE"));
        };
        if !hold && self.tx.block() == Block::None {
            return Err(Error::new(sqlstate::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks("DECLARE CURSOR")));
        }
        if self.cursors.contains_key(name) || self.portals.contains_key(name) {
            return Err(Error::new(sqlstate::DUPLICATE_CURSOR, format!("cursor \"{name}\" already exists")));
        }
        self.tx.open(Block::Implicit);
        self.describe_at_home(&bound.statement).await?;
        let mut inner = bound.inner(&mut self.tx, query).await?;
        inner.result_formats = vec![binary.into()];
        let description = inner.statement.describe(&mut self.tx).await?;
        let strategy = (scroll || hold).then_some(Strategy::EndAtHome);
        let need = if hold { Need::Home } else { Need::ClientText };
        let Admitted { planned, route, .. } = self.admit_inner(&inner, strategy, need).await?;
        let effects = &planned.plan.effects;
        if hold && effects.watched {
            let hint = "Declare it without WITH HOLD, or fill a temporary table.";
            return Err(Error::unsupported("a held cursor cannot call a function that may use sharded tables", hint));
        }
        self.before(&inner, &planned).await?;
        let place = match (route, &planned.plan.action) {
            (Route::Direct(shard), _) => {
                self.relay(shard, bound, planned.plan.clone(), Ask::default()).await?;
                Place::Shard { shard, watched: effects.watched }
            }
            (_, Action::Query(steps)) if strategy.is_some() => {
                let job = self.job(&inner, &planned);
                Run::up_to_result(&mut self.tx, &mut self.client, job, steps)
                    .await?
                    .finish_inside(&mut self.tx, head)
                    .await?;
                Place::Shard { shard: self.tx.topology().home, watched: effects.watched }
            }
            _ if strategy.is_some() => {
                return Err(Error::unsupported(
                    "a page cannot be a cursor with SCROLL or WITH HOLD",
                    "Run it as a SELECT.",
                ));
            }
            _ => Place::Node(Box::new(self.answer(&inner, &planned).await?)),
        };
        if hold {
            self.tx.keep_home(Keeping::Always);
            // Its query runs at the commit, whose error the client must hear.
            self.tx.wrote(self.tx.topology().home);
        }
        let cursor = Cursor { place, description, binary, hold, committed: false, depth: self.tx.depth() };
        self.cursors.insert(name.clone(), cursor);
        Ok("DECLARE CURSOR".to_owned())
    }

    pub(super) async fn describe_cursor(&mut self, name: &str) -> Result<Arc<Description>> {
        if let Some(cursor) = self.cursors.get(name) {
            return Ok(cursor.description.clone());
        }
        // A function may have opened it. Describing a missing portal would fail the transaction.
        self.tx.claim(&Claim::default(), &[]).await?;
        let home = self.tx.home().await?;
        home.queue_parse(&format!("FETCH FROM {}", kintsugi_conf::quote::identifier(name)), &[]);
        let description = Description::ask(home, b'S', "").await?;
        match description.fields {
            Some(_) => Ok(Arc::new(description)),
            None => Err(Error::new(sqlstate::INVALID_CURSOR_NAME, format!("portal \"{name}\" does not exist"))),
        }
    }

    pub(super) async fn fetch(
        &mut self,
        bound: &Bound,
        name: &str,
        forward: Option<u64>,
        is_move: bool,
        ask: Ask,
    ) -> Result<Outcome> {
        if ask.max_rows > 0 && !is_move && forward.is_none_or(|rows| rows > ask.max_rows.into()) {
            let hint = "Give the number of rows in the FETCH alone.";
            return Err(Error::unsupported("FETCH cannot be executed with a smaller row limit", hint));
        }
        self.tx.claim(&Claim::default(), &[]).await?;
        // The cursor has its snapshot.
        self.tx.unpin();
        let (shard, watched) = match self.cursors.get_mut(name) {
            Some(Cursor { place: Place::Node(answer), binary, .. }) => {
                let backward =
                    || Error::unsupported("a cursor across shards can only scan forward", "Declare it with SCROLL.");
                let rows = forward.filter(|rows| *rows > 0).ok_or_else(backward)?;
                let own = [if *binary { wire::BINARY } else { wire::TEXT }];
                let formats = if ask.simple { &own[..] } else { &bound.result_formats };
                if !is_move {
                    answer.use_formats(formats)?;
                }
                ask.put_description(&mut self.client, answer.fields.as_deref().filter(|_| !is_move), formats);
                let (sink, verb) = if is_move { (Sink::Discard, "MOVE") } else { (Sink::Client, "FETCH") };
                let sent = answer.send(&mut self.tx, &mut self.client, sink, Some(rows)).await?;
                return Ok(Outcome::Complete(format!("{verb} {sent}")));
            }
            Some(Cursor { place: Place::Shard { shard, watched }, .. }) => (*shard, *watched),
            // A function may have opened it, on any table.
            None => (self.tx.topology().home, true),
        };
        if watched {
            self.tx.open(Block::Implicit);
        }
        self.watch(watched, shard).await?;
        let ask = Ask { max_rows: 0, ..ask };
        let mut relay = Relay::start(&mut self.tx, shard, bound, ask, String::new()).await?;
        let ending = relay.answer(&mut self.tx, &mut self.client, ask).await?;
        self.check_watch(watched, shard).await?;
        Ok(if let Ending::Complete(tag) = ending { Outcome::Complete(tag) } else { Outcome::Empty })
    }

    /// `None` is ALL.
    pub(super) async fn close_cursor(&mut self, sql: &str, name: Option<&str>) -> Result<String> {
        self.tx.claim(&Claim::default(), &[]).await?;
        let closed: Vec<Cursor> = match name {
            Some(name) => self.cursors.remove(name).into_iter().collect(),
            None => self.cursors.drain().map(|(_, cursor)| cursor).collect(),
        };
        let mut shards = Vec::from_iter((closed.is_empty() || name.is_none()).then_some(self.tx.topology().home));
        for cursor in closed {
            match cursor.place {
                Place::Node(mut answer) => answer.close(&mut self.tx),
                Place::Shard { shard, .. } => shards.push(shard),
            }
        }
        for shard in shards {
            self.tx.backend(shard).await?.batch(sql).await?;
        }
        Ok(if name.is_some() { "CLOSE CURSOR" } else { "CLOSE CURSOR ALL" }.to_owned())
    }
}
