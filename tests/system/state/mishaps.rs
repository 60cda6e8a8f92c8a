//! Statements that would commit what no log has, or keep a cluster from coming back.

use kintsugi_tests::{Cluster, Log};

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
