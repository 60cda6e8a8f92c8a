//! Statements that would commit what no log has, or keep a cluster from coming back.

use kintsugi_tests::{Cluster, Log};

use super::assert_comes_back;
use crate::fixtures::{assert_logged, with_acct};
use crate::upheaval::{Upheaval, agreed, assert_refused};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_change_of_roles_locks_the_node_out() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    cluster.connect().await.script("create role admin login superuser \n insert into acct values (1), (2)").await;
    let mut admin = cluster.connect_as("admin").await.unwrap();
    let refused = "
        alter role postgres nologin => must be able to log in
        alter role postgres rename to other => must be able to log in
        do $$ begin execute 'alter role postgres nologin'; end $$ => must be able to log in
        alter role postgres set session_authorization = admin => own connections
        alter role all set local_preload_libraries = missing => own connections
        alter role postgres set role = admin => own connections
        alter database postgres is_template true => one database
        alter database template1 rename to other => one database";
    assert_refused(&mut admin, refused).await;
    admin.error("alter role postgres nosuperuser").await;
    assert_eq!(admin.error("alter database postgres set session_preload_libraries = missing").await.code(), "58P01");
    let allowed = "
        alter database postgres set session_preload_libraries = auto_explain, plpgsql
        alter role postgres noreplication connection limit 5 valid until '2101-01-01'
        select kintsugi.archive()";
    admin.script(allowed).await;
    assert_logged(&mut cluster, &["acct"]).await;
    Upheaval::AddShard.strike(&mut cluster).await;
    let attributes = "select rolreplication, rolconnlimit, rolvaliduntil::date from pg_authid where oid = 10";
    assert_eq!(agreed(&cluster, attributes).await, ["f|5|2101-01-01"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_the_log_does_not_carry_cannot_be_written_indirectly() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let script = "
        create function blob() returns oid language sql return lo_create(0)
        create table direct (k int primary key, o oid default lo_creat(-1))
        create table called (k int, o oid default blob())
        select kintsugi.shard_table('called', 'k')
        create view through as select * from direct
        create view comments as select * from pg_description
        create view relations as select oid, reloptions from pg_class";
    db.script(script).await;
    let refused = "
        insert into direct values (1) => large objects
        insert into called values (1) => large objects
        copy direct (k) from stdin => large objects
        do $$ begin insert into direct values (1); end $$ => large objects
        insert into through values (1) => large objects
        insert into comments values ('direct'::regclass, 1259, 0, 'lost') => cannot change the catalog
        update relations set reloptions = '{fillfactor=50}' where oid = 'direct'::regclass => cannot change the catalog
        do $$ begin execute 'update pg_index set indisclustered = true where indrelid = ''direct''::regclass'; end $$ => cannot change the catalog
        do $$ begin execute 'update pg_extension set extversion = 2'; end $$ => cannot change the catalog
        select pg_import_system_collations('public') => system catalogs";
    assert_refused(&mut db, refused).await;
    let allowed = "
        copy direct to stdout
        delete from direct
        do $$ begin execute 'truncate direct'; execute 'analyze direct'; execute 'reindex table direct'; end $$";
    db.script(allowed).await;
    assert_eq!(agreed(&cluster, "select count(*) from pg_largeobject_metadata").await, ["0"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cursor_that_code_holds_stays_with_its_session() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut other = cluster.connect().await;
    let script = "
        create function shown() returns void language sql as 'declare c cursor with hold for select 7'
        create function hidden() returns void language plpgsql as $$ begin execute 'declare c cursor with hold for select 7'; end $$";
    other.script(script).await;
    for function in ["shown", "hidden"] {
        let mut db = cluster.connect().await;
        db.run(&format!("select {function}()")).await;
        assert_eq!(other.error("fetch c").await.code(), "34000", "{function}");
        assert_eq!(db.value("fetch c").await, "7");
        db.run("close c").await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rewrite_cannot_use_rows_that_other_shards_hold() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let script = "
        create table plain (n int); create table copied (n int); create table part (k bigint primary key references acct, n int)
        select kintsugi.reference_table('copied'), kintsugi.shard_table('part', 'k')
        insert into plain values (7); insert into copied values (8)
        insert into acct select generate_series(1, 20); insert into part select k from acct
        create function of_plain() returns int language plpgsql as 'begin return (select n from plain); end'
        create function of_copied() returns int language plpgsql as 'begin return (select n from copied); end'
        create function of_acct() returns int language plpgsql as 'begin return (select count(*) from acct); end'
        create function noting() returns int language plpgsql as 'begin insert into plain values (1); return 1; end'";
    db.script(script).await;
    let refused = "
        alter table acct add a int default of_plain() => rows of public.plain
        alter table acct add a int default noting() => rows of public.plain
        alter table acct alter n type bigint using of_plain() => rows of public.plain
        alter table part add a int default of_acct() => rows of public.acct
        alter table copied add a int default of_acct() => rows of public.acct";
    assert_refused(&mut db, refused).await;
    db.run("alter table acct add a int default of_copied(), add unique (k, a)").await;
    db.run("alter table part add a int default of_copied(), add foreign key (k, a) references acct (k, a)").await;
    db.run("alter table copied add a int default of_plain()").await;
    assert_eq!(db.value("select count(*) from part where a = 8").await, "20");
    assert_eq!(agreed(&cluster, "select * from copied").await, ["8|7"]);
    assert_logged(&mut cluster, &["acct", "part", "copied"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn values_are_checked_while_triggers_are_off() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script("create table t (k int, c circle, x xml[]) \n select kintsugi.shard_table('t', 'k')").await;
    db.run("set session_replication_role = replica").await;
    for change in ["select", "alter table t disable trigger all", "alter table t enable trigger all"] {
        db.run(change).await;
        db.run("insert into t select g, '<(0,0),1>', '{<a/>}' from generate_series(1, 9) g").await;
        assert_refused(&mut db, "update t set c = circle(point(0, 0), -1) => cannot be read back").await;
    }
    // Its owner needs no privilege for our triggers, but does for those of a foreign key.
    db.script("create role ann \n alter table t owner to ann \n set role ann \n alter table t disable trigger all")
        .await;
    db.run("reset role; truncate t; insert into t values (1); alter table t add unique (k) deferrable; set role ann")
        .await;
    assert_eq!(db.error("alter table t enable trigger all").await.code(), "42501");
    Upheaval::AddShard.strike(&mut cluster).await;
    assert_logged(&mut cluster, &["t"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_schema_comes_back_that_could_no_longer_be_made_in_this_way() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let script = r#"
        create role giver noinherit; create role taker; create role "Once" superuser
        create schema closed; create table closed.t (a int); grant usage on schema closed to giver
        grant select on closed.t to giver with grant option
        set role giver; grant select on closed.t to taker; reset role
        revoke usage on schema closed from giver
        set role "Once"; create foreign data wrapper wrapper; reset role; alter role "Once" nosuperuser
        create table one (a int default 1, b int default 5, c int default 6); create table two (a int default 1)
        create table child (c int) inherits (one, two); alter table only two alter a set default 2"#;
    cluster.connect().await.script(script).await;
    assert_comes_back(&mut cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_schema_public_keeps_its_privileges_under_another_name() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    let script = "
        create role ann; insert into acct values (1), (2)
        alter schema public rename to old; create schema public
        select kintsugi.archive()";
    cluster.connect().await.script(script).await;
    assert_logged(&mut cluster, &["old.acct"]).await;
    let usable = "select has_schema_privilege('ann', 'old', 'usage'), has_schema_privilege('ann', 'public', 'usage')";
    assert_eq!(agreed(&cluster, usable).await, ["t|f"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn code_that_the_node_must_follow_cannot_commit() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("create procedure migrate() language plpgsql as 'begin create table t (a int); commit; end'").await;
    assert_refused(&mut db, "call migrate() => cannot end its transaction").await;
    assert_eq!(agreed(&cluster, "select to_regclass('t')").await, ["NULL"]);
    db.run("begin").await;
    assert_eq!(db.error("call migrate()").await.code(), "2D000");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_table_is_made_from_a_query_with_parameters() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let made = "create table c as select $1 as word, $2::int as n";
    assert_eq!(cluster.driver().await.execute(made, &[&"one", &2]).await.unwrap(), 1);
    assert_eq!(cluster.read("select * from c").await, ["one|2"]);
    assert_logged(&mut cluster, &["c"]).await;
}
