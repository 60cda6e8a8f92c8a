//! Keeps the home backend with a session that leaves state in it.

use async_trait::async_trait;
use kintsugi_conf::Result;

use crate::sink::Sink;
use crate::transaction::{Duty, Keeping, Transaction, Turn};

#[derive(Default)]
pub struct KeepHome;

#[async_trait]
impl Duty for KeepHome {
    fn turn() -> Turn {
        Turn::Keeping
    }

    async fn before_statement(&self, tx: &mut Transaction, _: &mut dyn Sink) -> Result<()> {
        tx.keep_home(Keeping::Always);
        Ok(())
    }
}
