//! pg_dump and psql's catalog commands see the users' objects as on one server, and a dump restores either way.

use std::path::Path;

use kintsugi_shards::local::Programs;
use kintsugi_tests::{Cluster, External, Log, Oracle, SHARD_SETTINGS};

use crate::fixtures::{Progress, assert_contents, assert_logged, contents, with_acct};

const SHOP: &str = "
    create schema app
    create extension citext
    create type mood as enum ('sad', 'glad')
    create table kinds (id serial primary key, name citext unique)
    insert into kinds (name) values ('a'), ('b')
    select kintsugi.reference_table('kinds')
    create table app.people (id bigint generated always as identity primary key, kind int references kinds, m mood[])
    select kintsugi.shard_table('app.people', 'id')
    insert into app.people (kind, m) select g % 2 + 1, '{sad,glad}' from generate_series(1, 50) g
    create table visits (person bigint references app.people, day int, f float8, twice int generated always as (day * 2) stored,
        primary key (person, day)) partition by range (day)
    create table visits_1 partition of visits for values from (0) to (5)
    create table visits_2 partition of visits default
    select kintsugi.shard_table('visits', 'person')
    insert into visits select g % 50 + 1, g / 50, g / 7.0 from generate_series(0, 499) g
    create table notes (id int primary key, body text)
    insert into notes values (1, E'tab\\t\\\\.\\n'), (2, null)
    create function same() returns trigger language plpgsql as 'begin return new; end'
    create trigger same before update on app.people for each row execute function same()
    create view busy as select person, count(*) from visits group by person
    create materialized view days as select day, count(*) from visits group by day
    comment on table app.people is 'all of them'
    grant select on app.people to public
";
const TABLES: [&str; 6] = ["kinds", "app.people", "visits", "notes", "busy", "days"];

/// The lines that place tables, or the others.
fn shop_lines(placing: bool) -> Vec<String> {
    let shop = SHOP.replace("\n        ", " ");
    shop.lines().filter(|line| line.contains("kintsugi.") == placing).map(str::to_owned).collect()
}

/// Runs a client program on the oracle, and returns what it prints.
async fn run_on(oracle: &mut Oracle, program: &str, arguments: &[&str]) -> String {
    let directory = oracle.db.value("show data_directory").await;
    let mut command = tokio::process::Command::new(Programs::find(None).unwrap().path(program));
    // The oracle has no log to wait for.
    command.env("PGOPTIONS", "-c synchronous_commit=off");
    let output = command.args(arguments).args(["-h", &directory, "-p5432", "-Upostgres", "postgres"]).output();
    let output = output.await.unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn restoring(file: &Path) -> [&str; 4] {
    ["-qX", "-vON_ERROR_STOP=1", "-f", file.to_str().unwrap()]
}

/// Sorted, as the rows of a table come in any order, and without the random keys that guard a restore.
fn essence(dump: &str) -> Vec<&str> {
    let mut lines: Vec<&str> = dump.lines().filter(|line| !line.contains("restrict ")).collect();
    lines.sort_unstable();
    lines
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn dumps_and_listings_are_those_of_one_server() {
    let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    oracle.script(&mut cluster.connect().await, &SHOP.replace("\n        ", " ")).await;
    for arguments in [&[][..], &["--inserts"]] {
        let (ours, theirs) =
            (cluster.run_client("pg_dump", arguments).await, run_on(&mut oracle, "pg_dump", arguments).await);
        assert_eq!(essence(&ours), essence(&theirs));
    }
    for command in ["\\d", "\\dt", "\\dt app.*", "\\di", "\\df same", "\\dT", "\\dx", "\\dp", "\\dP", "\\du", "\\dm"] {
        let arguments = ["-XAc", command];
        assert_eq!(
            cluster.run_client("psql", &arguments).await,
            run_on(&mut oracle, "psql", &arguments).await,
            "{command}"
        );
    }
    let described = cluster.run_client("psql", &["-Xc", "\\d+ app.people"]).await;
    assert!(described.contains("same BEFORE UPDATE") && !described.contains("guard"), "{described}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_plain_dump_restores_and_is_logged() {
    let (mut cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    oracle.db.script(&shop_lines(false).join("\n")).await;
    let mut expected = Vec::new();
    for table in TABLES {
        expected.push(oracle.db.sorted_lines(&format!("select * from {table}")).await);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, run_on(&mut oracle, "pg_dump", &[]).await).unwrap();
    cluster.run_client("psql", &restoring(file.path())).await;
    assert_contents(&cluster, &TABLES, &expected).await;

    cluster.connect().await.script(&shop_lines(true).join("\n")).await;
    assert_logged(&mut cluster, &TABLES).await;
    assert_eq!(contents(&cluster, &TABLES).await, expected);
    let mut db = cluster.connect().await;
    assert_eq!(db.value("insert into app.people default values returning id > 50").await, "t");
    db.run("refresh materialized view days").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dump_under_writes_is_of_one_moment() {
    let ((cluster, one, two), mut oracle) = tokio::join!(with_acct(Log::Embedded), Oracle::start());
    let mut db = cluster.connect().await;
    db.script(&format!(
        "insert into acct values ({one}, '', 0), ({two}, '', 0) \n create table tally as select 0 as n"
    ))
    .await;
    let (progress, writer) = (Progress::default(), cluster.connect().await);
    let transfers = tokio::spawn({
        let (progress, mut writer) = (progress.clone(), writer);
        async move {
            while progress.goes_on() {
                writer.run("update acct set n = n + 1; update tally set n = n + 1").await;
                progress.advance();
            }
        }
    });
    let file = tempfile::NamedTempFile::new().unwrap();
    for _ in 0..3 {
        progress.made(20, "transfers").await;
        std::fs::write(&file, cluster.run_client("pg_dump", &["--clean", "--if-exists"]).await).unwrap();
        run_on(&mut oracle, "psql", &restoring(file.path())).await;
        assert_eq!(oracle.db.value("select count(*) from acct join tally using (n) where n >= 20").await, "2");
    }
    progress.stop();
    transfers.await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_adopted_database_can_be_rebuilt_and_left() {
    let server = External::start(SHARD_SETTINGS);
    let roles = "
        create role readers; create role ann login password 'hers' valid until '2999-01-01' in role readers;
        alter role ann set search_path = app, public; alter table notes owner to ann;
        grant usage on schema app to readers; create table heap as select 1 as a;
        do $$ begin execute format('alter database %I set work_mem = 7000', current_database()); end $$;
        update notes set body = 'newer than the view'; delete from visits where day = 3";
    server.connect().await.batch_execute(&format!("{};{roles}", shop_lines(false).join(";"))).await.unwrap();
    let mut cluster = Cluster::prepare(Log::Embedded).await;
    let shards = format!("[shards]\nlocal = 1\n[[shards.external]]\nname = 'old'\nurl = '{}'", server.url());
    cluster.serve_trusting(&shards).await;

    let facts =
        "select rolpassword, rolvaliduntil, pg_has_role(oid, 'readers', 'member') from pg_authid where rolname = 'ann'";
    let (expected, role) = (contents(&cluster, &TABLES).await, cluster.read(facts).await);
    assert_eq!(expected.iter().map(Vec::len).collect::<Vec<_>>(), [2, 50, 450, 2, 50, 10]);
    let dump = cluster.run_client("pg_dump", &["--schema-only"]).await;
    server.start_empty(SHARD_SETTINGS);
    assert_contents(&cluster, &TABLES, &expected).await;
    let mut db = cluster.connect().await;
    db.script(&format!("{} \n select kintsugi.drain_shard('old')", shop_lines(true).join("\n"))).await;

    assert_contents(&cluster, &TABLES, &expected).await;
    assert_eq!(essence(&cluster.run_client("pg_dump", &["--schema-only"]).await), essence(&dump));
    assert_eq!(cluster.read(facts).await, role);
    let mut ann = cluster.connect_as("ann").await.unwrap();
    assert_eq!(ann.lines("select count(*), current_setting('work_mem') from people").await, ["50|7000kB"]);
    assert_eq!(db.value("insert into app.people default values returning id > 50").await, "t");
    assert_eq!(db.run("delete from heap").await.tags, ["DELETE 1"]);
}
