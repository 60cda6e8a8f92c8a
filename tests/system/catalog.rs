//! A catalog that is updated by what each schema change touched is the one that reading everything gives.

use std::collections::BTreeMap;

use kintsugi_planner::catalog::{QUERY, Update};
use kintsugi_planner::{Catalog, Planner, Scope, Strategy, Touched};
use kintsugi_tests::{Cluster, Db, Log, Oracle, knob, wire};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use serde_json::Value;

const SHUFFLES: usize = 3;
const CHANGES: &str = "
    create function early() returns bigint language plpgsql as 'begin return (select count(*) from wide); end'
    create function ping(n int) returns int language plpgsql as 'begin return pong(n); end'
    create function pong(n int) returns int language plpgsql as 'begin return ping(n) + early(); end'
    create table parent (id serial primary key, spare int, made timestamptz default now(), n int default ping(1))
    create table child (id int generated always as identity, parent int references parent on delete cascade, tag text)
    create view wide as select * from parent join child using (id)
    create view aliased as select made_at, extra from (select 1) one, parent p (a, b, made_at, extra)
    create view narrow as select n from parent p (a, b, c)
    create view stacked as select tag from wide
    create materialized view kept as select * from stacked
    insert into kintsugi.placements values ('parent'::regclass, 's', 1)
    alter table parent add tag text collate \"C\"
    create function stamp() returns trigger language plpgsql as 'begin perform ping(1); return new; end'
    create trigger stamp before insert on child for each row execute function stamp()
    create function fill() returns void language sql as 'insert into child default values'
    create or replace function early() returns bigint language sql as $$ select nextval('parent_id_seq') $$
    create or replace function early() returns bigint language sql as 'select 1'
    create constraint trigger late after update on child initially deferred for each row execute function stamp()
    alter table child disable trigger stamp
    alter table child add check (pong(parent) > 0), add foreign key (id) references parent deferrable
    alter table child drop constraint child_parent_fkey
    create policy mine on child using (exists (select from parent) and query_to_xml('', true, true, '') is null)
    alter table child enable row level security
    create rule nothing as on delete to child do instead nothing
    create table tree (id int primary key, leaf int) partition by range (id)
    create table bough partition of tree for values from (0) to (9) partition by range (id)
    create table twig partition of bough for values from (0) to (5)
    create table bird (tree int references tree)
    create trigger stamp after insert on tree for each row execute function stamp()
    create table graft partition of tree default
    alter table tree detach partition bough
    create table heir () inherits (bird)
    create index on bird (tree) where tree > 0
    create table shaped (a int, b int, c int)
    create function shapes() returns setof shaped language sql as 'select 1, 2, 3'
    create view of_shapes as select c from shapes()
    alter table shaped drop b
    create view tail as select z from shaped s (y, z)
    create aggregate pings(int) (sfunc = int4pl, stype = int, finalfunc = ping)
    create operator ### (rightarg = int, function = pong)
    create view operated as select ### 1, pings(1)
    create domain small as int check (ping(value) < 9)
    create domain word as varchar(5) collate \"C\" default 'a'
    create domain short_word as word
    create table worded (w short_word, s small[])
    create type span as range (subtype = int)
    create extension citext
    create schema other
    create table other.parent (id int)
    create function other.ping() returns void language sql as 'set work_mem = 100'
    create function now(int) returns int language sql as 'select 1'
    drop function now(int)
    drop view wide cascade
    create table wide (id int)
    drop table bird cascade
    drop function ping(int) cascade
    drop function pong cascade
    drop table parent cascade";

/// Makes a plain server answer the catalog's queries.
pub async fn install_reader(db: &mut Db) {
    db.script(
        r#"create schema kintsugi
           create table kintsugi.placements (relation oid primary key, kind "char", key_column int2)
           create table kintsugi.lookup_columns (id int8, relation oid unique, column_number int2)"#,
    )
    .await;
    db.run(include_str!("../../shards/sql/catalog.sql")).await;
}

/// The least that a change could be said to touch: one end of each link, and no view whose text only reads differently.
fn touched_by(sql: &str, [before, after]: [&Value; 2]) -> Touched {
    let differing = |kind: &str| {
        let [before, after] = [before, after].map(|json| {
            let rows = json[kind].as_array().into_iter().flatten().cloned().map(|mut row| {
                let fields = row.as_object_mut().expect("an object");
                fields.retain(|name, _| !["referrers", "children", "definition"].contains(&name.as_str()));
                (row["oid"].as_u64().expect("an OID") as u32, row)
            });
            BTreeMap::from_iter(rows)
        });
        before.keys().chain(after.keys()).copied().filter(|oid| before.get(oid) != after.get(oid)).collect()
    };
    let others = before["others"] != after["others"] && sql.starts_with("create");
    // What comes with a type or an extension is not listed.
    let functions = if others { Vec::new() } else { differing("functions") };
    Touched::Objects { relations: differing("tables"), functions, others }
}

async fn update(db: &mut Db, before: &Catalog, touched: Touched) -> Catalog {
    let mut update = Update::new(before, touched);
    while let Some(query) = update.query() {
        update.take(&db.value(&query).await).expect("a part of the catalog");
    }
    update.finish().0
}

#[tokio::test]
async fn an_update_gives_the_whole_catalog_in_any_order_of_changes() {
    let mut db = Oracle::start().await;
    let db = &mut db.db;
    install_reader(db).await;
    let mut changes = Vec::from_iter(CHANGES.lines().map(str::trim).filter(|line| !line.is_empty()));
    let mut random = StdRng::seed_from_u64(knob("KINTSUGI_SEED", 1));
    let empty = db.value(QUERY).await;
    for round in 0..=SHUFFLES {
        let (mut catalog, mut json) = (Catalog::from_json(&empty).unwrap(), serde_json::from_str(&empty).unwrap());
        let (mut waiting, mut effective) = (changes.clone(), 0);
        db.run("begin").await;
        // Out of order, a change that fails is tried again after the others.
        for _ in 0..3 {
            for sql in std::mem::take(&mut waiting) {
                if let Err(error) = db.try_run(&format!("savepoint change; {sql}; release change")).await {
                    assert!(round > 0, "{sql}: {error}");
                    db.run("rollback to change").await;
                    waiting.push(sql);
                    continue;
                }
                let text = db.value(QUERY).await;
                let (whole, after) = (Catalog::from_json(&text).unwrap(), serde_json::from_str(&text).unwrap());
                effective += usize::from(catalog.difference(&whole).is_some());
                catalog = update(db, &catalog, touched_by(sql, [&json, &after])).await;
                assert_eq!(catalog.difference(&whole), None, "after {sql} in {changes:#?}");
                json = after;
            }
        }
        assert!(effective > changes.len() / 3, "only {effective} changes showed in the catalog");
        db.run("rollback").await;
        changes.shuffle(&mut random);
    }
}

#[tokio::test]
async fn reading_a_table_takes_as_many_pages_among_many() {
    let mut db = Oracle::start().await;
    let db = &mut db.db;
    install_reader(db).await;
    db.script(
        "create table one (id serial primary key, up int references one) \n create function f() returns int return 1",
    )
    .await;
    let read = "explain (analyze, buffers, format json) \
        select kintsugi.read_catalog(array['one'::regclass], array['f'::regproc], false, array['one'::regclass])";
    let mut pages = Vec::new();
    for (first, last) in [(1, 10), (11, 400)] {
        for n in first..=last {
            let table = format!("create table t{n} (id serial primary key check (id > 0), up int references t{n})");
            db.run(&format!("{table}; create view v{n} as table t{n}; create function f{n}() returns int return 1"))
                .await;
        }
        db.run(read).await;
        let plan: Value = serde_json::from_str(&db.value(read).await).unwrap();
        pages.push(plan[0]["Plan"]["Shared Hit Blocks"].as_u64().expect("a count"));
    }
    // An index may have grown by a level.
    assert!(pages[0] > 0 && pages[1] * 2 <= pages[0] * 3, "{pages:?}");
}

/// Lines that begin with `+` may run a user's code, and those with `-` are proved not to. The others change the schema.
const READS: &str = "
    create extension citext
    create function f(int) returns int immutable language plpgsql as 'begin return 1; end'
    create function g() returns trigger language plpgsql as 'begin return new; end'
    create table plain (id int primary key default f(1), f int, mail citext)
    create trigger g before insert on plain for each row execute function g()
    create view simple as table plain
    - select f, lower(mail) from plain where id = 1 and mail = 'a'
    - table simple
    + select (id).f from plain
    + select domain_in('1', 1, -1)
    create table indexed (n int)
    create index on indexed (n) where n > f(1)
    + table indexed
    create table root (n int) partition by list (n)
    create table leaf partition of root default
    - table root
    alter table leaf add check (f(n) > 0)
    + table root
    create table counted (n int)
    create statistics counts on (f(n)) from counted
    + table counted
    create table guarded (n int)
    create policy own on guarded using (n = length(current_user) and exists (table plain))
    - table guarded
    alter policy own on guarded using (exists (table indexed))
    + table guarded
    alter policy own on guarded using (query_to_xml('select f(1)', true, true, '') is null)
    + table guarded
    create domain positive as int check (value > 0)
    - select 1::positive
    create domain checked as int check (f(value) > 0)
    create type pair as (one checked)
    create table typed (one checked)
    create table numbers (n int)
    + select '(1)'::pair
    + select '{(1)}'::_typed
    - select n from numbers
    create operator ### (rightarg = int, function = f)
    + select n from numbers";

#[tokio::test]
async fn only_a_read_that_can_reach_no_code_is_spared_the_question() {
    let mut db = Oracle::start().await;
    let db = &mut db.db;
    install_reader(db).await;
    let scope = Scope { search_path: vec!["public".into()], ..Scope::default() };
    for line in READS.lines().map(str::trim) {
        let Some(sql) = line.strip_prefix(['+', '-']) else {
            db.script(line).await;
            continue;
        };
        let planner = Planner::new(Catalog::from_json(&db.value(QUERY).await).unwrap());
        let plan = planner.plan(sql, &scope, Strategy::Cheapest).unwrap().plan;
        assert_eq!(plan.effects.runs_code, line.starts_with('+'), "{line}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_node_follows_each_change() {
    let mut leader = Cluster::prepare(Log::Cassandra).await;
    leader.environment.push(("KINTSUGI_CHECK_CATALOG", "1"));
    leader.restart().await;
    let mut follower = leader.another_node().await;
    follower.environment = leader.environment.clone();
    follower.restart().await;
    let (mut oracle, mut dbs) = (Oracle::start().await, [leader.connect().await, follower.connect().await]);
    // So that the shards' OIDs differ.
    dbs[0].run("create temp table offsets (n serial)").await;
    let steps = [
        ("create table a (k int primary key, x int, y text)", "table a"),
        ("select kintsugi.shard_table('a', 'k')", "insert into a select g, -g, g from generate_series(1, 20) g"),
        ("create view v as select z from a t (k, x2, z)", "select count(*), min(z) from v"),
        ("create table b (k int references a on delete cascade, n int) partition by range (n)", "table b"),
        ("create table b1 partition of b default", "table b1"),
        ("select kintsugi.shard_table('b', 'k')", "insert into b1 select k, k from a"),
        ("create view j as select y from a join b using (k)", "table j"),
        ("alter table b add y text default 'b'", "table j"),
        ("begin; savepoint s; drop table b cascade; rollback to s; create table c (k int); commit", "table j"),
        ("select kintsugi.reference_table('c')", "insert into c values (1), (2)"),
        ("create function f(int) returns bigint language sql as 'select 1::int8'", "select sum(f(k)) from a"),
        (
            "create or replace function f(int) returns bigint language sql as 'select count(*) from c'",
            "select f(k) from a",
        ),
        ("comment on table a is 'a'", "delete from a where k > 10"),
        ("begin; drop table b cascade; create table b (k int); commit", "insert into b select k from a"),
        ("alter table a rename to renamed", "select * from renamed join b using (k)"),
    ];
    for (at, (change, query)) in steps.into_iter().enumerate() {
        oracle.script(&mut dbs[at % 2], change).await;
        oracle.compare(&mut dbs[1 - at % 2], query).await;
        if !query.starts_with("insert") && !query.starts_with("delete") {
            oracle.compare(&mut dbs[at % 2], query).await;
        }
    }

    // A new table's row type has the home shard's OID, also where a map of the types is there already.
    let [key] = leader.keys_on("s2").await;
    for table in ["sooner", "later"] {
        let create = format!("create table {table} (k int8) \n select kintsugi.shard_table('{table}', 'k')");
        dbs[0].script(&format!("{create} \n insert into {table} values ({key})")).await;
        let mut types = Vec::new();
        for source in [format!("(select null::{table}) s (t)"), format!("{table} t where k = {key}")] {
            let frames =
                dbs[1].exchange(&[wire::query(&format!("select coalesce(t), array[t] from {source}"))]).await.unwrap();
            types.push(frames[0].body.clone());
        }
        assert_eq!(types[0], types[1], "{table}");
    }
}

/// Each changes how other objects are printed. The node compares its catalog with a whole reading after each.
const RENAMES: &str = r#"
    create schema app
    create type app.mood as enum ('sad', 'glad')
    create domain app.cheer as app.mood default 'glad'
    create type app.pair as (a int, m app.mood)
    create type app.span as range (subtype = int)
    create collation app.bytes from "C"
    create function app.one() returns int immutable return 1
    create operator app.### (leftarg = int, rightarg = int, function = int4pl)
    create table app.t (k serial primary key, m app.mood[] default '{sad}', c app.cheer, p app.pair, s app.span)
    create table app.u (k int default nextval('app.t_k_seq') references app.t, n int default app.one())
    create table holder (r app.u[])
    create table heir () inherits (app.u)
    create view v as select k operator(app.###) app.one() as k, (p).a, 'a' collate app.bytes as b from app.t where c is not null
    create function pairs() returns setof app.pair language sql as 'select null::app.pair'
    create view w as select z from pairs() p (y, z)
    create function seen() returns bigint return (select count(a) from v where 'sad'::app.mood is not null)
    alter type app.mood add value 'calm'
    alter type app.mood rename value 'sad' to 'blue'
    alter type app.mood rename to temper
    alter type app.pair rename attribute a to b
    alter type app.pair add attribute extra int
    alter type app.pair rename to couple
    alter type app.span rename to stretch
    alter domain app.cheer set default 'calm'
    alter domain app.cheer add check (app.one() > 0)
    alter domain app.cheer drop constraint cheer_check
    alter function app.one rename to unit
    alter collation app.bytes rename to raw
    alter operator app.### (int, int) set schema public
    alter sequence app.t_k_seq rename to numbers
    alter table app.t rename k to id
    alter table app.u rename k to parent
    alter table app.t rename to "T"
    alter table app.u rename to x
    alter table app.x rename to u
    alter view v rename a to first
    alter view v rename to shown
    alter table app."T" set schema public
    alter schema app rename to other
    alter table heir no inherit other.u
    create table tree (k int primary key) partition by list (k)
    create table leaf partition of tree default
    create table bird (k int references tree)
    create index on tree ((k + other.unit()))
    create index on bird ((k + other.unit()))
    create unique index on bird (k)
    alter table bird add id int generated always as identity
    alter table bird alter id drop identity
    alter table tree detach partition leaf
    drop type other.stretch cascade
    drop domain other.cheer cascade
    drop schema other cascade"#;

#[tokio::test]
async fn a_rename_reaches_all_that_has_the_name() {
    let mut cluster = Cluster::prepare(Log::Embedded).await;
    cluster.environment.push(("KINTSUGI_CHECK_CATALOG", "1"));
    cluster.restart().await;
    let mut oracle = Oracle::start().await;
    oracle.db.script(RENAMES).await;
    let mut db = cluster.connect().await;
    db.script(RENAMES).await;
    oracle.compare(&mut db, r#"select * from "T", heir"#).await;
}
