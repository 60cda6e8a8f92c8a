//! Real drivers and ORMs. The programs are in `tests/clients/`, and each gets a cluster with `schema.sql`.

use std::collections::HashSet;
use std::time::Duration;

use futures::{SinkExt, TryStreamExt, future, pin_mut};
use kintsugi_tests::{Cluster, Log};
use tokio_postgres::error::SqlState;

const CLIENTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/clients");
/// The first run fetches the client.
const FETCH_AND_RUN: Duration = Duration::from_secs(900);

async fn shop() -> Cluster {
    let cluster = Cluster::start(Log::Embedded).await;
    psql(&cluster, &["--file", &format!("{CLIENTS}/schema.sql")]).await;
    cluster
}

async fn psql(cluster: &Cluster, arguments: &[&str]) -> String {
    cluster.run_client("psql", &[&["-XAtq", "--set=ON_ERROR_STOP=1"], arguments].concat()).await
}

async fn run(client: &str) {
    let cluster = shop().await;
    let mut program = tokio::process::Command::new(format!("{CLIENTS}/run"));
    program.arg(client).env("PGHOST", "127.0.0.1").env("PGPORT", cluster.port().to_string());
    let running = program.env("PGUSER", "postgres").env("PGDATABASE", "postgres").kill_on_drop(true).output();
    let output = tokio::time::timeout(FETCH_AND_RUN, running).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

macro_rules! clients {
    ($($(#[$attribute:meta])* $client:ident),+) => {$(
        #[tokio::test]
        $(#[$attribute])*
        async fn $client() {
            run(stringify!($client)).await;
        }
    )+};
}

clients!(
    psycopg,
    asyncpg,
    sqlalchemy,
    django,
    odbc,
    jdbc,
    node,
    pgx,
    #[ignore = "on demand: it fetches 150 packages"]
    superset
);

#[tokio::test]
async fn psql_describes_copies_and_pages() {
    let cluster = shop().await;
    let described = psql(&cluster, &["-c", "\\pset tuples_only off", "-c", "\\d+ orders"]).await;
    assert!(described.contains("orders_customer_id_fkey") && !described.contains("Triggers"), "{described}");
    for (command, expected) in [("\\di", "customers_pkey events_pkey orders_pkey"), ("\\dT", "status"), ("\\dv", "")] {
        let listed = psql(&cluster, &["-c", command]).await;
        assert_eq!(Vec::from_iter(listed.lines().filter_map(|line| line.split('|').nth(1))).join(" "), expected);
    }

    let file = cluster.directory().with_file_name("orders.csv");
    let copy = |direction| format!("\\copy orders {direction} '{}' (format csv, header)", file.display());
    let page = |key| format!("select total, kintsugi.continuation({key}) as key from orders order by total limit 1");
    let script = [
        copy("to"),
        "begin; delete from orders;".into(),
        copy("from"),
        "commit;".into(),
        "select count(*), sum(total) from orders;".into(),
        format!("{} \\gset", page("null")),
        format!("{} \\gset\n", page(":'key'")).repeat(20),
        "\\echo :total".into(),
    ];
    let script_file = file.with_extension("sql");
    std::fs::write(&script_file, script.join("\n")).unwrap();
    assert_eq!(psql(&cluster, &["--file", script_file.to_str().unwrap()]).await, "200|1100.00\n2.00\n");
}

#[tokio::test]
async fn tokio_postgres() {
    let cluster = shop().await;
    let mut db = cluster.driver().await;
    let page = "select customer_id, id, kintsugi.continuation($1) from orders order by total desc limit 30";
    let (mut orders, mut key) = (Vec::<(i64, i32)>::new(), None::<String>);
    loop {
        let rows = db.query(page, &[&key]).await.unwrap();
        orders.extend(rows.iter().map(|row| (row.get::<_, i64>(0), row.get::<_, i32>(1))));
        key = rows.last().and_then(|row| row.get(2));
        if key.is_none() {
            break;
        }
    }
    assert_eq!((orders.len(), HashSet::<_>::from_iter(&orders).len()), (200, 200));

    let mut tx = db.transaction().await.unwrap();
    let rename = tx.prepare("update customers set name = $2 where id = $1").await.unwrap();
    // Futures that are polled together are pipelined.
    let renames = (1..=20i64).map(async |id| tx.execute(&rename, &[&id, &"renamed"]).await);
    assert_eq!(future::try_join_all(renames).await.unwrap(), [1; 20]);
    let nested = tx.transaction().await.unwrap();
    let refusal = nested.execute("delete from customers where id > $1", &[&5i64]).await.unwrap_err();
    assert_eq!(refusal.code(), Some(&SqlState::FOREIGN_KEY_VIOLATION));
    nested.rollback().await.unwrap();
    let sink = tx.copy_in::<_, &[u8]>("copy customers from stdin").await.unwrap();
    pin_mut!(sink);
    sink.send(b"21\trenamed\n22\tother\n23\trenamed\n").await.unwrap();
    assert_eq!(sink.finish().await.unwrap(), 3);
    let portal = tx.bind("select id from customers where name = $1 order by id desc", &[&"renamed"]).await.unwrap();
    for expected in [[23, 21], [20, 19]] {
        let rows = tx.query_portal(&portal, 2).await.unwrap();
        assert_eq!(Vec::from_iter(rows.iter().map(|row| row.get::<_, i64>(0))), expected);
    }
    drop(portal);
    tx.commit().await.unwrap();
    let lines = db.copy_out("copy customers to stdout").await.unwrap().try_collect::<Vec<_>>().await.unwrap();
    assert_eq!(lines.len(), 23);
}
