//! Continuation keys and cursors while partitions move, return and move again.

use kintsugi_tests::{Cluster, Log, Options};
use tokio_postgres::error::SqlState;

use crate::fixtures::Progress;

const ROWS: i64 = 6000;
const PAGE: i64 = 60;
const FLOOR: i32 = 15;

fn score(id: i64) -> i32 {
    (id * 7919 % 101) as i32
}

struct Scan {
    sql: String,
    key: Option<String>,
    is_done: bool,
    rows: Vec<(i64, i32)>,
}

impl Scan {
    fn new(order: &str) -> Self {
        let sql = format!("select id, score, kintsugi.continuation($1) from feed where score > $2 {order} limit $3");
        Self { sql, key: None, is_done: false, rows: Vec::new() }
    }

    /// Reads one page, on a new connection.
    async fn turn(&mut self, cluster: &Cluster) {
        if self.is_done {
            return;
        }
        let page = cluster.driver().await.query(&self.sql, &[&self.key, &FLOOR, &PAGE]).await.unwrap();
        let mut keys = Vec::from_iter(page.iter().map(|row| row.get::<_, Option<String>>(2)));
        self.key = keys.pop().flatten();
        self.is_done = self.key.is_none();
        assert!(keys.iter().all(Option::is_none), "only the last row has a key");
        assert_eq!(self.is_done, (page.len() as i64) < PAGE, "every full page has a key, and no other");
        self.rows.extend(page.iter().map(|row| (row.get::<_, i64>(0), row.get::<_, i32>(1))));
    }
}

/// Writes rows that no scan wants, and sees neither an error nor a wrong count.
async fn bystander(port: u16, progress: Progress) {
    let mut db = Cluster::connect_to(port, "postgres").await.unwrap();
    for id in (ROWS + 1..).take_while(|_| progress.goes_on()) {
        db.run(&format!("insert into feed values ({id}, 0, 'new')")).await;
        let update = format!("update feed set body = 'seen' where id = {}", id % ROWS + 1);
        assert_eq!(db.run(&update).await.tags, ["UPDATE 1"]);
        assert_eq!(db.value("select count(*) from feed").await, id.to_string());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_row_comes_once_through_moves_and_a_crash() {
    let mut cluster = Cluster::start(Options { shards: 3, ..Log::Embedded.into() }).await;
    let mut db = cluster.connect().await;
    db.run("create table feed (id bigint primary key, score int not null, body text)").await;
    db.script("select kintsugi.shard_table('feed', 'id') \n create index on feed (score)").await;
    let data: String = (1..=ROWS).map(|id| format!("{id}\t{}\told\n", score(id))).collect();
    db.copy_in("copy feed from stdin", &data).await.unwrap();
    let wanderers = db.lines("select id from kintsugi.partitions where shard = 's2' and id % 2 = 0").await.join(",");

    let mut scans = [Scan::new(""), Scan::new("order by score desc")];
    let mut turn = async |cluster: &Cluster, pages: i64| {
        for _ in 0..pages {
            for scan in &mut scans {
                scan.turn(cluster).await;
            }
        }
    };
    turn(&cluster, 3).await;
    cluster.restart().await;

    let mut reader = cluster.connect().await;
    reader.script("begin \n declare held cursor for select id, body from feed").await;
    let mut held = reader.lines("fetch 100 from held").await;
    let progress = Progress::default();
    let watching = tokio::spawn(bystander(cluster.port(), progress.clone()));
    let moves = ["s1", "extra", "s2"].map(|shard| format!("move_partitions(array[{wanderers}], '{shard}')"));
    let changes = ["add_shard('extra')", "rebalance()", &moves[0], &moves[1], &moves[2], "drain_shard('s1')"];
    for change in changes {
        let changing = cluster.connect().await.spawn(&format!("select kintsugi.{change}"));
        turn(&cluster, 10).await;
        changing.await.unwrap().unwrap();
        turn(&cluster, 1).await;
    }
    turn(&cluster, ROWS / PAGE).await;
    progress.stop();
    watching.await.unwrap();

    held.extend(reader.lines("fetch all from held").await);
    let mut snapshot = Vec::from_iter((1..=ROWS).map(|id| format!("{id}|old")));
    held.sort();
    snapshot.sort();
    assert!(held == snapshot, "the cursor gave {} rows, and not its snapshot", held.len());
    assert!(scans[1].rows.is_sorted_by(|one, next| one.1 >= next.1));
    let wanted = Vec::from_iter((1..=ROWS).map(|id| (id, score(id))).filter(|row| row.1 > FLOOR));
    for scan in &mut scans {
        scan.rows.sort();
        assert!(scan.rows == wanted, "{}: {} rows of {}", scan.sql, scan.rows.len(), wanted.len());
    }
    assert_eq!(cluster.read("select count(*) from kintsugi.partitions where shard = 's1'").await, ["0"]);
}

#[tokio::test]
async fn a_key_serves_only_its_own_query() {
    let cluster = Cluster::start(Log::Embedded).await;
    let mut db = cluster.connect().await;
    db.run("create table feed (id bigint primary key, score int not null)").await;
    db.script("select kintsugi.shard_table('feed', 'id') \n insert into feed select generate_series(1, 200), 20").await;
    let mut scan = Scan::new("order by score");
    scan.turn(&cluster).await;
    let (driver, key) = (cluster.driver().await, scan.key.unwrap());
    assert!(key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte)), "{key}");
    assert_eq!(driver.query(&scan.sql, &[&key, &FLOOR, &7i64]).await.unwrap().len(), 7, "the limit may change");

    let mut altered = key.clone();
    altered.replace_range(10..11, if &key[10..11] == "A" { "B" } else { "A" });
    let other_query = Scan::new("order by score desc").sql;
    let misuses = [
        (&scan.sql, &altered[..], FLOOR),
        (&scan.sql, &key[..key.len() / 2], FLOOR),
        (&scan.sql, "", FLOOR),
        (&scan.sql, &key, FLOOR + 1),
        (&other_query, &key, FLOOR),
    ];
    for (sql, key, floor) in misuses {
        let error = driver.query(sql, &[&key, &floor, &PAGE]).await.unwrap_err();
        assert_eq!(error.code(), Some(&SqlState::INVALID_PARAMETER_VALUE), "{key:?} {floor}: {error:?}");
    }

    db.script("create table keyless (k int) \n select kintsugi.shard_table('keyless', 'k')").await;
    for rest in ["k, kintsugi.continuation(null) from keyless", "max(id), kintsugi.continuation(null) from feed"] {
        let refusal = db.error(&format!("select {rest} limit 5")).await;
        assert!(refusal.code() == "0A000" && refusal.field(b'H').is_some(), "{refusal}");
    }
}
