//! Proof that a shard can be recovered, before it has to be.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;

use kintsugi_tests::{Cluster, Log, Options, eventually};
use tempfile::TempDir;

use crate::archive::{ARCHIVE, VERIFY, behind_the_log};
use crate::fixtures::{assert_logged, with_acct};
use crate::http::metric;

/// Keeps a schema from loading, as a library that it needs is missing.
pub struct Fragile {
    library: String,
    folder: TempDir,
}

impl Fragile {
    pub async fn start() -> (Cluster, Self) {
        let cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
        let mut db = cluster.connect().await;
        let library = db.value("select setting || '/dict_snowball.so' from pg_config where name = 'PKGLIBDIR'").await;
        let fragile = Self { library, folder: TempDir::new().unwrap() };
        fs::set_permissions(&fragile.folder, Permissions::from_mode(0o755)).unwrap();
        fragile.mend();
        let function = "create function stem(internal) returns internal language c";
        db.run(&format!("{function} as '{}', 'dsnowball_init'", fragile.link().display())).await;
        db.run("create table t as select 1 as n").await;
        fs::remove_file(fragile.link()).unwrap();
        (cluster, fragile)
    }

    fn link(&self) -> PathBuf {
        self.folder.path().join("stemmer.so")
    }

    pub fn mend(&self) {
        symlink(&self.library, self.link()).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_redo_goes_until_the_images_schema_has_loaded() {
    let (mut cluster, fragile) = Fragile::start().await;
    cluster.serve_trusting("[archive]\nretention_seconds = 0").await;
    let mut db = cluster.connect().await;
    let state = "select (first_segment, first_redo_row) > (0, 0), loadable_image_at is not null, \
        image_problem like '%stemmer.so%' from kintsugi.retention join kintsugi.rehearsals using (shard)";
    let error = db.error(ARCHIVE).await;
    assert!(error.message().starts_with("could not load the schema of image"), "{error}");
    assert_eq!(db.lines(state).await, ["f|f|t"]);
    cluster
        .wait_for("select count(*) > 0 from kintsugi.tasks where kind = 'collect' and state = 'failed'", &["t"])
        .await;
    assert_eq!(db.lines(state).await, ["f|f|t"]);

    fragile.mend();
    cluster.wait_for("select count(*) from kintsugi.tasks where finished_at is null", &["0"]).await;
    db.run(ARCHIVE).await;
    assert_eq!(db.lines(state).await, ["t|t|NULL"]);

    // The same schema is not loaded again, and another is.
    for (change, loads) in [("insert into t values (2)", 1.0), ("alter table t add m int", 2.0)] {
        db.run(change).await;
        db.run(ARCHIVE).await;
        assert_eq!(metric(&cluster, "kintsugi_rehearsed_schemas_total").await, loads);
    }
    assert_logged(&mut cluster, &["t"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_node_tells_when_each_shard_was_last_proved() {
    const STATE: &str = "select shard, proved_at = verified_at, seconds_since_proved between 0 and 3600, verify_problem \
        from kintsugi.rehearsals";
    const DAY_SECONDS: f64 = 86_400.0;
    let (mut first, _, two) = with_acct(Log::Cassandra).await;
    first.connect().await.run(&format!("insert into acct values ({two})")).await;
    assert_eq!(first.read(STATE).await, ["s1|NULL|NULL|NULL", "s2|NULL|NULL|NULL"]);
    let age = async |node: &Cluster| metric(node, "kintsugi_seconds_since_proved{shard=\"s2\"}").await;
    assert!(age(&first).await > DAY_SECONDS);

    first.flags = vec!["--verify-every".into(), "86400".into()];
    first.restart().await;
    first.wait_for(STATE, &["s1|t|t|NULL", "s2|t|t|NULL"]).await;
    first.wait_for("select state from kintsugi.tasks where kind = 'verify'", &["done"]).await;

    // The next leader knows that none is due.
    first.restart().await;
    let second = first.another_node().await;
    assert_eq!(second.read(STATE).await, ["s1|t|t|NULL", "s2|t|t|NULL"]);
    eventually("the gauge", async || (age(&second).await < DAY_SECONDS).then_some(()).ok_or(())).await;

    behind_the_log(first.shard("s2").await, "delete from public.acct").await;
    assert_eq!(second.connect().await.lines(VERIFY).await.len(), 1);
    assert_eq!(second.read(STATE).await, ["s1|t|t|NULL", "s2|f|t|kintsugi.verify() finds differences"]);
    assert_eq!(second.read("select count(*) from kintsugi.tasks where kind = 'verify'").await, ["2"]);
    let has_failed = async || metric(&first, "kintsugi_rehearsal_failed{shard=\"s2\"}").await == 1.0;
    eventually("the alarm", async || has_failed().await.then_some(()).ok_or(())).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn verify_names_each_definition_that_the_log_or_the_home_shard_lacks() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("create function rate() returns int return 19").await;
    assert_eq!(db.lines(VERIFY).await, [""; 0]);
    let mut shard = cluster.shard("s2").await;
    for change in
        ["create or replace function public.rate() returns int return 20", "create index lone on public.acct (n)"]
    {
        shard.run(&format!("select kintsugi.run_internal('{change}')")).await;
    }
    let found =
        "select shard, against, relation, problem, expected like '%19%', found like '%20%' from kintsugi.verify()";
    let expected = ["log", "s1"].map(|against| {
        ["function public.rate()|definition differs|t|t", "index public.lone|definition differs|NULL|f"]
            .map(|rest| format!("s2|{against}|{rest}"))
    });
    assert_eq!(db.lines(found).await, expected.concat());
    assert_eq!(cluster.read("select shard from kintsugi.rehearsals where verify_problem is not null").await, ["s2"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_schema_that_loads_unlike_its_shards_does_not_pass() {
    let cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let mut db = cluster.connect().await;
    db.run("create table t (n int)").await;
    let archive_during = async |change: &str, is_logged: bool| {
        let held = cluster.hold("archive-published");
        let archiving = cluster.connect().await.spawn(ARCHIVE);
        held.reached().await;
        match is_logged {
            true => cluster.connect().await.run(change).await,
            false => cluster.shard("s1").await.run(&format!("select kintsugi.run_internal('{change}')")).await,
        };
        held.release();
        archiving.await.unwrap().map(drop)
    };
    // A change that the log has is no fault of the image's.
    archive_during("create table u (n int)", true).await.unwrap();
    let error = archive_during("create index lone on public.t (n)", false).await.unwrap_err();
    assert!(error.message().ends_with("index public.lone does not come out as it is on the shard"), "{error}");
    assert_eq!(db.value("select image_problem from kintsugi.rehearsals").await, error.message());

    // It is remembered when the shard can no longer show it.
    db.run("create table v (n int)").await;
    assert_eq!(db.value("select count(*) from kintsugi.verify() where problem = 'image is damaged'").await, "1");
}
