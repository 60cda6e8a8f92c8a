//! A session through the node behaves as one on a single server does, and its state reaches no other client.

use bytes::Bytes;
use kintsugi_tests::wire::{self, Frame};
use kintsugi_tests::{Cluster, Db, Log, Options, Oracle};
use tokio::net::TcpStream;

use crate::fixtures::{ACCT, with_acct};

const ROWS: &str = "
    insert into acct select g, 'g' || g % 3, g from generate_series(1, 40) g
    create table note (id serial primary key, body text)
    create table tag (name text primary key, uses bigserial)
    select kintsugi.shard_table('tag', 'name')
    create role clerk login
    grant select on acct to clerk
";

async fn with_oracle() -> (Cluster, Oracle) {
    let (cluster, mut oracle) =
        tokio::join!(Cluster::start(Options { shards: 3, ..Log::Embedded.into() }), Oracle::start());
    oracle.script(&mut cluster.connect().await, &format!("{ACCT}{ROWS}")).await;
    (cluster, oracle)
}

/// Each paragraph is a session of its own, and each line one Query message.
async fn compare(cases: &str) {
    let (cluster, mut oracle) = with_oracle().await;
    for paragraph in cases.split("\n\n") {
        let mut db = cluster.connect().await;
        oracle.db = oracle.connect().await;
        for line in paragraph.lines().filter(|line| !line.is_empty() && !line.starts_with("--")) {
            if line.contains("kintsugi.") {
                db.run(line).await;
            } else {
                oracle.compare(&mut db, line).await;
            }
        }
    }
}

#[tokio::test]
async fn transactions_and_cursors() {
    compare(include_str!("../sessions/transactions.sql")).await;
}

#[tokio::test]
async fn settings_and_other_state() {
    compare(include_str!("../sessions/state.sql")).await;
}

async fn log_in(cluster: &Cluster, extra: &[(&str, &str)]) -> kintsugi_conf::Result<Db> {
    let stream = TcpStream::connect(("127.0.0.1", cluster.port())).await?;
    Db::log_in(stream, &[&[("user", "postgres")], extra].concat()).await
}

#[tokio::test]
async fn state_stays_with_its_client() {
    let (cluster, _oracle) = with_oracle().await;
    let options = ("options", r"-c app.tenant=a\ b -c timezone=Asia/Tokyo");
    let (mut first, mut second) = (log_in(&cluster, &[options]).await.unwrap(), cluster.connect().await);
    let seen = "select distinct current_setting('timezone'), current_user, coalesce(current_setting('app.tenant', true), '') \
                from acct";
    first.script("set timezone = 'UTC'\nreset all\ninsert into note (body) values ('a')").await;
    first.script("create temp table mine (n int)\nselect pg_advisory_lock(7)\nset role clerk").await;
    for _ in 0..3 {
        assert_eq!(first.lines(seen).await, ["Asia/Tokyo|clerk|a b"]);
        assert_eq!(second.lines(seen).await, ["UTC|postgres|"]);
    }
    assert_eq!(second.error("select lastval()").await.code(), "55000");
    assert_eq!(second.error("select * from mine").await.code(), "42P01");
    assert_eq!(second.value("select pg_try_advisory_lock(7)").await, "f");
    drop(first);
    cluster.wait_for("select pg_try_advisory_xact_lock(7)", &["t"]).await;

    second.run("set synchronous_commit = off").await;
    assert_eq!(second.lines("select distinct current_setting('synchronous_commit') from acct").await, ["on"]);
    for (parameter, code) in [(("timezone", "Mars"), "22023"), (("database", "other"), "3D000")] {
        assert_eq!(log_in(&cluster, &[parameter]).await.err().unwrap().code(), code);
    }
}

#[tokio::test]
async fn newer_versions_of_the_protocol_log_in_and_cancel() {
    let cluster = Cluster::start(Log::Embedded).await;
    for minor in [2, 9999] {
        let stream = TcpStream::connect(("127.0.0.1", cluster.port())).await.unwrap();
        let db = Db::log_in_with(minor, stream, &[("user", "postgres"), ("_pq_.unknown", "1")]).await.unwrap();
        let (key, sleeping) = (db.cancel_key(), db.spawn("select pg_sleep(1000)"));
        cluster.wait_on_shard("s1", "select count(*) from pg_stat_activity where wait_event = 'PgSleep'", "1").await;
        key.cancel(cluster.port()).await;
        assert_eq!(sleeping.await.unwrap().unwrap_err().code(), "57014");
    }
}

#[tokio::test]
async fn a_listener_hears_of_commits_while_idle() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let (mut listener, mut writer) = (cluster.connect().await, cluster.connect().await);
    listener.run("listen news").await;
    writer.run("begin; notify news, 'undone'; rollback").await;
    writer.run(&format!("insert into acct values ({one}), ({two}); select pg_notify('news', 'kept')")).await;
    let frame = listener.receive().await.unwrap();
    assert_eq!((frame.tag, &frame.body[4..]), (b'A', &b"news\0kept\0"[..]));
}

#[tokio::test]
async fn a_client_encoding_holds_on_every_shard() {
    let (cluster, _oracle) = with_oracle().await;
    let (mut latin, mut utf8) =
        (log_in(&cluster, &[("client_encoding", "latin9")]).await.unwrap(), cluster.connect().await);
    let query = |sql: &[u8]| Frame { tag: b'Q', body: Bytes::from([sql, b"\0"].concat()) };
    let bodies = |frames: Vec<Frame>, tag| Vec::from_iter(frames.into_iter().filter(|f| f.tag == tag).map(|f| f.body));
    latin.exchange(&[query(b"insert into tag (name) values ('\xa4'), ('\xe9'), ('z')")]).await.unwrap();
    let data = Frame { tag: b'd', body: Bytes::from_static(b"\xfc\n") };
    latin.exchange(&[query(b"copy tag (name) from stdin"), data, wire::copy_done()]).await.unwrap();
    for name in ["€", "é", "ü"] {
        assert_eq!(utf8.value(&format!("select name from tag where name = '{name}'")).await, name);
    }
    let sorted = latin.exchange(&[query(b"select name as \"\xe9\" from tag order by name")]).await.unwrap();
    assert_eq!(sorted[0].body[2..4], *b"\xe9\0");
    assert_eq!(Vec::from_iter(bodies(sorted, b'D').iter().map(|row| row[6])), b"z\xe9\xfc\xa4");
    let found = latin.exchange(&[query(b"select 1 from tag where name = '\xa4'")]).await.unwrap();
    assert_eq!(bodies(found, b'D').len(), 1);
    let failed = latin.exchange(&[query(b"select \xe9 from tag")]).await.unwrap();
    assert!(bodies(failed, b'E')[0].windows(3).any(|window| window == b"\"\xe9\""));
    assert_eq!(utf8.error("set client_encoding = 'EUC_TW'").await.code(), "0A000");
    assert_eq!(utf8.value("select 'ü'").await, "ü");
}

#[tokio::test]
async fn errors_point_into_the_clients_own_text() {
    let (cluster, mut oracle) = with_oracle().await;
    let mut db = cluster.connect().await;
    for sql in
        ["select 'é'; select nosuch from acct", "select 'é', n from acct where k = 2 and nosuch", "select 1; selec"]
    {
        let expected = oracle.db.error(sql).await;
        assert_eq!(db.error(sql).await.field(b'P'), Some(expected.field(b'P').expect("a position")), "{sql}");
    }
}

#[tokio::test]
async fn a_prepared_statement_follows_schema_changes() {
    let (cluster, mut oracle) = with_oracle().await;
    let mut db = cluster.connect().await;
    let mut outcomes = Vec::new();
    for (db, placing) in [(&mut db, "select kintsugi.shard_table('note', 'id')"), (&mut oracle.db, "")] {
        let parse = [
            wire::parse("star", "select * from note where id = $1"),
            wire::parse("one", "select body from note where id = $1"),
        ];
        db.exchange(&[&parse[..], &[wire::sync()]].concat()).await.unwrap();
        db.script("insert into note (body) select 'b' || g from generate_series(1, 9) g").await;
        db.script(placing).await;
        db.run("alter table note add column extra int").await;
        for (name, id) in [("one", "1"), ("one", "2"), ("one", "3"), ("star", "1")] {
            let frames = db.exchange(&[wire::bind("", name, &[id]), wire::execute("", 0), wire::sync()]).await.unwrap();
            let answer = kintsugi_tests::Answer::of(frames);
            outcomes.push((answer.lines(), answer.code().map(str::to_owned)));
        }
    }
    assert_eq!(outcomes[..4], outcomes[4..]);
    assert_eq!(outcomes[2].0, ["b3"]);
    assert_eq!(outcomes[3].1.as_deref(), Some("0A000"));
}

#[tokio::test]
async fn a_user_type_has_one_oid_also_inside_binary_arrays() {
    let (cluster, _, two) = with_acct(Log::Embedded).await;
    let mut db = cluster.connect().await;
    // A temporary table uses up OIDs on the home shard alone.
    db.script(
        "create temp table spacer (n int)\ncreate type mood as enum ('low', 'high')\nalter table acct add moods mood[]",
    )
    .await;
    db.run(&format!("insert into acct (k, moods) values ({two}, '{{high}}')")).await;
    let oid_query = "select 'mood'::regtype::oid";
    let oid: u32 = db.value(oid_query).await.parse().unwrap();
    assert_ne!(cluster.shard("s2").await.value(oid_query).await, oid.to_string());

    let array = [[1, 0, oid, 1, 1, 4].map(u32::to_be_bytes).as_flattened(), b"high"].concat();
    let value = [&(array.len() as u32).to_be_bytes(), &array[..]].concat();
    let bind = Frame { tag: b'B', body: [b"\0\0\0\x01\0\x01\0\x01", &value[..], b"\0\x01\0\x01"].concat().into() };
    for filter in [format!("k = {two}"), "true".to_owned()] {
        let parse = wire::parse("", &format!("select moods[1], moods from acct where moods = $1 and {filter}"));
        let frames = db
            .exchange(&[parse, bind.clone(), wire::describe(b'P', ""), wire::execute("", 0), wire::sync()])
            .await
            .unwrap();
        assert_eq!(wire::tags(&frames), "12TDCZ", "{filter}");
        assert_eq!(frames[2].body[14..18], oid.to_be_bytes());
        assert!(frames[3].body.ends_with(&value), "{filter}");
    }
}

#[tokio::test]
async fn one_of_two_deadlocked_transactions_gets_40p01() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let (mut first, mut second) = (cluster.connect().await, cluster.connect().await);
    first.run(&format!("insert into acct values ({one}), ({two})")).await;
    let update = |key| format!("update acct set n = 1 where k = {key}");
    first.run(&format!("begin; {}", update(one))).await;
    second.run(&format!("begin; {}", update(two))).await;
    let (for_first, for_second) = (update(two), update(one));
    let (first, second) = tokio::join!(first.answer(&for_first), second.answer(&for_second));
    let mut codes = [first.code(), second.code()];
    codes.sort();
    assert_eq!(codes, [None, Some("40P01")]);
}

#[tokio::test]
async fn isolation_levels_are_kept_or_refused() {
    let (cluster, one, two) = with_acct(Log::Embedded).await;
    let (mut reader, mut writer) = (cluster.connect().await, cluster.connect().await);
    writer.run(&format!("insert into acct (k, n) values ({one}, 1), ({two}, 1)")).await;
    reader.run(&format!("begin isolation level repeatable read; select n from acct where k = {one}")).await;
    writer.run("update acct set n = 2").await;
    writer.run(&format!("select kintsugi.move_partitions(array[kintsugi.partition_of({two})], 's1')")).await;
    assert_eq!(reader.value(&format!("select n from acct where k = {two}")).await, "1");
    assert_eq!(reader.value("select sum(n) from acct").await, "2");
    assert_eq!(reader.error(&format!("update acct set n = 3 where k = {two}")).await.code(), "40001");

    let [other] = cluster.keys_on("s2").await;
    reader.run(&format!("rollback; begin isolation level serializable; update acct set n = 4 where k = {one}")).await;
    assert_eq!(reader.error(&format!("select n from acct where k = {other}")).await.code(), "0A000");
}
