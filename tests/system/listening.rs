//! Idle sessions that listen hold no backend, and hear what they would on one server.

use kintsugi_tests::{Cluster, Db, Log, Oracle, knob, wire};

const CLIENTS: &str = "select count(*) from pg_stat_activity where usename = 'ann'";

/// The channel and the payload of each notification among the frames.
fn heard(frames: &[wire::Frame]) -> Vec<String> {
    let notifications = frames.iter().filter(|frame| frame.tag == b'A');
    notifications.map(|frame| String::from_utf8_lossy(&frame.body[4..]).replace('\0', " ").trim().to_owned()).collect()
}

async fn next(db: &mut Db) -> String {
    heard(&[db.receive().await.unwrap()]).concat()
}

/// With one backend for each role, a listener gives its own up after every transaction.
async fn with_pools_of(size: usize) -> Cluster {
    let mut cluster = Cluster::start(Log::Embedded).await;
    cluster.connect().await.run("create role ann login").await;
    cluster.serve_trusting(&format!("[limits]\npool_size = {size}")).await;
    cluster
}

#[tokio::test]
async fn more_sessions_listen_than_the_server_has_connections() {
    let cluster = with_pools_of(4).await;
    let mut sessions = Vec::new();
    for number in 0..knob("KINTSUGI_LISTENERS", 400) {
        let mut db = cluster.connect_as("ann").await.unwrap();
        db.run(&format!("listen everyone; listen \"Own {number}\"")).await;
        sessions.push(db);
    }
    assert!(cluster.shard("s1").await.value(CLIENTS).await.parse::<usize>().unwrap() <= 4);
    let last = sessions.len() - 1;
    let own = format!("select pg_notify('Own ' || n, n::text) from generate_series(0, {last}) n");
    cluster.connect().await.run(&format!("notify everyone, 'first'; {own}; notify everyone, 'last'")).await;
    for (number, db) in sessions.iter_mut().enumerate() {
        let all = [next(db).await, next(db).await, next(db).await];
        assert_eq!(all, ["everyone first", &format!("Own {number} {number}"), "everyone last"]);
    }

    cluster.crash_shard("s1");
    for db in &mut sessions {
        assert!(db.receive().await.is_err());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_notification_comes_once_and_in_order_while_the_backend_comes_and_goes() {
    const COUNT: usize = 1000;
    let cluster = with_pools_of(1).await;
    let (mut listener, mut other) =
        (cluster.connect_as("ann").await.unwrap(), cluster.connect_as("ann").await.unwrap());
    listener.run("listen n").await;
    let mut sender = cluster.connect().await;
    let sending = tokio::spawn(async move {
        for number in 0..COUNT {
            sender.run(&format!("notify n, '{number}'")).await;
        }
    });
    let mut all = Vec::new();
    while !sending.is_finished() {
        // It gets the one backend only when the listener has given it up.
        assert_eq!(other.lines("select pg_listening_channels()").await, [""; 0]);
        all.extend(heard(&listener.exchange(&[wire::query("select")]).await.unwrap()));
    }
    sending.await.unwrap();
    all.extend(heard(&listener.exchange(&[wire::query("notify n, 'end'")]).await.unwrap()));
    assert_eq!(all, Vec::from_iter((0..COUNT).map(|number| format!("n {number}")).chain(["n end".to_owned()])));
}

#[tokio::test]
async fn listening_follows_transactions_as_on_one_server() {
    let (cluster, mut oracle) = tokio::join!(with_pools_of(1), Oracle::start());
    let (mut db, mut other) = (cluster.connect_as("ann").await.unwrap(), cluster.connect_as("ann").await.unwrap());
    for sql in [
        "listen a; notify a, 'own'",
        "begin; listen b; savepoint s; listen c; unlisten a; rollback to s; commit",
        "begin; unlisten *; rollback",
        "unlisten a",
        "listen c; select 1 / 0",
        "unlisten *",
        "listen c",
        "discard all",
    ] {
        for sql in [sql, "notify a; notify b; notify c; select * from pg_listening_channels() order by 1"] {
            let query = [wire::query(sql)];
            let (found, expected) = (db.exchange(&query).await.unwrap(), oracle.db.exchange(&query).await.unwrap());
            let rows = |frames: &[wire::Frame]| kintsugi_tests::Answer::of(frames.to_vec()).lines();
            assert_eq!((heard(&found), rows(&found)), (heard(&expected), rows(&expected)), "{sql}");
            other.run("select").await;
        }
    }
}

#[tokio::test]
async fn one_that_never_reads_is_closed_and_holds_up_no_other() {
    let cluster = with_pools_of(1).await;
    let (mut deaf, mut keen) = (cluster.connect_as("ann").await.unwrap(), cluster.connect_as("ann").await.unwrap());
    deaf.run("listen flood").await;
    keen.run("listen after").await;
    let flood =
        "select count(pg_notify('flood', repeat('x', 7000) || n)) from generate_series(1, 25000) n; notify after";
    cluster.connect().await.run(flood).await;
    assert_eq!(next(&mut keen).await, "after");
    let error = loop {
        if let Err(error) = deaf.receive().await {
            break error;
        }
    };
    assert_eq!(error.code(), "54000");
}
