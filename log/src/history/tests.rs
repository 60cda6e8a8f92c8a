//! Chains in an embedded log: a change of shipper, and damage.

use kintsugi_conf::{LogUrl, Settings, sqlstate};
use tempfile::TempDir;

use super::*;
use crate::digest::{Digest, Ending, Lsn, Xid};

const SEGMENT_ROWS: u64 = 5;
const SERVER: Option<ServerId> = server(1);

const fn server(system: i64) -> Option<ServerId> {
    Some(ServerId { system, database: 5, slot: Slot::Main })
}

async fn chain() -> (Chain, TempDir) {
    let directory = tempfile::tempdir().unwrap();
    let log = crate::store::open(&Settings::new(directory.path().to_owned(), LogUrl::Embedded)).await.unwrap();
    (Chain::new(log, ShardId(1)).with_segments_of(SEGMENT_ROWS), directory)
}

async fn take_over(chain: &Chain) -> (Lease, End) {
    let lease = chain.take_lease(NodeId(Uuid::new_v4()), Term(1)).await.unwrap();
    let end = lease.seal().await.unwrap();
    (lease, end)
}

fn mark(number: u32) -> Option<Mark> {
    Some(Mark { end: Lsn(number.into()), xid: Xid(number), time_micros: 0 })
}

async fn commit(writer: &mut Writer, number: u32) -> Result<()> {
    let digest = Digest::without_changes(Xid(number), Ending::Commit, mark(number));
    writer.append(vec![digest.freeze()], mark(number)).await
}

async fn replayed(chain: &Chain, to: Position) -> Result<Vec<u32>> {
    let (mut reader, mut numbers) = (chain.read(Position::default(), to), Vec::new());
    while let Some(rows) = reader.next().await? {
        numbers.extend(rows.iter().map(|row| row.digest(0).unwrap().xid.0));
    }
    Ok(numbers)
}

#[tokio::test]
async fn a_deposed_shipper_acknowledges_nothing_and_its_late_row_is_not_replayed() {
    for rows in [0, 2, SEGMENT_ROWS as u32, 12] {
        let (chain, _directory) = chain().await;
        let (old_lease, end) = take_over(&chain).await;
        let mut old = old_lease.extend(end, SERVER).await.unwrap();
        for number in 1..=rows {
            commit(&mut old, number).await.unwrap();
        }
        let (lease, end) = take_over(&chain).await;
        assert_eq!((end.server, end.tail), (SERVER, mark(rows).filter(|_| rows > 0)));
        let mut new = lease.extend(end, SERVER).await.unwrap();

        assert!(commit(&mut old, 99).await.is_err());
        assert_eq!(old_lease.seal().await, Err(lease_lost()));
        assert!(old_lease.extend(end, SERVER).await.is_err(), "the chain forked");
        commit(&mut new, rows + 1).await.unwrap();
        assert_eq!(replayed(&chain, new.position()).await.unwrap(), Vec::from_iter(1..=rows + 1));
    }
}

#[tokio::test]
async fn the_tail_carries_over_to_the_same_server_alone() {
    let (chain, _directory) = chain().await;
    let (lease, end) = take_over(&chain).await;
    commit(&mut lease.extend(end, SERVER).await.unwrap(), 7).await.unwrap();
    for (server, tail) in [(SERVER, mark(7)), (server(2), None)] {
        lease.extend(lease.seal().await.unwrap(), server).await.unwrap();
        assert_eq!(lease.seal().await.unwrap().tail, tail);
    }
}

#[tokio::test]
async fn replay_stops_at_a_missing_or_damaged_row_and_names_it() {
    for (second_row, complaint) in [(None, "is missing"), (Some("\x01garbage"), "fails its checksum")] {
        let (chain, _directory) = chain().await;
        let (lease, end) = take_over(&chain).await;
        commit(&mut lease.extend(end, SERVER).await.unwrap(), 1).await.unwrap();
        let id = chain.segment(0).await.unwrap().id;
        if let Some(row) = second_row {
            chain.log.append(id, 1, row.into()).await.unwrap();
        }
        chain.log.append(id, 2, RedoRow { tail: None, digests: Vec::new() }.encode(id, 2)).await.unwrap();

        let error = replayed(&chain, lease.seal().await.unwrap().position()).await.unwrap_err();
        assert_eq!(error, Error::new(sqlstate::DATA_CORRUPTED, format!("redo row 1 of segment {id} {complaint}")));
    }
}

#[tokio::test]
async fn the_sizes_of_two_stretches_add_up_wherever_they_meet() {
    let (chain, _directory) = chain().await;
    let (lease, end) = take_over(&chain).await;
    let (mut writer, mut meetings) = (lease.extend(end, SERVER).await.unwrap(), Vec::new());
    for number in 1..=12 {
        commit(&mut writer, number).await.unwrap();
        meetings.push(writer.position());
    }
    let (total, end) = chain.measure(Position::default(), None).await.unwrap();
    assert_eq!(end, writer.position());
    for (rows, meeting) in (1..).zip(meetings) {
        assert_eq!(chain.measure(Position::default(), Some(meeting)).await, Ok((total / 12 * rows, meeting)));
        assert_eq!(chain.measure(meeting, None).await, Ok((total / 12 * (12 - rows), end)));
    }
}
