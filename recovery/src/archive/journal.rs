//! Keeps the catalog in the log as a series of edits, so that a node fetches only those that it has not seen.
//!
//! The register `head` holds the last edit, and its version is the catalog's: one compare-and-set commits an edit.
//! Before that the writer files the edit that it replaces under its number. A checkpoint holds a whole version, and
//! lets the edits up to it go.

use std::sync::Arc;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::registers::{self, numbered};
use kintsugi_log::retry::until_answered;
use kintsugi_log::store::LogStore;
use tokio::sync::Mutex;

use super::catalog::{Catalog, Edit};

const KIND: &str = "archive";
const HEAD: &str = "head";
const CHECKPOINT: &str = "checkpoint";
const EDITS: &str = "archive/edit";
pub(super) const EDITS_PER_CHECKPOINT: u64 = 64;

pub struct Journal {
    log: Arc<dyn LogStore>,
    known: parking_lot::Mutex<Known>,
    /// So that this node's writers do not contend in the log.
    writing: Mutex<()>,
}

#[derive(Clone, Default)]
struct Known {
    catalog: Arc<Catalog>,
    /// The edit that made it.
    last: Edit,
}

impl Journal {
    pub fn new(log: Arc<dyn LogStore>) -> Self {
        Self { log, known: Default::default(), writing: Mutex::default() }
    }

    /// As this node last saw it.
    pub fn known(&self) -> Arc<Catalog> {
        self.known.lock().catalog.clone()
    }

    /// No older than any edit that had been committed when the call began.
    pub async fn read(&self) -> Result<Arc<Catalog>> {
        self.catch_up().await.map(|known| known.catalog)
    }

    /// Commits what `plan` makes of the present version, unless that is empty. `plan` runs again if another edit comes
    /// first, and may then find that its own has taken effect. Returns the version in which it has.
    pub async fn edit(&self, mut plan: impl FnMut(&Catalog) -> Result<Edit>) -> Result<Arc<Catalog>> {
        let (_alone, log) = (self.writing.lock().await, &*self.log);
        loop {
            let Known { catalog, last } = self.catch_up().await?;
            let edit = plan(&catalog)?;
            if edit.is_empty() {
                return Ok(catalog);
            }
            let expected = (catalog.version > 0).then_some(catalog.version);
            if expected.is_some() {
                // Whoever else files it writes the same.
                registers::swap(log, EDITS, &numbered(catalog.version), None, &last).await?;
            }
            if registers::swap(log, KIND, HEAD, expected, &edit).await?.is_some() {
                return Ok(self.learn(Known { catalog: Arc::new(catalog.after(&edit)), last: edit }).catalog);
            }
        }
    }

    /// Writes a checkpoint if one is due, and deletes the edits that it makes needless.
    pub async fn compact(&self) -> Result<()> {
        let log = &*self.log;
        let old = registers::get::<Catalog>(log, KIND, CHECKPOINT).await?;
        let (catalog, covered) = (self.read().await?, old.as_ref().map_or(0, |old| old.value.version));
        if catalog.version < covered + EDITS_PER_CHECKPOINT {
            return Ok(());
        }
        // Those of the checkpoint before, so that a crash here is made good and a node that is a little behind
        // still finds what it lacks.
        let from = numbered(covered.saturating_sub(16 * EDITS_PER_CHECKPOINT));
        let filed = until_answered(|| log.list_from(EDITS, &from)).await?;
        for (key, _) in filed.iter().filter(|(key, _)| *key <= numbered(covered)) {
            until_answered(|| log.remove(EDITS, key)).await?;
        }
        registers::swap(log, KIND, CHECKPOINT, old.map(|old| old.version), &catalog).await.map(drop)
    }

    /// Makes the present version an empty catalog, by a checkpoint.
    pub async fn abandon(&self) -> Result<()> {
        let log = &*self.log;
        let head = until_answered(|| log.get(KIND, HEAD)).await?;
        let old = until_answered(|| log.get(KIND, CHECKPOINT)).await?;
        let mut empty = Catalog::default();
        empty.version = head.map_or(0, |head| head.version);
        registers::write(log, KIND, CHECKPOINT, old.map(|old| old.version), &empty).await.map(drop)
    }

    async fn catch_up(&self) -> Result<Known> {
        let (log, mut known) = (&*self.log, self.known.lock().clone());
        loop {
            let head = registers::get::<Edit>(log, KIND, HEAD).await?;
            let Some(head) = head.filter(|head| head.version > known.catalog.version) else { return Ok(known) };
            let mut catalog = known.catalog.clone();
            while catalog.version + 1 < head.version {
                catalog = Arc::new(self.successor(&catalog).await?);
            }
            if catalog.version < head.version {
                return Ok(self.learn(Known { catalog: Arc::new(catalog.after(&head.value)), last: head.value }));
            }
            // A checkpoint has overtaken that head. The last edit must be known too, for it has yet to be filed.
            if let Some(head) = registers::get::<Edit>(log, KIND, HEAD).await?
                && head.version == catalog.version
            {
                return Ok(self.learn(Known { catalog, last: head.value }));
            }
            known = self.known.lock().clone();
        }
    }

    /// Some later version: the next, or else the checkpoint's.
    async fn successor(&self, catalog: &Catalog) -> Result<Catalog> {
        let (log, number) = (&*self.log, catalog.version + 1);
        if let Some(edit) = registers::get::<Edit>(log, EDITS, &numbered(number)).await? {
            metrics::counter!("kintsugi_archive_edits_fetched_total").increment(1);
            return Ok(catalog.after(&edit.value));
        }
        let checkpoint = registers::get::<Catalog>(log, KIND, CHECKPOINT).await?.map(|stored| stored.value);
        checkpoint.filter(|checkpoint| checkpoint.version >= number).ok_or_else(|| {
            Error::new(sqlstate::DATA_CORRUPTED, format!("edit {number} of the archive's catalog is missing"))
        })
    }

    fn learn(&self, news: Known) -> Known {
        let mut known = self.known.lock();
        if news.catalog.version > known.catalog.version {
            *known = news.clone();
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use kintsugi_conf::{LogUrl, Settings};
    use kintsugi_shards::ShardId;

    use super::*;
    use crate::archive::catalog::{Change, Floor};

    const SHARD: ShardId = ShardId(1);

    async fn count(journal: &Journal) {
        let next = |catalog: &Catalog| Floor { since_millis: catalog.retained_since_millis() + 1, ..Floor::default() };
        journal.edit(|catalog| Ok(vec![Change::Raise(SHARD, next(catalog))])).await.unwrap();
        journal.compact().await.unwrap();
    }

    #[tokio::test]
    async fn rivals_lose_no_edit_and_a_node_fetches_only_those_that_it_lacks() {
        let directory = tempfile::tempdir().unwrap();
        let log =
            kintsugi_log::store::open(&Settings::new(directory.path().to_owned(), LogUrl::Embedded)).await.unwrap();
        let [one, other, late] = [(); 3].map(|()| Journal::new(log.clone()));
        for _ in 0..2 * EDITS_PER_CHECKPOINT {
            tokio::join!(count(&one), count(&other));
        }
        let total = 4 * EDITS_PER_CHECKPOINT;
        assert_eq!(late.read().await.unwrap().retained_since_millis(), total);
        let filed = log.list(EDITS).await.unwrap();
        assert!(filed.len() as u64 <= 2 * EDITS_PER_CHECKPOINT + 4, "{} edits are left", filed.len());

        one.read().await.unwrap();
        for (key, _) in filed {
            log.remove(EDITS, &key).await.unwrap();
        }
        log.remove(KIND, CHECKPOINT).await.unwrap();
        for _ in 0..3 {
            one.edit(|_| Ok(vec![Change::Raise(ShardId(2), Floor::default())])).await.unwrap();
        }
        assert_eq!(late.read().await, one.read().await);
        assert_eq!(Journal::new(log).read().await.unwrap_err().code(), sqlstate::DATA_CORRUPTED);
    }
}
