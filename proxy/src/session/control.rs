//! Statements about the session itself: transaction control, SET and DISCARD.

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_planner::Control;
use kintsugi_shards::Claim;

use super::Session;
use crate::transaction::Block;

impl Session {
    /// Gives the command tag.
    pub(super) async fn control(&mut self, control: &Control, sql: &str) -> Result<&'static str> {
        let block = self.tx.block();
        match control {
            Control::Begin { modes, tag } => {
                if block == Block::Explicit {
                    self.client.warning(sqlstate::ACTIVE_SQL_TRANSACTION, "there is already a transaction in progress");
                }
                self.tx.open(Block::Explicit);
                self.tx.set_modes(*modes).await?;
                Ok(tag)
            }
            Control::SetModes(_) if block == Block::None => {
                self.client.warning(sqlstate::NO_ACTIVE_SQL_TRANSACTION, &only_in_blocks("SET TRANSACTION"));
                Ok("SET")
            }
            Control::SetModes(modes) => self.tx.set_modes(*modes).await.map(|()| "SET"),
            Control::SetConstraints => {
                if block == Block::None {
                    self.client.warning(sqlstate::NO_ACTIVE_SQL_TRANSACTION, &only_in_blocks("SET CONSTRAINTS"));
                    self.tx.open(Block::Implicit);
                }
                // The home shard checks the names now, not some shard that joins later.
                self.tx.claim(&Claim::default(), &[]).await?;
                self.tx.home().await?;
                self.tx.on_all(sql).await.map(|()| "SET CONSTRAINTS")
            }
            Control::Commit { chain } if !self.tx.is_failed() => self.end_block("COMMIT", *chain).await,
            Control::Commit { chain } | Control::Rollback { chain } => self.end_block("ROLLBACK", *chain).await,
            Control::Savepoint(name) => {
                self.require_block("SAVEPOINT")?;
                self.tx.savepoint(name).await.map(|()| "SAVEPOINT")
            }
            Control::Release(name) => {
                self.require_block("RELEASE SAVEPOINT")?;
                self.tx.release(name).await?;
                self.lift_portals_to(self.tx.depth());
                Ok("RELEASE")
            }
            Control::RollbackTo(name) => {
                self.require_block("ROLLBACK TO SAVEPOINT")?;
                self.tx.rollback_to(name).await?;
                self.forget_portals_within(self.tx.depth());
                Ok("ROLLBACK")
            }
        }
    }

    async fn end_block(&mut self, tag: &'static str, chain: bool) -> Result<&'static str> {
        if chain {
            self.require_block(&format!("{tag} AND CHAIN"))?;
        } else if self.tx.block() != Block::Explicit {
            self.client.warning(sqlstate::NO_ACTIVE_SQL_TRANSACTION, "there is no transaction in progress");
        }
        let modes = self.tx.modes();
        if tag == "COMMIT" {
            self.commit().await?;
        } else {
            self.tx.rollback().await;
            self.end_portals(false);
        }
        if chain {
            self.tx.open(Block::Explicit);
            self.tx.set_modes(modes).await?;
        }
        Ok(tag)
    }

    fn require_block(&self, command: &str) -> Result<()> {
        match self.tx.block() {
            Block::Explicit => Ok(()),
            _ => Err(Error::new(sqlstate::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks(command))),
        }
    }

    pub(super) async fn set(&mut self, sql: &str, names: &[String], reset: bool) -> Result<String> {
        if names.iter().any(|name| name == "client_encoding") {
            // So that an encoding which the node refuses is rolled back.
            self.tx.open(Block::Implicit);
        }
        self.tx.claim(&Claim::default(), &[]).await?;
        self.tx.before_setting().await?;
        let outcome = self.tx.home().await?.batch(sql).await?;
        outcome.notices.iter().for_each(|notice| self.client.forward(notice));
        self.tx.after_setting(names, reset).await?;
        Ok(outcome.tag)
    }

    pub(super) async fn discard_all(&mut self) -> Result<String> {
        if self.tx.block() != Block::None {
            return Err(Error::new(
                sqlstate::ACTIVE_SQL_TRANSACTION,
                "DISCARD ALL cannot run inside a transaction block",
            ));
        }
        self.commit().await?;
        self.tx.stop_keeping();
        self.tx.reset_settings();
        self.cursors.clear();
        self.deallocate(None)?;
        self.tx.refresh_scope().await?;
        Ok("DISCARD ALL".to_owned())
    }
}

pub(super) fn only_in_blocks(command: &str) -> String {
    format!("{command} can only be used in transaction blocks")
}
