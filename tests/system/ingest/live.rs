//! Super-transactions on live tables, and what a role may do.

use kintsugi_tests::{Cluster, Log};
use serde_json::json;

use super::api::Api;
use super::rows;

const ANN: &str = "Authorization: Basic YW5uOg==";
const BOB: &str = "Authorization: Basic Ym9iOg==";
const SHOP: &str = "
    create table kinds (id int primary key, name text); select kintsugi.reference_table('kinds')
    create table items (k int primary key, v text check (v <> 'bad'), kind int references kinds, n serial)
    select kintsugi.shard_table('items', 'k'); create table notes (k int, v text)
    create role ann login; create role bob login; grant insert (k, v) on notes to ann
    alter default privileges grant trigger, truncate on tables to bob
";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn live_tables_take_all_or_nothing_from_those_who_may_insert() {
    let cluster = Cluster::start(Log::Embedded).await;
    let (api, mut db) = (Api::of(&cluster), cluster.connect().await);
    db.script(SHOP).await;
    let counts = "select (select count(*) from kinds), (select count(*) from items)";
    let tables = json!({"tables": ["kinds", "public.ITEMS"]});
    let put = |transaction: &str, name: &str| format!("PUT {transaction}/uploads/{name}?table=items&columns=k,v");

    // The first two calls race to make the state's tables.
    let (good, rival) = tokio::join!(api.begin(tables.clone()), api.begin(tables.clone()));
    let long = String::from_iter((0..1000).map(|key| format!("{key},{}\n", "é".repeat(500))));
    assert_eq!(api.ok(&put(&good, "long"), long).await["rows"], 1000);
    api.ok(&(put(&good, "child") + ",kind"), "1000,x,1\n").await;
    api.ok(&format!("PUT {good}/uploads/parent?table=kinds"), "\u{feff}1,one\n").await;
    assert_eq!(api.refusal(&put(&good, "bad"), "1,a\nx,b\n").await, "400 22P02 bad 2 k");
    assert_eq!(api.refusal(&format!("PUT {good}/uploads/n?table=notes"), "").await, "409 table_not_in_transaction");
    api.ok(&put(&rival, "first"), rows(2000..2100)).await;
    api.ok(&put(&rival, "second"), rows(2100..2110) + "999,again\n").await;
    assert_eq!(db.value(counts).await, "0|0");
    assert_eq!(api.ok(&format!("POST {good}/commit"), "").await["rows"], 1002);
    assert_eq!(db.value("select min(n), max(n), sum(length(v)) from items").await, "1|1001|500001");

    let commit = format!("POST {rival}/commit");
    assert_eq!(api.refusal(&commit, "").await, "409 23505 second 11 k");
    assert_eq!(db.value(counts).await, "1|1001");
    db.run("delete from items where k = 999").await;
    let last = put(&rival, "last") + "&commit=true";
    assert_eq!(api.refusal(&last, "3000,ok\n3001,bad\n").await, "400 23514 last 2 v");
    assert_eq!(api.refusal(&last.replace("k,v", "k,kind"), "3000,2\n").await, "400 23503 last kind");
    assert_eq!(db.value(counts).await, "1|1000");
    assert_eq!(api.ok(&last, "3000,ok\n").await["repeated"], false);
    assert_eq!(api.ok(&last, "3000,ok\n").await["repeated"], true);
    assert_eq!(db.value(counts).await, "1|1112");

    // The upload that commits takes its place in the order of the tables.
    let ordered = api.begin(tables.clone()).await;
    api.ok(&(put(&ordered, "child") + ",kind"), "5000,x,5\n").await;
    api.ok(&format!("PUT {ordered}/uploads/parent?table=kinds&commit=true"), "5,five\n").await;
    assert_eq!(api.ok(&format!("GET {ordered}"), "").await["rows"], 2);
    db.run("delete from items where kind = 5; delete from kinds where id = 5").await;

    // Waiting rows keep their columns, and notices do not block their way in.
    db.script("create table chatty (k int, v text)
        create function chat() returns trigger language plpgsql as $$ begin raise info '%', repeat('x', 999); return new; end $$
        create trigger chat before insert on chatty for each row execute function chat()").await;
    let altered = api.begin(json!({"tables": ["chatty"]})).await;
    let wide = String::from_iter((0..3000).map(|key| format!("{key},{}\n", "w".repeat(500))));
    api.ok(&format!("PUT {altered}/uploads/a?table=chatty"), wide).await;
    db.run("alter table chatty drop v, add w text").await;
    assert_eq!(api.refusal(&format!("POST {altered}/commit"), "").await, "400 42703 a");
    db.run("alter table chatty add v text").await;
    assert_eq!(api.ok(&format!("POST {altered}/commit"), "").await["rows"], 3000);
    assert_eq!(db.value("select count(v), count(w) from chatty").await, "3000|0");

    // A client that breaks off in the middle of a row leaves nothing, and its super-transaction expires.
    let broken = api.begin(json!({"tables": ["items"], "expiry_seconds": 600})).await;
    api.ok(&put(&broken, "whole"), rows(4000..4010)).await;
    let cut = api.start(&(put(&broken, "cut") + "&commit=true"), &rows(4010..4020)).await;
    api.receiving(&broken).await;
    drop(cut);
    db.run("update kintsugi_ingest.transactions set expires_at = now() where expiry_seconds = 600").await;
    cluster.wait_for("select count(*) from kintsugi_ingest.chunks", &["0"]).await;
    assert_eq!(api.refusal(&format!("POST {broken}/commit"), "").await, "409 transaction_expired");
    assert_eq!(db.value(counts).await, "1|1112");

    let (ann, bob) = (Api::with_login(&cluster, ANN), Api::with_login(&cluster, BOB));
    assert_eq!(ann.refusal("POST datasets", json!({"name": "hers"})).await, "403 42501");
    assert_eq!(ann.refusal("POST transactions", &tables).await, "403 42501");
    let hers = ann.begin(json!({"tables": ["notes"]})).await;
    let (upload, commit) = (format!("PUT {hers}/uploads/a?table=notes"), format!("POST {hers}/commit"));
    ann.ok(&upload, rows(0..3)).await;
    assert_eq!(bob.ok("GET transactions", "").await, json!({"transactions": []}));
    for request in [&upload, &commit, &format!("POST {hers}/abort")] {
        assert_eq!(bob.refusal(request, "").await, "404 42704");
    }
    assert_eq!(api.refusal(&commit, "").await, "403 42501");
    let mut other = cluster.connect_as("bob").await.unwrap();
    assert_eq!(other.value("select count(*) from kintsugi_ingest.chunks").await, "0");
    let stuffing =
        "insert into kintsugi_ingest.chunks values (gen_random_uuid(), 0, gen_random_uuid(), 'bob', 'notes', '')";
    assert_eq!(other.error(stuffing).await.code(), "42501");
    assert_eq!(other.error("truncate kintsugi_ingest.uploads").await.code(), "42501");
    db.run("revoke insert (v) on notes from ann").await;
    assert_eq!(ann.refusal(&commit, "").await, "403 42501 a");
    db.run("grant insert on notes to ann; grant create on database postgres to ann").await;
    assert_eq!(ann.ok(&commit, "").await["rows"], 3);

    ann.register("hers").await;
    let hers = ann.begin(json!({"dataset": "hers"})).await;
    ann.ok(&format!("PUT {hers}/uploads/a?table=t&commit=true"), rows(0..3)).await;
    assert_eq!(bob.refusal("DELETE datasets/hers", "").await, "404 42704");
    assert_eq!(api.refusal("POST datasets/hers/publish", "").await, "403 42501");
    ann.ok("POST datasets/hers/publish", "").await;
    assert_eq!(db.value("select tableowner from pg_tables where schemaname = 'hers' and tablename = 't'").await, "ann");
    assert_eq!(other.error("select from hers.t").await.code(), "42501");
    assert_eq!(db.value("select count(*) from hers.t").await, "3");
}
