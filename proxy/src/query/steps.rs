//! Runs a query's steps, up to the point where its result can be read.
//!
//! Steps that read no other's rows are bound first and together. A portal takes its snapshot when it is
//! bound, so those steps agree with each other and see none of the statement's own writes. A read that must
//! wait for rows gets its snapshot at the same time, through an anchor.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use kintsugi_cluster::Held;
use kintsugi_conf::{Error, Result};
use kintsugi_planner::{Access, Isolation, Part, Pick, Query, Step, Target};
use kintsugi_shards::wire::{self, Field};
use kintsugi_shards::{Backend, Claim, Partition, PartitionSet, ShardId};

use super::anchor;
use super::answer::Answer;
use super::copies;
use super::output::Output;
use super::picking::Candidates;
use super::render::{self, Carrier, Columns, Filling, Input, Sql};
use super::route;
use super::signal;
use super::statement::Job;
use super::stream::Stream;
use crate::sink::Sink;
use crate::transaction::{CursorPlace, GATE_PATIENCE, Transaction};
use crate::types::TypeMap;

/// A query in progress.
pub struct Run<'a> {
    query: &'a Query,
    job: Job<'a>,
    types: Vec<u32>,
    now: Option<String>,
    /// The portal of WHERE CURRENT OF.
    cursor: Option<String>,
    fields: Option<Vec<Field>>,
    outputs: Vec<Option<Output>>,
    /// Steps that are bound and not yet run.
    bound: Vec<Option<Stream>>,
    /// Steps for which that is an anchor.
    anchored: Vec<bool>,
    counted: u64,
}

impl<'a> Run<'a> {
    /// For a query that has been admitted, inside a transaction block. Runs every step before the result's.
    pub async fn up_to_result(
        tx: &mut Transaction,
        sink: &mut dyn Sink,
        job: Job<'a>,
        query: &'a Query,
    ) -> Result<Self> {
        let description = job.bound.statement.describe(tx).await?;
        query.steps.iter().try_for_each(|step| copies::check_clock(job, step))?;
        let uses_now = query.steps.iter().any(|step| kintsugi_planner::uses_now(&step.sql));
        let cursor = job.planned.plan.effects.cursor.as_ref().map(|_| portal_of_cursor(tx, query)).transpose()?;
        let mut run = Self {
            cursor,
            query,
            job,
            types: description.parameters.clone(),
            now: if uses_now { Some(tx.now().await?) } else { None },
            fields: description.fields.clone(),
            outputs: Vec::new(),
            bound: query.steps.iter().map(|_| None).collect(),
            anchored: vec![false; query.steps.len()],
            counted: 0,
        };
        for index in 0..query.steps.len() {
            let output = run.plan_output(tx, index).await?;
            run.outputs.push(output);
        }
        if !matches!(run.outputs.get(query.result), Some(None)) {
            return Err(Error::internal("the plan's result is missing or is read by another step"));
        }
        run.bind_leaves(tx).await?;
        for index in 0..query.result {
            run.run_step(tx, sink, index).await?;
        }
        Ok(run)
    }

    /// Opens the result, and runs the steps after it.
    pub async fn answer(mut self, tx: &mut Transaction, sink: &mut dyn Sink) -> Result<Answer> {
        let index = self.query.result;
        let step = &self.query.steps[index];
        let was_bound = self.bound[index].is_some();
        let mut stream = self.open(tx, index).await?;
        if self.query.merge.hidden > 0 {
            stream.visible = Some(self.fields.as_ref().map_or(0, Vec::len));
        }
        stream.start(tx, sink).await?;
        let is_last = index + 1 == self.query.steps.len() && !matches!(step.target, Target::EveryCopy);
        if step.access == Access::Read {
            if !was_bound || !tx.joined(&stream.shards()).iter().all(|backend| backend.out.is_empty()) {
                confirm(tx, &stream.shards()).await?;
            }
        } else if !is_last {
            let mut copies = matches!(step.target, Target::EveryCopy).then(|| stream.split_off_rest());
            // Asked for one row, a write runs to its end and keeps the others on the shard.
            stream.fill(tx, sink, 1).await?;
            stream.pause(tx, sink, true).await?;
            if let Some(copies) = &mut copies {
                copies.exhaust(tx, sink).await?;
                copies.close(tx);
            }
        }
        for later in index + 1..self.query.steps.len() {
            self.run_step(tx, sink, later).await?;
        }
        Ok(Answer::of_query(self.job, self.query, stream, self.fields, self.counted))
    }

    /// Runs a result that is one step on the home shard as part of another statement, such as DECLARE.
    pub async fn finish_inside(mut self, tx: &mut Transaction, head: &str) -> Result<()> {
        let index = self.query.result;
        if let Some(mut stream) = self.bound[index].take() {
            stream.close(tx);
        }
        let inputs = self.inputs(index, tx.topology().home);
        let mut sql = Sql::default();
        sql.text = format!("{head} ");
        sql.push(&self.query.steps[index].sql, Filling { inputs: &inputs, ..self.filling() })?;
        let home = tx.home().await?;
        sql.bind(home, &Default::default(), "", &[]).await?;
        home.queue_execute("", 0);
        home.queue_sync();
        home.outcome().await.map(drop).map_err(|error| error.without(b'P'))
    }

    fn filling(&self) -> Filling<'_> {
        Filling {
            job: self.job,
            types: &self.types,
            now: self.now.as_deref(),
            cursor: self.cursor.as_deref(),
            inputs: &[],
            only: None,
        }
    }

    async fn plan_output(&self, tx: &mut Transaction, index: usize) -> Result<Option<Output>> {
        let readers = || self.query.steps.iter().filter(|step| step.sql.contains(&Part::Input(index)));
        let wants_whole = readers().any(|step| !splits(step, index));
        let wants_split = self.query.steps.iter().any(|step| splits(step, index));
        if !wants_whole && !wants_split {
            return Ok(None);
        }
        // No step has run yet, so these have their columns and no rows.
        let inputs = self.inputs(index, tx.topology().home);
        let shape = Sql::of(render::shape_of(&self.query.steps[index]), Filling { inputs: &inputs, ..self.filling() })?;
        let columns = Columns::of(tx, self.job, shape).await?;
        Ok(Some(Output::new(tx, columns, wants_whole, wants_split)))
    }

    async fn bind_leaves(&mut self, tx: &mut Transaction) -> Result<()> {
        let steps = &self.query.steps;
        let is_read = |step: &Step| step.access == Access::Read && !matches!(step.target, Target::Split(_));
        let waits = |step: &Step| step.sql.iter().any(|part| matches!(part, Part::Input(_)));
        let snapshots =
            (0..steps.len()).filter(|index| steps[*index].reads_tables).flat_map(|index| self.shards(tx, index));
        if matches!(tx.isolation(), Isolation::ReadCommitted | Isolation::ReadUncommitted) && snapshots.count() > 1 {
            self.anchored = steps.iter().map(|step| is_read(step) && waits(step) && step.reads_tables).collect();
        }
        let is_leaf = |index: &usize| self.anchored[*index] || (is_read(&steps[*index]) && !waits(&steps[*index]));
        let leaves: Vec<usize> = (0..steps.len()).filter(is_leaf).collect();
        let mut patience = GATE_PATIENCE;
        loop {
            let shards = leaves.iter().flat_map(|index| self.shards(tx, *index)).collect();
            let Some((shards, inside)) = enter_gate_for(tx, shards).await? else { continue };
            for index in &leaves {
                self.bound[*index] = Some(self.bind(tx, *index).await?);
            }
            if confirm_inside(tx, &shards, inside, patience).await? {
                return Ok(());
            }
            self.bound.iter_mut().filter_map(Option::take).for_each(|mut stream| stream.close(tx));
            patience *= 2;
        }
    }

    fn shards(&self, tx: &Transaction, index: usize) -> Vec<ShardId> {
        let target = &self.query.steps[index].target;
        let Target::Split(steps) = target else { return route::shards(tx, self.job, target) };
        let outputs = steps.iter().filter_map(|step| self.outputs.get(*step)?.as_ref());
        let mut shards: Vec<ShardId> = outputs.flat_map(Output::owners).collect();
        shards.sort();
        shards.dedup();
        if shards.is_empty() {
            // With no rows it must still check privileges and fire statement triggers.
            shards.push(tx.topology().owner(Partition::OF_NULL));
        }
        shards
    }

    fn inputs(&self, index: usize, shard: ShardId) -> Vec<Option<Input<'_>>> {
        let input = |earlier: usize| {
            Some(self.outputs[earlier].as_ref()?.input(splits(&self.query.steps[index], earlier).then_some(shard)))
        };
        (0..index).map(input).collect()
    }

    fn formats(&self, index: usize) -> Vec<u16> {
        match &self.outputs[index] {
            Some(output) => {
                let formats = Vec::from_iter(output.columns.carriers.iter().map(Carrier::format));
                with_hidden(&formats, formats.len(), self.pick_of(index).map_or(0, |pick| pick.merge.hidden))
            }
            None if index != self.query.result => Vec::new(),
            None => {
                let visible = self.fields.as_ref().map_or(0, Vec::len);
                with_hidden(&self.job.bound.result_formats, visible, self.query.merge.hidden)
            }
        }
    }

    /// Queues a step's Binds, unless it is bound already.
    async fn open(&mut self, tx: &mut Transaction, index: usize) -> Result<Stream> {
        let Some(mut stream) = self.bound[index].take() else { return self.bind_late(tx, index).await };
        if self.anchored[index] {
            for source in &stream.sources {
                let (inputs, owned) =
                    (self.inputs(index, source.shard), render::owned_if_strays(tx.topology(), source.shard));
                let sql = self.sql(tx, index, &inputs, owned.as_ref())?;
                let (backend, from_home) = (tx.backend(source.shard).await?, &source.types.from_home);
                anchor::open(backend, &stream.portal, sql, from_home, self.job.backslash_escapes).await?;
            }
            anchor::opened(tx, &stream.shards()).await?;
            (stream.portal, stream.fetch_formats) = (anchor::cursor(&stream.portal), Some(self.formats(index)));
        }
        Ok(stream)
    }

    /// Binds a step whose turn has come. A write that reads several shards is left inside the gate.
    async fn bind_late(&self, tx: &mut Transaction, index: usize) -> Result<Stream> {
        let (step, shards) = (&self.query.steps[index], self.shards(tx, index));
        if !self.needs_gate(tx, index) {
            return self.bind(tx, index).await;
        }
        if step.access == Access::Change {
            let mut stream = self.bind(tx, index).await?;
            confirm(tx, &shards).await?;
            stream.inside = Some(tx.enter_gate_to_write(&shards).await?);
            return Ok(stream);
        }
        // Sending its input must not wait, inside the gate, for the lock of a schema change.
        self.job.bound.statement.lock_tables(tx).await?;
        ready(tx, &shards).await?;
        let mut patience = GATE_PATIENCE;
        loop {
            let inside = Some(tx.enter_gate_to_write(&shards).await?);
            let mut stream = self.bind(tx, index).await?;
            if confirm_inside(tx, &shards, inside, patience).await? {
                return Ok(stream);
            }
            stream.close(tx);
            patience *= 2;
        }
    }

    fn needs_gate(&self, tx: &Transaction, index: usize) -> bool {
        let step = &self.query.steps[index];
        // Copies are written one after another, and home's lock on a row orders its writers.
        let is_copy = matches!(step.target, Target::EveryCopy | Target::OtherCopies);
        !is_copy && signal::needs_gate(tx, step, self.shards(tx, index).len())
    }

    async fn bind(&self, tx: &mut Transaction, index: usize) -> Result<Stream> {
        let (step, portal, formats) = (&self.query.steps[index], tx.portal_name(), self.formats(index));
        if matches!(step.target, Target::EveryCopy | Target::OtherCopies) && index > 0 && !tx.has_snapshot() {
            // A commit that earlier steps saw on the home shard may still be on its way to the other copies.
            tx.await_commits(&tx.topology().active()).await?;
        }
        let mut sources: Vec<(ShardId, Arc<TypeMap>)> = Vec::new();
        for shard in self.shards(tx, index) {
            tx.activity.check()?;
            tx.use_rows_of(shard)?;
            let types = tx.type_map(shard).await?;
            if self.anchored[index] {
                anchor::bind(tx.backend(shard).await?, &portal).await?;
            } else {
                let (inputs, owned) = (self.inputs(index, shard), render::owned_if_strays(tx.topology(), shard));
                let sql = self.sql(tx, index, &inputs, owned.as_ref())?;
                sql.bind(tx.backend(shard).await?, &types.from_home, &portal, &formats).await?;
            }
            if step.access.writes() {
                tx.wrote(shard);
            }
            sources.push((shard, types));
        }
        Ok(Stream::new(portal, sources))
    }

    fn sql<'b>(
        &'b self,
        tx: &Transaction,
        index: usize,
        inputs: &'b [Option<Input<'b>>],
        owned: Option<&'b PartitionSet>,
    ) -> Result<Sql<'b>> {
        let only = owned.map(|owned| (owned, tx.topology().partitions()));
        let step = &self.query.steps[index];
        let signalling =
            (step.access == Access::Change && self.needs_gate(tx, index)).then(|| signal::signalling(step));
        let sql = Sql::of(signalling.as_ref().unwrap_or(&step.sql), Filling { inputs, only, ..self.filling() })?;
        tracing::trace!(step = index, sql = sql.text);
        Ok(sql)
    }

    /// That for which this step gives the candidates.
    fn pick_of(&self, index: usize) -> Option<&'a Pick> {
        self.query.steps.iter().filter_map(|step| step.pick.as_ref()).find(|pick| pick.candidates == index)
    }

    async fn run_step(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, index: usize) -> Result<()> {
        match &self.query.steps[index].pick {
            Some(pick) => Box::pin(self.run_picking(tx, sink, index, pick)).await,
            None if self.pick_of(index).is_some() => Ok(()),
            None => self.run_once(tx, sink, index).await.map(drop),
        }
    }

    async fn run_picking(
        &mut self,
        tx: &mut Transaction,
        sink: &mut dyn Sink,
        index: usize,
        pick: &Pick,
    ) -> Result<()> {
        let mut stream = self.open(tx, pick.candidates).await?;
        stream.visible = self.outputs[pick.candidates].as_ref().map(|output| output.columns.carriers.len());
        let mut candidates = Candidates::new(self.job, pick, stream);
        loop {
            let rows = candidates.next(tx, sink).await?;
            self.outputs[pick.candidates].iter_mut().try_for_each(|output| output.replace(tx, &rows))?;
            if !candidates.wants_more(self.run_once(tx, sink, index).await?) {
                candidates.close(tx);
                return Ok(());
            }
        }
    }

    /// Gives the number of rows.
    async fn run_once(&mut self, tx: &mut Transaction, sink: &mut dyn Sink, index: usize) -> Result<u64> {
        let target = &self.query.steps[index].target;
        let mut stream = self.open(tx, index).await?;
        stream.start(tx, sink).await?;
        // Copies are written in one order everywhere, home first, so two writers do not deadlock.
        let copies = matches!(target, Target::EveryCopy).then(|| stream.split_off_rest());
        match &mut self.outputs[index] {
            Some(output) => output.collect(tx, sink, &mut stream).await?,
            None => stream.exhaust(tx, sink).await?,
        }
        if self.query.counted.contains(&index) && !matches!(target, Target::OtherCopies) {
            self.counted += stream.count();
        }
        stream.close(tx);
        if let Some(mut copies) = copies {
            copies.exhaust(tx, sink).await?;
            copies.close(tx);
        }
        Ok(stream.count())
    }
}

/// For WHERE CURRENT OF.
fn portal_of_cursor(tx: &Transaction, query: &Query) -> Result<String> {
    let follows = query.steps.iter().any(|step| matches!(step.target, Target::Cursor));
    let topology = tx.topology();
    let is_usable = |row: &&CursorPlace| row.version == topology.version && (follows || row.shard == topology.home);
    let row = tx.cursor_row.as_ref().filter(is_usable);
    row.map(|row| row.portal.clone())
        .ok_or_else(|| Error::unsupported("the cursor's row may be on another shard", "Declare the cursor FOR UPDATE."))
}

fn splits(step: &Step, input: usize) -> bool {
    matches!(&step.target, Target::Split(steps) if steps.contains(&input))
}

/// The client's formats for its own columns, and binary for the hidden ones.
pub fn with_hidden(formats: &[u16], visible: usize, hidden: usize) -> Vec<u16> {
    (0..visible).map(|index| wire::format_of(formats, index)).chain(std::iter::repeat_n(wire::BINARY, hidden)).collect()
}

/// Readies `shards` for Binds under one snapshot, entering the gate if that takes it. `None` if the topology has
/// changed, and the shards must be chosen again.
pub async fn enter_gate_for(
    tx: &mut Transaction,
    shards: BTreeSet<ShardId>,
) -> Result<Option<(Vec<ShardId>, Option<Held>)>> {
    let shards = Vec::from_iter(shards);
    ready(tx, &shards).await?;
    if shards.len() <= 1 || tx.has_snapshot() {
        return Ok(Some((shards, None)));
    }
    match tx.enter_gate(&shards).await? {
        Some(inside) => Ok(Some((shards, Some(inside)))),
        None => tx.claim(&Claim::default(), &[]).await.map(|()| None),
    }
}

/// Leaves nothing that may wait for inside the gate, but for the Binds themselves.
async fn ready(tx: &mut Transaction, shards: &[ShardId]) -> Result<()> {
    for shard in shards {
        tx.backend(*shard).await?;
        tx.type_map(*shard).await?;
    }
    Ok(())
}

/// Leaves the gate, if it is `inside`, once the queued Binds of `shards` are done. False if they took longer than
/// `patience` and must be made again; they have their table locks by then, so the next ones will not wait.
pub async fn confirm_inside(
    tx: &mut Transaction,
    shards: &[ShardId],
    inside: Option<Held>,
    patience: Duration,
) -> Result<bool> {
    if inside.is_none() {
        return Ok(true);
    }
    let mut binds = std::pin::pin!(confirm(tx, shards));
    if let Ok(result) = tokio::time::timeout(patience, &mut binds).await {
        return result.map(|()| true);
    }
    drop(inside);
    binds.await.map(|()| false)
}

/// Waits until the queued Binds of `shards` are done.
pub async fn confirm(tx: &mut Transaction, shards: &[ShardId]) -> Result<()> {
    let mut backends = tx.joined(shards);
    backends.iter_mut().for_each(|backend| backend.queue_sync());
    let outcomes = join_all(backends.into_iter().map(Backend::outcome)).await;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop).map_err(|error| error.without(b'P')))
}
