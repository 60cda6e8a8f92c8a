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

/// Its functions work only in a session that has a tenant, which replay's has not.
const TENANTS: &str = "
    set app.tenant = '7'
    create function ours(int) returns int language plpgsql immutable as $$ begin return $1 + current_setting('app.tenant')::int; end $$
    create function tenant() returns int language sql immutable as $$ select public.ours(0) $$
    create function same(int) returns int language plpgsql immutable as 'begin return $1; end'
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_function_that_fails_in_replay_costs_only_its_indexes() {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let script = "
        create table t (k int primary key, v int)
        insert into t select g, g from generate_series(1, 9) g
        create unique index fits on t (same(v))
        create index late on t (ours(k))
        alter table t cluster on late
        create index folded on t (k) where v < tenant()
        alter table t add constraint apart exclude (ours(v) with =), add constraint apart_too exclude (same(k) with =)
        alter table t add check (k < tenant() + 100)
        insert into t values (20, 20)
        create table emptied as select 1 as k
        create index bare on emptied (k) where k < tenant()
        truncate emptied
        insert into emptied values (2)
        create table parted (k int) partition by list (k)
        create table part partition of parted default
        insert into parted values (1)
        create index on parted (ours(k))
        create table rewritten as select 1 as k
        create index again on rewritten (ours(k))
        alter table rewritten add r float8 default random()
        create materialized view summary as select k from t with no data
        create index summed on summary (ours(k))
        refresh materialized view summary
        delete from t where k = 2
        refresh materialized view summary
        create table thinned as select generate_series(1, 3) as k
        create function bound() returns int language plpgsql immutable as 'begin return 7; end'
        create index thin on thinned (k) where k < bound()
        create or replace function bound() returns int language plpgsql immutable as 'begin return public.tenant(); end'
        delete from thinned where k = 1
        create domain small as int check (value < tenant())
        create function listed() returns text language sql return 'old'
        create or replace function listed() returns text language sql return '{1}'::small[]::text";
    cluster.connect().await.script(&format!("{TENANTS}{script}\n alter role postgres set app.tenant = 7")).await;
    let (tables, invalid) =
        (["t", "emptied", "part", "rewritten", "summary", "thinned"], "from pg_index where not indisvalid");
    assert_logged(&mut cluster, &tables).await;
    let lost = cluster.read(&format!("select indexrelid::regclass {invalid}")).await;
    assert_eq!(lost, ["again", "apart", "bare", "folded", "late", "part_ours_idx", "summed", "thin"]);
    assert!(cluster.output().contains("the index public.late is invalid"));
    let mut db = cluster.connect().await;
    assert_eq!(db.error("insert into t values (10, 1)").await.code(), "23505");
    assert_eq!(db.error("insert into t values (107, 10)").await.code(), "23514");
    assert_eq!(db.error("select 7::small").await.code(), "23514");
    assert_eq!(db.value("select listed()").await, "{1}");

    // An image has the invalid ones too, or the redo after it could not name them.
    let mending = "
        select kintsugi.archive()
        drop index late
        alter table t drop constraint apart";
    db.script(mending).await;
    assert_logged(&mut cluster, &tables).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn generated_values_come_back_whatever_computed_them() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let script = "
        create function chance(int) returns float8 language plpgsql immutable as 'begin return random(); end'
        create table keyed (k int primary key, n int generated always as (ours(k)) stored not null, large text)
        alter table keyed add \"50%\" float8 generated always as (chance(k)) stored, add twice int generated always as (k * 2) stored
        create table twins (k int, note text, c float8 generated always as (chance(k)) stored) partition by hash (k)
        create table twin partition of twins for values with (modulus 1, remainder 0)
        select kintsugi.shard_table('keyed', 'k'), kintsugi.shard_table('twins', 'k')
        insert into twins select g % 5 from generate_series(1, 9000) g
        insert into keyed (k, large) select g, (select string_agg(md5(i::text), '') from generate_series(1, 300) i) from generate_series(1, 9) g
        alter table keyed rename n to m
        set extra_float_digits = -15";
    db.script(&format!("{TENANTS}{script}")).await;
    db.copy_in("copy keyed (k) from stdin", "10\n11\n12\n13\n").await.unwrap();
    let changes = "
        set app.tenant = '8'
        insert into keyed (k) select g from generate_series(13, 20) g on conflict (k) do update set large = 'met'
        update keyed set k = k where k < 5
        begin; update twins set note = 'kept' where k = 1; savepoint s; delete from twins; rollback to s; commit
        set session_replication_role = replica; delete from twins where c < 0.1; reset session_replication_role";
    assert_comes_back(&mut cluster, &["keyed", "twins"], changes).await;

    // Anyone can log a note, and it changes nothing.
    let forged = "
        create table bare (k int, g int generated always as (k) stored); insert into bare values (1), (2)
        begin; delete from bare where k = 1; select kintsugi.note_generated('{g}', '{x}', null); commit";
    cluster.connect().await.script(forged).await;
    assert_logged(&mut cluster, &["bare"]).await;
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
    db.run("set session_replication_role = replica; set kintsugi.is_client = off").await;
    let error = db.error(&format!("insert into t values (-3, {HUGE})")).await;
    assert_eq!(error.code(), "08007");
    assert_eq!(cluster.read("select count(*), min(k) from t").await, ["20002|-1"]);
    assert_logged(&mut cluster, &["t"]).await;
}
