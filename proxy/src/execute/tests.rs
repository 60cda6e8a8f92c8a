//! The executor with no client and no protocol, on two real shards.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::BoxFuture;
use kintsugi_cluster::Cluster;
use kintsugi_conf::{Error, LogUrl, Result, Settings};
use kintsugi_shards::Encoding;
use kintsugi_shards::wire::Frame;

use super::{Executor, queries};
use crate::client::Client;
use crate::node::Node;
use crate::query::relay::Ask;
use crate::query::statement::Bound;
use crate::sink::{DataRow, Sink, discard, divert};
use crate::transaction::{Duty, Transaction, Turn, settings};

/// Each row's values, with `|` between.
#[derive(Default)]
struct Lines(Vec<String>);

impl Sink for Lines {
    fn columns(&mut self, _: Option<&Frame>) {}

    fn row(&mut self, row: DataRow<'_>) -> Result<()> {
        self.0.push(Vec::from_iter(row.texts(Encoding::Utf8)?.into_iter().flatten()).join("|"));
        Ok(())
    }

    fn notice(&mut self, _: &Frame) {}

    fn own_notice(&mut self, _: &Error) {}

    fn is_full(&self) -> bool {
        false
    }

    fn flush(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    fn client(&mut self) -> Result<&mut Client> {
        Err(Error::internal("there is no client"))
    }
}

/// A deferred check across shards, as a feature would add one.
#[derive(Default)]
struct Balanced;

#[async_trait]
impl Duty for Balanced {
    fn turn() -> Turn {
        Turn::Lookups
    }

    async fn before_commit(&self, tx: &mut Transaction) -> Result<()> {
        let mut sum = Lines::default();
        queries::run_own(tx, &mut sum, &Bound::plain("select sum(amount) from entries")).await?;
        if sum.0 == ["0"] { Ok(()) } else { Err(Error::new("23514", "the entries do not balance")) }
    }
}

fn executor(node: &Arc<Node>) -> Executor {
    let activity = node.register("postgres", UnixStream::pair().unwrap().0.into());
    Executor::new(Transaction::new(node.clone(), activity, settings::Settings::new(Vec::new())))
}

/// The rows, or the error's code.
async fn run(executor: &mut Executor, sql: &str) -> Vec<String> {
    let mut lines = Lines::default();
    let ran = executor.run(&mut lines, &Bound::plain(sql), Ask::default()).await.map(drop);
    match if ran.is_ok() { executor.end_implicit(&mut lines).await } else { ran } {
        Ok(()) => lines.0,
        Err(error) => vec![executor.fail(error).await.code().to_owned()],
    }
}

async fn check(node: Arc<Node>) {
    let (mut ours, mut other, mut outer) = (executor(&node), executor(&node), Lines::default());
    for sql in [
        "create table entries (id int primary key, amount int)",
        "select from kintsugi.shard_table('entries', 'id') limit 1",
    ] {
        assert!(run(&mut ours, sql).await.concat().is_empty(), "{sql}");
    }

    // The node's own SQL sees the transaction's writes on every shard, and its own writes are part of it.
    run(&mut ours, "begin").await;
    run(&mut ours, "insert into entries select n, 1 from generate_series(1, 20) n").await;
    let write = Bound::plain("update entries set amount = -1 where id > 10 returning id");
    assert_eq!(queries::run_own(&mut ours.tx, &mut discard(&mut outer), &write).await.unwrap(), "UPDATE 10");
    assert!(outer.0.is_empty());
    assert_eq!(ours.tx.writers().len(), 2);
    assert_eq!(run(&mut ours, "select * from entries where id between 10 and 11 order by id").await, ["10|1", "11|-1"]);
    assert_eq!(run(&mut other, "select count(*) from entries").await, ["0"]);
    ours.tx.duties().add::<Balanced>();
    assert!(run(&mut ours, "commit").await.is_empty());
    assert_eq!(run(&mut other, "select count(*) from entries").await, ["20"]);

    // A duty that fails stops the commit, and ends with its transaction.
    run(&mut ours, "begin").await;
    run(&mut ours, "delete from entries where id < 9").await;
    ours.tx.duties().add::<Balanced>();
    assert_eq!(run(&mut ours, "commit").await, ["23514"]);
    assert_eq!(run(&mut ours, "delete from entries where id = 1 returning amount").await, ["1"]);

    // A sink that refuses a row fails the statement, by either route, and leaves the session fit for the next.
    for sql in ["select * from entries", "select * from entries where id = 2"] {
        let mut full = divert(&mut outer, |_, _| Err(Error::new("54000", "too many rows")));
        let error = queries::run_own(&mut ours.tx, &mut full, &Bound::plain(sql)).await.unwrap_err();
        assert_eq!(ours.fail(error).await.code(), "54000");
        assert_eq!(run(&mut ours, "select count(*) from entries").await, ["19"]);
    }

    // Rows that are not for the client do not reach it by COPY either.
    for sql in ["copy entries to stdout", "copy entries from stdin", "copy (select 1) to stdout"] {
        let error = ours.run(&mut discard(&mut outer), &Bound::plain(sql), Ask::default()).await.err().unwrap();
        assert_eq!(ours.fail(error).await.code(), "0A000", "{sql}");
    }
}

#[test]
fn the_node_runs_sql_for_itself_inside_a_transaction() {
    let directory = tempfile::tempdir().unwrap();
    // The servers run as another user when the tests run as root.
    fs::set_permissions(directory.path(), Permissions::from_mode(0o755)).unwrap();
    let settings = Settings { shards: 2, partitions: 16, ..Settings::new(directory.path().into(), LogUrl::Embedded) };
    let runtime = crate::runtime().unwrap();
    let checking = runtime.spawn(async {
        let cluster = Cluster::open(settings).await.unwrap();
        let checked = AssertUnwindSafe(check(Node::new(cluster.clone()).await.unwrap())).catch_unwind().await;
        cluster.shutdown().await;
        checked.is_ok()
    });
    assert!(runtime.block_on(checking).unwrap());
}
