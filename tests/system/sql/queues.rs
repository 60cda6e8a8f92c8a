//! FOR UPDATE with a LIMIT locks the rows that it returns, and no others.

use futures::future::join_all;
use kintsugi_tests::*;

const JOBS: &str = "create table jobs (id int primary key, due int, runs int default 0)
    select kintsugi.shard_table('jobs', 'id')
    insert into jobs select g, 100 - g from generate_series(1, 60) g";
const UNLOCKED: &str = "select count(*) from (select from jobs for update skip locked) free";

async fn with_jobs() -> Cluster {
    let cluster = Cluster::start(Options { shards: 3, ..Log::Embedded.into() }).await;
    cluster.connect().await.script(JOBS).await;
    cluster
}

#[tokio::test]
async fn each_worker_gets_the_next_free_rows() {
    let cluster = with_jobs().await;
    let (mut workers, mut next) = (Vec::new(), 60);
    for (claim, rows) in [
        ("select id from jobs order by due limit 1 for update skip locked", 1),
        ("select id from jobs order by due + random() / 2 fetch first 5 rows only for no key update skip locked", 5),
        (
            "update jobs set runs = 1 where id = (select id from jobs order by due limit 1 for update skip locked) returning id",
            1,
        ),
        (
            "with due as (select id from jobs order by due limit 4::bigint for update skip locked) delete from jobs using due where jobs.id = due.id returning due.id",
            4,
        ),
    ] {
        let mut worker = cluster.connect().await;
        worker.run("begin").await;
        let expected = Vec::from_iter((next - rows + 1..=next).map(|id: i32| id.to_string()));
        assert_eq!(worker.sorted_lines(claim).await, expected, "{claim}");
        next -= rows;
        assert_eq!(cluster.read(UNLOCKED).await, [next.to_string()], "{claim}");
        workers.push(worker);
    }
    let mut db = cluster.connect().await;
    assert_eq!(db.lines("select id from jobs order by id limit 2 for update nowait").await, ["1", "2"]);
    assert_eq!(db.error("select id from jobs order by due limit 1 for update nowait").await.code(), "55P03");
    db.run("begin; select from jobs limit 7 for update skip locked").await;
    assert_eq!(cluster.read(UNLOCKED).await, [(next - 7).to_string()]);
}

#[tokio::test]
async fn a_row_that_was_waited_for_is_judged_as_it_has_become() {
    let cluster = with_jobs().await;
    for (change, expected) in [("due = due", "1|0"), ("runs = 1", "2|0")] {
        let mut holder = cluster.connect().await;
        holder.run(&format!("begin; update jobs set {change} where id = 1")).await;
        let claim = "select id, runs from jobs where runs = 0 order by id limit 1 for update";
        let waiter = cluster.connect().await.spawn(claim);
        let [owner] = &cluster.read("select shards[1] from kintsugi.transactions where phase = 'idle'").await[..]
        else {
            panic!("one transaction")
        };
        cluster.wait_on_shard(owner, "select count(*) from pg_stat_activity where wait_event_type = 'Lock'", "1").await;
        holder.run("commit").await;
        assert_eq!(waiter.await.unwrap().unwrap().lines(), [expected]);
    }
}

#[tokio::test]
async fn workers_run_each_job_once_while_partitions_move() {
    let mut cluster = with_jobs().await;
    let work = async |_| {
        let mut db = cluster.connect().await;
        let claim = "update jobs set runs = runs + 1 where id in \
            (select id from jobs where runs = 0 order by due limit 2 for update skip locked)";
        while db.run(claim).await.tags != ["UPDATE 0"] {}
    };
    let drain = async { cluster.connect().await.run("select kintsugi.drain_shard('s2')").await };
    tokio::join!(join_all((0..4).map(work)), drain);
    cluster.rebuild().await;
    assert_eq!(cluster.read("select runs, count(*) from jobs group by 1").await, ["1|60"]);
}
