//! A node's clients: writers that insert into two or three partitions, and readers of some shards or of all.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::digest::{Lsn, Xid};
use kintsugi_log::history::{NodeId, Position};
use kintsugi_log::shipping::{Logged, Written};
use kintsugi_shards::{Claim, Entrant, Partition, Pass, ShardId, Side};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::server::{Link, Record, Row, Server, lost};
use super::term::Term;
use super::{Outcome, PARTITIONS, SHARDS, Sabotage, shards};
use crate::messages::{Doubt, Held};
use crate::moves::Mover;
use crate::resolver::{self, Commit, Lead, Ledger, Running, Writers, outcome_unknown};

const PATIENCE: Duration = Duration::from_secs(1);

/// One run of a node.
pub struct Process {
    term: Arc<Term>,
    node: usize,
    id: NodeId,
    running: Arc<Running>,
    transactions: Mutex<Vec<u32>>,
    /// From then on it does nothing, but what it holds stays held until it is `cut_off`.
    frozen: CancellationToken,
    cut_off: CancellationToken,
}

impl Process {
    pub fn start(term: &Arc<Term>, node: usize, ending: &CancellationToken) -> Arc<Self> {
        let (id, running) = (NodeId(Uuid::from_u128(term.world.number().into())), Arc::<Running>::default());
        *term.nodes[node].running.lock() = running.clone();
        let (cut_off, transactions) = (ending.child_token(), Mutex::default());
        let process = Arc::new(Self {
            term: term.clone(),
            node,
            id,
            running,
            transactions,
            frozen: cut_off.child_token(),
            cut_off,
        });
        for is_reader in [false, false, true, true] {
            let client = process.clone();
            let work = async move {
                while !client.term.world.is_calm() {
                    client.term.world.pause(250).await;
                    if is_reader { drop(client.read().await) } else { client.write().await }
                }
            };
            drop(process.spawn(work));
        }
        process
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> BoxFuture<'static, Option<T>> {
        let (frozen, cut_off) = (self.frozen.clone(), self.cut_off.clone());
        let task = tokio::spawn(async move {
            let mut work = pin!(work);
            tokio::select! {
                biased;
                () = frozen.cancelled() => cut_off.cancelled().map(|()| None).await,
                done = &mut work => Some(done),
            }
        });
        task.map(|joined| joined.expect("no panic")).boxed()
    }

    /// Freezes a follower, and does what the leader does before it goes on without it.
    pub async fn fall_silent(&self) {
        let (term, transactions) = (&*self.term, self.transactions.lock().clone());
        self.frozen.cancel();
        term.world.pause(500).await;
        for shard in shards() {
            term.world.change(shard, |server| transactions.iter().for_each(|number| server.hang_up(*number)));
        }
        for shard in shards() {
            while let Ok(link) = term.shipping(shard)
                && resolver::settle_prepared(term, &link, |gid| resolver::is_from(gid, self.id)).await.is_err()
            {
            }
        }
        self.cut_off.cancel();
    }

    async fn enter_gate(&self, entrant: Entrant) -> Held {
        self.term.world.travel().await;
        if self.term.world.lacks(Sabotage::Gate) {
            Held::default()
        } else {
            Held::new(self.term.gate.enter(entrant).await)
        }
    }

    async fn read(&self) -> Result<()> {
        let world = &self.term.world;
        let (acknowledged, pass) = (world.history.lock().acknowledged(), self.term.nodes[self.node].traffic.pass());
        let (topology, mut links, mut rows) = (pass.admit(&Claim::default(), &[]).await, Vec::new(), Vec::new());
        // Half of the reads leave no shard out.
        let left_out = ShardId(1 + world.below(2 * SHARDS));
        let read = Vec::from_iter(topology.owning().into_iter().filter(|shard| *shard != left_out));
        for shard in &read {
            links.push(self.serving(*shard).await?);
        }
        let entering = tokio::time::timeout(PATIENCE, self.enter_gate(Entrant::new(Side::Snapshot, &read)));
        let mut _inside = entering.await.map_err(|_| lost())?;
        if self.term.nodes[self.node].traffic.topology().version != topology.version {
            // A session routes its statement again.
            return Ok(());
        }
        for (index, link) in links.into_iter().enumerate() {
            if index > 0 && world.mishap(4) && !world.lacks(Sabotage::Gate) {
                // The shards that are left are slow to answer.
                _inside = self.enter_gate(Entrant::remainder(&read[index..])).await;
            }
            let found = link.call(|server| Some(server.contents.rows.clone())).await?;
            let counts = |row: &Row| !topology.has_strays(link.shard) || topology.owner(row.0) == link.shard;
            rows.extend(found.into_iter().filter(counts));
        }
        let mut history = world.history.lock();
        history.check_read(&rows, &acknowledged, |partition| read.contains(&topology.owner(partition)));
        history.reads_beside_outage += u32::from(read.len() > 1 && world.has_outage());
        Ok(())
    }

    /// A client gives up on a shard that stays down.
    async fn serving(&self, shard: ShardId) -> Result<Link> {
        tokio::time::timeout(PATIENCE, self.term.serving(shard)).await.map_err(|_| lost())?
    }

    async fn write(self: &Arc<Self>) {
        let world = &self.term.world;
        let (number, first) = (world.number(), world.below(PARTITIONS));
        let stride = 1 + world.below(2);
        let partitions =
            Vec::from_iter((0..2 + world.below(2)).map(|step| Partition((first + step * stride) % PARTITIONS)));
        world.history.lock().partitions.insert(number, partitions.clone());
        self.transactions.lock().push(number);
        let pass = self.term.nodes[self.node].traffic.pass();
        let mut session = Session { process: self.clone(), number, pass, parts: BTreeMap::new() };
        let outcome = match session.run(partitions).await {
            Ok(()) => Outcome::Acknowledged,
            Err(error) if error.code() == sqlstate::TRANSACTION_RESOLUTION_UNKNOWN => Outcome::Unknown,
            Err(_) => Outcome::Refused,
        };
        let spans_shards = outcome == Outcome::Acknowledged && session.parts.len() > 1;
        world.history.lock().commits_beside_outage += u32::from(spans_shards && world.has_outage());
        world.history.lock().outcomes.insert(number, outcome);
        session.roll_back_open().await;
    }
}

struct Session {
    process: Arc<Process>,
    number: u32,
    pass: Pass,
    parts: BTreeMap<ShardId, Part>,
}

struct Part {
    link: Link,
    rows: Vec<Row>,
}

impl Session {
    async fn run(&mut self, partitions: Vec<Partition>) -> Result<()> {
        let (term, number) = (self.process.term.clone(), self.number);
        for partition in partitions {
            let claim = Claim { partitions: [partition].into_iter().collect(), ..Claim::default() };
            let shard = self.pass.admit(&claim, &[]).await.owner(partition);
            if let Entry::Vacant(vacant) = self.parts.entry(shard) {
                let (link, began) = (self.process.serving(shard).await?, term.world.now());
                vacant.insert(Part { link: link.clone(), rows: Vec::new() });
                let begin = move |server: &mut Server| {
                    if server.begun_or_barred.insert(number) {
                        server.open.insert(number, (began, None));
                    }
                    Some(())
                };
                link.call(begin).await?;
            }
            self.parts.entry(shard).and_modify(|part| part.rows.push((partition, number)));
            self.pass.unpin();
        }
        let mut others: Vec<ShardId> = self.parts.keys().copied().collect();
        let decider = others.swap_remove(term.world.below(others.len() as u16).into());
        if others.is_empty() {
            // The claim may end while the commit still waits for the log, as when a client gives up.
            let written = self.decide(decider).await.map_err(outcome_unknown)?;
            return self.prove(decider, written).await.map(drop);
        }
        let conclude = move |doubt: Doubt| {
            let term = term.clone();
            if term.world.lacks(Sabotage::Widening) {
                term.gate.confine(&doubt.gid, decider);
            }
            async move { Ok(resolver::conclude(&*term, doubt).await) }.boxed()
        };
        Commit::begin(&self.process.running, self.process.id, decider, &others, Box::new(conclude))
            .run(self, PATIENCE)
            .await
    }

    /// Ends the transaction on one shard with a record, which mostly waits for the log. `record` is given its decision.
    async fn end(
        &self,
        shard: ShardId,
        record: impl Fn(Vec<Row>, Option<String>) -> Record + Clone + Send + Sync + 'static,
    ) -> Result<Written> {
        let (Part { link, rows }, number) = (&self.parts[&shard], self.number);
        // As after a cancel, or with `synchronous_commit` off.
        let (rows, skips_wait) = (rows.clone(), link.world.mishap(5));
        if skips_wait && self.parts.len() == 1 {
            link.world.history.lock().shown_early.insert(number);
        }
        let end = move |server: &mut Server| {
            Some(server.open.remove(&number).map(|(_, gid)| {
                let record = record(rows.clone(), gid);
                if skips_wait {
                    server.commit_locally(record)
                } else {
                    _ = server.commit(record)
                }
                server.wal.len() - 1
            }))
        };
        let place = link.call(end).await?.ok_or_else(lost)?;
        if !skips_wait {
            link.logged(place + 1).await?;
        }
        Ok(Written { run: link.run(), transaction: Some((Xid(place as u32), Lsn(place as u64))) })
    }
}

#[async_trait]
impl Writers for Session {
    async fn prepare(&mut self, gid: &str, decider: ShardId, others: &[ShardId]) -> Result<Vec<Written>> {
        let (name, number) = (gid.to_owned(), self.number);
        let insert = move |server: &mut Server| {
            if server.contents.decisions.contains_key(&name) || !server.open.contains_key(&number) {
                return Some(Err(Error::new("23505", "decided")));
            }
            let is_free = server.open[&number].1.is_some() || !server.is_deciding(&name);
            is_free.then(|| server.open.get_mut(&number).map(|open| open.1 = Some(name.clone())).ok_or_else(lost))
        };
        let prepare = |shard: &ShardId| {
            let gid = gid.to_owned();
            self.end(*shard, move |rows, _| Record::Prepare(gid.clone(), rows))
        };
        let (inserted, prepared) =
            futures::join!(self.parts[&decider].link.call(insert), join_all(others.iter().map(prepare)));
        inserted?.and(prepared.into_iter().collect())
    }

    async fn prove(&mut self, shard: ShardId, mut written: Written) -> Result<Logged> {
        let (term, world) = (&self.process.term, &self.process.term.world);
        if world.lacks(Sabotage::Proof) {
            return Ok(Logged::by_barrier(Position { segment: 0, counter: 0 }));
        }
        if world.mishap(100) {
            // The session is held up for so long that the shard is lost and rebuilt meanwhile.
            world.change(shard, |server| server.restart(true));
            world.pause(1000).await;
        }
        world.travel().await;
        let stream = term.shipping(shard).map_err(outcome_unknown)?;
        if world.lacks(Sabotage::Runs) {
            written.run = stream.run();
        }
        let receipt = world.server(shard).receipts.as_ref().and_then(|receipts| receipts.find(written));
        resolver::prove(&stream, written, receipt).await.map_err(outcome_unknown)
    }

    async fn enter_commit_gate(&mut self, entrant: Entrant) -> Result<Held> {
        Ok(self.process.enter_gate(entrant).await)
    }

    async fn decide(&mut self, decider: ShardId) -> Result<Written> {
        self.end(decider, |rows, gid| Record::Commit(rows, gid.map(|gid| (gid, true)))).await
    }

    async fn commit_prepared(&mut self, gid: &str, others: &[ShardId], _: &Logged) -> Result<()> {
        for shard in others {
            self.process.term.serving_now(*shard)?.finish(gid, true).await?;
        }
        Ok(())
    }

    async fn roll_back_open(&mut self) {
        let world = &self.process.term.world;
        world.travel().await;
        self.parts.keys().for_each(|shard| world.change(*shard, |server| server.hang_up(self.number)));
    }

    fn settle_apart(&mut self, settling: BoxFuture<'static, Result<bool>>) -> BoxFuture<'static, Option<bool>> {
        let pass = std::mem::replace(&mut self.pass, self.process.term.nodes[self.process.node].traffic.pass());
        // The connection that failed is closed, which a resolver's abort may be waiting for.
        let (world, number) = (self.process.term.world.clone(), self.number);
        let hang_up = async move {
            world.pause(200).await;
            shards().for_each(|shard| world.change(shard, |server| server.hang_up(number)));
        };
        let settled = self.process.spawn(async move {
            let _claims = pass;
            futures::join!(settling, hang_up).0.ok()
        });
        settled.map(Option::flatten).boxed()
    }
}
