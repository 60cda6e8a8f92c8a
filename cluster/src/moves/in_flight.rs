//! The batches that are being carried now, for whoever watches.

use std::time::Instant;

use kintsugi_shards::Topology;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Batch, Cargo};

#[derive(Default)]
pub struct InFlight(Mutex<Vec<Batch>>);

/// Keeps a batch on the list.
pub struct Listed<'a> {
    list: &'a InFlight,
    batch: Batch,
    began: Instant,
}

impl InFlight {
    pub fn list(&self, batch: &Batch) -> Listed<'_> {
        self.0.lock().push(batch.clone());
        metrics::gauge!("kintsugi_moving_partitions").increment(partitions(batch).len() as f64);
        Listed { list: self, batch: batch.clone(), began: Instant::now() }
    }

    pub fn rows(&self, topology: &Topology) -> Vec<Value> {
        let name = |shard| topology.member(shard).map_or("", |member| &member.name);
        let row = |batch: &Batch| {
            let (source, target) = (name(batch.source), name(batch.target));
            let what = batch.describe(topology);
            json!({"source": source, "target": target, "what": what, "partitions": partitions(batch)})
        };
        self.0.lock().iter().map(row).collect()
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        self.list.0.lock().retain(|batch| *batch != self.batch);
        metrics::gauge!("kintsugi_moving_partitions").decrement(partitions(&self.batch).len() as f64);
        metrics::histogram!("kintsugi_move_batch_seconds").record(self.began.elapsed());
    }
}

fn partitions(batch: &Batch) -> Vec<u16> {
    match &batch.cargo {
        Cargo::Partitions(set) => set.iter().map(|partition| partition.0).collect(),
        Cargo::Home | Cargo::Reference => Vec::new(),
    }
}
