//! Every value that commits comes back, through redo, moves and images. What would not is refused before the commit.

use kintsugi_tests::{Cluster, Db, Log, Options};

use crate::fixtures::{assert_contents, assert_logged, contents};

/// The tables have the same rows after a replay, on a new home shard, and from an image. `changes` run before the
/// replay, and again when the move has made its copy, so that it has to follow them.
async fn assert_comes_back(cluster: &mut Cluster, tables: &[&str], changes: &str) {
    cluster.connect().await.script(changes).await;
    assert_logged(cluster, tables).await;

    let held = cluster.hold("move-copied");
    let draining = cluster.connect().await.spawn("select kintsugi.drain_shard('s1')");
    held.reached().await;
    cluster.connect().await.script(changes).await;
    let expected = contents(cluster, tables).await;
    held.release();
    draining.await.unwrap().unwrap();
    assert_contents(cluster, tables, &expected).await;

    let mut db = cluster.connect().await;
    assert_eq!(db.lines("select * from kintsugi.verify()").await, [""; 0]);
    db.run("select kintsugi.archive()").await;
    db.script(changes).await;
    assert_logged(cluster, tables).await;
}

async fn assert_refused(db: &mut Db, code: &str, statements: &str) {
    for statement in statements.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let error = db.error(statement).await;
        assert_eq!(error.code(), code, "{statement}: {error}");
    }
}

/// Each table ends up with rows that one of its rules would refuse or change now.
const RULES: &str = "
    create domain small as int
    create domain ours as text check (value = current_setting('app.tenant'))
    create domain present as int not null
    create type nest as (inner_ones ours[], other present)
    create table domains (k small primary key, o ours, p present, n nest, large text)
    create table keyless (k int, s small, o ours)
    create table local_time (k int, at timestamptz check (at::text like '%+09'))
    create function side(int) returns int language sql immutable return $1 % 2
    create table sides (k int) partition by list (side(k))
    create table even partition of sides for values in (0)
    create table odd partition of sides for values in (1)
    create table derived (k int primary key, g int generated always as (side(k)) stored, note text)
    create table unchecked (k int, v int)
    set app.tenant = 'acme'; set timezone = 'Asia/Tokyo'
    insert into domains select g, 'acme', (select p from domains where false), row('{acme}', 1)::nest,
        (select string_agg(md5(i::text), '') from generate_series(1, 300) i) from generate_series(1, 20) g
    insert into keyless select k, k, o from domains
    insert into local_time select k, now() from domains
    insert into sides select k from domains
    insert into derived select k from domains
    update derived set note = E'\\t\\\\N\\n\\r' where k < 5
    insert into unchecked select k from domains
    create materialized view copied as select k, o from domains
    alter domain small add check (value < 0) not valid
    create or replace function side(int) returns int language sql immutable return 1 - $1 % 2
    reset all
    select kintsugi.shard_table('keyless', 'k'), kintsugi.shard_table('local_time', 'k')
    select kintsugi.shard_table('sides', 'k'), kintsugi.shard_table('derived', 'k')
";
const RULED: [&str; 8] = ["domains", "keyless", "local_time", "even", "odd", "derived", "unchecked", "copied"];
const RULED_CHANGES: &str = "
    update domains set p = (select p from domains where false) where k::int < 9
    delete from keyless where k = (select min(k) from keyless)
    set timezone = 'Asia/Tokyo'; update local_time set at = now()
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn stored_rows_are_not_judged_or_computed_again() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(&RULES.replace("\n        ", " ")).await;
    if db.value("select current_setting('server_version_num')::int >= 180000").await == "t" {
        db.run("alter table unchecked add not null v not valid").await;
    }
    assert_comes_back(&mut cluster, &RULED, RULED_CHANGES).await;

    // The rules are in force again.
    let mut db = cluster.connect().await;
    let broken = "
        insert into keyless values (1, 1)
        insert into local_time values (1, now())
        insert into even values (2)";
    db.run("set app.tenant = 'acme'").await;
    assert_refused(&mut db, "23514", broken).await;
    assert_refused(&mut db, "23502", "select null::present").await;
    assert_eq!(db.value("insert into derived values (100) returning g").await, "1");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_index_that_no_longer_fits_its_rows_is_given_up() {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let script = "
        create function same(int) returns int language plpgsql immutable as 'begin return $1; end'
        create function stays(int) returns int language plpgsql immutable as 'begin return $1; end'
        create table t (k int primary key)
        create unique index fits on t (stays(k))
        create unique index misfits on t (same(k))
        insert into t values (1), (2)
        create or replace function same(int) returns int language plpgsql immutable as 'begin return 0; end'
        select kintsugi.archive()";
    cluster.connect().await.script(script).await;
    assert_logged(&mut cluster, &["t"]).await;
    assert_eq!(cluster.read("select indexrelid::regclass from pg_index where not indisvalid").await, ["misfits"]);
    assert!(cluster.output().contains("stored rows do not fit public.misfits"));
}

/// Each type, a value of it whose text does not read back, and one whose text does.
const UNREADABLE: [(&str, &str, &str); 13] = [
    ("xml", r"xmlelement(name a, E'\x01')", "'<a>é</a> b'"),
    ("xml", r"E'\n\n<a/>'", "''"),
    ("tsquery", "to_tsquery('english', 'a1 <16384> the <16384> b1')", "''"),
    ("jsonpath", "'(exists($)).type()'", "'$.a ? (@ > 1)'"),
    ("interval", "'-9223372036854775807 us'::interval - '1 us'", "'-9223372036854775807 us'"),
    ("timestamp(3)", "'294276-12-31 23:59:59.999999'", "'infinity'"),
    ("timestamptz(0)", "'294276-12-31 23:59:59.999999+00'", "'294276-12-31 23:59:59+00'"),
    ("timetz", "'12:00+00'::timetz at time zone interval '20 hours'", "'24:00-15:59:59'"),
    ("circle", "circle(point(0, 0), -1)", "'<(0,0),NaN>'"),
    ("regclass", "99999", "'pg_class'"),
    ("regclass", "'pg_class_oid_index'", "'flat'"),
    ("regconfig", "99999", "'english'"),
    ("aclitem", "makeaclitem(99999, 10, 'select', false)", "'=r/postgres'"),
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_value_that_does_not_read_back_is_refused() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let columns = UNREADABLE.iter().enumerate().map(|(index, (kind, ..))| format!("c{index} {kind}"));
    let columns = Vec::from_iter(columns).join(", ");
    let good = Vec::from_iter(UNREADABLE.map(|(kind, _, good)| format!("({good})::{kind}"))).join(", ");
    db.script(&format!(
        "create table flat (k int, {columns})
         create type parts as ({columns})
         create domain wrapped as parts[]
         create table nested (k int, w wrapped)
         select kintsugi.shard_table('flat', 'k')
         insert into flat select g, {good} from generate_series(1, 20) g
         insert into nested values (1, array[row({good})::parts, null])"
    ))
    .await;
    for (index, (kind, bad, _)) in UNREADABLE.into_iter().enumerate() {
        let bad = format!("({bad})::{kind}");
        let fields = Vec::from_iter((0..UNREADABLE.len()).map(|field| if field == index { &bad } else { "null" }));
        let ways = format!(
            "insert into flat (k, c{index}) values (1, {bad})
             update flat set c{index} = {bad}
             insert into nested values (2, array[row({})::parts])
             create table made as select {bad} as v
             create materialized view made as select {bad} as v
             alter table nested add v {kind} default {bad}
             alter table nested alter k type {kind} using {bad}",
            fields.join(", ")
        );
        assert_refused(&mut db, "0A000", &ways).await;
    }
    let types = "
        create table never (f regproc)
        create table never (o regoper[])
        create table never as select ev_action from pg_rewrite
        alter type parts add attribute f regproc
        create type mood as enum ('a'); create table never (m mood) partition by hash (m)
        create index named on nested (k); create table never (r regclass default 'named')
        create table never (r regclass) partition by range (r)";
    assert_refused(&mut db, "0A000", types).await;
    assert_comes_back(&mut cluster, &["flat", "nested"], "update flat set c0 = c0 \n update nested set w = w").await;
    assert_refused(&mut cluster.connect().await, "0A000", "update flat set c9 = 99999").await;
}

const NAMES: &str = "
    create schema s
    create table s.t ()
    create type s.y as enum ()
    create role r
    create function s.f(s.y) returns int language sql return 1
    create text search configuration s.c (copy = simple)
    create table names (k int, t regclass, y regtype[], r regrole, a aclitem[], f regprocedure, c regconfig, n regnamespace)
    select kintsugi.shard_table('names', 'k')
    insert into names select g, 's.t', '{s.y}', 'r', '{r=r/postgres}', 's.f(s.y)', 's.c', 's' from generate_series(1, 20) g
    alter table s.t rename to u
    alter type s.y rename to z
    alter role r rename to q
    alter schema s rename to p
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_name_follows_its_object() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(NAMES).await;
    let refused = "
        drop table p.u
        drop role q
        drop function p.f
        drop text search configuration p.c
        drop schema p cascade
        create table near (t regclass); create temp table brief (); insert into near values ('brief')";
    assert_refused(&mut db, "0A000", refused).await;
    assert_comes_back(&mut cluster, &["names"], "update names set t = t where k < 9").await;
    let mut db = cluster.connect().await;
    assert_eq!(db.value("select * from names where k = 1").await, "1|p.u|{p.z}|q|{q=r/postgres}|p.f(p.z)|p.c|p");
    db.script("update names set t = null \n drop table p.u").await;
}

/// Replay reads a transaction's values where it commits, and decoding prints them as they were when it wrote them.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_change_to_what_a_text_means_waits_for_writers() {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let mut db = cluster.connect().await;
    let script = "
        create type mood as enum ('sad')
        create type pair as (a int)
        create table named ()
        create table t (m mood[], p pair, r regclass)";
    db.script(script).await;
    for (row, change) in [
        ("(m) values ('{sad}')", "alter type mood rename value 'sad' to 'blue'"),
        ("(p) values ('(1)')", "alter type pair add attribute b int"),
        ("(r) values ('named')", "alter table named rename to renamed"),
    ] {
        db.run(&format!("begin; insert into t {row}")).await;
        let changing = cluster.connect().await.spawn(change);
        cluster
            .wait_on_shard("s1", "select count(*) from pg_locks where not granted and relation = 't'::regclass", "1")
            .await;
        db.run("commit").await;
        changing.await.unwrap().unwrap();
    }
    assert_logged(&mut cluster, &["t"]).await;
}

/// Its text takes 1.2 GB.
const HUGE: &str = "convert_to(repeat(repeat('x', 1000), 600000), 'UTF8')";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_row_too_large_to_decode_is_refused_and_harms_nobody() {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let (mut db, mut other) = (cluster.connect().await, cluster.connect().await);
    db.script("create table t (k int, b bytea compression lz4) \n insert into t values (0)").await;
    // It is large enough to have been streamed in part when decoding starts again.
    other.run("begin; insert into t select generate_series(1, 20000)").await;
    db.run("begin; insert into t values (-1); savepoint s").await;
    let error = db.error(&format!("insert into t values (-2, {HUGE})")).await;
    assert!(error.code() == "54000" && error.field(b'D').is_some_and(|detail| detail.contains("500 MB")), "{error}");
    db.run("rollback to s; commit").await;
    other.run("commit").await;
    assert_eq!(db.value("select rebuilds, last_error from kintsugi.shards").await, "0|NULL");

    // Only a superuser can get past the trigger. Nobody is told that this commit succeeded, and the shard forgets it.
    let error = db.error(&format!("set session_replication_role = replica; insert into t values (-3, {HUGE})")).await;
    assert_eq!(error.code(), "08007");
    assert_eq!(cluster.read("select count(*), min(k) from t").await, ["20002|-1"]);
    assert_logged(&mut cluster, &["t"]).await;
}
