//! Code that a role writes never runs with more than that role's rights: not when its rows are placed, moved,
//! archived or replayed, and not when its schema changes are made again.

use kintsugi_tests::{Cluster, Log};

/// `probe` fails whatever runs it if it can be a superuser, leave something behind for one, or see the node's token.
const OWNED: &str = r#"
    set log_parameter_max_length_on_error = -1
    create function own.probe() returns int language plpgsql as $$ declare context text; begin begin reset session authorization; reset role; exception when insufficient_privilege then null; end; get diagnostics context = pg_context; if current_user <> 'ann' or context ~ 'kintsugi[.].*[$]1 = ' then raise 'ran as % in %', current_user, context; end if; if session_user <> 'ann' then begin execute 'prepare left_behind as select'; raise 'could prepare'; exception when insufficient_privilege then null; end; end if; return 0; end $$
    create function own.zero() returns int language plpgsql immutable as 'begin return own.probe(); end'
    create function own.steady() returns int language plpgsql stable as 'begin return own.probe(); end'
    create function public.unnest(text[]) returns setof text language sql as 'select own.probe()::text'
    create function public.concat(text) returns text language sql as 'select own.probe()::text'
    create domain own.checked as int check (own.zero() = 0)
    create type own.wrapped as (inside own.checked)
    create table indexed (k int primary key, v int, large text)
    create index on indexed ((v + zero()))
    create table partial (k int, v varchar)
    create index on partial (v) where k >= zero()
    create table derived (k int primary key, v int generated always as (k + zero()) stored check (v >= zero()))
    create table typed (k checked primary key, list checked[], whole wrapped, large text)
    create table counted (k int, v int)
    create statistics spread on (v + zero()), k from counted
    create table split (k int, v int) partition by list ((v % 2 + zero()))
    create table split_rest partition of split default
    create table bare (k int primary key, v text)
    create unlogged table loose (k checked)
    insert into indexed select g, g, (select string_agg(md5(g || '' || h), '') from generate_series(1, 200) h) from generate_series(1, 20) g
    insert into partial select k, e'a\tb\\' || k from indexed
    insert into derived select k from indexed
    insert into typed select k, array[k], row(k)::wrapped, large from indexed
    insert into counted select k, v from indexed
    insert into split select k, v from indexed
    insert into bare select k, v from indexed
    create materialized view summary as select k, whole from typed
    create index on summary ((k + zero()))
    select kintsugi.shard_table('indexed', 'k'), kintsugi.shard_table('partial', 'k'), kintsugi.reference_table('typed')
    select kintsugi.shard_table('counted', 'k'), kintsugi.shard_table('split', 'k'), kintsugi.shard_table('bare', 'k')
    alter table indexed add plain int default steady(), add varied checked[] default array[pg_backend_pid()]
    alter table counted alter v type bigint using v + probe()
    alter table bare add check (k >= probe())
    create table made as select probe() as k
    do $$ begin perform probe(); create table blocked (k int); end $$
    update indexed set v = v + 1
    update typed set list = list || 1::checked
    update partial set v = v || 'x' where k < 9
    delete from counted where k > 15
    refresh materialized view summary
    alter table derived enable row level security, force row level security
    revoke delete on derived from ann
"#;

const TABLES: [&str; 9] = ["indexed", "partial", "derived", "typed", "counted", "split", "bare", "made", "summary"];

async fn contents(cluster: &Cluster) -> Vec<Vec<String>> {
    let mut db = cluster.connect_as("ann").await.unwrap();
    let mut contents = Vec::new();
    db.run("begin; alter table derived no force row level security").await;
    for table in TABLES {
        contents.push(db.sorted_lines(&format!("select md5(t::text) from {table} t")).await);
    }
    db.run("rollback").await;
    contents
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_owners_code_runs_with_its_own_rights() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut admin = cluster.connect().await;
    admin.script("create role ann login \n create schema own authorization ann").await;
    admin.script("grant create on schema public to ann \n alter role ann set search_path = own").await;
    let mut ann = cluster.connect_as("ann").await.unwrap();
    ann.script(OWNED).await;
    let before = contents(&cluster).await;
    assert_eq!(before.iter().map(Vec::len).collect::<Vec<_>>(), [20, 20, 20, 20, 15, 20, 20, 1, 20]);
    assert_eq!(ann.value("select count(distinct varied) from indexed").await, "1");
    let unrepeatable = "create function never() returns int language sql set role = ann return 1";
    assert_eq!(ann.error(unrepeatable).await.code(), "0A000");
    ann.run("insert into loose values (1)").await;

    admin.run("select kintsugi.shard_table('own.derived', 'k')").await;
    admin.script("select kintsugi.add_shard('s3') \n select kintsugi.drain_shard('s1')").await;
    assert_eq!(contents(&cluster).await, before);
    assert_eq!(ann.value("select k from loose").await, "1");
    cluster.rebuild().await;
    assert_eq!(contents(&cluster).await, before);
    let kept = "select relforcerowsecurity, has_table_privilege('ann', oid, 'delete') from pg_class
        where oid = 'own.derived'::regclass";
    assert_eq!(cluster.shard("s2").await.lines(kept).await, ["t|f"]);

    ann = cluster.connect_as("ann").await.unwrap();
    ann.run("select kintsugi.add_lookup('derived', 'v')").await;
    admin = cluster.connect().await;
    admin.run("select kintsugi.archive()").await;
    assert_eq!(admin.lines("select * from kintsugi.verify()").await, [""; 0]);
    cluster.rebuild().await;
    assert_eq!(contents(&cluster).await, before);

    // Confined, this would drop the view that confines it.
    cluster.connect_as("ann").await.unwrap().run("drop owned by ann cascade").await;
    cluster.rebuild().await;
    assert_eq!(cluster.read("select count(*) from pg_class where relowner = 'ann'::regrole").await, ["0"]);
}
