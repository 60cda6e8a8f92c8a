//! The schema as state, and schema changes that replay without evaluating anything.

mod mishaps;

use kintsugi_tests::{Cluster, Log, Oracle};

use crate::fixtures::{assert_logged, with_acct};
use crate::upheaval::{Upheaval, agreed, assert_refused};

const ROLES: &str = "
    select format('%s %s %s %s %s %s', rolname, rolsuper, rolcanlogin, rolpassword, rolvaliduntil,
        shobj_description(oid, 'pg_authid')) from pg_authid
    union all select format('%s %s %s %s', roleid::regrole, member::regrole, grantor::regrole, admin_option) from pg_auth_members
    union all select format('%s %s %s', setdatabase <> 0, setrole::regrole, setconfig) from pg_db_role_setting
    union all select format('%s %s', datdba::regrole, datacl) from pg_database where datname = current_database()
    union all select parname || paracl::text from pg_parameter_acl";
const COLUMNS: &str = "
    select format('%s %s', attrelid::regclass, array_agg(attname order by attnum)) from pg_attribute join pg_inherits
    on inhrelid = attrelid where attnum > 0 and not attisdropped and inhseqno = 1 group by attrelid";

/// All that a client can see of the schema, the roles and the rows, once every shard is seen to have the same schema.
async fn everything(cluster: &Cluster) -> Vec<String> {
    agreed(cluster, "select * from kintsugi.definitions()").await;
    let dump = cluster.run_client("pg_dump", &[]).await;
    let is_noise = |line: &&str| ["--", "\\", "SELECT pg_catalog.setval"].iter().any(|start| line.starts_with(start));
    let mut lines: Vec<String> = dump.lines().filter(|line| !is_noise(line)).map(str::to_owned).collect();
    lines.extend(agreed(cluster, ROLES).await);
    lines.extend(agreed(cluster, COLUMNS).await);
    lines.sort();
    lines
}

async fn assert_same(cluster: &Cluster, expected: &[String], when: &str) {
    let found = everything(cluster).await;
    let lost: Vec<_> = expected.iter().filter(|line| !found.contains(line)).collect();
    let new: Vec<_> = found.iter().filter(|line| !expected.contains(line)).collect();
    assert!(found == expected, "{when}: lost {lost:#?}, and found {new:#?}");
}

/// From redo, in a restored cluster, on a new home shard (through a second node where the log allows one), and from images.
async fn assert_comes_back(cluster: &mut Cluster) {
    let expected = everything(cluster).await;
    Upheaval::Rebuild.strike(cluster).await;
    assert_same(cluster, &expected, "from redo").await;
    let second = if cluster.log_url() == "embedded" { None } else { Some(cluster.another_node().await) };
    let node = second.as_ref().unwrap_or(cluster);
    let calls = ["add_shard('s3')", "drain_shard('s1')", "drain_shard('s2')", "add_shard('s4')", "rebalance()"];
    for call in calls {
        node.connect().await.run(&format!("select kintsugi.{call}")).await;
    }
    assert_same(cluster, &expected, "on new shards").await;
    drop(second);
    Upheaval::Rebuild.strike(cluster).await;
    assert_same(cluster, &expected, "from the redo of new shards").await;
    cluster.connect().await.run("select kintsugi.archive()").await;
    let mut db = Upheaval::Rebuild.strike(cluster).await;
    assert_same(cluster, &expected, "from images").await;
    assert_eq!(db.lines("select * from kintsugi.verify()").await, [""; 0]);
    let now = db.value("select clock_timestamp()").await;
    cluster.stop().await;
    assert_same(&cluster.restore(&now).await.unwrap(), &expected, "restored").await;
}

/// `armed()` fails in any session but the one that made these, and `settled()` reads a table of the home shard.
const EVALUATED: &str = r#"
    set app.tenant = 'acme'; set work_mem = '9MB'; set timezone = 'Pacific/Kiritimati'
    create function armed() returns text language plpgsql stable as 'begin return current_setting(''app.tenant''); end'
    create table owners (id int primary key); insert into owners values (7)
    create function settled() returns int language plpgsql stable as 'declare n int; begin select id into strict n from public.owners; return n; end'
    create table ev (id int, at timestamptz) partition by range (at)
    select kintsugi.shard_table('ev', 'id')
    begin; create table ev1 partition of ev for values from (now()) to (now() + '1 ms'); insert into ev select g, now() from generate_series(1, 9) g; commit
    create table ev2 (like ev); alter table ev attach /* ( */ partition ev2 for values from (clock_timestamp() + '1 day') to (maxvalue)
    create table lots (n int) partition by list (n)
    create table lot partition of lots for values in (settled(), (random() * 1e6)::int + 100)
    create table t (id int primary key, s varchar(9) check (s in ('a', 'b')), n int check (n between 1 and 9 and id > 0))
    select kintsugi.shard_table('t', 'id')
    insert into t select g, 'a', 1 from generate_series(1, 20) g
    alter table t add tenant text default current_setting('app.tenant') not null, add "Owner" int default settled() unique deferrable check (true)
    alter table t add tenant text default current_setting('app.tenant') not null, add "Owner" int default settled()
    alter table t add column if not exists tenant text default armed(), add nothing int default nullif(settled(), 7)
    alter table t add first text default case when armed() is not null then 'x' end collate "C", alter first set default 'later'
    create domain stamp as text default armed() check (value <> '')
    alter table t add stamped stamp, add lucky float8 default random(), add beside int default settled() + 1
    alter table t add frozen timestamptz default 'now', add days date[] default '{today, tomorrow}'
    alter table t add word text default 'now', add prose text default 'not today, thanks'
    alter table t add constraint lately check (frozen > 'yesterday' and armed() = tenant), add unique (id, n)
    alter table t add constraint late check (armed() = tenant) not valid
    alter table t validate constraint late
    alter domain stamp add check (value = armed())
    create index on t (id) where frozen <= 'now'
    create view recent as select id from t where frozen <@ '[yesterday,now]'::tstzrange
    create function since(at timestamptz default 'now') returns timestamptz language sql set work_mem from current set app.tenant from current return at
    create table elder (a int); create table heir (b text default 'x' check (b <> '')) inherits (elder); create table grandchild (d int) inherits (heir)
    alter table elder add c int default settled(); insert into grandchild values (1, 'b', 2, 3); insert into heir values (4, 'c', 5)
    cluster elder using missing
    create index by_a on elder (a); cluster elder using by_a
    create unlogged table fleeting (a int); alter table fleeting set logged
    create function inner_part(int) returns int language sql immutable as 'select $1 % 7'
    create function one() returns int language plpgsql immutable as 'begin return 1; end'
    create table keyed (k int) partition by range ((k + one()))
    create table keyed1 partition of keyed for values from (0) to (10); insert into keyed values (8)
    create function epoch() returns date language plpgsql immutable as 'begin return ''1970-01-01''; end'
    create table dated (d date) partition by list ((d - epoch()))
    create index on owners ((id + one()))
"#;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_a_change_evaluated_is_the_same_for_ever() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    for line in EVALUATED.trim().lines() {
        let expected = [("unique deferrable", "23505"), ("using missing", "42704")];
        let expected = expected.iter().find(|(words, _)| line.contains(words)).map(|(_, code)| *code);
        let answer = db.answer(line).await;
        assert_eq!(answer.code(), expected, "{line}: {:?}", answer.clone().into_result().err());
    }
    let firsts = r#"select distinct tenant, "Owner", nothing, first, stamped, beside, word, prose from t"#;
    assert_eq!(db.lines(firsts).await, ["acme|7|NULL|x|acme|8|now|not today, thanks"]);
    assert_eq!(db.value("select count(distinct frozen) from t").await, "1");
    assert_eq!(db.value("select count(*) from t where frozen <= (select max(frozen) from t) and n = 1").await, "20");
    assert_comes_back(&mut cluster).await;
}

const CODE: &str = r#"
    create role ann login; create role bob; grant create on schema public to ann
    create table ev (id int, day int) partition by range (day)
    select kintsugi.shard_table('ev', 'id')
    create table made (name text)
    create function grow(d int) returns text language plpgsql as $f$ begin execute format('create table ev_%s partition of ev for values from (%s) to (%1$s + 1)', d, d); execute format('create index on ev_%s (id); insert into made values (%1$L); comment on table ev_%1$s is %L', d, 'a; "b"'); return d; end $f$
    select grow(d) from generate_series(1, 3) d
    insert into ev select g, g % 3 + 1 from generate_series(1, 30) g
    create function sketch() returns void language sql as 'select 1; create table sketched (a int); grant select on sketched to bob'
    select sketch()
    create schema private
    create function provide(name text) returns void language plpgsql security definer set search_path = private as $f$ begin execute format('create table %I (a serial)', name); execute format('grant all on %I to session_user', name); end $f$
    set session authorization ann; select provide('Odd "one"'); do $$ begin create table anns (a int); insert into anns values (1); alter table anns add b int default 5; end $$; reset session authorization
    do $$ begin for n in 1..2 loop begin create table once (a int); insert into once values (n); exception when duplicate_table then insert into once values (-n); end; end loop; end $$
    do $$ begin create temp table scratch as select 1 as a; create table kept as select a, 'now'::text as b from scratch; drop table scratch; create materialized view seen as select * from kept; end $$
    do $$ begin create role carl in role bob; create schema carls authorization carl; alter role carl rename to cora; set local role cora; create table carls.own (); end $$
    create procedure widen() language plpgsql as $$ begin alter table ev add note text default 'x'; alter table made add at int; end $$
    call widen()
    begin; savepoint a; select grow(7); rollback to a; select grow(8); insert into ev values (1, 8); commit
    create function on_order() returns trigger language plpgsql as 'begin perform grow(new.day); return new; end'
    create table orders (day int); create trigger grow before insert on orders for each row execute function on_order()
    insert into orders values (20), (21)
    create table kinds (id int primary key); insert into kinds values (1), (2)
    select kintsugi.reference_table('kinds')
    do $$ begin alter table kinds add n serial; alter table kinds rename to sorts; end $$
    do $$ begin create role dora; create table doras (); alter table doras owner to dora; drop owned by dora; drop role dora; end $$
    reassign owned by cora to bob
"#;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_statements_that_code_runs_reach_every_shard() {
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(Log::Cassandra), Oracle::start());
    let mut db = cluster.connect().await;
    oracle.script(&mut db, CODE).await;
    let objects =
        "select c.oid::regclass::text, relowner::regrole::text, relacl::text, obj_description(c.oid, 'pg_class')
        from pg_class c where relnamespace::regnamespace::text in ('public', 'private', 'carls')";
    assert_eq!(agreed(&cluster, objects).await, oracle.db.sorted_lines(objects).await);
    for table in ["ev", "made", "once", "kept", "seen", "anns", "sorts"] {
        oracle.compare(&mut db, &format!("select * from {table}")).await;
    }
    assert_eq!(agreed(&cluster, "select * from sorts").await, ["1|1", "2|2"]);
    assert_comes_back(&mut cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn roles_travel_as_they_end_up() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let script = r#"
        create role boss createrole login valid until 'tomorrow'; create role a; create role b password 'x'; create role staff
        grant staff to boss with admin option; grant pg_monitor to a
        set role boss; grant staff to a, b; revoke staff from b; reset role
        do $$ begin alter role a rename to c; alter role b rename to a; alter role c rename to b; create role c password 'y'; end $$
        do $$ begin drop role c; create role c login; end $$
        set search_path = "Odd Name", public; alter role c set search_path from current; reset search_path
        alter role c set work_mem = '5MB'; alter role c in database postgres set app.x = 'y'; alter role c reset work_mem
        alter database postgres set app.z = '1'; alter role all set app.w = '2'
        comment on role c is 'it''s c'
        grant create on database postgres to boss with grant option; revoke temp on database postgres from public
        set role boss; grant create on database postgres to c; reset role
        grant set on parameter log_statement to c
        create role gone; grant connect on database postgres to gone; drop owned by gone; drop role gone
        grant create on schema public to c; set role c; create extension citext; reset role
    "#;
    let mut db = cluster.connect().await;
    db.script(script).await;
    let members = "select pg_has_role('b', 'staff', 'member'), pg_has_role('a', 'staff', 'member')";
    assert_eq!(agreed(&cluster, members).await, ["t|f"]);
    assert_comes_back(&mut cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_the_log_would_lack_is_refused() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let setup = "
        create role ann; create table hers (a int primary key); alter table hers owner to ann
        create extension citext
        create function nested() returns int language plpgsql as 'begin create table inside (); return 1; end'
        create temp table mine (a int)
        insert into hers values (1)";
    db.script(setup).await;
    let before = everything(&cluster).await;
    let refused = "
        update pg_class set relname = 'x' where relname = 'hers' => system catalogs
        delete from pg_catalog.pg_description => system catalogs
        do $$ begin execute 'update pg_attribute set attnotnull = false where attrelid = ''hers''::regclass'; end $$ => no event trigger
        do $$ begin reassign owned by ann to postgres; end $$ => REASSIGN OWNED
        do $$ begin execute 'explain analyze create table x as select 1'; end $$ => no event trigger
        explain analyze create table x as select 1 => by itself
        alter table hers add b int default nested() => another schema change
        alter function citext_eq set work_mem = '1MB' => part of an extension
        alter extension citext add table hers => members
        create function pg_catalog.f() returns int return 1 => part of PostgreSQL
        create table x (a mine) => temporary
        grant select on mine to ann => temporary
        create table x (a text default 'now', b timestamptz default 'now') => text or a time
        do $$ begin create table x as with gone as (delete from hers returning a) select * from gone; end $$ => other tables
    ";
    assert_refused(&mut db, refused).await;
    if db.value("select current_setting('server_version_num') >= '17'").await == "t" {
        let off = "
            set local event_triggers = off; create table x () => event_triggers
            do $$ begin set local event_triggers = off; create table x (); end $$ => event_triggers";
        assert_refused(&mut db, off).await;
    }
    let mut shard = cluster.shard("s1").await;
    let unwatched = shard.error("begin; select kintsugi.watch(); create table x (); commit").await;
    assert_eq!(unwatched.code(), "0A000", "{unwatched}");
    assert_same(&cluster, &before, "after refusals").await;
    assert_logged(&mut cluster, &["hers"]).await;
}

#[tokio::test]
async fn shards_that_would_differ_refuse_the_change() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let behind_its_back = "select kintsugi.run_schema_change('alter table acct alter n set default 5')";
    cluster.shard("s2").await.run(behind_its_back).await;
    let mut db = cluster.connect().await;
    let refused = "
        alter table acct add x int => would differ
        do $$ begin alter table acct add x int; end $$ => would differ";
    assert_refused(&mut db, refused).await;
    db.script("alter table acct alter n set default 6 \n alter table acct add x int").await;
    everything(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rename_cannot_overtake_those_who_use_the_old_name() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let (mut early, mut late) = (cluster.connect().await, cluster.connect().await);
    let setup = "
        create schema a; create type mood as enum ('sad'); create table a.t (k int, m mood[])
        select kintsugi.shard_table('a.t', 'k')
        create function f() returns int return 1";
    early.script(setup).await;
    for (write, rename) in [
        (
            "insert into a.t select g, '{sad}' from generate_series(1, 9) g",
            "alter type mood rename value 'sad' to 'low'",
        ),
        ("update a.t set m = m || m", "alter schema a rename to b"),
    ] {
        early.run(&format!("begin; {write}")).await;
        let renaming = cluster.connect().await.spawn(rename);
        cluster.wait_on_shard("s1", "select count(*) from pg_locks where not granted", "1").await;
        early.run("commit").await;
        renaming.await.unwrap().unwrap();
    }
    early.run("begin; create view v as select f()").await;
    late.run("alter function f rename to g").await;
    assert_eq!(early.error("commit").await.code(), "40001");
    early.run("begin; create view v as select 1 as one").await;
    late.run("alter function g rename to h").await;
    early.run("commit").await;
    assert_logged(&mut cluster, &["b.t", "v"]).await;
}
