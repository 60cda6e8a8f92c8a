//! pgbench, unchanged, on sharded tables.

use kintsugi_tests::{Cluster, Log};

const TOTALS: [&str; 4] = [
    "select sum(abalance) from pgbench_accounts",
    "select sum(bbalance) from pgbench_branches",
    "select sum(tbalance) from pgbench_tellers",
    "select sum(delta) from pgbench_history",
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tpc_b_balances_agree() {
    let mut cluster = Cluster::start(Log::Embedded).await;
    cluster.run_client("pgbench", &["-i", "-I", "dtp"]).await;
    let mut db = cluster.connect().await;
    for (table, key) in [("accounts", "aid"), ("branches", "bid"), ("tellers", "tid"), ("history", "aid")] {
        db.run(&format!("select kintsugi.shard_table('pgbench_{table}', '{key}')")).await;
    }
    cluster.run_client("pgbench", &["-i", "-I", "gv"]).await;
    // The first run vacuums and empties the history, as pgbench does unless told otherwise.
    for (mode, extra) in [("simple", "--report-per-command"), ("extended", "--no-vacuum"), ("prepared", "--no-vacuum")]
    {
        let report =
            cluster.run_client("pgbench", &["-M", mode, "-c", "4", "-t", "50", "--random-seed=1", extra]).await;
        assert!(report.contains("actually processed: 200/200"), "{report}");
    }
    let total = db.lines(TOTALS[0]).await;
    for is_rebuilt in [false, true] {
        if is_rebuilt {
            cluster.rebuild().await;
        }
        for sql in TOTALS {
            assert_eq!(cluster.read(sql).await, total, "{sql}, rebuilt: {is_rebuilt}");
        }
        assert_eq!(cluster.read("select count(*) from pgbench_accounts").await, ["100000"]);
        assert_eq!(cluster.read("select count(*) from pgbench_history").await, ["600"]);
    }
}
