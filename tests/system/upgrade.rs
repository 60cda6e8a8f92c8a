//! What an earlier release stored opens whole. `tests/released/` has its data and the SQL that it put on shards.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use kintsugi_shards::local::Programs;
use kintsugi_shards::schema;
use kintsugi_tests::{Cluster, External, Log, Options, SHARD_SETTINGS, checkout, on_both_logs, output_of, until};

use crate::upheaval::agreed;

on_both_logs!(the_third_releases_images_and_redo_open);

fn released(file: &str) -> PathBuf {
    checkout().join("tests/released").join(file)
}

fn unzipped(file: &str) -> String {
    output_of(Command::new("gzip").arg("-dc").arg(released(file)))
}

fn unpack(file: &str, cluster: &Cluster) {
    fs::create_dir(cluster.directory()).unwrap();
    output_of(Command::new("tar").arg("-xf").arg(released(file)).arg("-C").arg(cluster.directory()));
}

async fn open(release: u32) -> Cluster {
    open_with(release, Log::Embedded.into()).await
}

async fn open_with(release: u32, options: Options) -> Cluster {
    let mut cluster = Cluster::prepare(options).await;
    match options.log {
        Log::Embedded => unpack(&format!("{release}/directory.tar.gz"), &cluster),
        Log::Cassandra => cluster.keyspace().script(&unzipped(&format!("{release}/keyspace.cql.gz"))).await,
    }
    cluster.restart().await;
    cluster
}

/// With its shards, which the release that made them could not have rebuilt.
pub async fn open_unreplayable() -> Cluster {
    let mut cluster = Cluster::prepare(Log::Embedded).await;
    unpack("3/unreplayable/directory.tar.xz", &cluster);
    if Programs::find(Some(15)).is_err() {
        let programs = output_of(Command::new(checkout().join("tests/conda")).args(["postgresql", "15"]));
        cluster.environment.push(("PG_BIN", programs.leak().trim()));
    }
    cluster.restart().await;
    cluster
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_first_log_and_keys_open() {
    let mut cluster = open(1).await;
    let key = fs::read_to_string(released("1/key")).unwrap();
    let page =
        format!("select id, kintsugi.continuation('{}') as key from shop.orders order by id limit 2", key.trim());
    let orders = "select count(*), sum(total), count(*) filter (where status = 'paid') from shop.orders
        join shop.regions r on r.id = region";
    for _ in 0..2 {
        let mut ann = cluster.connect_as("ann").await.unwrap();
        assert_eq!(ann.lines(orders).await, ["190|18145|50"]);
        assert_eq!(ann.sorted_lines("table shop.totals").await, ["1|10100", "2|10000"]);
        assert_eq!(ann.lines("table shop.notes").await, ["kept", "kept"]);
        assert_eq!(ann.run(&page).await.rows[0][0].as_deref(), Some("2"));
        assert_eq!(ann.value("insert into shop.orders default values returning id > 200").await, "t");
        assert_eq!(cluster.read("select count(*) from kintsugi.tasks where kind = 'rebalance'").await, ["1"]);
        cluster.rebuild().await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_second_releases_images_lookups_and_datasets_open() {
    let mut cluster = open(2).await;
    let people = "select count(*), sum(id) from people where about = repeat('kept ', 300)";
    assert_eq!(cluster.read(people).await, ["888|396296"]);

    // Its images have no entries. The lookup that has let a duplicate in cannot be renewed, and so routes nothing.
    cluster.wait_on_shard("s2", "select count(*) from kintsugi.lookup_details where is_whole", "1").await;
    until("a report", || cluster.output().contains("a lookup has duplicates")).await;
    let mut db = cluster.connect().await;
    assert_eq!(db.sorted_lines("select id from twins where name = 'twice'").await, ["1", "2"]);
    db.script("delete from twins where id = 1\nselect kintsugi.add_lookup('twins', 'name')").await;
    cluster.rebuild().await;
    let mut db = cluster.connect().await;
    assert_eq!(
        agreed(&cluster, "select table_name from kintsugi.lookup_details where is_whole").await,
        ["people", "twins"]
    );
    assert_eq!(db.lines("select id from people where email = 'p7@example.org'").await, ["7"]);
    assert_eq!(db.error("insert into people values (1000, 'p8@example.org')").await.code(), "23505");

    let (status, answer) = cluster.http("POST", "/v1/datasets/sky/publish", &[], String::new()).await;
    assert_eq!(status, 200, "{answer}");
    assert_eq!(db.lines("select count(*), sum(id) from sky.stars").await, ["50|1275"]);
    assert_eq!(db.lines("select * from kintsugi.verify()").await, [""; 0]);
}

async fn the_third_releases_images_and_redo_open(log: Log) {
    // However old the images are by now, the redo before them stays, and so `kintsugi.verify()` replays all of it.
    let mut cluster = open_with(3, Options { retention_seconds: Some(u32::MAX), ..log.into() }).await;
    if log == Log::Embedded {
        let key = fs::read_to_string(released("3/key")).unwrap();
        let page =
            format!("select id, kintsugi.continuation('{}') as key from shop.orders order by id limit 2", key.trim());
        assert_eq!(cluster.connect().await.run(&page).await.rows[0][0].as_deref(), Some("2"));
    }
    assert_third_release_is_whole(&cluster).await;
    assert_eq!(cluster.read("select * from kintsugi.verify()").await, [""; 0]);

    // Old and new redo in one chain, and then new images.
    let later = "alter table shop.notes add seen bool default true
        select kintsugi.add_shard('s3')
        select kintsugi.rebalance()";
    for step in [later, "select kintsugi.archive()"] {
        cluster.connect().await.script(step).await;
        cluster.rebuild().await;
        assert_third_release_is_whole(&cluster).await;
        assert_eq!(cluster.read("select seen from shop.notes").await, ["t", "t"]);
    }
}

async fn assert_third_release_is_whole(cluster: &Cluster) {
    let mut ann = cluster.connect_as("ann").await.unwrap();
    let facts = [
        ("select count(*), sum(total) from shop.orders join shop.regions r on r.id = region", "91|5095"),
        ("select count(*) from shop.orders where status = 'paid' and channel = 'web'", "50"),
        ("select id, status from shop.orders where code = 'late'", "101|lost"),
        ("select string_agg(name, ',' order by id) from shop.regions", "north,south,east"),
        ("select array_agg(sum order by region) from shop.totals", "{3550,2500}"),
        ("select count(*), sum(id) from shop.diary_2026 where mood = 'open'", "20|210"),
        ("select count(*) from shop.diary_2025", "0"),
        ("select nextval('shop.orders_id_seq') > 101", "t"),
        ("select obj_description('shop.orders'::regclass), current_setting('work_mem')", "kept|7MB"),
        ("select has_table_privilege('bob', 'shop.notes', 'select'), to_regclass('shop.by_body')", "t|shop.by_body"),
    ];
    for (question, answer) in facts {
        assert_eq!(ann.lines(question).await, [answer], "{question}");
    }
    assert_eq!(ann.error("insert into shop.orders (code) values ('c7')").await.code(), "23505");
    assert_eq!(ann.error("insert into shop.orders (total) values (-1)").await.code(), "23514");
    let placed = "select name, placement, key_column from kintsugi.tables where placement <> 'plain'";
    assert_eq!(cluster.read(placed).await, ["diary_2026|sharded|id", "orders|sharded|id", "regions|reference|NULL"]);
    let password = "select rolpassword ^@ 'SCRAM' from pg_authid where rolname = 'ann'";
    assert_eq!(agreed(cluster, password).await, ["t"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_upgrade_makes_an_unreplayable_history_safe() {
    let mut cluster = open_unreplayable().await;
    assert_eq!(cluster.read("select tenant, count(*) from events group by 1").await, ["acme|100", "zenith|20"]);
    assert_eq!(cluster.read("select rebuilds from kintsugi.shards").await, ["0", "0"]);
    let fresh = "select count(distinct shard) from kintsugi.images where taken_at > pg_postmaster_start_time()";
    cluster.wait_for(fresh, &["2"]).await;
    cluster.connect().await.run("insert into events values (0, 'later', 'acme')").await;
    cluster.rebuild().await;
    assert_eq!(cluster.read("select tenant, count(*) from events group by 1").await, ["acme|101", "zenith|20"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_upgraded_shard_is_like_a_new_one() {
    for release in 1..schema::VERSION {
        upgrade_from(release).await;
    }
}

async fn upgrade_from(release: i32) {
    const OBJECTS: &str = "
        select array_agg(line order by line) from (
            select concat(oid::regprocedure, proacl, case when prokind = 'f' then pg_get_functiondef(oid) end)
            from pg_proc where pronamespace = 'kintsugi'::regnamespace
            union all
            select concat(oid::regclass, relacl, pg_get_viewdef(oid), array(
                select (attname, atttypid::regtype) from pg_attribute where attrelid = c.oid order by attnum))
            from pg_class c where relnamespace = 'kintsugi'::regnamespace
            union all
            select pg_describe_object(classid, objid, 0) from pg_depend where deptype = 'e') objects (line)";
    let (old, new) = (External::start(SHARD_SETTINGS), External::start(SHARD_SETTINGS));
    let (old, new, doubting) = (old.connect().await, new.connect().await, old.connect().await);
    let quiet = "set synchronous_commit = local; set search_path = pg_catalog; set session_replication_role = replica;
        set kintsugi.internal = on";
    for client in [&old, &new, &doubting] {
        client.batch_execute(quiet).await.unwrap();
    }
    let scripts = unzipped(&format!("{release}/scripts.sql.gz"));
    old.batch_execute(&scripts.replace(":partitions", "1024")).await.unwrap();
    old.execute("insert into kintsugi.installation values ($1, 1024)", &[&release]).await.unwrap();
    let used = "select kintsugi.set_ownership('{7}');
        create view public.mine as select * from kintsugi.shards, kintsugi.partition_of(1)";
    old.batch_execute(used).await.unwrap();

    // A transaction in doubt puts the upgrade off, and does not keep the shard from settling it.
    let version = async || old.query_one("select version from kintsugi.installation", &[]).await.unwrap().get(0);
    doubting.batch_execute("begin; select kintsugi.is_home(); prepare transaction 'doubt'").await.unwrap();
    schema::install(&old, 1024, "token").await.unwrap();
    let before: i32 = version().await;
    doubting.batch_execute("commit prepared 'doubt'").await.unwrap();
    schema::upgrade(&old, 1024).await.unwrap();
    assert_eq!((before, version().await), (release, schema::VERSION));

    schema::install(&new, 1024, "token").await.unwrap();
    new.batch_execute("select kintsugi.set_ownership('{7}')").await.unwrap();
    let upgraded: Vec<String> = old.query_one(OBJECTS, &[]).await.unwrap().get(0);
    let installed: Vec<String> = new.query_one(OBJECTS, &[]).await.unwrap().get(0);
    let only =
        |these: &[String], those: &[String]| Vec::from_iter(these.iter().filter(|line| !those.contains(line)).cloned());
    assert_eq!(only(&upgraded, &installed), only(&installed, &upgraded));

    old.batch_execute("update kintsugi.installation set version = version + 1").await.unwrap();
    assert_eq!(schema::install(&old, 1024, "token").await.unwrap_err().code(), "55000");
}
