//! A log that is damaged, cut short or an old copy is made whole from the shards, or else its loss is named.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use kintsugi_log::store;
use kintsugi_tests::{Cluster, External, Log, Options, SHARD_SETTINGS, eventually, on_both_logs, output_of, until};
use nix::sys::signal::{Signal, kill};
use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;

use crate::fixtures::{ACCT, assert_contents, assert_logged, commit_waits, contents, settings, with_acct};
use crate::rehearsal::Fragile;

on_both_logs!(
    an_old_copy_is_made_whole_from_the_shards,
    a_copy_that_lacks_one_commit_is_noticed_and_a_crash_alone_is_not,
    a_loss_is_served_only_once_it_is_accepted,
    a_damaged_row_is_replaced_by_an_image,
);

const ROWS: &str = "insert into acct select g, 'g', 0 from generate_series(1, 200) g";
const TOTAL: &str = "select count(*), sum(n) from acct";
const MENDED: &str = "made the log whole from a shard";
const CASSANDRA_TABLES: [&str; 4] = ["buckets", "redo", "chunks", "registers"];

/// A copy of a cluster's log.
enum Backup {
    Directory(PathBuf),
    /// The statements that write it again.
    Keyspace(Box<Session>, Vec<String>),
}

impl Backup {
    /// No node may be writing to the log.
    async fn of(cluster: &Cluster, log: Log) -> Self {
        if log == Log::Embedded {
            let copy = cluster.directory().with_file_name(uuid::Uuid::new_v4().to_string());
            copy_directory(&cluster.directory().join("log"), &copy);
            return Self::Directory(copy);
        }
        let url = cluster.keyspace().direct_url();
        let (server, keyspace) = url.trim_start_matches("cassandra://").split_once('/').unwrap();
        let session = SessionBuilder::new().known_node(server).fetch_schema_metadata(false).build().await.unwrap();
        let mut statements = Vec::new();
        for table in CASSANDRA_TABLES.map(|table| format!("{keyspace}.{table}")) {
            let rows = session.query_unpaged(format!("SELECT JSON * FROM {table}"), ()).await.unwrap();
            let rows = rows.into_rows_result().unwrap();
            let insert = |row: Result<(String,), _>| format!("INSERT INTO {table} JSON $${}$$", row.unwrap().0);
            statements.push(format!("TRUNCATE {table}"));
            statements.extend(rows.rows().unwrap().map(insert));
        }
        Self::Keyspace(Box::new(session), statements)
    }

    /// While its node is frozen in the middle of whatever it does.
    async fn of_running(cluster: &Cluster, log: Log) -> Self {
        kill(cluster.pid(), Signal::SIGSTOP).unwrap();
        let backup = Self::of(cluster, log).await;
        kill(cluster.pid(), Signal::SIGCONT).unwrap();
        backup
    }

    async fn put_back(&self, cluster: &Cluster) {
        match self {
            Self::Directory(copy) => {
                fs::remove_dir_all(cluster.directory().join("log")).unwrap();
                copy_directory(copy, &cluster.directory().join("log"));
            }
            Self::Keyspace(session, statements) => {
                for statement in statements {
                    session.query_unpaged(statement.as_str(), ()).await.unwrap();
                }
            }
        }
    }
}

fn copy_directory(from: &Path, to: &Path) {
    output_of(Command::new("cp").arg("-a").args([from, to]));
}

async fn with_rows(options: impl Into<Options>) -> Cluster {
    let (cluster, ..) = with_acct(options).await;
    cluster.connect().await.run(ROWS).await;
    cluster
}

/// Leaves only the servers to say how far the log was.
fn lose_watermarks(cluster: &Cluster) {
    fs::remove_file(cluster.directory().join("watermarks")).unwrap();
}

/// The last words of a node that must not start.
async fn refusal(cluster: &mut Cluster) -> String {
    assert!(cluster.try_restart().await.is_err(), "the node serves");
    cluster.output().rsplit_once("\nkintsugi: ").unwrap().1.to_owned()
}

fn accept(cluster: &mut Cluster, refusal: &str) -> String {
    let name = refusal.split_once("--accept-loss ").expect(refusal).1.split(',').next().unwrap();
    cluster.flags = vec!["--accept-loss".to_owned(), name.to_owned()];
    name.to_owned()
}

async fn an_old_copy_is_made_whole_from_the_shards(log: Log) {
    let mut cluster = with_rows(log).await;
    cluster.connect().await.run("select kintsugi.archive()").await;
    assert!(cluster.stop().await.success());
    let backup = Backup::of(&cluster, log).await;
    cluster.restart().await;
    let mut db = cluster.connect().await;
    let lost_instant = db.value("select now()").await;
    let since = "
        create table notes (id serial primary key)
        insert into notes default values
        select kintsugi.add_shard('s3')
        select kintsugi.drain_shard('s1')
        update acct set n = n + 1
        select kintsugi.archive()";
    db.script(since).await;
    cluster.wait_for("select name from kintsugi.shards", &["s2", "s3"]).await;
    // Its new server is one that the copy has never heard of.
    cluster.lose_shard("s2").await;
    cluster.wait_for("select state, rebuilds from kintsugi.shards where name = 's2'", &["serving|1"]).await;
    let tables = ["acct", "notes", "kintsugi.partitions"];
    let expected = contents(&cluster, &tables).await;
    assert!(cluster.stop().await.success());
    backup.put_back(&cluster).await;
    lose_watermarks(&cluster);

    for window in ["audit-before-timeline", "mend-image-taken"] {
        let held = cluster.hold(window);
        cluster.launch();
        held.reached().await;
        assert!(cluster.connect_as("postgres").await.is_err(), "it serves at {window}");
        cluster.crash();
        held.release();
    }
    cluster.restart().await;
    assert_contents(&cluster, &tables, &expected).await;
    cluster.connect().await.script("update acct set n = n + 1 \n insert into notes default values").await;
    let refused = cluster.restore(&lost_instant).await.err().expect("no restore into the gap");
    assert!(refused.contains("the log reaches from"), "{refused}");
    assert_logged(&mut cluster, &tables).await;
    assert_eq!(cluster.read(TOTAL).await, ["200|400"]);
}

async fn a_copy_that_lacks_one_commit_is_noticed_and_a_crash_alone_is_not(log: Log) {
    let (mut cluster, one, two) = with_acct(log).await;
    for window in ["ship-before-append", "ship-after-append", "ship-before-confirm"] {
        let held = cluster.hold(window);
        cluster
            .connect()
            .await
            .spawn(&format!("insert into acct values ({one}), ({two}) on conflict (k) do update set n = 1"));
        held.reached().await;
        cluster.crash();
        cluster.crash_shard("s1");
        held.release();
        cluster.restart().await;
    }
    assert!(!cluster.output().contains("the log has lost"));

    let mut db = cluster.connect().await;
    db.run("delete from acct").await;
    let backup = Backup::of_running(&cluster, log).await;
    // It is prepared and decided in the part that is lost.
    let held = cluster.hold("commit-decided");
    db.spawn(&format!("insert into acct values ({one}, '', 1), ({two}, '', 1)"));
    held.reached().await;
    cluster.crash();
    held.release();
    backup.put_back(&cluster).await;
    cluster.restart().await;
    assert!(cluster.output().contains(MENDED));
    cluster.rebuild().await;
    assert_eq!(cluster.read(TOTAL).await, ["2|2"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_lies_before_a_gap_stays_until_the_new_images_schema_has_loaded() {
    let (mut cluster, fragile) = Fragile::start().await;
    let backup = Backup::of_running(&cluster, Log::Embedded).await;
    cluster.connect().await.run("insert into t values (2)").await;
    cluster.crash();
    backup.put_back(&cluster).await;
    let state = "select (first_segment, first_redo_row) > (0, 0), image_problem like '%stemmer.so%' \
        from kintsugi.retention join kintsugi.rehearsals using (shard)";
    cluster.restart().await;
    assert_eq!(cluster.read(state).await, ["f|t"]);
    assert!(!cluster.output().contains(MENDED));

    fragile.mend();
    cluster.restart().await;
    assert_eq!(cluster.read(state).await, ["t|NULL"]);
    assert_logged(&mut cluster, &["t"]).await;
}

async fn a_loss_is_served_only_once_it_is_accepted(log: Log) {
    let mut cluster = with_rows(log).await;
    assert!(cluster.stop().await.success());
    let backup = Backup::of(&cluster, log).await;
    cluster.restart().await;
    let mut names = Vec::new();
    for lost in [&["s2"][..], &["s1", "s2"]] {
        cluster.connect().await.script("update acct set n = n + 1 \n alter table acct add later int").await;
        cluster.crash();
        backup.put_back(&cluster).await;
        for shard in lost {
            cluster.lose_shard(shard).await;
        }
        // In the second round the flag of the first is still there.
        let refused = refusal(&mut cluster).await;
        assert!(refused.contains("The log of shard \"s2\" ends at") && refused.contains("is missing"), "{refused}");
        assert_eq!(refusal(&mut cluster).await, refused);
        names.push(accept(&mut cluster, &refused));
        cluster.restart().await;
        assert_eq!(cluster.read("select distinct (acct::text ~ ',g,0.$') from acct").await, ["t"]);
        assert_eq!(cluster.read(TOTAL).await, ["200|0"]);
    }
    assert_ne!(names[0], names[1]);
    assert!(cluster.directory().join("lost").join(&names[0]).join("s1/PG_VERSION").exists());
    cluster.flags.clear();
    cluster.connect().await.run("update acct set n = 7").await;
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_standby_that_is_ahead_of_the_log_shows_the_loss_and_does_not_keep_it() {
    let mut cluster = Cluster::start(Options { shards: 1, ..Log::Embedded.into() }).await;
    let far = External::start(SHARD_SETTINGS);
    let standby = format!("select kintsugi.add_standby('s1', '{}')", far.url());
    cluster.connect().await.script(&format!("{ACCT} \n {ROWS} \n select kintsugi.archive() \n {standby}")).await;
    let standby_has = async |total: i64| {
        let read = async || {
            let found = far.connect().await.query_one("select sum(n) from acct", &[]).await.ok();
            found.filter(|row| row.get::<_, Option<i64>>(0) == Some(total)).ok_or(total)
        };
        eventually("the standby", read).await;
    };
    let backup = Backup::of_running(&cluster, Log::Embedded).await;
    cluster.connect().await.run("update acct set n = 1").await;
    standby_has(200).await;
    cluster.crash();
    backup.put_back(&cluster).await;
    cluster.lose_shard("s1").await;
    lose_watermarks(&cluster);

    let refused = refusal(&mut cluster).await;
    accept(&mut cluster, &refused);
    cluster.restart().await;
    assert_eq!(cluster.read(TOTAL).await, ["200|0"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nodes_stop_when_the_log_goes_back_under_them() {
    let mut cluster = with_rows(Log::Cassandra).await;
    let mut other = cluster.another_node().await;
    let backup = Backup::of_running(&cluster, Log::Cassandra).await;
    let seat = "SELECT version FROM @.registers WHERE kind = 'cluster' AND key = 'seat' ALLOW FILTERING";
    let Backup::Keyspace(session, _) = &backup else { unreachable!() };
    let renewals = async || {
        let keyspace = cluster.log_url().rsplit('/').next().unwrap().to_owned();
        let answer = session.query_unpaged(seat.replace('@', &keyspace), ()).await.unwrap();
        answer.into_rows_result().unwrap().single_row::<(i64,)>().unwrap().0
    };
    let before = renewals().await;
    other.connect().await.run("update acct set n = 1").await;
    eventually("renewals", async || (renewals().await > before + 3).then_some(()).ok_or("too few")).await;
    let relays = [&cluster, &other].map(|node| node.keyspace().relay.clone());
    futures::future::join_all(relays.iter().map(|relay| relay.cut())).await;
    backup.put_back(&cluster).await;
    relays.iter().for_each(|relay| relay.mend());
    for node in [&mut cluster, &mut other] {
        until("a node to stop", || node.exit_status().is_some()).await;
        assert!(node.output().contains("the log has lost writes that it had acknowledged"));
    }
    cluster.restart().await;
    cluster.rebuild().await;
    assert_eq!(cluster.read(TOTAL).await, ["200|200"]);
}

/// Changes the embedded log's journal, whose entries end at the offset that `harm` is given.
fn harm_journal(cluster: &Cluster, harm: impl FnOnce(&mut Vec<u8>, usize)) {
    let path = cluster.directory().join("log/0.jnl");
    let mut bytes = fs::read(&path).unwrap();
    let end = bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1;
    harm(&mut bytes, end);
    fs::write(path, bytes).unwrap();
}

/// Where the last entry that begins before `offset` does.
fn entry_before(journal: &[u8], offset: usize) -> usize {
    journal[..offset].windows(4).rposition(|bytes| bytes == b"FJL\x03").unwrap() + 4
}

/// Stops the node after a hundred commits, which fill most of the journal.
async fn write_and_stop(cluster: &mut Cluster) {
    let mut db = cluster.connect().await;
    for key in 1..=100 {
        db.run(&format!("insert into acct values ({key}, repeat('x', 1000), 1)")).await;
    }
    drop(db);
    assert!(cluster.stop().await.success());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_zeroed_journal_is_named_and_made_whole() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    write_and_stop(&mut cluster).await;
    harm_journal(&cluster, |bytes, end| bytes[end / 2..][..4096].fill(0));
    cluster.restart().await;
    assert!(cluster.output().contains("0.jnl was damaged at byte"));
    cluster.rebuild().await;
    assert_eq!(cluster.read(TOTAL).await, ["100|100"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cut_journal_is_noticed_with_every_shard_gone() {
    let (mut cluster, ..) = with_acct(Log::Embedded).await;
    write_and_stop(&mut cluster).await;
    let (backup, stopped) = (Backup::of(&cluster, Log::Embedded).await, chrono::Utc::now().to_rfc3339());
    for shard in cluster.shard_names() {
        cluster.lose_shard(&shard).await;
    }
    // Nothing in the log shows this one.
    harm_journal(&cluster, |bytes, end| bytes.truncate(end / 2));
    assert!(refusal(&mut cluster).await.contains("it had reached redo row"));
    assert!(cluster.restore(&stopped).await.err().expect("no restore").contains("the log reaches from"));

    // And nothing but the log shows this one.
    backup.put_back(&cluster).await;
    lose_watermarks(&cluster);
    harm_journal(&cluster, |bytes, end| {
        let tag = entry_before(bytes, end / 2);
        bytes[tag] ^= 0x10;
    });
    let refused = refusal(&mut cluster).await;
    assert!(refused.contains("0.jnl was damaged at byte"), "{refused}");
    assert_eq!(refusal(&mut cluster).await, refused);
    accept(&mut cluster, &refused);
    cluster.restart().await;
    assert_eq!(cluster.read("select count(*) = max(k), count(*) between 20 and 80 from acct").await, ["t|t"]);

    cluster.crash();
    fs::remove_dir_all(cluster.directory().join("log")).unwrap();
    for shard in cluster.shard_names() {
        cluster.lose_shard(&shard).await;
    }
    assert!(refusal(&mut cluster).await.contains("the log holds no cluster, but this directory had one"));
}

async fn a_damaged_row_is_replaced_by_an_image(log: Log) {
    let mut cluster = with_rows(log).await;
    let segment = cluster.read("select segment from kintsugi.redo_history where shard = 's2'").await.remove(0);
    cluster.crash();
    let store = store::open(&settings(&cluster.directory(), &cluster.log_url())).await.unwrap();
    let segment = segment.parse().unwrap();
    let last = store.last_counter(segment).await.unwrap().unwrap();
    store.append(segment, last, "not a redo row".into()).await.unwrap();
    drop(store);
    cluster.restart().await;
    assert!(cluster.output().contains(&format!("redo row {last} of segment {segment}")));
    assert_eq!(cluster.read("select shard from kintsugi.images where went is null").await, ["s2"]);
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lost_images_a_lost_catalog_and_a_lost_slot_are_made_up_for() {
    let mut cluster = with_rows(Options { retention_seconds: Some(0), ..Log::Embedded.into() }).await;
    cluster.connect().await.run("select kintsugi.archive()").await;
    cluster.crash();
    fs::remove_dir_all(cluster.directory().join("log/images")).unwrap();
    cluster.restart().await;
    assert_logged(&mut cluster, &["acct"]).await;

    assert!(cluster.stop().await.success());
    let store = store::open(&settings(&cluster.directory(), &cluster.log_url())).await.unwrap();
    for (key, _) in store.list("archive/edit").await.unwrap() {
        store.remove("archive/edit", &key).await.unwrap();
    }
    drop(store);
    fs::remove_dir_all(cluster.server("s2").data_directory().join("pg_replslot/kintsugi")).unwrap();
    cluster.restart().await;
    assert!(cluster.output().contains("the archive's catalog is damaged"));
    assert_logged(&mut cluster, &["acct"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_full_disk_is_shown_and_mends_by_itself() {
    let (mut cluster, one, two) = with_acct(Options { commit_timeout_seconds: Some(2), ..Log::Embedded.into() }).await;
    let mut db = cluster.connect().await;
    db.run(&format!("insert into acct values ({one}, repeat('x', 300000), 0), ({two}, '', 0)")).await;
    let limit_files = |bytes: &str| {
        output_of(Command::new("prlimit").arg(format!("--pid={}", cluster.pid())).arg(format!("--fsize={bytes}:")));
    };
    let readiness = async |wanted: u16| {
        let probe =
            async || Some(cluster.http("GET", "/readyz", &[], "").await).filter(|it| it.0 == wanted).ok_or(wanted);
        eventually("the probe to change", probe).await.1
    };
    // The journal passes this in the middle of the next row, and the node's output does not.
    limit_files("500000");
    let large = format!("update acct set grp = repeat('y', 300000), n = 1 where k = {one}");
    let unknown = cluster.connect().await.spawn(&large);
    commit_waits(&cluster, "s1", "acct").await;
    assert!(readiness(503).await.contains("its disk may be full"));
    assert_eq!(db.lines(TOTAL).await, ["2|0"]);
    assert_eq!(unknown.await.unwrap().unwrap_err().code(), "08007");

    limit_files("unlimited");
    readiness(200).await;
    db.run("update acct set n = n + 10").await;
    cluster.rebuild().await;
    assert_eq!(cluster.read(TOTAL).await, ["2|21"]);
    assert!(!cluster.output().contains("was damaged"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_shard_whose_wal_cannot_be_decoded_is_rebuilt() {
    let cluster = with_rows(Log::Embedded).await;
    // Behind the node's back, as it would refuse a value that cannot be printed.
    let unprintable = "set session_replication_role = replica; set kintsugi.internal = on;
        create type mute;
        create function mute_in(cstring) returns mute language internal immutable strict as 'int4in';
        create function mute_out(mute) returns cstring language internal immutable strict as 'shell_out';
        create type mute (input = mute_in, output = mute_out, like = int);
        create table harm as select '1'::mute";
    cluster.shard("s2").await.run(unprintable).await;
    cluster.wait_for("select state, rebuilds from kintsugi.shards where name = 's2'", &["serving|1"]).await;
    assert!(cluster.output().contains("its WAL cannot be decoded"));
    cluster.connect().await.run("update acct set n = 1").await;
    assert_eq!(cluster.read(TOTAL).await, ["200|200"]);
}
