//! Lookups behave as unique constraints do on one server, and their entries match the rows whatever happens.

use std::collections::BTreeSet;

use kintsugi_tests::{Answer, Cluster, Db, Log, Oracle, wire};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixtures::Progress;

const SCHEMA: &str = "
    create table teams (id int primary key)
    create table people (id int primary key, email varchar(40), team int references teams on delete cascade on update cascade)
    create table notes (person int references people on delete cascade, serial bigint, token uuid, body text)
    select kintsugi.reference_table('teams'), kintsugi.shard_table('people', 'id'), kintsugi.shard_table('notes', 'person')
    insert into teams values (1), (2), (3)
    insert into people select g, 'p' || g, case when g > 90 then 3 else 1 end from generate_series(1, 100) g
    insert into notes select g, g, lpad(g::text, 32, '0')::uuid, 'n' || g from generate_series(1, 100) g
    create function rename(who int, new text) returns void language sql set kintsugi.local = on as 'update people set email = new where id = who'
    create function try_rename(who int, new text) returns void language plpgsql set kintsugi.local = on as 'begin update people set email = new where id = who; perform 1 / 0; exception when others then end'
    create function lower_it() returns trigger language plpgsql as 'begin new.email = ''shout''; return new; end'
    create function note_it() returns trigger language plpgsql set kintsugi.local = on as 'begin insert into notes values (new.id, new.id); return null; end'
    create trigger lower_it before insert on people for each row when (new.id = 2019) execute function lower_it()
    create trigger note_it after insert on people for each row when (new.id = 2018) execute function note_it()
";

const LOOKUPS: [(&str, &str); 3] = [("people", "email"), ("notes", "serial"), ("notes", "token")];

/// Every value has one entry, on the shard of its own partition, that names its row's partition. No other exists.
async fn assert_entries_match(cluster: &Cluster) {
    let mut db = cluster.connect().await;
    let owners = db.lines("select shard from kintsugi.partitions order by id").await;
    let list = "select entries, target, column_name, key_name from kintsugi.lookup_details";
    let lookups = cluster.shard(&owners[0]).await.lines(list).await;
    assert!(!lookups.is_empty());
    for lookup in lookups {
        let [entries, table, column, key] = Vec::from_iter(lookup.split('|'))[..] else { panic!("{lookup}") };
        let rows = format!("select {column}, kintsugi.partition_of({key}) from {table} where {column} is not null");
        let mut found = Vec::new();
        for shard in BTreeSet::from_iter(&owners) {
            let read = format!("select kintsugi.partition_of(value), value, partition from kintsugi.{entries}");
            for line in cluster.shard(shard).await.lines(&read).await {
                let (home, entry) = line.split_once('|').unwrap();
                assert_eq!(&owners[home.parse::<usize>().unwrap()], shard, "{line}");
                found.push(entry.to_owned());
            }
        }
        found.sort();
        assert!(found == db.sorted_lines(&rows).await, "the entries of {lookup}");
    }
}

async fn route(db: &mut Db, condition: &str) -> String {
    db.lines(&format!("explain select from people where {condition}")).await.remove(0)
}

#[tokio::test]
async fn every_write_keeps_a_lookup_as_postgresql_keeps_a_unique_constraint() {
    let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
    let mut db = cluster.connect().await;
    for line in SCHEMA.lines() {
        db.script(line).await;
        oracle.db.script(if line.contains("select kintsugi.") { "" } else { line }).await;
    }
    let dump = async || cluster.run_client("pg_dump", &["--schema-only", "--restrict-key=k"]).await;
    let before = dump().await;
    let refusal = db.error("create unique index on people (email)").await;
    assert!(refusal.code() == "0A000" && refusal.to_string().contains("kintsugi.add_lookup"), "{refusal}");
    for (table, column) in LOOKUPS {
        db.run(&format!("select kintsugi.add_lookup('{table}', '{column}')")).await;
        oracle.db.run(&format!("alter table {table} add unique ({column})")).await;
    }
    assert_eq!(dump().await, before);
    assert_eq!(db.sorted_lines("select name, lookup_column from kintsugi.lookups").await.len(), 3);
    assert_eq!(db.sorted_lines("select name from kintsugi.tables").await, ["notes", "people", "teams"]);

    let duplicate = "insert into people values (500, 'p1')";
    let (expected, found) = (oracle.db.error(duplicate).await, db.error(duplicate).await);
    for field in *b"CMDstn" {
        assert_eq!(found.field(field), expected.field(field));
    }
    for id in 1..=8 {
        let by_key = route(&mut db, &format!("id = {id}")).await;
        assert_eq!(route(&mut db, &format!("email = 'p{id}'")).await, format!("{by_key} by lookup"));
    }
    for sql in include_str!("lookups/cases.sql").lines() {
        if oracle.compare(&mut db, sql).await.status == 'I' && !sql.starts_with("select id") {
            assert_entries_match(&cluster).await;
        }
    }

    // More than one take's worth, with a duplicate at the far end.
    let lines: String = (10_000..50_000).map(|id| format!("{id}\tcopied-and-long-enough-{id}\n")).collect();
    let copy = "copy people (id, email) from stdin";
    assert_eq!(db.copy_in(copy, &format!("{lines}9999\tp18\n")).await.unwrap_err().code(), "23505");
    db.copy_in(copy, &lines).await.unwrap();
    db.run("update people set email = 'copied-and-long-enough-' || id + 1 where id >= 10000").await;
    let portal = "insert into people select g, 'portal' || g from generate_series(5000, 5020) g returning id";
    let frames = [wire::parse("", portal), wire::bind("", "", &[]), wire::execute("", 1), wire::sync()];
    assert_eq!(Answer::of(db.exchange(&frames).await.unwrap()).code(), None);
    assert_entries_match(&cluster).await;
    let driver = cluster.driver().await;
    let by_email = driver.query_one("select id from people where email = $1", &[&"portal5007"]).await.unwrap();
    let by_serial = driver.query_one("select person from notes where serial = any ($1)", &[&vec![-7_i64, 2]]).await;
    assert_eq!((by_email.get(0), by_serial.unwrap().get(0)), (5007, 2));

    db.script("create function wipe(int) returns void language plpgsql set kintsugi.local = on as 'begin truncate notes; end'").await;
    for (sql, code) in [
        ("insert into people values (600, 'p18') on conflict do nothing", "0A000"),
        ("insert into people values (600, 'p18') on conflict (email) do nothing", "0A000"),
        ("alter table people alter email type text using lower(email)", "0A000"),
        ("alter table notes alter serial type int", "0A000"),
        ("create table heirs () inherits (people)", "0A000"),
        ("select wipe(1)", "0A000"),
        ("select kintsugi.add_lookup('people', 'team')", "23505"),
        ("select kintsugi.add_lookup('people', 'id')", "0A000"),
        ("select kintsugi.add_lookup('people', 'joined')", "0A000"),
        ("select kintsugi.add_lookup('people', 'absent')", "42703"),
        ("select kintsugi.add_lookup('teams', 'id')", "0A000"),
        ("select kintsugi.drop_lookup('people', 'team')", "42704"),
        ("begin isolation level repeatable read; select kintsugi.add_lookup('notes', 'body')", "0A000"),
    ] {
        assert_eq!(db.answer(sql).await.code(), Some(code), "{sql}");
        db.run("rollback").await;
    }
    // Nothing takes the notes of a write that does not come through the node.
    let unseen = cluster.shard("s1").await.error("delete from people").await;
    assert!(unseen.code() == "0A000" && unseen.message().contains("lookup"), "{unseen}");

    db.run("create role ann login; grant insert on people to ann; create role bob login in role pg_read_all_data")
        .await;
    db.run("create policy own on people using (id = 1) with check (true)").await;
    let (mut ann, mut bob) = (cluster.connect_as("ann").await.unwrap(), cluster.connect_as("bob").await.unwrap());
    let secret = ann.error("insert into people values (600, 'p18')").await;
    assert_eq!((secret.code(), secret.field(b'D')), ("23505", None));
    let denied = ann.answer("explain select from people where email = 'p18'").await;
    assert_eq!((denied.code(), denied.rows.len()), (Some("42501"), 0));
    assert_eq!(ann.error("select kintsugi.drop_lookup('people', 'email')").await.code(), "42501");
    assert_eq!(ann.error("select kintsugi.apply_lookup_changes('', '', '', 'postgres')").await.code(), "42501");
    assert_eq!(ann.error("select kintsugi.note_lookup_change(1, 1, '{a}', '{1}', '{1}')").await.code(), "42501");
    assert!(route(&mut bob, "email = 'p18'").await.ends_with("by lookup"));
    db.run("alter table people enable row level security").await;
    assert!(route(&mut bob, "email = 'p18'").await.starts_with("Step 1 on s1, s2"));

    // A snapshot from before a lookup sees none of its entries.
    let mut old = cluster.connect().await;
    old.run("begin isolation level repeatable read; select from teams").await;
    db.run("update people set email = 'upper' where email = 'A@x'; select kintsugi.add_lookup('people', 'lowered')")
        .await;
    for id in [5001, 5002, 5003, 5004, 5005] {
        assert_eq!(old.value(&format!("select id from people where lowered = 'portal{id}'")).await, id.to_string());
    }
    assert_eq!(old.error("delete from people where id = 5001").await.code(), "40001");
    old.run("rollback").await;
    assert_eq!(db.error("update people set email = 'UPPER' where id = 1").await.code(), "23505");

    db.run("select kintsugi.drop_lookup('people', 'email'), kintsugi.drop_lookup('people', 'lowered')").await;
    db.run("insert into people values (600, 'p18'); drop table notes").await;
    let left = "select count(*) from pg_class where relname ~ '^lookup_entries'";
    assert_eq!(cluster.shard("s2").await.value(left).await, "0");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_value_has_one_row_through_races_moves_and_a_rebuild() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.script(
        "create role ann login
         grant create on schema public to ann
         set role ann
         create function double(int) returns int language sql immutable return $1 * 2
         create table people (id int primary key check (double(id) > 0), email text)
         select kintsugi.shard_table('people', 'id')
         insert into people select g, case g when 1 then 'token' else 'p' || g end from generate_series(1, 60) g
         select kintsugi.add_lookup('people', 'email')
         reset role",
    )
    .await;

    // The second waits for the first, whichever way that ends.
    for (ending, code) in [("rollback", None), ("commit", Some("23505"))] {
        db.run(&format!("begin; insert into people values (101, '{ending}')")).await;
        let id = 102 + usize::from(code.is_some());
        let second = cluster.connect().await.spawn(&format!("insert into people values ({id}, '{ending}')"));
        let shard = format!("select shard from kintsugi.partitions where id = kintsugi.partition_of('{ending}'::text)");
        let shard = cluster.read(&shard).await.remove(0);
        cluster.wait_on_shard(&shard, "select count(*) from pg_locks where not granted", "1").await;
        db.run(ending).await;
        assert_eq!(second.await.unwrap().err().as_ref().map(|error| error.code()), code);
    }

    let progress = Progress::default();
    let mut workers = Vec::new();
    for seed in 0..4 {
        let (mut db, progress, mut random) = (cluster.connect().await, progress.clone(), StdRng::seed_from_u64(seed));
        workers.push(tokio::spawn(async move {
            while progress.goes_on() {
                let (id, value) = (random.random_range(200..230), random.random_range(0..6));
                let sql = match (seed, random.random_range(0..3)) {
                    (0, _) => format!(
                        "update people set email = null where email = 'token'; update people set email = 'token' where id = {}",
                        id - 199
                    ),
                    (1, _) => {
                        assert_eq!(db.value("select count(*) from people where email = 'token'").await, "1");
                        continue;
                    }
                    (_, 0) => format!("insert into people values ({id}, 'v{value}')"),
                    (_, 1) => format!("update people set id = {id} where email = 'v{value}'"),
                    _ => format!("delete from people where email = 'v{value}'"),
                };
                let answer = db.answer(&sql).await;
                assert!(matches!(answer.code(), None | Some("23505" | "40P01" | "40001")), "{sql}: {:?}", answer.error);
                progress.advance();
            }
        }));
    }
    for change in ["add_shard('s3')", "rebalance()", "drain_shard('s1')"] {
        progress.made(25, "writes").await;
        db.run(&format!("select kintsugi.{change}")).await;
    }
    progress.made(25, "writes").await;
    progress.stop();
    for worker in workers {
        worker.await.unwrap();
    }
    assert_entries_match(&cluster).await;
    db.run("truncate people; insert into people select g, 'p' || g from generate_series(1, 60) g").await;
    // The entries come back from an image, and the redo after it deletes some.
    db.run("select kintsugi.archive()").await;
    db.run("delete from people where id > 50; alter table people rename email to mail").await;
    cluster.rebuild().await;
    assert_entries_match(&cluster).await;
    let mut db = cluster.connect().await;
    assert_eq!(db.error("insert into people values (70, 'p1')").await.code(), "23505");
    assert!(route(&mut db, "mail = 'p1'").await.ends_with("by lookup"));
    assert_eq!(db.lines("select * from kintsugi.verify()").await, [""; 0]);
}
