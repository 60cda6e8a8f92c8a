//! The ways in which shards come to be made again from the log or from each other, for tests to repeat their checks
//! after each.

use kintsugi_tests::{Cluster, Db};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upheaval {
    Rebuild,
    AddShard,
    DrainHome,
}

/// The last rebuild replays what the two before it logged.
pub const UPHEAVALS: [Upheaval; 4] = [Upheaval::Rebuild, Upheaval::AddShard, Upheaval::DrainHome, Upheaval::Rebuild];

impl Upheaval {
    /// For a cluster that began with `s1` and `s2`. Returns a new session.
    pub async fn strike(self, cluster: &mut Cluster) -> Db {
        eprintln!("{self:?}");
        match self {
            Self::Rebuild => cluster.rebuild().await,
            Self::AddShard => {
                cluster.connect().await.script("select kintsugi.add_shard('s3') \n select kintsugi.rebalance()").await;
            }
            Self::DrainHome => drop(cluster.connect().await.run("select kintsugi.drain_shard('s1')").await),
        }
        cluster.connect().await
    }
}

/// The sorted answer of each active shard, asked directly.
pub async fn on_each_shard(cluster: &Cluster, sql: &str) -> Vec<Vec<String>> {
    let mut answers = Vec::new();
    for name in cluster.read("select name from kintsugi.shards where partitions > 0").await {
        answers.push(cluster.shard(&name).await.sorted_lines(sql).await);
    }
    answers
}

/// The one answer that all shards must give.
pub async fn agreed(cluster: &Cluster, sql: &str) -> Vec<String> {
    let mut answers = on_each_shard(cluster, sql).await;
    answers.dedup();
    assert_eq!(answers.len(), 1, "the shards disagree on {sql}: {answers:#?}");
    answers.remove(0)
}

/// Each line is a statement that must be refused, ` => `, and words that the message or the hint must have.
pub async fn assert_refused(db: &mut Db, lines: &str) {
    for line in lines.trim().split('\n') {
        let (sql, words) = line.trim().rsplit_once(" => ").unwrap_or_else(|| panic!("no ` => WORDS` in {line:?}"));
        let error = db.error(sql).await;
        assert_eq!(error.code(), "0A000", "{sql}: {error}");
        assert!(error.field(b'H').is_some() && error.to_string().contains(words), "{sql}: {error}");
    }
}
