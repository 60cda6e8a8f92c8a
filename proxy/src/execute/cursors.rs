//! DECLARE, FETCH, MOVE and CLOSE.
//!
//! A cursor that one shard can serve is that shard's own. So is one with SCROLL or WITH HOLD, whose rows are
//! brought to the home shard first. Any other is a merge in the node, which reads no further ahead than asked.

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::{Action, Declare, Fetch, SideEffect, Strategy};
use kintsugi_shards::{Claim, ShardId, wire};

use super::admission::{Admitted, admit_inner};
use super::control::only_in_blocks;
use super::duties::{self, Watch};
use super::portals::{self, Portals};
use super::{Outcome, planning, queries};
use crate::query::answer::{Answer, unpositioned};
use crate::query::relay::{Ask, Ending, Relay};
use crate::query::route::{Need, Route};
use crate::query::statement::{Bound, Description, Job};
use crate::query::steps::Run;
use crate::sink::{Sink, discard};
use crate::transaction::{Block, CursorPlace, Keeping, Transaction};

pub struct Cursor {
    place: Place,
    description: Arc<Description>,
    binary: bool,
    hold: bool,
    committed: bool,
    /// That of the topology under which it was declared.
    version: u64,
    /// How many savepoints were open when it was declared.
    pub depth: usize,
}

enum Place {
    Shard {
        shard: ShardId,
        watched: bool,
    },
    /// Over rows that were brought to the home shard.
    Copied {
        home: ShardId,
        watched: bool,
    },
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

pub async fn declare(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    portals: &mut Portals,
    bound: &Bound,
    declare: &Declare,
) -> Result<String> {
    let &Declare { ref name, ref head, scroll, hold, binary, ref query } = declare;
    if !hold && tx.block() == Block::None {
        return Err(Error::new(sqlstate::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks("DECLARE CURSOR")));
    }
    portals.check_free(name)?;
    tx.open(Block::Implicit);
    planning::describe_at_home(tx, &bound.statement).await?;
    let mut inner = bound.inner(tx, query).await?;
    inner.result_formats = vec![binary.into()];
    let description = inner.statement.describe(tx).await?;
    let strategy = (scroll || hold).then_some(Strategy::EndAtHome);
    let need = if hold { Need::Home } else { Need::ClientText };
    let Admitted { planned, route, .. } = admit_inner(tx, &inner, strategy, need).await?;
    let watched = planned.plan.effects.has(&SideEffect::Watched);
    if hold && watched {
        let hint = "Declare it without WITH HOLD, or fill a temporary table.";
        return Err(Error::unsupported("a held cursor cannot call a function that may use sharded tables", hint));
    }
    let duties = duties::begin(tx, sink, &inner, &planned).await?;
    let place = match (route, &planned.plan.action) {
        (Route::Direct(shard), _) => {
            queries::relay(tx, sink, shard, bound, &planned.plan, duties, Ask::default()).await?;
            Place::Shard { shard, watched }
        }
        (_, Action::Query(steps)) if strategy.is_some() => {
            let job = Job::new(tx, &inner, &planned);
            Run::up_to_result(tx, sink, job, steps).await?.finish_inside(tx, head).await?;
            Place::Copied { home: tx.topology().home, watched }
        }
        _ if strategy.is_some() => {
            return Err(Error::unsupported(
                "a page cannot be a cursor with SCROLL or WITH HOLD",
                "Run it as a SELECT.",
            ));
        }
        _ => {
            let mut answer = Box::new(queries::answer(tx, sink, &inner, &planned).await?);
            answer.is_stepwise = planned.plan.effects.writes;
            Place::Node(answer)
        }
    };
    if hold {
        tx.keep_home(Keeping::Always);
        // Its query runs at the commit, whose error the client must hear.
        tx.wrote(tx.topology().home);
        tx.may_hold_cursor();
    }
    let cursor = Cursor {
        place,
        description,
        binary,
        hold,
        committed: false,
        version: tx.topology().version,
        depth: tx.depth(),
    };
    portals.cursors.insert(name.clone(), cursor);
    Ok("DECLARE CURSOR".to_owned())
}

/// For WHERE CURRENT OF.
pub fn locate(tx: &Transaction, portals: &Portals, name: &str) -> Result<CursorPlace> {
    let Some(cursor) = portals.cursors.get(name) else {
        if portals.get(name).is_some() {
            return Err(unpositioned(name));
        }
        // A function may have opened it.
        return Ok(CursorPlace { shard: tx.topology().home, portal: name.to_owned(), version: tx.topology().version });
    };
    let (shard, portal) = match &cursor.place {
        Place::Shard { shard, .. } => (*shard, name.to_owned()),
        Place::Copied { .. } => return Err(unpositioned(name)),
        Place::Node(answer) => answer.position(name)?,
    };
    Ok(CursorPlace { shard, portal, version: cursor.version })
}

pub async fn describe(tx: &mut Transaction, portals: &Portals, name: &str) -> Result<Arc<Description>> {
    if let Some(cursor) = portals.cursors.get(name) {
        return Ok(cursor.description.clone());
    }
    // A function may have opened it. Describing a missing portal would fail the transaction.
    tx.claim(&Claim::default(), &[]).await?;
    let home = tx.home().await?;
    home.queue_parse(&format!("FETCH FROM {}", kintsugi_conf::quote::identifier(name)), &[]);
    let description = Description::ask(home, b'S', "").await?;
    match description.fields {
        Some(_) => Ok(Arc::new(description)),
        None => Err(portals::missing(name)),
    }
}

pub async fn fetch(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    portals: &mut Portals,
    bound: &Bound,
    fetch: &Fetch,
    ask: Ask,
) -> Result<Outcome> {
    let &Fetch { ref name, forward, is_move } = fetch;
    if ask.max_rows > 0 && !is_move && forward.is_none_or(|rows| rows > ask.max_rows.into()) {
        let hint = "Give the number of rows in the FETCH alone.";
        return Err(Error::unsupported("FETCH cannot be executed with a smaller row limit", hint));
    }
    tx.claim(&Claim::default(), &[]).await?;
    // The cursor has its snapshot.
    tx.unpin();
    let (shard, watched) = match portals.cursors.get_mut(name) {
        Some(Cursor { place: Place::Node(answer), binary, .. }) => {
            let backward =
                || Error::unsupported("a cursor across shards can only scan forward", "Declare it with SCROLL.");
            let rows = forward.filter(|rows| *rows > 0).ok_or_else(backward)?;
            let own = [if *binary { wire::BINARY } else { wire::TEXT }];
            let formats = if ask.simple { &own[..] } else { &bound.result_formats };
            if !is_move {
                answer.use_formats(formats)?;
            }
            ask.put_description(sink, answer.fields.as_deref().filter(|_| !is_move), formats);
            return Ok(Outcome::Complete(if is_move {
                format!("MOVE {}", answer.send(tx, &mut discard(sink), Some(rows)).await?)
            } else {
                format!("FETCH {}", answer.send(tx, sink, Some(rows)).await?)
            }));
        }
        Some(Cursor { place: Place::Shard { shard, watched } | Place::Copied { home: shard, watched }, .. }) => {
            (*shard, *watched)
        }
        // A function may have opened it, on any table.
        None => (tx.topology().home, true),
    };
    if watched {
        tx.open(Block::Implicit);
        Watch::begin(tx, shard).await?;
    }
    let ask = Ask { max_rows: 0, ..ask };
    let mut relay = Relay::start(tx, shard, bound, ask, String::new()).await?;
    let ending = relay.answer(tx, sink, ask).await?;
    if watched {
        Watch::check(tx, shard).await?;
    }
    Ok(if let Ending::Complete(tag) = ending { Outcome::Complete(tag) } else { Outcome::Empty })
}

/// `None` is ALL.
pub async fn close(tx: &mut Transaction, portals: &mut Portals, sql: &str, name: Option<&str>) -> Result<String> {
    tx.claim(&Claim::default(), &[]).await?;
    let closed: Vec<Cursor> = match name {
        Some(name) => portals.cursors.remove(name).into_iter().collect(),
        None => portals.cursors.drain().map(|(_, cursor)| cursor).collect(),
    };
    let mut shards = Vec::from_iter((closed.is_empty() || name.is_none()).then_some(tx.topology().home));
    for cursor in closed {
        match cursor.place {
            Place::Node(mut answer) => answer.close(tx),
            Place::Shard { shard, .. } | Place::Copied { home: shard, .. } => shards.push(shard),
        }
    }
    for shard in shards {
        tx.backend(shard).await?.batch(sql).await?;
    }
    Ok(if name.is_some() { "CLOSE CURSOR" } else { "CLOSE CURSOR ALL" }.to_owned())
}
