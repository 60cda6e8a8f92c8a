//! The wire protocol, frame by frame, where a pool or a router is apt to get it wrong.

use std::collections::HashSet;

use kintsugi_tests::wire::{
    Frame, bind, close, copy_data, copy_done, copy_fail, describe, execute, flush, parse, query, sync, tags,
};
use kintsugi_tests::{Answer, Cluster, Db, Log, Oracle};

use crate::fixtures::{ACCT, Progress, with_acct};

/// Sends the same frames to the node and to PostgreSQL, and wants the same replies.
struct Twins {
    db: Db,
    oracle: Oracle,
    cluster: Cluster,
}

impl Twins {
    /// `acct` has the keys from 1 to 20.
    async fn start() -> Self {
        let (cluster, mut oracle) = tokio::join!(Cluster::start(Log::Embedded), Oracle::start());
        let mut db = cluster.connect().await;
        oracle.script(&mut db, ACCT).await;
        oracle.script(&mut db, "insert into acct select g, 'g' || g, g from generate_series(1, 20) g").await;
        Self { db, oracle, cluster }
    }

    /// Compares the replies through the first with the tag `last`, and returns their tags. PostgreSQL must have this error.
    async fn compare(&mut self, last: u8, error: Option<&str>, frames: &[Frame]) -> String {
        let mut replies = Vec::new();
        for db in [&mut self.oracle.db, &mut self.db] {
            db.send(frames).await.unwrap();
            let received = db.receive_through(last).await.unwrap();
            let described = Vec::from_iter(received.iter().filter(|frame| frame.tag == b't').cloned());
            let (order, answer) = (tags(&received), Answer::of(received));
            // A statement is planned only when it runs, so a constant's error comes after BindComplete.
            let is_from_planning = answer.error.as_ref().is_some_and(|error| {
                error.field(b'P').is_none() && !error.field(b'W').is_some_and(|context| context.starts_with("unnamed"))
            });
            let order = if is_from_planning { order.replace('2', "") } else { order };
            let code = answer.code().map(str::to_owned);
            replies.push((
                (order, code, described, answer.columns, answer.rows, answer.tags, answer.status),
                answer.error,
            ));
        }
        assert_eq!(replies[0].0.1.as_deref(), error, "from PostgreSQL, in reply to {frames:?}: {:?}", replies[0].1);
        assert_eq!(replies[1].0, replies[0].0, "in reply to {frames:?}: {:?}", replies[1].1);
        replies.remove(0).0.0
    }

    async fn through(&mut self, last: u8, frames: &[Frame]) -> String {
        self.compare(last, None, frames).await
    }

    async fn fail(&mut self, code: &str, frames: &[Frame]) -> String {
        self.compare(b'Z', Some(code), frames).await
    }

    async fn same(&mut self, frames: &[Frame]) -> String {
        self.through(b'Z', frames).await
    }

    async fn assert_pool_is_idle(&self) {
        for shard in ["s1", "s2"] {
            let busy = "select count(*) from pg_locks where relation = 'acct'::regclass";
            self.cluster.wait_on_shard(shard, busy, "0").await;
        }
    }
}

fn run(sql: &str) -> Vec<Frame> {
    vec![parse("", sql), bind("", "", &[]), execute("", 0)]
}

#[tokio::test]
async fn statements_belong_to_their_client() {
    let mut twins = Twins::start().await;
    for (wrong, code) in [
        ("selec 1", "42601"),
        ("select absent from acct", "42703"),
        ("select * from acct where k = 'x'", "22P02"),
        ("create table t (a absent)", "42704"),
    ] {
        twins.fail(code, &[run(wrong), vec![sync()]].concat()).await;
    }
    let bad_value = [parse("", "select n from acct where n = $1"), bind("", "", &["x"]), execute("", 0), sync()];
    assert_eq!(twins.fail("22P02", &bad_value).await, "1EZ");
    let mut other = twins.cluster.connect().await;
    twins
        .same(&[
            parse("", "select grp from acct where k = $1"),
            parse("named", "select n from acct where k = $1"),
            sync(),
        ])
        .await;
    other.exchange(&[parse("named", "select 'other' from acct where k = $1"), sync()]).await.unwrap();
    for key in (1..=8).map(|key| key.to_string()) {
        let theirs = [parse("", "select -n from acct where k = $1"), bind("", "", &[&key]), execute("", 0)];
        let replies =
            other.exchange(&[&theirs[..], &[bind("", "named", &[&key]), execute("", 0), sync()]].concat()).await;
        assert_eq!(Answer::of(replies.unwrap()).lines(), [format!("-{key}"), "other".into()]);
        let ours = [bind("", "", &[&key]), execute("", 0), bind("", "named", &[&key]), execute("", 0), sync()];
        assert_eq!(twins.same(&ours).await, "2DC2DCZ");
    }

    assert_eq!(twins.fail("42P05", &[parse("named", "select 1"), sync()]).await, "EZ");
    let fresh =
        [parse("fresh", "select grp from acct where k = $1"), bind("", "fresh", &["3"]), execute("", 0), sync()];
    assert_eq!(twins.same(&[&run("deallocate all")[..], &fresh].concat()).await, "12C12DCZ");
    assert_eq!(twins.fail("26000", &[bind("", "named", &["1"]), execute("", 0), sync()]).await, "EZ");
    twins.same(&[bind("", "fresh", &["4"]), execute("", 0), close(b'S', "fresh"), close(b'S', "none"), sync()]).await;
    assert_eq!(twins.fail("26000", &[describe(b'S', "fresh"), sync()]).await, "EZ");
}

#[tokio::test]
async fn replies_come_at_a_flush_and_errors_skip_to_the_sync() {
    let mut twins = Twins::start().await;
    for sql in ["select grp from acct where k = $1", "select sum(n) from acct where k > $1", "select $1::int"] {
        assert_eq!(twins.through(b'T', &[parse("", sql), describe(b'S', ""), flush()]).await, "1tT");
        assert_eq!(
            twins.through(b'C', &[bind("", "", &["5"]), describe(b'P', ""), execute("", 0), flush()]).await,
            "2TDC"
        );
        assert_eq!(twins.same(&[sync()]).await, "Z");
    }
    // A batch is one transaction, on however many shards.
    let writes = (1..=8).flat_map(|key| run(&format!("update acct set n = 0 where k = {key}")));
    let failing = [Vec::from_iter(writes), run("insert into acct values (9)"), run("select 1"), vec![sync()]];
    twins.fail("23505", &failing.concat()).await;
    twins.same(&[query("select sum(n) from acct")]).await;

    twins.same(&[run(""), vec![sync()]].concat()).await;
    twins.same(&[query(" ; ")]).await;
    let faults = [
        ("42601", vec![parse("", "select 1; select 2"), sync()]),
        ("42601", vec![parse("", "selec 1"), bind("", "", &[]), execute("", 0), sync()]),
        ("42P01", vec![parse("", "select * from nowhere"), sync()]),
        ("08P01", vec![parse("", "select n from acct where k = $1"), bind("", "", &[]), execute("", 0), sync()]),
        ("22P02", vec![parse("", "select n from acct where k = $1"), bind("", "", &["ten"]), execute("", 0), sync()]),
        ("34000", vec![execute("nowhere", 0), sync()]),
        ("22012", vec![query("update acct set n = -1; select 1 / 0; update acct set n = -2")]),
        ("22012", vec![query("begin; select 1 / 0")]),
        ("25P02", [run("select sum(n) from acct"), vec![sync()]].concat()),
    ];
    for (code, frames) in faults {
        twins.fail(code, &frames).await;
    }
    twins.same(&[query("commit; select sum(n) from acct")]).await;
    twins.assert_pool_is_idle().await;
}

#[tokio::test]
async fn a_portal_suspends_and_resumes() {
    let mut twins = Twins::start().await;
    for sql in ["select k from acct order by k", "select 7 from acct", "select generate_series(1, 20)"] {
        assert_eq!(twins.through(b's', &[parse("", sql), bind("", "", &[]), execute("", 3), flush()]).await, "12DDDs");
        twins.same(&[execute("", 17), execute("", 0), sync()]).await;
        // In a transaction it outlasts a Sync, and other statements.
        twins.same(&[query("begin")]).await;
        assert_eq!(twins.same(&[parse("", sql), bind("kept", "", &[]), execute("kept", 2), sync()]).await, "12DDsZ");
        twins.same(&[query("select count(*) from acct")]).await;
        twins.same(&[execute("kept", 100), sync()]).await;
        twins.same(&[query("commit")]).await;
        assert_eq!(twins.fail("34000", &[execute("kept", 1), sync()]).await, "EZ");
    }
    twins.assert_pool_is_idle().await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_large_result_does_not_fill_the_nodes_memory() {
    const ROWS: usize = 3000;
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run(&format!("insert into acct select g, 'x', 100000 from generate_series(1, {ROWS}) g")).await;
    let peak_kilobytes = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", cluster.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
    };
    let before = peak_kilobytes();
    for order in ["", "order by k"] {
        // 300 MB.
        let sql = format!("select k, repeat(grp, n) from acct {order}");
        db.send(&[parse("", &sql), bind("", "", &[]), execute("", 10), flush()]).await.unwrap();
        assert_eq!(tags(&db.receive_through(b's').await.unwrap()), format!("12{}s", "D".repeat(10)));
        db.send(&[execute("", 0), sync()]).await.unwrap();
        for _ in 10..ROWS {
            assert_eq!(db.receive().await.unwrap().tag, b'D');
        }
        assert_eq!(tags(&db.receive_through(b'Z').await.unwrap()), "CZ");
        assert!(peak_kilobytes() - before < 100_000, "{sql}: from {before} kB to {}", peak_kilobytes());
    }
}

#[tokio::test]
async fn copy_keeps_in_step() {
    let mut twins = Twins::start().await;
    twins.oracle.script(&mut twins.db, "create table plain (k bigint, grp text, n int)").await;
    for table in ["acct", "plain"] {
        let copy = format!("copy {table} from stdin");
        // As libpq sends it: the first Sync arrives during the COPY, which ignores it.
        assert_eq!(twins.through(b'G', &[&run(&copy)[..], &[sync()]].concat()).await, "12G");
        let data = [copy_data("31\ta\t1\n32\tb"), flush(), copy_data("\t2\n33\tc\t3\n"), copy_done(), sync()];
        assert_eq!(twins.same(&data).await, "CZ");

        twins.through(b'G', &[query(&copy)]).await;
        assert_eq!(twins.fail("57014", &[copy_data("34\td\t4\n"), copy_fail("changed my mind")]).await, "EZ");
        twins.same(&[query(&format!("copy (select * from {table} order by k) to stdout"))]).await;

        let flood = format!("35\tbad\tnumber\n{}", format!("36\t{}\t1\n", "x".repeat(1000)).repeat(50_000));
        assert_eq!(twins.db.copy_in(&copy, &flood).await.unwrap_err().code(), "22P02");
        assert_eq!(twins.same(&[query(&format!("select count(*) from {table}"))]).await, "TDCZ");
    }
    twins.assert_pool_is_idle().await;
    assert_eq!(twins.cluster.connect().await.value("select count(*) from acct").await, "23");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cancel_reaches_its_own_query_and_no_other() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let (mut db, mut bystander) = (cluster.connect().await, cluster.connect().await);
    db.run(&format!("insert into acct values ({one}), ({two})")).await;
    let key = db.cancel_key();
    for rest in [format!("where k = {two}"), String::new()] {
        db.send(&[query(&format!("select pg_sleep(100) from acct {rest}"))]).await.unwrap();
        cluster.wait_on_shard("s2", "select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1").await;
        key.cancel(cluster.port()).await;
        assert_eq!(Answer::of(db.receive_through(b'Z').await.unwrap()).code(), Some("57014"));
    }

    let (progress, sql) = (Progress::default(), format!("select pg_sleep(0.001) from acct where k = {two}"));
    let racing = async {
        for _ in 0..300 {
            let (answer, ()) = tokio::join!(db.answer(&sql), key.cancel(cluster.port()));
            assert!(matches!(answer.code(), None | Some("57014")), "{answer:?}");
        }
        progress.stop();
    };
    tokio::join!(racing, async {
        while progress.goes_on() {
            bystander.run(&sql).await;
        }
    });
}

#[tokio::test]
async fn a_client_that_breaks_off_harms_no_other() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let endings: [&[u8]; 7] = [
        b"",
        b"Q\0\0\0\x20cut short",
        b"Q\0\0\0\x02",
        b"Q\x7f\xff\xff\xff",
        b"B\0\0\0\x08\0\0\xff\xffS\0\0\0\x04",
        b"P\0\0\0\x06abS\0\0\0\x04",
        b"?\0\0\0\x04",
    ];
    for ending in endings {
        let mut db = cluster.connect().await;
        db.run(&format!("begin; insert into acct values ({one}), ({two})")).await;
        db.send_bytes(ending).await.unwrap();
    }
    // These wait for the keys, which each dead client has to let go.
    let mut db = cluster.connect().await;
    assert_eq!(db.run(&format!("insert into acct values ({one}), ({two})")).await.tags, ["INSERT 0 2"]);
}

#[tokio::test]
async fn psql_lists_each_object_once_and_none_of_ours() {
    let (cluster, ..) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("create table notes (id int primary key)").await;
    let names = async |command: &str, column: usize| {
        let printed = cluster.run_client("psql", &["-XAt", "-v", "ON_ERROR_STOP=1", "-c", command]).await;
        Vec::from_iter(printed.lines().filter_map(|line| line.split('|').nth(column)).map(str::to_owned))
    };
    assert_eq!(names("\\d", 1).await, ["acct", "notes"]);
    assert_eq!(names("\\dt+", 1).await, ["acct", "notes"]);
    assert_eq!(names("\\d acct", 0).await, ["k", "grp", "n"]);
    assert_eq!(names("\\l", 0).await.iter().filter(|name| *name == "postgres").count(), 1);
    assert_eq!(names("\\df", 1).await, [""; 0]);

    let mut oids = HashSet::new();
    for _ in 0..4 {
        oids.insert(cluster.connect().await.value("select 'acct'::regclass::oid").await);
        oids.insert(db.value("select oid from pg_class where relname = 'acct'").await);
    }
    assert_eq!(oids.len(), 1, "{oids:?}");
}
