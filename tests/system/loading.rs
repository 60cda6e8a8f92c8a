//! Rebuilds and standbys start from images, whatever interrupts the load and whatever is damaged.

use std::fs;

use kintsugi_tests::{Cluster, External, Log, Options, SHARD_SETTINGS, eventually};

use crate::fixtures::{assert_contents, contents};

const SETUP: &str = "
    create type mood as enum ('sad', 'glad')
    create table parent (id int primary key, code text unique, moods mood[], during int4range, exclude using gist (during with &&))
    create table child (id int generated always as identity, parent int references parent, twice int generated always as (parent * 2) stored, body text) partition by hash (parent)
    create table child_0 partition of child for values with (modulus 2, remainder 0)
    create table child_1 partition of child for values with (modulus 2, remainder 1)
    create index on child (lower(body))
    insert into parent select g, 'c' || g, '{glad}', int4range(g, g + 1) from generate_series(1, 3000) g
    insert into child (parent, body) select g % 3000 + 1, repeat(md5(g::text), 20) from generate_series(1, 9000) g
    alter table parent add constraint late check (id > 10) not valid
    create domain size as int
    create table sized as select -1::int as plain, (-1)::size as n
    alter domain size add check (value > 0) not valid
    create materialized view totals as select parent % 7 as kind, count(*) from child group by 1
    create unique index on totals (kind)
    create role author login
    grant create on schema public to author";
const AUTHORS: &str = "
    create function plain(n int) returns int language sql immutable return n
    create function loud(n int) returns int language plpgsql immutable as 'begin return plain(n); end'
    create table own (n int check (loud(n) > 0))
    create index on own (loud(n))
    insert into own select generate_series(1, 1500)";
const TABLES: [&str; 5] = ["sized", "parent", "child", "totals", "own"];

async fn filled() -> Cluster {
    let cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    cluster.connect().await.script(SETUP).await;
    cluster.connect_as("author").await.unwrap().script(AUTHORS).await;
    cluster
}

/// The indexes know every row, and the constraints are in force.
async fn assert_sound(cluster: &Cluster) {
    let mut db = cluster.connect().await;
    assert_eq!(db.value("select count(*) from pg_index where not (indisready and indisvalid)").await, "0");
    db.run("set enable_seqscan = off").await;
    assert_eq!(db.value("select count(*) from child where lower(body) = repeat(md5('77'), 20)").await, "1");
    assert_eq!(db.value("select count(*) from own where loud(n) > 1000").await, "500");
    let refused = [
        ("parent (id) values (20)", "23505"),
        ("parent (id, during) values (9000, '[5,6)')", "23P01"),
        ("parent (id) values (0)", "23514"),
        ("own values (0)", "23514"),
        ("sized values (0, 0)", "23514"),
        ("child (parent) values (9000)", "23503"),
    ];
    for (rest, code) in refused {
        assert_eq!(db.error(&format!("insert into {rest}")).await.code(), code, "{rest}");
    }
}

/// Flips a byte of the largest piece of the newest image, and returns the image's id.
async fn damage_newest(cluster: &Cluster) -> String {
    let id = cluster.connect().await.value("select id from kintsugi.images order by taken_at desc limit 1").await;
    let pieces = fs::read_dir(cluster.directory().join("log/images").join(&id)).unwrap().map(Result::unwrap);
    let path = pieces.max_by_key(|piece| piece.metadata().unwrap().len()).unwrap().path();
    let mut stored = fs::read(&path).unwrap();
    stored[100] ^= 1;
    fs::write(path, stored).unwrap();
    id
}

#[tokio::test(flavor = "multi_thread")]
async fn a_load_outlives_crashes_and_a_damaged_image_is_passed_over_or_named() {
    let mut cluster = filled().await;
    let later = "update parent set code = 'x' || id where id > 2990 \n alter table own add column extra int default 7";
    cluster.connect().await.script(&format!("select kintsugi.archive() \n {later}")).await;
    let expected = contents(&cluster, &TABLES).await;

    let (copied, done) = (cluster.hold("load-rows-copied"), cluster.hold("load-before-done"));
    cluster.lose_shard("s1").await;
    for held in [copied, done] {
        held.reached().await;
        cluster.crash();
        held.release();
        cluster.launch();
    }
    assert_contents(&cluster, &TABLES, &expected).await;
    assert_sound(&cluster).await;
    assert_eq!(cluster.read("select state, attempts > 2 from kintsugi.tasks where kind = 'rebuild' and id = (select min(id) from kintsugi.tasks where kind = 'rebuild')").await, ["done|t"]);

    cluster.connect().await.run("select kintsugi.archive()").await;
    let id = damage_newest(&cluster).await;
    cluster.rebuild().await;
    assert!(cluster.output().contains(&format!("of image {id} fails its checksum")));
    assert_contents(&cluster, &TABLES, &expected).await;

    // The damaged image is the newest, and must not become the one that the shard depends on.
    let held = cluster.hold("archive-snapshot-taken");
    cluster.serve_trusting("[archive]\nretention_seconds = 0").await;
    cluster.wait_for(&format!("select id = '{id}' from kintsugi.images where state = 'ready'"), &["f"]).await;
    held.release();
    cluster.connect().await.script("delete from own where n = 1 \n select kintsugi.archive()").await;
    cluster.wait_for("select count(*) from kintsugi.images", &["1"]).await;
    let id = damage_newest(&cluster).await;
    cluster.crash();
    cluster.lose_shard("s1").await;
    cluster.launch();
    let named = format!("of image {id} fails its checksum");
    eventually("the damage to be named", async || cluster.output().contains(&named).then_some(()).ok_or(())).await;
    assert!(cluster.connect_as("postgres").await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_fetches_what_it_lacks_or_starts_again_from_an_image() {
    const STANDBY: &str = "select standby from kintsugi.shards";
    let (mut cluster, server) = (filled().await, External::start(SHARD_SETTINGS));
    let loads = |cluster: &Cluster| cluster.output().matches("standby: loading").count();
    let add = format!("select kintsugi.archive() \n select kintsugi.add_standby('s1', '{}')", server.url());
    cluster.connect().await.script(&add).await;
    assert_eq!(loads(&cluster), 1);

    let while_it_is_down = async |cluster: &Cluster, script: &str| {
        server.kill();
        cluster.wait_for(STANDBY, &["down"]).await;
        cluster.connect().await.script(&format!("{script} \n select kintsugi.archive()")).await;
        server.restart(SHARD_SETTINGS);
        cluster.wait_for(STANDBY, &["following"]).await;
    };
    while_it_is_down(&cluster, "update parent set code = 'x' || id where id > 2990").await;
    assert_eq!(loads(&cluster), 1);

    cluster.serve_trusting("[archive]\nretention_seconds = 0").await;
    let changes = "delete from child where id > 8000 \n alter table own add column extra int default 7 \n \
        create table fresh as select 1 as n \n refresh materialized view totals";
    while_it_is_down(&cluster, changes).await;
    assert!(cluster.output().contains("starting again from an image"));

    let tables = [&TABLES[..], &["fresh"]].concat();
    let expected = contents(&cluster, &tables).await;
    cluster.lose_shard("s1").await;
    cluster.wait_for("select state, is_external from kintsugi.shards", &["serving|t"]).await;
    assert_contents(&cluster, &tables, &expected).await;
    assert_sound(&cluster).await;
}
