//! A dataset's life, through every route.

use std::collections::BTreeSet;

use futures::future::join_all;
use kintsugi_tests::{Cluster, Log};
use serde_json::{Value, json};

use super::api::{Api, DOCUMENT};
use super::rows;
use crate::fixtures::with_acct;

const ODD: &str = "a \"b\"; --";
const ODD_IN_URL: &str = "a%20%22b%22%3B%20--";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dataset_is_unseen_until_it_is_published_whole() {
    let (cluster, _, two) = with_acct(Log::Embedded).await;
    let (api, mut db) = (Api::of(&cluster), cluster.connect().await);
    assert_eq!(api.ok("GET datasets", "").await, json!({"datasets": []}));
    assert_eq!(api.refusal("POST datasets/sky/publish", "").await, "404 42704");
    let dump = async || cluster.run_client("pg_dump", &[]).await;

    api.register("sky").await;
    let kinds = json!({"name": ODD, "placement": "reference", "columns": [{"name": ODD, "type": "int -- note"}]});
    api.ok("POST datasets/sky/tables", &kinds).await;
    let changed = |change: Value| {
        let mut table = json!({"name": "u", "placement": "sharded", "key": "k",
            "columns": [{"name": "k", "type": "int"}, {"name": "v", "type": "text"}]});
        table.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        table
    };
    for (request, body, wanted) in [
        ("POST datasets", json!({"name": "sky"}), "409 dataset_exists"),
        ("POST datasets", json!({"name": "public"}), "409 schema_exists"),
        ("POST datasets", json!({"name": "x".repeat(64)}), "400 22023"),
        ("POST datasets/sky/tables", kinds, "409 table_exists"),
        (
            "POST datasets/sky/tables",
            changed(json!({"columns": [{"name": "k", "type": "int default 1"}]})),
            "400 22023",
        ),
        ("POST datasets/sky/tables", changed(json!({"name": "a\0b"})), "400 22021"),
        ("POST datasets/sky/tables", changed(json!({"primary_key": ["v"]})), "400 0A000"),
        ("POST datasets/sky/tables", changed(json!({"indexes": [{"columns": ["w"]}]})), "400 42703"),
        ("POST transactions", json!({}), "400 22023"),
        ("GET partitions/1024", json!(null), "404 42704"),
    ] {
        assert_eq!(api.refusal(request, &body).await, wanted, "{request} {body}");
    }
    api.ok("POST datasets/sky/tables", changed(json!({"primary_key": ["k"]}))).await;

    let place = api.ok(&format!("GET tables/sky.t/placement?key={two}"), "").await;
    assert_eq!(place["shard"], "s2");
    assert_eq!(api.ok(&format!("GET tables/acct/placement?key={two}"), "").await, place);
    assert_eq!(api.ok(&format!("GET partitions/{}", place["partition"]), "").await, place);
    assert_eq!(api.ok("GET partitions", "").await["partitions"][place["partition"].as_u64().unwrap() as usize], place);
    assert_eq!(api.ok("GET tables/sky.t", "").await["columns"][0], json!({"name": "k", "kind": "integer"}));

    let begun = api.ok("POST transactions", json!({"dataset": "sky"})).await;
    assert_eq!(begun["hints"], json!({"loaders": 4, "loaders_per_node": 4, "nodes": 1, "shards": 2}));
    let kept = format!("transactions/{}", begun["id"].as_str().unwrap());
    let dropped = api.begin(json!({"dataset": "sky"})).await;
    let abandoned = api.begin(json!({"dataset": "sky", "expiry_seconds": 600})).await;
    let put = |transaction: &str, name: &str| format!("PUT {transaction}/uploads/{name}?table=t");
    let parts = (0..4).map(|part| (put(&kept, &part.to_string()), rows(part * 500..part * 500 + 500)));
    let others = [&dropped, &abandoned].map(|other| (put(other, "0"), rows(1900..2100)));
    join_all(parts.chain(others).map(async |(request, rows)| api.ok(&request, rows).await)).await;
    api.ok(&format!("PUT {kept}/uploads/kinds?table={ODD_IN_URL}&format=tsv&header=skip"), "\u{feff}n\n1\n\\N\n").await;
    api.ok(&format!("PUT {dropped}/uploads/kinds?table={ODD_IN_URL}"), "3\n").await;
    api.ok(&format!("PUT {kept}/uploads/u?table=u&columns=v,k&header=true&delimiter=;"), "v;k\na;1\nb;1\n").await;

    let again = api.ok(&put(&kept, "0"), rows(0..500)).await;
    assert_eq!((&again["rows"], &again["repeated"]), (&json!(500), &json!(true)));
    assert_eq!(api.refusal(&put(&kept, "0"), rows(0..499)).await, "409 upload_differs");
    assert_eq!(api.refusal(&put(&kept, "bad"), rows(5000..5100) + "x,y\n").await, "400 22P02 bad 101 k");
    assert_eq!(api.refusal(&put(&kept, "bad"), "5000,\n").await, "400 23502 bad 1 v");
    assert_eq!(api.refusal(&(put(&kept, "bad") + "&columns=kintsugi_transaction"), "1\n").await, "400 42703");
    assert_eq!(api.refusal("POST datasets/sky/publish", "").await, "409 transactions_open");
    assert_eq!(api.refusal("DELETE datasets/sky", "").await, "409 transactions_open");

    let late = api.start(&put(&dropped, "late"), &rows(7000..7100)).await;
    api.receiving(&dropped).await;
    let (commit, twin) = (format!("POST {dropped}/commit"), put(&dropped, "late"));
    let busy = tokio::join!(api.refusal(&commit, ""), api.refusal(&twin, rows(7000..7100)));
    assert_eq!(busy, ("409 transaction_busy".to_owned(), "409 upload_busy".to_owned()));
    assert_eq!(api.ok(&format!("POST {dropped}/abort"), "").await["state"], "aborted");
    assert!(late.answer().await.contains("transaction_aborted"));
    assert_eq!(api.refusal(&commit, "").await, "409 transaction_aborted");

    db.run("update kintsugi_ingest.transactions set expires_at = now() where expiry_seconds = 600").await;
    cluster.wait_for("select state from kintsugi_ingest.transactions where expiry_seconds = 600", &["expired"]).await;
    assert_eq!(api.refusal(&put(&abandoned, "1"), "").await, "409 transaction_expired");
    let staged = db.value("select nspname from pg_namespace where nspname like 'kintsugi_dataset%'").await;
    cluster.wait_for(&format!("select count(*) from {staged}.t"), &["2000"]).await;

    assert_eq!(api.ok(&format!("POST {kept}/commit"), "").await["rows"], 2004);
    assert_eq!(api.refusal(&format!("POST {kept}/abort"), "").await, "409 transaction_committed");
    assert_eq!(api.refusal(&put(&kept, "new"), "").await, "409 transaction_committed");
    assert_eq!(api.ok(&put(&kept, "0"), rows(0..500)).await["repeated"], true);
    assert_eq!(api.ok("GET transactions", "").await["transactions"].as_array().unwrap().len(), 3);
    assert_eq!(api.refusal("POST datasets/sky/publish", "").await, "409 23505 k");
    api.ok("DELETE datasets/sky/tables/u", "").await;

    let held = cluster.hold("ingest-before-publish");
    let unseen = async {
        held.reached().await;
        assert_eq!(db.error("select from sky.t").await.code(), "42P01");
        assert_eq!(db.lines("select name from kintsugi.tables").await, ["acct"]);
        held.release();
    };
    let (published, ()) = tokio::join!(api.ok("POST datasets/sky/publish", ""), unseen);
    assert_eq!((&published["state"], &published["rows"]), (&json!("published"), &json!(2002)));
    assert_eq!(api.ok("GET datasets/sky", "").await, published);
    assert_eq!(db.lines("select * from sky.t where v = 'row 1999'").await, ["1999|row 1999"]);
    assert_eq!(db.value("select count(*), count(distinct k) from sky.t").await, "2000|2000");
    assert_eq!(db.sorted_lines("select * from sky.\"a \"\"b\"\"; --\"").await, ["1", "NULL"]);
    assert_eq!(db.error(&format!("insert into sky.t values ({two}, 'new')")).await.code(), "23505");
    let dump = dump().await;
    assert!(dump.contains("CREATE INDEX t_v_k_idx ON sky.t") && !dump.contains("kintsugi_ingest"), "{dump}");
    assert_eq!(api.refusal("POST datasets/sky/publish", "").await, "409 dataset_published");
    assert_eq!(api.refusal("POST transactions", json!({"dataset": "sky"})).await, "409 dataset_published");

    db.run("drop schema sky cascade").await;
    assert_eq!(api.ok("POST datasets", json!({"name": "sky"})).await["state"], "unpublished");
    api.ok("DELETE datasets/sky", "").await;
    assert_eq!(db.value("select count(*) from pg_namespace where nspname like 'kintsugi_dataset%'").await, "0");
    check_document(&cluster, &api).await;
}

/// Every operation of the document has been seen to work, and no path takes another method.
async fn check_document(cluster: &Cluster, api: &Api<'_>) {
    assert_eq!(api.ok("GET openapi.json", "").await, *DOCUMENT);
    api.ok("GET status", "").await;
    let mut documented = BTreeSet::new();
    for (template, item) in DOCUMENT["paths"].as_object().unwrap() {
        for method in ["GET", "POST", "PUT", "DELETE", "PATCH"] {
            match item[method.to_lowercase()]["operationId"].as_str() {
                Some(operation) => drop(documented.insert(operation.to_owned())),
                None => assert_eq!(cluster.http(method, &template.replace(['{', '}'], ""), &[], "").await.0, 405),
            }
        }
    }
    assert_eq!(documented, *api.used.lock());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn super_transactions_outlive_moves_shards_and_nodes() {
    let mut first = Cluster::start(Log::Cassandra).await;
    let mut second = first.another_node().await;
    let mut db = first.connect().await;
    db.run("create table live (k int primary key, v text); select kintsugi.shard_table('live', 'k')").await;
    let (one, two) = (Api::of(&first), Api::of(&second));
    two.register("sky").await;
    let loads =
        [(one.begin(json!({"dataset": "sky"})).await, "t"), (two.begin(json!({"tables": ["live"]})).await, "live")];
    let upload = async |api: &Api<'_>, part: u32| {
        let put = |(transaction, table): &(String, &str)| format!("PUT {transaction}/uploads/{part}?table={table}");
        join_all(loads.iter().map(async |load| api.ok(&put(load), rows(part * 200..part * 200 + 200)).await)).await
    };
    let (here, there, _) = tokio::join!(upload(&one, 0), upload(&two, 0), upload(&two, 1));
    assert!(here.iter().zip(&there).all(|(here, there)| here["repeated"] != there["repeated"]), "{here:?} {there:?}");
    let dropped = one.begin(json!({"dataset": "sky"})).await;
    two.ok(&format!("PUT {dropped}/uploads/0?table=t"), rows(0..300)).await;

    // The state goes with the home role, and half of the rows and chunks with the partitions.
    let held = first.hold("move-copied");
    let drain = db.spawn("select kintsugi.drain_shard('s1')");
    held.reached().await;
    upload(&two, 2).await;
    one.ok(&format!("POST {dropped}/abort"), "").await;
    held.release();
    drain.await.unwrap().unwrap();
    second.crash();
    first.lose_shard("s2").await;
    first.wait_for("select count(*) from kintsugi_ingest.uploads", &["7"]).await;

    let one = Api::of(&first);
    assert!(upload(&one, 2).await.iter().all(|receipt| receipt["repeated"] == true));
    for (transaction, _) in &loads {
        assert_eq!(one.ok(&format!("POST {transaction}/commit"), "").await["rows"], 600);
    }
    one.ok("POST datasets/sky/publish", "").await;
    first.crash();
    first.lose_shard("s2").await;
    first.restart().await;
    for table in ["live", "sky.t"] {
        assert_eq!(first.read(&format!("select count(*), sum(k) from {table}")).await, ["600|179700"]);
    }
}
