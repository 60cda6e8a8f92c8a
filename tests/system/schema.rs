//! Schema changes reach every shard and the log, or none, and come back the same on a rebuilt or new shard.

use kintsugi_tests::{Cluster, Log, Oracle};

use crate::fixtures::{assert_contents, assert_logged, contents, with_acct};
use crate::upheaval::{UPHEAVALS, agreed, assert_refused};

/// Everything about the users' objects that does not depend on an OID.
const DESCRIPTION: &str = "
    with ours as (select oid from pg_namespace where nspname in ('public', 'app', 'Odd Name'))
    select format('%s %s %s %s %s %s', c.oid::regclass, relkind, relowner::regrole, relacl, reloptions,
        obj_description(c.oid, 'pg_class')) from pg_class c where relnamespace in (table ours)
    union all select format('%s.%s %s %s %s', attrelid::regclass, attname, format_type(atttypid, atttypmod), attnotnull,
        pg_get_expr(adbin, adrelid)) from pg_attribute join pg_class c on c.oid = attrelid
        left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
        where relnamespace in (table ours) and relkind not in ('i', 'I') and attnum > 0 and not attisdropped
    union all select conname || pg_get_constraintdef(oid) from pg_constraint where connamespace in (table ours)
    union all select pg_get_functiondef(oid) from pg_proc where pronamespace in (table ours) and prokind = 'f'
    union all select rank() over (order by enumsortorder) || enumlabel from pg_enum";

const CHANGES: &str = r#"
    create schema app
    create schema "Odd Name"
    create type mood as enum ('sad', 'glad')
    create domain positive as int check (value > 0)
    create extension citext
    create table "Odd Name"."a ""b" ("The Key" text primary key, m mood, p positive, c citext)
    select kintsugi.shard_table('"Odd Name"."a ""b"', 'The Key')
    alter type mood add value 'calm' before 'glad'
    insert into "Odd Name"."a ""b" select 'k' || g, 'calm', g, 'X' from generate_series(1, 40) g
    set search_path = app, public; set datestyle = 'SQL, DMY'; set timezone = 'Asia/Tokyo'
    create table t (k int, day date default '02/03/2020', at timestamptz default '2020-01-01 00:00', gone int)
    reset all
    select kintsugi.shard_table('app.t', 'k')
    insert into app.t (k) select g from generate_series(1, 50) g
    alter table app.t drop gone, add primary key (k), add check (k > 0)
    alter table app.t rename k to id
    comment on table app.t is 'it''s \ here'
    create index concurrently on app.t (day)
    begin; create table never (a int); alter table app.t add never int; rollback
    begin; savepoint a; create table never (a int); rollback to a; create table kept (a int); insert into kept values (1); commit
    do $$ begin if to_regclass('made') is null then create table made (a int); alter table app.t add check (id < 999); end if; end $$
    create function twice(int) returns int language sql immutable return $1 * 2
    create view doubled as select twice(id) from app.t
    create table report as select day, count(*) from app.t group by day
    select id into picked from app.t where id < 9
    create materialized view summary as select sum(id) from picked
    insert into picked values (100)
    refresh materialized view summary
    create temp table scratch as select 7 as a, 'b' as b
    create table from_scratch as select * from scratch
    drop table scratch
    create table parts (k int, day int, v text) partition by range (day)
    create table parts_1 partition of parts for values from (0) to (10)
    insert into parts select g, g % 10, 'old' from generate_series(1, 40) g
    select kintsugi.shard_table('parts', 'k')
    create table parts_2 (v text, day int, k int)
    alter table parts attach partition parts_2 for values from (10) to (20)
    update parts set day = day + 10 where k % 2 = 0
    create table doomed (k int)
    select kintsugi.shard_table('doomed', 'k')
    insert into doomed select generate_series(1, 20)
    drop table doomed
    create table doomed as select 'again' as other
"#;
const TABLES: [&str; 11] = [
    r#""Odd Name"."a ""b""#,
    "app.t",
    "kept",
    "doubled",
    "report",
    "picked",
    "summary",
    "from_scratch",
    "parts",
    "parts_2",
    "doomed",
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_schema_is_the_same_everywhere() {
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    oracle.script(&mut cluster.connect().await, CHANGES).await;
    for (round, upheaval) in UPHEAVALS.into_iter().enumerate() {
        let mut db = upheaval.strike(&mut cluster).await;
        oracle.compare(&mut db, &format!("alter table app.t add c{round} int default {round}")).await;
        oracle.compare(&mut db, "update parts set v = v || '+'").await;
        assert_eq!(agreed(&cluster, DESCRIPTION).await, oracle.db.sorted_lines(DESCRIPTION).await);
        for table in TABLES {
            oracle.compare(&mut db, &format!("select * from {table}")).await;
        }
    }
}

const REWRITES: &str = "
    create table s (k int primary key, n int, body text, twice int generated always as (n * 2) stored)
    select kintsugi.shard_table('s', 'k')
    insert into s select g, g, repeat(md5(g::text), 40) from generate_series(1, 2500) g
    create table r (id int primary key, f float8 default 0.1)
    insert into r select generate_series(1, 30)
    select kintsugi.reference_table('r')
    create table parent (id int primary key)
    create table child (id int references parent, n int)
    insert into parent values (1), (2); insert into child values (1, -1), (2, 2)
    alter table child add check (n > 0) not valid
    create unlogged table late (a int)
    insert into late values (5)
    alter table late set logged
    set extra_float_digits = -10; set datestyle = 'SQL, DMY'
    alter table s add early timestamptz default now()
    alter table s add beside timestamptz default now(), add lucky float8 default random()
    alter table s alter body type varchar(2000) using body || random()
    alter table r add lucky float8 default random(), add number serial
    alter table r add added timestamptz default now()
    alter table parent alter id type bigint
    do $$ begin alter table parent add lucky float8 default random(); alter table parent rename to elder; end $$
    alter table s add fast timestamptz default now()
    create index on s (fast)
    update s set n = n + 1 where k % 3 = 0
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rewritten_tables_keep_their_values() {
    let tables = ["s", "r", "elder", "child", "late"];
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(REWRITES).await;
    let spread =
        "select count(distinct early), count(distinct beside), count(distinct fast), count(distinct lucky) from s";
    assert_eq!(db.lines(spread).await, ["1|1|1|2500"]);
    let expected = contents(&cluster, &tables).await;
    assert_eq!(agreed(&cluster, "select * from r").await, expected[1]);
    for upheaval in UPHEAVALS {
        upheaval.strike(&mut cluster).await;
        assert_contents(&cluster, &tables, &expected).await;
        assert_eq!(agreed(&cluster, "select * from r").await, expected[1]);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn roles_come_back() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let roles = "
        create role readers
        create role ann login password 'first secret' in role readers
        alter role ann password 'second secret'
        do $$ begin create role bob login; exception when duplicate_object then null; end $$
        alter role bob set work_mem = '7MB'
        grant create on schema public to ann
    ";
    cluster.connect().await.script(roles).await;
    let owned = "
        create table notes (k int, id int generated always as identity, author text default current_user)
        insert into notes (k, author) select g, 'bob' from generate_series(1, 30) g
        alter table notes enable row level security, force row level security
        create policy own on notes using (author = current_user)
        select kintsugi.shard_table('notes', 'k')
        grant select, insert on notes to bob
    ";
    cluster.connect_as("ann").await.unwrap().script(owned).await;
    let verifier = agreed(&cluster, "select rolpassword from pg_authid where rolname = 'ann'").await;
    assert!(verifier[0].starts_with("SCRAM-SHA-256$"), "{verifier:?}");
    let journal = std::fs::read_dir(cluster.directory().join("log")).unwrap().map(|file| file.unwrap().path());
    let logged: Vec<u8> = journal.filter_map(|path| std::fs::read(path).ok()).flatten().collect();
    let is_logged = |text: &str| logged.windows(text.len()).any(|window| window == text.as_bytes());
    assert!(is_logged(&verifier[0]) && !is_logged(" secret"));

    for upheaval in UPHEAVALS {
        upheaval.strike(&mut cluster).await;
        assert_eq!(agreed(&cluster, "select rolpassword from pg_authid where rolname = 'ann'").await, verifier);
        let facts =
            "select tableowner, pg_has_role('ann', 'readers', 'member') from pg_tables where tablename = 'notes'";
        assert_eq!(agreed(&cluster, facts).await, ["ann|t"]);
        let mut bob = cluster.connect_as("bob").await.unwrap();
        assert_eq!(bob.lines("select count(*), current_setting('work_mem') from notes").await, ["30|7MB"]);
        assert_eq!(cluster.connect_as("ann").await.unwrap().value("select count(*) from notes").await, "0");
    }

    let mut bob = cluster.connect_as("bob").await.unwrap();
    bob.run("insert into notes (k) values (1), (2), (3)").await;
    for forbidden in [
        "alter table notes add x int",
        "select kintsugi.reference_table('notes')",
        "select kintsugi.rebalance()",
        "select kintsugi.decide('wrong', 'name')",
        "select kintsugi.clear_table('wrong', 'public.notes')",
        "select kintsugi.run_schema_change('drop table notes')",
    ] {
        assert_eq!(bob.error(forbidden).await.code(), "42501", "{forbidden}");
    }
    assert_eq!(bob.value("select count(distinct id) from notes").await, "33");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_change_reaches_one_shard_alone() {
    let (mut cluster, one, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let setup = format!(
        "insert into acct values ({one}, 'a', 1), ({two}, 'b', -1)
        create table plain (a int)
        create function scratch() returns void language plpgsql as 'begin create temp table t () on commit drop; end'
        create function nothing() returns event_trigger language plpgsql as 'begin end'
        create temp table mine (a int)"
    );
    db.script(&setup).await;
    let before = agreed(&cluster, DESCRIPTION).await;
    let refused = "
        do $$ begin if exists (select from acct) then create table x (); end if; end $$ => sharded table
        drop table plain, mine => one statement for each
        create table x (like mine) => temporary
        do $$ begin create materialized view x as select * from acct; end $$ => from the client
        alter table acct add id serial => INSERT ... SELECT
        create event trigger x on ddl_command_end execute function nothing() => event triggers
        alter publication kintsugi set (publish = 'insert') => publication
        alter function kintsugi.decide rename to x => schema kintsugi
    ";
    assert_refused(&mut db, refused).await;
    assert_eq!(db.error("alter table acct add check (n > 0)").await.code(), "23514", "only the second shard objects");
    assert_eq!(cluster.shard("s2").await.error("create table x ()").await.code(), "0A000");
    db.script("select scratch() \n create temp table if not exists mine (a int) \n alter table mine add b int").await;
    assert_eq!(agreed(&cluster, DESCRIPTION).await, before);
    assert_logged(&mut cluster, &["acct"]).await;
    assert_eq!(agreed(&cluster, DESCRIPTION).await, before);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn concurrent_changes_all_arrive() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let mut running = Vec::new();
    for n in 0..6 {
        let sql = format!("create table t{n} (a serial); alter table acct add c{n} int default {n}");
        running.push(cluster.connect().await.spawn(&sql));
    }
    for change in running {
        change.await.unwrap().unwrap();
    }
    let columns = "select attnum, attname from pg_attribute where attrelid = 'acct'::regclass and attnum > 3";
    let order = agreed(&cluster, columns).await;
    assert_eq!(order.len(), 6);
    for upheaval in &UPHEAVALS[..2] {
        upheaval.strike(&mut cluster).await;
        assert_eq!(agreed(&cluster, columns).await, order);
    }
}

/// From PostgreSQL 17 on, only a generated column can.
#[tokio::test]
async fn an_index_that_counts_on_its_authors_search_path_survives_moves_and_rebuilds() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    cluster
        .connect()
        .await
        .script(
            "
        create schema app
        alter role postgres set search_path = app
        set search_path = app
        create function inner_part(int) returns int language sql immutable as 'select $1 % 7'
        create function outer_part(int) returns int language sql immutable as 'select inner_part($1) + 1'
        create table item (k int primary key, part int generated always as (outer_part(k)) stored)
        do $$ begin if current_setting('server_version_num') < '17' then create index on item (outer_part(k)); end if; end $$
        insert into item select generate_series(1, 50)
        select kintsugi.shard_table('item', 'k')
        delete from item where k < 5
        select kintsugi.drain_shard('s1')
    ",
        )
        .await;
    assert_logged(&mut cluster, &["app.item"]).await;
}
