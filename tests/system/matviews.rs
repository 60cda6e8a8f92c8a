//! A materialized view keeps the rows of its last refresh, whatever it reads and whatever becomes of its shard.

use kintsugi_tests::{Cluster, Log, Oracle};

use crate::fixtures::{assert_contents, contents};
use crate::upheaval::{UPHEAVALS, assert_refused};

const TABLES: &str = "
    create table sales (k int primary key, grp varchar(5), amount numeric(8, 2), body text)
    select kintsugi.shard_table('sales', 'k')
    insert into sales select g, 'g' || g % 7, g / 8.0, repeat(md5(g::text), 30) from generate_series(1, 2000) g
    create table notes (grp text, note text)
    insert into notes values ('g1', 'one'), ('g2', 'two')
    create role ann login
    grant create on schema public to ann
    grant select on sales to ann
";
const VIEWS: [&str; 12] = [
    "create materialized view totals as select grp, sum(amount), avg(k::float8) from sales group by grp",
    "create materialized view if not exists totals as select 1",
    "create unique index on totals (grp)",
    "create materialized view wide (a, b, c) as select k, amount, body from sales with data",
    "create materialized view noted as select * from totals join notes using (grp)",
    "create materialized view local_notes as select * from notes",
    "create materialized view later as select count(*) from sales with no data",
    "create materialized view fragile as select 1 / (count(*) - 1990) from sales",
    "delete from sales where k <= 10",
    "refresh materialized view fragile -- @error 22012",
    "refresh materialized view missing -- @error 42P01",
    "refresh materialized view concurrently wide -- @error 55000",
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rows_stay_as_they_were_refreshed() {
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    let mut db = cluster.connect().await;
    oracle.script(&mut db, TABLES).await;
    for sql in VIEWS {
        oracle.compare(&mut db, sql).await;
    }
    db.run("create materialized view lucky as select random() from notes").await;
    let lucky = contents(&cluster, &["lucky"]).await;

    let mut ann = cluster.connect_as("ann").await.unwrap();
    ann.run("create materialized view hers as select current_user::text, count(*) from sales").await;
    assert_eq!(ann.error("refresh materialized view totals").await.code(), "42501");
    assert_refused(&mut db, "refresh materialized view hers => SET ROLE").await;

    for upheaval in UPHEAVALS {
        let mut db = upheaval.strike(&mut cluster).await;
        for view in ["totals", "wide", "noted", "local_notes", "later -- @error 55000", "fragile"] {
            oracle.compare(&mut db, &format!("select * from {view}")).await;
        }
        assert_contents(&cluster, &["lucky"], &lucky).await;
        assert_eq!(db.lines("select * from hers").await, ["ann|1990"]);
        for sql in [
            "update sales set amount = amount + 1 where k < 50",
            "refresh materialized view concurrently totals",
            "begin; refresh materialized view wide; rollback",
            "refresh materialized view noted",
            "update sales set amount = amount + 1 where k < 50",
            "insert into notes values ('g3', 'more')",
            "select pg_get_viewdef('totals'), pg_get_viewdef('wide')",
        ] {
            oracle.compare(&mut db, sql).await;
        }
    }
}
