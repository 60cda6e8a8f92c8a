//! Plans for logs that are written by hand, with clocks that no test could set on real servers.

use kintsugi_log::digest::{Change, Digest, Ending, Lsn, Mark, Table, Value, Xid};
use kintsugi_log::history::{End, NodeId, Term};

use super::*;

const EPOCH_MICROS: i64 = 946_684_800_000_000;
const MINUTE_MICROS: i64 = 60_000_000;

fn write(table: &str, row: [&'static str; 2]) -> Digest {
    let columns = vec!["key".into(), "value".into()];
    let table = Table { schema: "kintsugi".into(), name: table.into(), columns, key: Some(vec![0]) };
    let insert = Change::Insert { table: 0, new: row.map(|text| Value::Text(text.into())).to_vec() };
    Digest { tables: vec![table.into()], changes: vec![(Xid(1), insert)], ..ending(Ending::Commit) }
}

fn ending(ending: Ending) -> Digest {
    Digest::without_changes(Xid(1), ending, None)
}

/// Each digest is a row, with its time in minutes after the instant. Returns how many of each shard's are restored.
async fn plan(chains: [Vec<(i64, Digest)>; 2]) -> ([u64; 2], Option<Digest>) {
    let directory = tempfile::tempdir().unwrap();
    let settings = Settings { shards: 2, ..Settings::new(directory.path().to_owned(), LogUrl::Embedded) };
    let store = Store::new(store::open(&settings).await.unwrap(), &settings);
    let identity = identity::create(&*store.log, &settings).await.unwrap();
    Topologies::new(store.log.clone()).begin_term(&identity).await.unwrap();
    let now = clock::unix_millis() + 1;
    let instant = at_millis(now);
    for (shard, digests) in (1..).map(ShardId).zip(chains) {
        let lease = store.chain(shard).take_lease(NodeId(uuid::Uuid::new_v4()), Term(1)).await.unwrap();
        let mut writer = lease.extend(End::default(), None).await.unwrap();
        for (minutes, digest) in digests {
            let time_micros = instant.timestamp_micros() - EPOCH_MICROS + minutes * MINUTE_MICROS;
            let mark = Some(Mark { end: Lsn(0), xid: digest.xid, time_micros });
            writer.append(vec![Digest { mark, ..digest }.freeze()], mark).await.unwrap();
        }
    }
    let plan = store
        .plan(Moment { instant, skew: Duration::from_secs(3600) }, now, &directory.path().join("scratch"))
        .await
        .unwrap();
    let rows = [1, 2].map(|shard| plan.cuts.of(ShardId(shard))).map(|cut| cut.row.counter + cut.index as u64);
    (rows, plan.marks.map(|frozen| Digest::thaw(&frozen).unwrap()))
}

#[tokio::test]
async fn a_decision_brings_its_prepare_from_a_shard_whose_clock_is_ahead() {
    let decider = vec![(-2, write("decisions", ["a", "t"])), (1, write("decisions", ["b", "t"]))];
    let steps = [Ending::Prepare("a".into()), Ending::CommitPrepared("a".into()), Ending::Prepare("b".into())];
    assert_eq!(plan([decider, (8..).zip(steps.map(ending)).collect()]).await.0, [1, 1]);
}

#[tokio::test]
async fn a_commit_brings_its_decision_and_sequences_pass_the_marks_that_follow() {
    let home = vec![
        (8, write("decisions", ["a", "t"])),
        (9, write("sequence_marks", ["public.ids", "2000"])),
        (10, write("decisions", ["b", "t"])),
    ];
    let steps = [Ending::Prepare("a".into()), Ending::CommitPrepared("a".into()), Ending::Prepare("b".into())];
    let (rows, marks) = plan([home, (-3..).zip(steps.map(ending)).collect()]).await;
    assert_eq!(rows, [1, 3]);
    assert!(matches!(&marks.unwrap().changes[..], [(_, Change::Run(sql))] if sql.contains("'public.ids', '2000'")));
}

#[tokio::test]
async fn a_shard_is_cut_before_its_first_later_commit_even_if_an_earlier_time_follows() {
    let commits = [-90, -1, 1, -1].map(|minutes| (minutes, ending(Ending::Commit)));
    assert_eq!(plan([commits.to_vec(), Vec::new()]).await.0, [2, 0]);
}
