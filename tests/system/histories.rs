//! Whatever SQL was run, every shard comes back: random histories, after each of which all shards are lost.
//!
//! The statements are in `histories/*.txt`. Their kinds are dealt out in turn, so consecutive seeds run them all.

mod generator;
mod grammar;
mod stage;
mod state;

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::time::Instant;

use futures::{FutureExt, StreamExt, stream};
use kintsugi_tests::knob;

use self::generator::{Generator, Outcomes};
use self::grammar::Grammar;
use self::stage::Stage;

/// The kinds that are dealt to one history. With what they need and the rows in between, it has five times as many
/// statements.
const KINDS: usize = 25;
/// Unless more are asked for.
const HISTORIES: usize = 4;
/// Every history compares each shard with what the log makes of it. One in this many has `kintsugi.verify()` do so too,
/// which doubles the time of a short one.
const VERIFIED_EVERY: usize = 7;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_history_comes_back() {
    let (grammar, began) = (Grammar::read(), Instant::now());
    let (first, dealt) = (knob("KINTSUGI_SEED", 0), knob("KINTSUGI_KINDS", KINDS));
    let count = knob("KINTSUGI_HISTORIES", HISTORIES);
    let histories = stream::iter(first..first + count).map(|seed| run(&grammar, seed, dealt));
    let mut histories = histories.buffer_unordered(knob("KINTSUGI_JOBS", 2));
    let (mut outcomes, mut failed) = (BTreeMap::<usize, Outcomes>::new(), Vec::new());
    while let Some(history) = histories.next().await {
        match history {
            Ok(kinds) => kinds.into_iter().for_each(|(kind, more)| outcomes.entry(kind).or_default().add(more)),
            Err(seed) => failed.push(seed),
        }
    }
    let mut all = Outcomes::default();
    outcomes.values().for_each(|kind| all.add(kind.clone()));
    let Outcomes { succeeded, refused, failed: errors, .. } = all;
    eprintln!(
        "{count} histories in {:.1?}: {succeeded} succeeded, {refused} refused, {errors} errors",
        began.elapsed()
    );

    let barren = outcomes.iter().filter(|(kind, it)| it.succeeded == 0 && !grammar.kinds[**kind].may_be_refused);
    let barren = Vec::from_iter(barren.map(|(kind, it)| format!("{}\n    {}", grammar.kinds[*kind].text, it.last)));
    assert!(
        failed.is_empty() && barren.is_empty(),
        "seeds that failed: {failed:?}\nnever succeeded:\n{}",
        barren.join("\n")
    );
}

/// Gives the seed back if it fails.
async fn run(grammar: &Grammar, seed: usize, dealt: usize) -> Result<BTreeMap<usize, Outcomes>, usize> {
    let mut script = Vec::new();
    let history = async {
        let mut stage = Stage::start(1 + usize::from(!seed.is_multiple_of(3)), &mut script).await;
        let outcomes = Generator::new(grammar, &mut stage, seed).run(dealt).await;
        if seed % VERIFIED_EVERY == 1 {
            stage.verify().await;
        }
        stage.lose_every_shard().await;
        eprintln!("seed {seed} came back");
        outcomes
    };
    AssertUnwindSafe(history).catch_unwind().await.map_err(|_| {
        eprintln!("-- seed {seed} failed; KINTSUGI_SCRIPT=FILE runs these lines again\n{}\n-- end", script.join("\n"));
        seed
    })
}

/// Runs `histories/found.sql`, which has what histories once found, or the script that `KINTSUGI_SCRIPT` names.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_script_comes_back() {
    let chosen = std::env::var("KINTSUGI_SCRIPT").ok();
    let path = chosen.clone().map_or(grammar::directory().join("found.sql"), Into::into);
    let text = std::fs::read_to_string(path).expect("a script");
    let mut lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with("--"));
    let shards = lines.next().and_then(|line| line.strip_prefix("\\shards ")?.parse().ok());
    let mut script = Vec::new();
    let mut stage = Stage::start(shards.expect("a first line with the number of shards"), &mut script).await;
    for line in lines {
        if let Err(error) = stage.perform(line).await {
            assert!(chosen.is_some(), "{line}: {error}");
        }
    }
    stage.verify().await;
    stage.lose_every_shard().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[should_panic(expected = "the cluster came back different")]
async fn a_change_that_the_log_lacks_is_found() {
    let mut script = Vec::new();
    let mut stage = Stage::start(1, &mut script).await;
    stage.perform("create table t (id int)").await.unwrap();
    let unlogged = "update pg_attribute set attstattarget = 7 where attrelid = 't'::regclass and attnum = 1";
    stage.cluster.shard("s1").await.run(unlogged).await;
    stage.lose_every_shard().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[should_panic(expected = "s2 differs from s1")]
async fn a_copy_that_differs_is_found() {
    let mut script = Vec::new();
    let mut stage = Stage::start(2, &mut script).await;
    stage.perform("create table t as select 1 as id").await.unwrap();
    stage.perform("select kintsugi.reference_table('t')").await.unwrap();
    stage.cluster.shard("s2").await.run("set session_replication_role = replica; update t set id = 2").await;
    stage.lose_every_shard().await;
}
