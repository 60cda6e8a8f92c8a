//! Placing tables, the constraints that are then refused, and triggers that must not strand a row.

use kintsugi_tests::{Cluster, Log, Oracle};

use crate::fixtures::with_acct;
use crate::upheaval::{UPHEAVALS, agreed, assert_refused, on_each_shard};

const FILLED: &str = "
    create table kinds (id int primary key, f float8, twice int generated always as (id * 2) stored)
    create table owners (id smallint primary key, kind int references kinds on delete cascade)
    create table pets (owner bigint references owners on delete cascade, id int generated always as identity, body text)
    create table names (name varchar(9), twice text generated always as (name || name) stored)
    create table devices (id uuid, seen int)
    create table old_devices (why text) inherits (devices)
    insert into kinds select g, g / 7.0 from generate_series(1, 9) g
    insert into owners select g, g % 9 + 1 from generate_series(1, 300) g
    insert into pets (owner, body) select g % 300 + 1, repeat(E'\"(,\\\\)' || g, 60) from generate_series(1, 6000) g
    insert into names select nullif('é' || g % 40, 'é0') from generate_series(1, 80) g
    insert into devices select md5(g::text)::uuid, g from generate_series(1, 40) g
    insert into old_devices select *, 'broken' from only devices
    create function fail() returns trigger language plpgsql as 'begin raise division_by_zero; end'
    create trigger fail before insert or delete on names for each row execute function fail()
    set extra_float_digits = -10
    select kintsugi.reference_table('kinds')
    select kintsugi.shard_table('owners', 'id')
    select kintsugi.shard_table('pets', 'owner')
    begin; select kintsugi.reference_table('names'); rollback
    select kintsugi.shard_table('names', 'name'), kintsugi.shard_table('devices', 'id')
    select kintsugi.shard_table('names', 'name')
";
const KEYS: [(&str, &str); 5] =
    [("owners", "id"), ("pets", "owner"), ("names", "name"), ("devices", "id"), ("old_devices", "id")];

async fn assert_no_strays(cluster: &Cluster, table: &str, key: &str) {
    let sql = format!("select count(*) > 0, count(*) filter (where kintsugi.is_stray({key})) from {table}");
    assert_eq!(agreed(cluster, &sql).await, ["t|0"], "{table}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn filled_tables_are_placed() {
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    oracle.script(&mut cluster.connect().await, FILLED).await;
    oracle.db.run("reset all").await;
    for (round, upheaval) in UPHEAVALS.into_iter().enumerate() {
        let mut db = upheaval.strike(&mut cluster).await;
        oracle.compare(&mut db, &format!("delete from kinds where id = {round} + 1")).await;
        oracle.compare(&mut db, "insert into owners values (999, 1) -- @error 23503").await;
        assert_eq!(agreed(&cluster, "select * from kinds").await, oracle.db.sorted_lines("select * from kinds").await);
        for (table, key) in KEYS {
            oracle.compare(&mut db, &format!("select * from {table}")).await;
            assert_no_strays(&cluster, table, key).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_one_shard_cannot_enforce_is_refused() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let setup = format!(
        "insert into acct values ({one}, 'a', 1), ({two}, 'b', 2)
        create extension btree_gist
        create collation folded (provider = libc, locale = 'C')
        create table odd (id int primary key, f float8, name text collate folded, g int generated always as (id) stored, k int)
        insert into odd (id, k) values (-1, {two})
        create table moves (k bigint, other bigint, odd int, span int4range)
        select kintsugi.shard_table('moves', 'k')
        insert into moves values ({one}, {two})
        create table shared (k bigint, grp text, n int)
        select kintsugi.reference_table('shared')
        create table filled (k bigint, grp text, n int)
        insert into filled values ({two})
        create table child (k int references odd)
        create unlogged table fleeting (k int)
        create temp table mine (k int)
        alter table moves add exclude using gist (k with =, span with &&), add foreign key (k) references acct
        create unique index on acct (grp, k)"
    );
    db.script(&setup).await;
    // Not every build has ICU, which a real one needs.
    cluster
        .shard("s1")
        .await
        .run("update pg_collation set collisdeterministic = false where collname = 'folded'")
        .await;
    let refused = "
        create unique index on acct (grp) => Add the column k
        create unique index on acct (grp) include (k) => Add the column k
        create unique index on acct ((k % 2), n) => Add the column k
        alter table moves add exclude using gist (k with <>, span with &&) => Add the column k
        alter table moves add foreign key (other) references acct => reference table
        alter table moves add foreign key (odd) references odd => Place public.odd first
        alter table shared add foreign key (k) references acct => reference table
        alter table odd add foreign key (k) references acct => unique constraints
        alter table filled add foreign key (k) references acct => shard_table
        alter table acct drop k cascade => INSERT ... SELECT
        alter table moves drop k => INSERT ... SELECT
        alter table moves alter k type bigint using k + 1 => INSERT ... SELECT
        alter table moves set unlogged => logged
        alter table shared inherit filled => placed like
        create rule r as on insert to filled do also insert into moves (k) values (new.k) => rule
        create policy p on filled using (exists (select from acct)) => reference table
        select kintsugi.shard_table('odd', 'k') => Add the column k
        select kintsugi.shard_table('odd', 'f') => cannot be the shard key
        select kintsugi.shard_table('odd', 'g') => cannot be the shard key
        select kintsugi.shard_table('odd', 'name') => cannot be the shard key
        select kintsugi.shard_table('child', 'k') => Place public.odd first
        select kintsugi.shard_table('fleeting', 'k') => logged
        select kintsugi.shard_table('mine', 'k') => ordinary table
        select kintsugi.shard_table('acct', 'n') => already sharded
        select kintsugi.reference_table('acct') => already sharded
    ";
    assert_refused(&mut db, refused).await;
    for (sql, code) in [
        ("select kintsugi.shard_table('odd', 'none')", "42703"),
        ("select kintsugi.shard_table('none', 'k')", "42P01"),
        ("select kintsugi.shard_table('odd', null)", "22004"),
        ("select kintsugi.shard_table('acct_pkey', 'k')", "42809"),
        ("select kintsugi.move_partitions('{1024}', 's2')", "22023"),
        ("select kintsugi.add_shard('../x')", "22023"),
        ("alter table filled add foreign key (k) references odd", "23503"),
        ("begin isolation level repeatable read; select kintsugi.shard_table('filled', 'k')", "0A000"),
    ] {
        assert_eq!(db.error(sql).await.code(), code, "{sql}");
    }
    db.run("rollback").await;

    db.run("create table waiting (k bigint references acct)").await;
    let insert = format!("insert into waiting values ({two})");
    assert_refused(&mut db, &format!("{insert} => shard_table \n delete from acct where k = {two} => shard_table"))
        .await;
    db.script(&format!("select kintsugi.shard_table('waiting', 'k') \n {insert}")).await;
    assert_eq!(db.error(&format!("delete from acct where k = {two}")).await.code(), "23503");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn triggers_keep_totals_and_copies_right() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    let setup = "
        insert into acct select g, '', 0 from generate_series(1, 20) g
        create table entries (k bigint references acct, amount int)
        select kintsugi.shard_table('entries', 'k')
        create function book() returns trigger language plpgsql as $$ begin
            update acct set n = n + new.amount where k = new.k; return null; end $$
        create trigger book after insert on entries for each row execute function book()
        create table shared (id int primary key, touched timestamptz)
        select kintsugi.reference_table('shared')
        create function touch() returns trigger language plpgsql as $$ begin
            new.touched := clock_timestamp(); return new; end $$
        create trigger touch before insert or update on shared for each row execute function touch()
    ";
    db.script(&setup.replace("\n            ", " ")).await;
    let insert = "insert into entries select g % 20 + 1, 5 from generate_series(1, 40) g";
    assert_refused(&mut db, &format!("{insert} => client")).await;
    db.script(&format!("alter function book set kintsugi.local = on \n {insert}")).await;
    assert_eq!(db.lines("select min(n), max(n) from acct").await, ["10|10"]);

    let answers = [
        db.try_run("insert into shared values (1)").await,
        db.copy_in("copy shared (id) from stdin", "2\n").await,
        db.try_run("update shared set id = id + 10").await,
    ];
    let failures: Vec<_> = answers.into_iter().filter_map(Result::err).collect();
    assert!(failures.iter().all(|error| error.code() == "0A000"), "{failures:?}");
    assert_eq!(agreed(&cluster, "select * from shared").await, db.sorted_lines("select * from shared").await);
}

const TRIGGERS: &str = "
    create table history (k bigint, grp text)
    select kintsugi.shard_table('history', 'k')
    create table factors (factor int)
    insert into factors values (2)
    select kintsugi.reference_table('factors')
    create table audit (k bigint)
    create function scale() returns trigger language plpgsql as $$ begin
        new.n := new.n * (select factor from factors);
        if new.grp = 'shift' then new.k := new.n / 2; end if; return new; end $$
    create trigger scale before insert or update on acct for each row execute function scale()
    create function record() returns trigger language plpgsql as $$ begin case new.grp
        when 'elsewhere' then insert into history values (new.n / 2);
        when 'count' then insert into history select new.k, count(*) from acct;
        when 'change' then update history set grp = '' where k = new.n / 2;
        when 'audit' then insert into audit values (new.k);
        when 'factor' then update factors set factor = 3;
        else insert into history values (new.k, new.grp); end case; return null; end $$
    create trigger record after insert or update on acct for each row execute function record()
    create function total() returns bigint language plpgsql as 'begin return (select count(*) from acct); end'
    create function spread() returns trigger language plpgsql as 'begin insert into history values (new.k); return new; end'
    create table inbox (k bigint)
    create trigger spread after insert on inbox for each row execute function spread()
    insert into acct select g, 'new', 1 from generate_series(1001, 1060) g
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn triggers_fire_once_and_strand_nothing() {
    let ((mut cluster, ..), mut oracle) = tokio::join!(with_acct(Log::Embedded), Oracle::start());
    oracle.db.run("create table acct (k bigint primary key, grp text, n int)").await;
    oracle.script(&mut cluster.connect().await, &TRIGGERS.replace("\n        ", " ")).await;
    for upheaval in UPHEAVALS {
        let mut db = upheaval.strike(&mut cluster).await;
        let home = db.value("select name from kintsugi.shards where is_home").await;
        let away = db.value("select min(name) from kintsugi.shards where partitions > 0 and not is_home").await;
        let ([near], [far]) = (cluster.keys_on(&home).await, cluster.keys_on(&away).await);
        let moved = cluster.shard(&away).await.value("select min(k) from acct").await;
        let refused = format!(
            "insert into acct values ({far}, 'shift', {near}) => does not own
            insert into acct values ({far}, 'elsewhere', {near}) => does not own
            insert into acct values ({far}, 'count', 0) => other shards
            insert into acct values ({far}, 'change', {near}) => other shards
            insert into acct values ({far}, 'audit', 0) => other shards
            insert into acct values ({near}, 'factor', 0) => other shards
            update acct set grp = 'shift', n = {near} where k = {moved} => another shard
            insert into inbox values ({far}) => client
            select total() => client
            alter table acct enable always trigger record => plain ENABLE"
        );
        assert_refused(&mut db, &refused).await;
        oracle.compare(&mut db, "update acct set grp = 'old'").await;
        for table in ["acct", "history", "factors", "audit"] {
            oracle.compare(&mut db, &format!("select * from {table}")).await;
        }
        assert_no_strays(&cluster, "history", "k").await;
        assert!(on_each_shard(&cluster, "select * from audit").await.concat().is_empty());
    }
}
