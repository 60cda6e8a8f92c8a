//! The log's size on disk under steady writes with a short retention. `KINTSUGI_LEVEL_SECONDS` sets how long it runs.

use std::path::Path;
use std::time::{Duration, Instant};

use kintsugi_tests::{Cluster, Log, Options, knob};

use crate::peak_mb;

const RETENTION_SECONDS: u32 = 5;
const ROWS: u64 = 20_000;
const ROWS_PER_UPDATE: u64 = 200;
const ROW_BYTES: u64 = 1024;
const PERIODS: u32 = 8;

/// What the files take, which for a journal is less than its length.
fn disk_bytes(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_bytes(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| std::os::unix::fs::MetadataExt::blocks(&file) * 512),
    }
}

pub async fn run(log: Log, usual_seconds: u64) {
    let seconds = knob("KINTSUGI_LEVEL_SECONDS", usual_seconds);
    let cluster = Cluster::start(Options { retention_seconds: Some(RETENTION_SECONDS), ..log.into() }).await;
    let mut db = cluster.connect().await;
    db.script("create table hot (id bigint primary key, body text)\nselect kintsugi.shard_table('hot', 'id')").await;
    db.run(&format!("insert into hot select generate_series(0, {ROWS} - 1)")).await;
    // It does not compress, so that what is on disk compares with what was written.
    let noise = format!(
        "(select string_agg(md5(random()::text || id || n), '') from generate_series(1, {}) n)",
        ROW_BYTES / 32
    );
    let (mut updates, mut peaks) = (0, Vec::new());
    for _ in 0..PERIODS {
        let (end, mut peak) = (Instant::now() + Duration::from_secs(seconds) / PERIODS, 0);
        while Instant::now() < end {
            for _ in 0..10 {
                let first = updates * ROWS_PER_UPDATE % ROWS;
                db.run(&format!(
                    "update hot set body = {noise} where id >= {first} and id < {first} + {ROWS_PER_UPDATE}"
                ))
                .await;
                updates += 1;
            }
            peak = peak.max(match log {
                Log::Embedded => disk_bytes(&cluster.directory().join("log")),
                Log::Cassandra => cluster.keyspace().disk_bytes().await,
            });
        }
        peaks.push(peak >> 20);
    }
    let written = (updates * ROWS_PER_UPDATE * ROW_BYTES) >> 20;
    println!(
        "{log:?}, {written} MB written in {seconds} s, retention {RETENTION_SECONDS} s: \
         the log's peak in each eighth {peaks:?} MB, the node {} MB",
        peak_mb(&cluster)
    );
    assert_eq!(db.lines("select * from kintsugi.verify()").await, [""; 0]);
}
