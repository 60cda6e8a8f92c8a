//! Brings the entries of lookups up to date at the end of a statement, so that a duplicate fails that statement.

use async_trait::async_trait;
use kintsugi_conf::{Error, Result};

use crate::query::lookups;
use crate::sink::Sink;
use crate::transaction::{Duty, Transaction, Turn};

const UNIQUE_VIOLATION: &str = "23505";

#[derive(Default)]
pub struct Lookups {
    pub skips_any_conflict: bool,
}

#[async_trait]
impl Duty for Lookups {
    fn turn() -> Turn {
        Turn::Lookups
    }

    async fn after_statement(&self, tx: &mut Transaction, _: &mut dyn Sink, _: bool) -> Result<()> {
        match lookups::keep(tx).await {
            Err(error) if self.skips_any_conflict && error.code() == UNIQUE_VIOLATION => {
                let hint = "Leave such rows out with WHERE NOT EXISTS, or use MERGE.";
                let refusal =
                    Error::unsupported("ON CONFLICT cannot skip a row whose value a lookup has already", hint);
                Err(refusal.with_detail(error.field(b'D').unwrap_or(error.message())))
            }
            kept => kept,
        }
    }
}
