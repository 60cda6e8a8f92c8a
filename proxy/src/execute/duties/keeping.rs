//! Keeps the home backend with a session that leaves state in it.

use async_trait::async_trait;
use kintsugi_conf::Result;

use crate::sink::Sink;
use crate::transaction::{Duty, Keeping, Transaction, Turn};

#[derive(Default)]
pub struct KeepHome {
    pub only_to_listen: bool,
}

#[async_trait]
impl Duty for KeepHome {
    fn turn() -> Turn {
        Turn::Keeping
    }

    async fn before_statement(&self, tx: &mut Transaction, _: &mut dyn Sink) -> Result<()> {
        if self.only_to_listen {
            tx.keep_home_to_listen();
        } else {
            tx.keep_home(Keeping::Always);
        }
        Ok(())
    }
}
