//! A transaction that spans shards ends the same way on all of them, whatever is lost when.

use super::*;
use crate::Commit;

/// Writes `k` on both shards and prepares it on the participant. The decider's transaction is left open.
async fn prepare(bench: &Bench, k: i32, decider: ShardId, participant: ShardId) -> (Commit, Client) {
    let commit = bench.cluster.begin_commit(decider, &[participant]);
    let (deciding, write) = (bench.connect(decider).await, format!("begin; insert into t values ({k})"));
    run(&deciding, &write).await;
    run(&bench.connect(participant).await, &format!("{write}; prepare transaction '{}'", commit.gid())).await;
    (commit, deciding)
}

fn decide(bench: &Bench, commit: &Commit) -> String {
    format!("select kintsugi.decide('{}', '{}')", bench.cluster.token(), commit.gid())
}

async fn count(bench: &Bench, shard: ShardId, table: &str) -> usize {
    run(&bench.connect(shard).await, &format!("select 1 from {table}")).await.len()
}

#[tokio::test]
async fn shards_that_are_rebuilt_together_settle_each_other() {
    let bench = Bench::start(2).await;
    bench.define("create table t (k int primary key)").await;
    let mut commits = Vec::new();
    for (k, decider, participant, commits_it) in [(1, S1, S2, true), (2, S2, S1, true), (3, S1, S2, false)] {
        let (commit, deciding) = prepare(&bench, k, decider, participant).await;
        if commits_it {
            run(&deciding, &format!("{}; commit", decide(&bench, &commit))).await;
        }
        commits.push((commit, commits_it));
    }
    bench.lose(&[S1, S2]).await;
    for (commit, committed) in commits {
        assert_eq!(commit.settle(false).await, Ok(committed));
    }
    for shard in [S1, S2] {
        eventually("no decisions", async || count(&bench, shard, "kintsugi.decisions").await == 0).await;
    }
    // With the decisions gone, only the participants' own logs can say how these ended.
    bench.lose(&[S1, S2]).await;
    for shard in [S1, S2] {
        assert_eq!(bench.contents(shard).await, ["t (1)", "t (2)"]);
    }
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn asking_forbids_a_late_decision_and_waits_for_one_in_progress() {
    let bench = Bench::start(2).await;
    bench.define("create table t (k int primary key)").await;

    let (commit, late) = prepare(&bench, 1, S1, S2).await;
    let too_late = decide(&bench, &commit);
    assert_eq!(commit.settle(false).await, Ok(false));

    let (commit, deciding) = prepare(&bench, 2, S1, S2).await;
    run(&deciding, &decide(&bench, &commit)).await;
    let decide_once_asked = async {
        eventually("the question waits", async || count(&bench, S1, "pg_locks where not granted").await == 1).await;
        run(&deciding, "commit").await;
    };
    assert_eq!(tokio::join!(commit.settle(false), decide_once_asked).0, Ok(true));

    let (dropped, deciding) = prepare(&bench, 3, S1, S2).await;
    run(&deciding, &format!("{}; commit", decide(&bench, &dropped))).await;
    drop(dropped);
    eventually("only the abort is left", async || count(&bench, S1, "kintsugi.decisions").await == 1).await;
    assert_eq!(control::error(late.batch_execute(&too_late).await.unwrap_err()).code(), "23505");
    for shard in [S1, S2] {
        assert_eq!(bench.contents(shard).await, ["t (2)", "t (3)"]);
        assert_eq!(count(&bench, shard, "pg_prepared_xacts").await, 0);
    }
    bench.cluster.shutdown().await;
}

#[tokio::test]
async fn a_commit_that_blocks_its_own_decoding_does_not_stall_the_shard() {
    let bench = Bench::start(2).await;
    let store_a_pair = "begin; select kintsugi.run_schema_change('create type pair as (a int, b int)');
        select kintsugi.run_schema_change('create table t (p pair)'); insert into public.t values ((1, 2))";
    run(&bench.connect(S1).await, &format!("{store_a_pair}; commit")).await;
    bench.cluster.barrier(S1).await.unwrap();
    bench.lose(&[S1]).await;
    assert_eq!(bench.contents(S1).await, [r#"t ("(1,2)")"#]);

    let commit = bench.cluster.begin_commit(S1, &[S2]);
    let prepare = format!("{store_a_pair}; prepare transaction '{}'", commit.gid());
    assert!(bench.connect(S2).await.batch_execute(&prepare).await.is_err());
    assert_eq!(commit.refusal().unwrap().code(), "0A000");
    assert_eq!(commit.settle(false).await, Ok(false));
    bench.cluster.barrier(S2).await.unwrap();

    // After a restart it is prepared with no backend, and the shard must still catch up.
    let commit = bench.cluster.begin_commit(S1, &[S2]);
    let prepare =
        format!("{store_a_pair}; set local synchronous_commit = local; prepare transaction '{}'", commit.gid());
    run(&bench.connect(S2).await, &prepare).await;
    bench.crash(S2).await;
    assert_eq!((count(&bench, S2, "pg_prepared_xacts").await, bench.contents(S2).await), (0, vec![]));
    bench.cluster.shutdown().await;
}
