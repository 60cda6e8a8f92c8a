//! Statements about the session itself: transaction control, SET and DISCARD.

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Control;
use kintsugi_shards::Claim;

use super::Executor;
use crate::sink::Sink;
use crate::transaction::{Block, Transaction};

/// Gives the command tag.
pub async fn run(executor: &mut Executor, sink: &mut dyn Sink, control: &Control, sql: &str) -> Result<&'static str> {
    let tx = &mut executor.tx;
    let block = tx.block();
    match control {
        Control::Begin { modes, tag } => {
            if block == Block::Explicit {
                sink.warn(sqlstate::ACTIVE_SQL_TRANSACTION, "there is already a transaction in progress");
            }
            tx.open(Block::Explicit);
            tx.set_modes(*modes).await?;
            Ok(tag)
        }
        Control::SetModes(_) if block == Block::None => {
            sink.warn(sqlstate::NO_ACTIVE_SQL_TRANSACTION, &only_in_blocks("SET TRANSACTION"));
            Ok("SET")
        }
        Control::SetModes(modes) => tx.set_modes(*modes).await.map(|()| "SET"),
        Control::SetConstraints => {
            if block == Block::None {
                sink.warn(sqlstate::NO_ACTIVE_SQL_TRANSACTION, &only_in_blocks("SET CONSTRAINTS"));
                tx.open(Block::Implicit);
            }
            // A shard checks the names now, not one that joins later.
            tx.claim(&Claim::default(), &[]).await?;
            let shard = tx.adviser().await?;
            tx.backend(shard).await?;
            tx.on_all(sql).await.map(|()| "SET CONSTRAINTS")
        }
        Control::Commit { chain } if !tx.is_failed() => end_block(executor, sink, "COMMIT", *chain).await,
        Control::Commit { chain } | Control::Rollback { chain } => end_block(executor, sink, "ROLLBACK", *chain).await,
        Control::Savepoint(name) => {
            require_block(tx, "SAVEPOINT")?;
            tx.savepoint(name).await.map(|()| "SAVEPOINT")
        }
        Control::Release(name) => {
            require_block(tx, "RELEASE SAVEPOINT")?;
            tx.release(name).await?;
            executor.portals.lift_to(tx.depth());
            Ok("RELEASE")
        }
        Control::RollbackTo(name) => {
            require_block(tx, "ROLLBACK TO SAVEPOINT")?;
            tx.rollback_to(name).await?;
            executor.portals.forget_within(tx.depth());
            Ok("ROLLBACK")
        }
    }
}

async fn end_block(
    executor: &mut Executor,
    sink: &mut dyn Sink,
    tag: &'static str,
    chain: bool,
) -> Result<&'static str> {
    if chain {
        require_block(&executor.tx, &format!("{tag} AND CHAIN"))?;
    } else if executor.tx.block() != Block::Explicit {
        sink.warn(sqlstate::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress");
    }
    let modes = executor.tx.modes();
    if tag == "COMMIT" {
        executor.commit(sink).await?;
    } else {
        executor.tx.rollback().await;
        executor.portals.end_transaction(false);
    }
    if chain {
        executor.tx.open(Block::Explicit);
        executor.tx.set_modes(modes).await?;
    }
    Ok(tag)
}

fn require_block(tx: &Transaction, command: &str) -> Result<()> {
    match tx.block() {
        Block::Explicit => Ok(()),
        _ => Err(Error::new(sqlstate::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks(command))),
    }
}

pub async fn set(
    tx: &mut Transaction,
    sink: &mut dyn Sink,
    sql: &str,
    names: &[String],
    reset: bool,
) -> Result<String> {
    if names.iter().any(|name| name == "client_encoding") {
        // So that an encoding which the node refuses is rolled back.
        tx.open(Block::Implicit);
    }
    tx.claim(&Claim::default(), &[]).await?;
    let shard = tx.setter().await?;
    tx.before_setting(shard).await?;
    let outcome = tx.backend(shard).await?.batch(sql).await?;
    outcome.notices.iter().for_each(|notice| sink.notice(notice));
    tx.after_setting(names, reset).await?;
    Ok(outcome.tag)
}

pub async fn discard_all(executor: &mut Executor, sink: &mut dyn Sink) -> Result<String> {
    if executor.tx.block() != Block::None {
        return Err(Error::new(sqlstate::ACTIVE_SQL_TRANSACTION, "DISCARD ALL cannot run inside a transaction block"));
    }
    executor.commit(sink).await?;
    executor.tx.stop_keeping();
    executor.tx.reset_settings();
    executor.portals.cursors.clear();
    executor.prepared.deallocate(None)?;
    executor.tx.refresh_scope().await?;
    Ok("DISCARD ALL".to_owned())
}

pub fn only_in_blocks(command: &str) -> String {
    format!("{command} can only be used in transaction blocks")
}
