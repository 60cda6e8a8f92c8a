//! The conformance suite of the log stores, and what Cassandra's must do when the network fails it.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use kintsugi_conf::{Result, Settings, sqlstate};
use kintsugi_log::store::{self, LogStore, READ_BYTES, REGISTER_BYTES, SegmentId, Versioned};
use kintsugi_tests::{Keyspace, Log, Stall, eventually, on_both_logs};
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};
use tempfile::TempDir;

use crate::fixtures::settings;

on_both_logs!(rows_come_back_in_order_with_gaps, rows_have_any_size, registers_have_one_winner, what_is_dropped_goes);

type Store = Arc<dyn LogStore>;

struct Place {
    directory: TempDir,
    keyspace: Option<Keyspace>,
}

impl Place {
    async fn new(log: Log) -> Self {
        let keyspace = if log == Log::Cassandra { Some(Keyspace::new().await) } else { None };
        Self { directory: TempDir::new().unwrap(), keyspace }
    }

    fn keyspace(&self) -> &Keyspace {
        self.keyspace.as_ref().unwrap()
    }

    async fn open(&self) -> Result<Store> {
        let url = self.keyspace.as_ref().map_or("embedded".into(), Keyspace::direct_url);
        store::open(&settings(self.directory.path(), &url)).await
    }

    async fn open_through_relay(&self, accept_unsynced_log: bool) -> Result<Store> {
        store::open(&Settings { accept_unsynced_log, ..settings(self.directory.path(), &self.keyspace().url()) }).await
    }
}

fn row(counter: u64) -> (u64, Bytes) {
    (counter, format!("row {counter}").into())
}

fn at(version: u64, value: &'static str) -> Versioned {
    Versioned { version, value: value.into() }
}

async fn read_all(store: &Store, segment: SegmentId, max_rows: usize) -> Vec<(u64, Bytes)> {
    let mut rows: Vec<(u64, Bytes)> = Vec::new();
    loop {
        let page = store.read(segment, rows.last().map_or(0, |last| last.0 + 1), max_rows).await.unwrap();
        let Some((_, before_last)) = page.split_last() else { return rows };
        assert!(page.len() <= max_rows);
        assert!(before_last.iter().map(|row| row.1.len()).sum::<usize>() < READ_BYTES);
        rows.extend(page);
    }
}

async fn rows_come_back_in_order_with_gaps(log: Log) {
    let place = Place::new(log).await;
    let store = place.open().await.unwrap();
    let [segment, other, empty] = [(); 3].map(|()| SegmentId::random());
    let far_apart = (3..23).map(|step| step * 5000).chain([u64::MAX - 1]);
    let rows = Vec::from_iter([0, 1, 3].into_iter().chain(700..1100).chain(far_apart).map(row));
    for group in rows.rchunks(32) {
        try_join_all(group.iter().map(|(counter, row)| store.append(segment, *counter, row.clone()))).await.unwrap();
    }
    store.append(segment, 1, row(1).1).await.unwrap();
    store.append(other, 2, "other".into()).await.unwrap();

    drop(store);
    let store = place.open().await.unwrap();
    for max_rows in [7, 300, usize::MAX] {
        assert_eq!(read_all(&store, segment, max_rows).await, rows);
    }
    assert_eq!(store.read(segment, 2, 1).await.unwrap(), [row(3)]);
    assert_eq!(store.read(segment, 1100, 1).await.unwrap(), [row(15_000)]);
    assert_eq!(store.read(segment, 0, 0).await.unwrap(), []);
    assert_eq!(store.read(empty, 0, 10).await.unwrap(), []);
    for (segment, last) in [(segment, Some(u64::MAX - 1)), (other, Some(2)), (empty, None)] {
        assert_eq!(store.last_counter(segment).await.unwrap(), last);
    }
}

async fn rows_have_any_size(log: Log) {
    let place = Place::new(log).await;
    let (store, segment) = (place.open().await.unwrap(), SegmentId::random());
    let mut noise = vec![0; 100_003];
    StdRng::seed_from_u64(1).fill_bytes(&mut noise);
    let noise = Bytes::from(noise.repeat(220));
    let sizes = [0, 1, 64 << 10, (64 << 10) + 1, 1 << 20, (1 << 20) + 1, 20 << 20, 5, 3 << 20];
    let rows = Vec::from_iter(sizes.iter().enumerate().map(|(at, size)| (at as u64, noise.slice(at..at + size))));
    for (counter, row) in &rows {
        store.append(segment, *counter, row.clone()).await.unwrap();
    }
    drop(store);
    assert!(read_all(&place.open().await.unwrap(), segment, 100).await == rows, "the rows changed");
}

async fn registers_have_one_winner(log: Log) {
    let place = Place::new(log).await;
    let store = place.open().await.unwrap();
    assert_eq!(store.get("lease", "s1").await.unwrap(), None);
    let steps = [(Some(1), false), (Some(0), false), (None, true), (None, false), (Some(2), false), (Some(1), true)];
    for (expected, wins) in steps {
        assert_eq!(store.compare_and_set("lease", "s1", expected, "same".into()).await.unwrap(), wins, "{expected:?}");
    }
    for expected in [None, Some(1), Some(2), Some(3)] {
        let rivals = (0..4u8).map(|rival| store.compare_and_set("race", "", expected, vec![rival].into()));
        let outcomes = Vec::from_iter(join_all(rivals).await.into_iter().map(Result::unwrap));
        let found = store.get("race", "").await.unwrap().unwrap();
        assert_eq!(found.version, expected.unwrap_or(0) + 1);
        assert_eq!(outcomes, Vec::from_iter((0..4).map(|rival| rival == found.value[0])));
    }
    let mut keys = Vec::from_iter((0..120).map(|number| format!("es1'é{number}")));
    for key in &keys {
        assert!(store.compare_and_set("leas", key, None, Bytes::new()).await.unwrap());
    }
    let too_large = store.compare_and_set("leas", "big", None, vec![0; REGISTER_BYTES + 1].into()).await;
    assert_eq!(too_large.unwrap_err().code(), sqlstate::PROGRAM_LIMIT_EXCEEDED);
    assert!(store.compare_and_set("large", "", None, vec![0; REGISTER_BYTES].into()).await.unwrap());

    drop(store);
    let store = place.open().await.unwrap();
    keys.sort();
    assert_eq!(store.list("leas").await.unwrap(), Vec::from_iter(keys.into_iter().map(|key| (key, at(1, "")))));
    assert_eq!(store.list("lease").await.unwrap(), [("s1".into(), at(2, "same"))]);
    assert_eq!(store.list("none").await.unwrap(), []);
}

#[tokio::test]
async fn the_embedded_log_has_one_user() {
    let place = Place::new(Log::Embedded).await;
    let _first = place.open().await.unwrap();
    assert_eq!(place.open().await.err().unwrap().code(), sqlstate::LOCK_NOT_AVAILABLE);
}

#[tokio::test]
async fn cassandra_is_refused_if_unsynced_or_of_another_format() {
    let place = Place::new(Log::Cassandra).await;
    place.keyspace().relay.forge(b"\0\0\0\x05batch", b"\0\0\0\x05later");
    let refusal = place.open_through_relay(false).await.err().unwrap();
    assert!(refusal.field(b'D').unwrap().contains("commitlog_sync is later"), "{refusal}");
    place.open_through_relay(true).await.unwrap();

    place.keyspace().execute("INSERT INTO @.format (version) VALUES (99)").await.unwrap();
    assert_eq!(place.open().await.err().unwrap().code(), sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE);
}

#[tokio::test]
async fn a_keyspace_has_the_same_table_ids_whoever_makes_it_and_must_be_durable() {
    let place = Place::new(Log::Cassandra).await;
    let keyspace = place.keyspace();
    place.open().await.unwrap();
    let ids = keyspace.table_ids().await;
    keyspace.execute("DROP KEYSPACE @").await.unwrap();
    try_join_all([place.open(), place.open(), place.open()]).await.unwrap();
    assert_eq!((ids.len(), keyspace.table_ids().await), (5, ids));

    keyspace.execute("ALTER KEYSPACE @ WITH durable_writes = false").await.unwrap();
    let refusal = place.open().await.err().unwrap();
    assert!(refusal.message().ends_with("has durable_writes = false"), "{refusal}");
    place.open_through_relay(true).await.unwrap();
}

#[tokio::test]
async fn cassandra_settles_a_write_whose_outcome_is_unknown() {
    let place = Place::new(Log::Cassandra).await;
    let (ours, rival) = (place.open_through_relay(false).await.unwrap(), place.open().await.unwrap());
    let relay = &place.keyspace().relay;
    // The rival writes the very same value, so the value cannot tell who won.
    let cases =
        [(Stall::Reply, 0, true), (Stall::Reply, 3, true), (Stall::Request, 0, true), (Stall::Request, 2, false)];
    for (lost, rival_writes, wins) in cases {
        let key = format!("{lost:?} {rival_writes}");
        let version = async || rival.get("kind", &key).await.unwrap().map(|found| found.version);
        relay.stall_at(b"marker", lost);
        let meanwhile = async {
            relay.stalled().await;
            if lost == Stall::Reply {
                eventually("our write", async || version().await.ok_or("none")).await;
            }
            for _ in 0..rival_writes {
                assert!(rival.compare_and_set("kind", &key, version().await, "marker".into()).await.unwrap());
            }
            relay.sever().await;
        };
        let (outcome, ()) = tokio::join!(ours.compare_and_set("kind", &key, None, "marker".into()), meanwhile);
        assert_eq!(outcome.unwrap(), wins, "{key}");
        assert_eq!(version().await, Some(rival_writes + u64::from(wins)), "{key}");
    }

    // Nobody closes this connection: the append has to time out.
    let segment = SegmentId::random();
    relay.stall_at(b"row 0", Stall::Reply);
    ours.append(segment, 0, row(0).1).await.unwrap();
    assert_eq!(read_all(&rival, segment, 10).await, [row(0)]);
}

#[tokio::test]
async fn cassandra_fails_in_an_outage_and_recovers_by_itself() {
    let place = Place::new(Log::Cassandra).await;
    let (store, segment) = (place.open_through_relay(false).await.unwrap(), SegmentId::random());
    place.keyspace().relay.cut().await;
    let failures = tokio::join!(
        store.append(segment, 0, row(0).1),
        store.get("kind", "key"),
        store.compare_and_set("kind", "key", None, "value".into()),
        place.open_through_relay(false),
    );
    for error in [failures.0.err(), failures.1.err(), failures.2.err(), failures.3.err()] {
        assert_eq!(error.unwrap().code(), sqlstate::CONNECTION_FAILURE);
    }
    place.keyspace().relay.mend();
    eventually("an append", async || store.append(segment, 0, row(0).1).await).await;
    assert_eq!(read_all(&store, segment, 10).await, [row(0)]);
}

#[tokio::test]
async fn cassandra_shows_no_part_of_a_large_row() {
    let place = Place::new(Log::Cassandra).await;
    let (store, segment) = (place.open().await.unwrap(), SegmentId::random());
    let execute = async |cql: String| place.keyspace().execute(&cql).await.unwrap();
    store.append(segment, 0, vec![7; 3 << 20].into()).await.unwrap();
    // What a writer leaves if it dies in the first row of a bucket.
    execute(format!("INSERT INTO @.buckets (segment, bucket) VALUES ({segment}, 1)")).await;
    execute(format!("INSERT INTO @.chunks (segment, counter, chunk, body) VALUES ({segment}, 1024, 0, 0x07)")).await;
    assert_eq!(store.last_counter(segment).await.unwrap(), Some(0));
    assert_eq!(store.read(segment, 1, 10).await.unwrap(), []);

    execute(format!("DELETE FROM @.chunks WHERE segment = {segment} AND counter = 0 AND chunk = 1")).await;
    assert_eq!(store.read(segment, 0, 10).await.unwrap_err().code(), sqlstate::DATA_CORRUPTED);
}

async fn what_is_dropped_goes(log: Log) {
    let place = Place::new(log).await;
    let (store, segment, other) = (place.open().await.unwrap(), SegmentId::random(), SegmentId::random());
    let large = Bytes::from(vec![7; 3 << 20]);
    let rows = [row(0), (5, large.clone()), row(1023), row(1024), (1030, large), row(2048)];
    try_join_all(rows.iter().map(|(counter, row)| store.append(segment, *counter, row.clone()))).await.unwrap();
    store.append(other, 0, row(0).1).await.unwrap();
    assert_eq!(store.bytes(segment, 1..1030).await, Ok((3 << 20) + 16));

    store.drop_rows(segment, 1024).await.unwrap();
    assert!(read_all(&store, segment, 10).await == rows[3..]);
    store.drop_rows(segment, 1030).await.unwrap();
    assert!(read_all(&store, segment, 10).await.ends_with(&rows[4..]));
    store.drop_rows(segment, u64::MAX).await.unwrap();
    assert_eq!((store.last_counter(segment).await, read_all(&store, other, 10).await), (Ok(None), vec![row(0)]));
    if let Some(keyspace) = &place.keyspace {
        assert_eq!(keyspace.count("chunks").await, 0);
    }

    for key in ["a", "b", "c"] {
        assert_eq!(store.compare_and_set("kind", key, None, "old".into()).await, Ok(true));
    }
    for _ in 0..2 {
        store.remove("kind", "c").await.unwrap();
    }
    assert_eq!(store.list_from("kind", "b").await.unwrap(), [("b".to_owned(), at(1, "old"))]);
    assert_eq!(store.compare_and_set("kind", "c", None, "new".into()).await, Ok(true));
    assert_eq!(store.get("kind", "c").await, Ok(Some(at(1, "new"))));
}

/// Of the files under a directory, but for the journals, which fjall bounds itself.
fn stored_bytes(path: &std::path::Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| stored_bytes(&entry.path())).sum(),
        Err(_) if path.extension().is_some_and(|extension| extension == "jnl") => 0,
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_embedded_log_frees_the_space_of_dropped_rows_and_can_be_read_meanwhile() {
    const SEGMENT_BYTES: u64 = 8 << 20;
    let place = Place::new(Log::Embedded).await;
    let (store, mut noise) = (place.open().await.unwrap(), vec![0; 64 << 10]);
    StdRng::seed_from_u64(1).fill_bytes(&mut noise);
    let (noise, segments) = (Bytes::from(noise), [(); 16].map(|()| SegmentId::random()));
    for (number, segment) in segments.into_iter().enumerate() {
        // Half are large enough for files of their own, and half stay in the tree.
        let append = |counter| store.append(segment, counter, noise.slice(..[500, noise.len()][counter as usize % 2]));
        try_join_all((0..256).map(append)).await.unwrap();
        store.compare_and_set("segment", &segment.to_string(), None, Bytes::new()).await.unwrap();
        if number >= 2 {
            store.drop_rows(segments[number - 2], u64::MAX).await.unwrap();
        }
        let stored = stored_bytes(place.directory.path());
        assert!(stored < 6 * SEGMENT_BYTES, "{stored} bytes after {number} segments");
    }
    let scratch = TempDir::new().unwrap();
    let copy = store::open_read_only(&settings(place.directory.path(), "embedded"), scratch.path()).await.unwrap();
    assert_eq!(read_all(&copy, segments[13], 100).await.len(), 0);
    assert!(read_all(&copy, segments[14], 100).await == read_all(&store, segments[14], 100).await);
    assert_eq!(copy.last_counter(segments[15]).await, Ok(Some(255)));
}
