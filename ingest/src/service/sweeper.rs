//! Expires abandoned super-transactions, and deletes what ended ones leave behind. Every node does it.
//!
//! No answer depends on the deletions: chunks are read only by a commit, and publishing deletes failed rows itself.

use std::sync::Arc;
use std::time::Duration;

use kintsugi_conf::{Result, quote};
use serde::Deserialize;

use super::datasets::DatasetId;
use super::definition::{Placement, TAG};
use super::{Definition, Ingest, Session, TransactionId, is_installed};

const PAUSE: Duration = Duration::from_secs(2);
/// An upload may outlast the expiry, and should find its super-transaction there if it has to be made again.
const KEEP_ALIVE: &str = "update kintsugi_ingest.transactions \
    set expires_at = now() + make_interval(secs => expiry_seconds) \
    where id in (select id from kintsugi_ingest.transactions where id = any ($1::uuid[]) and state = 'started' \
        and expires_at < now() + make_interval(secs => expiry_seconds / 2) for no key update skip locked)";
const EXPIRE: &str = "update kintsugi_ingest.transactions set state = 'expired', ended_at = now() \
    where id in (select id from kintsugi_ingest.transactions \
        where not is_swept and state = 'started' and expires_at < now() for update skip locked)";
/// One for live tables is remembered for a week, and one of a dataset as long as the dataset.
const FORGET: &str = "delete from kintsugi_ingest.transactions where id in (select id from kintsugi_ingest.transactions \
    where dataset is null and is_swept and ended_at < now() - interval '7 days' limit 100 for update skip locked) \
    returning id";
const ENDED: &str = "update kintsugi_ingest.transactions set is_swept = true \
    where id in (select id from kintsugi_ingest.transactions \
        where not is_swept and state <> 'started' limit 100 for no key update skip locked) returning id";
const FAILED: &str = "select t.id, t.owner, t.dataset, t.number, d.tables \
    from kintsugi_ingest.transactions t join kintsugi_ingest.datasets d on d.id = t.dataset \
    where t.id = any ($1::uuid[]) and t.state <> 'committed' and t.uploads > 0 and d.published_at is null";

#[derive(Deserialize)]
struct Failed {
    id: TransactionId,
    owner: String,
    dataset: DatasetId,
    number: u32,
    tables: Vec<Definition>,
}

impl Ingest {
    pub(super) async fn sweep_forever(self: Arc<Self>) {
        // Apart, as deleting may take long.
        tokio::join!(self.now_and_then(false), self.now_and_then(true));
    }

    async fn now_and_then(&self, deletes: bool) {
        loop {
            tokio::time::sleep(PAUSE).await;
            let round = async {
                let mut sql = self.own_session().await?;
                match is_installed(&mut sql).await? {
                    true if deletes => self.delete_leavings(sql).await,
                    true => self.expire(sql).await,
                    false => Ok(()),
                }
            };
            if self.host.has_schema("kintsugi_ingest")
                && let Err(error) = round.await
            {
                tracing::debug!(%error, "cannot sweep super-transactions now");
            }
        }
    }

    async fn expire(&self, mut sql: Session) -> Result<()> {
        let receiving: Vec<String> = self.receiving.lock().keys().map(|(id, _)| id.to_string()).collect();
        if !receiving.is_empty() {
            sql.run(KEEP_ALIVE, &[&quote::array(receiving)]).await?;
        }
        let count = sql.run(EXPIRE, &[]).await?.count;
        if count > 0 {
            tracing::info!(count, "super-transactions have expired");
            metrics::counter!("kintsugi_ingest_expired_total").increment(count);
        }
        Ok(())
    }

    async fn delete_leavings(&self, mut sql: Session) -> Result<()> {
        sql.batch("begin").await?;
        let ended = sql.run(ENDED, &[]).await?.values;
        let forgotten = sql.run(FORGET, &[]).await?.values;
        if ended.is_empty() && forgotten.is_empty() {
            return sql.end(Ok(())).await;
        }
        let all = quote::array(ended.iter().chain(&forgotten));
        sql.run("delete from kintsugi_ingest.chunks where transaction = any ($1::uuid[])", &[&all]).await?;
        sql.batch("commit").await?;
        for failed in sql.sound_rows::<Failed>(FAILED, &[&quote::array(ended)]).await? {
            if let Err(error) = self.delete_rows(&failed).await {
                tracing::info!(%error, transaction = %failed.id, "a super-transaction's rows stay until publishing");
            }
        }
        Ok(())
    }

    /// As the owner, whose triggers it may fire. A reference table would have to be locked against uploads.
    async fn delete_rows(&self, failed: &Failed) -> Result<()> {
        let mut sql = self.session(&failed.owner).await?;
        for table in failed.tables.iter().filter(|table| table.placement == Placement::Sharded) {
            let table = quote::qualified(&failed.dataset.schema(), &table.name);
            sql.run(&format!("delete from {table} where {TAG} = {}", failed.number), &[]).await?;
        }
        Ok(())
    }
}
