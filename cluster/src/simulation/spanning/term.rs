//! One leader's term: it supervises the servers, and gives the real resolver and the real moves their way to them.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::join_all;
use kintsugi_conf::Result;
use kintsugi_log::history::Position;
use kintsugi_shards::{Entrant, Gate, Member, Partition, PartitionSet, ShardId, Side, Topology, Traffic};
use parking_lot::Mutex;

use super::server::{Contents, Link, Phase, Record, Row, Server, lost};
use super::{PARTITIONS, SHARDS, Sabotage, World, shards};
use crate::messages::{Answer, Held, Order};
use crate::moves::{self, Batch, Cargo, Carrier, Mover};
use crate::resolver::{self, Lead, Ledger, Running};

pub struct Term {
    pub world: Arc<World>,
    pub gate: Arc<Gate>,
    /// What a sabotaged resolver is given in its place.
    decoy: Arc<Gate>,
    /// The leader itself, and a follower.
    pub nodes: [Node; 2],
}

pub struct Node {
    pub traffic: Arc<Traffic>,
    pub running: Mutex<Arc<Running>>,
}

impl Term {
    /// Evicts every connection, as a new leader does.
    pub fn begin(world: &Arc<World>) -> Arc<Self> {
        shards().for_each(|shard| world.change(shard, |server| server.restart(false)));
        let node = || Node { traffic: Traffic::new(world.topology.lock().clone()), running: Mutex::default() };
        Arc::new(Self { world: world.clone(), gate: Arc::default(), decoy: Arc::default(), nodes: [node(), node()] })
    }

    pub async fn lead(&self) {
        futures::join!(
            join_all(shards().map(|shard| self.supervise(shard))),
            resolver::collect_decisions(self),
            self.keep_moving()
        );
    }

    fn link(&self, shard: ShardId, least: Phase) -> Result<Link> {
        let server = self.world.server(shard);
        (server.phase >= least).then(|| Link { world: self.world.clone(), shard, run: server.run }).ok_or_else(lost)
    }

    async fn supervise(&self, shard: ShardId) {
        loop {
            self.world.pause(100).await;
            self.world.when(shard, |server| (!server.stays_down).then_some(())).await;
            let link = self.link(shard, Phase::Down).expect("any phase will do");
            tokio::select! {
                biased;
                _ = link.ship() => {}
                _ = link.ended() => {}
                _ = self.serve(&link) => self.world.change(shard, |server| server.restart(false)),
            }
        }
    }

    async fn serve(&self, link: &Link) -> Result<()> {
        let enter = |phase| self.world.change(link.shard, |server| server.phase = phase);
        if self.world.server(link.shard).is_lost {
            enter(Phase::Replayed);
            let in_doubt: Vec<String> = self.world.server(link.shard).contents.prepared.keys().cloned().collect();
            for gid in in_doubt {
                let committed = resolver::decision(self, &gid).await;
                self.world.change(link.shard, |server| server.commit_locally(Record::Finish(gid, committed)));
            }
            self.world.change(link.shard, |server| (server.is_lost, server.phase) = (false, Phase::Down));
        }
        link.barrier().await?;
        enter(Phase::Shipping);
        resolver::settle_prepared(self, link, |_| true).await?;
        enter(Phase::Serving);
        match resolver::patrol(self, link).await {}
    }

    async fn keep_moving(&self) {
        moves::delete_strays(self).await;
        while !self.world.is_calm() {
            self.world.pause(200).await;
            let partition = Partition(self.world.below(PARTITIONS));
            let (source, target) = (self.topology().owner(partition), ShardId(1 + self.world.below(SHARDS)));
            let batch = Batch { source, target, cargo: Cargo::Partitions([partition].into_iter().collect()) };
            if source != target && moves::carry_whole(self, &batch, &drop).await.is_ok() {
                self.world.history.lock().moves += 1;
            }
        }
    }
}

#[async_trait]
impl Lead for Term {
    type Stream = Link;

    fn topology(&self) -> Arc<Topology> {
        self.nodes[0].traffic.topology()
    }

    fn gate(&self) -> &Arc<Gate> {
        if self.world.lacks(Sabotage::Widening) { &self.decoy } else { &self.gate }
    }

    fn has_retired(&self, _: ShardId) -> bool {
        false
    }

    fn shipping(&self, shard: ShardId) -> Result<Link> {
        self.link(shard, Phase::Shipping)
    }

    fn serving_now(&self, shard: ShardId) -> Result<Link> {
        self.link(shard, Phase::Serving)
    }

    async fn replayed_decision(&self, shard: ShardId, gid: &str) -> Option<Result<bool>> {
        let server = self.world.server(shard);
        (server.phase == Phase::Replayed).then(|| Ok(server.contents.decisions.get(gid) == Some(&true)))
    }

    async fn everywhere(&self, order: Order) -> (Vec<Answer>, Held) {
        let obey = async |node: &Node| {
            self.world.travel().await;
            let (mut answer, mut hold) = (Answer::Done, None);
            match &order {
                Order::Route(topology) => node.traffic.publish(topology.clone()),
                Order::Outlive if self.world.lacks(Sabotage::Pins) => {}
                Order::Outlive => node.traffic.outlive().await,
                Order::Outlast(claim) => node.traffic.outlast(claim).await,
                Order::Hold(_) if self.world.lacks(Sabotage::Holds) => {}
                Order::Hold(claim) => hold.insert(node.traffic.hold(claim.clone())).drained().await,
                Order::ListCommits => answer = Answer::Commits(node.running.lock().list()),
                _ => {}
            }
            self.world.travel().await;
            (answer, hold)
        };
        let (own, other) = futures::join!(obey(&self.nodes[0]), obey(&self.nodes[1]));
        (vec![own.0, other.0], Held::new((own.1, other.1)))
    }
}

#[async_trait]
impl Mover for Term {
    type Carrier = Copier;

    async fn publish(&self, _: &str, change: impl for<'t> FnOnce(&'t mut Topology) + Send) {
        let mut next = self.topology().successor();
        change(&mut next);
        let next = Arc::new(next);
        self.world.travel().await;
        *self.world.topology.lock() = next.clone();
        self.everywhere(Order::Route(next)).await;
    }

    async fn serving(&self, shard: ShardId) -> Result<Link> {
        let run = self.world.when(shard, |server| (server.phase == Phase::Serving).then_some(server.run)).await;
        Ok(Link { world: self.world.clone(), shard, run })
    }

    async fn outlast_snapshots(&self, shards: [ShardId; 2]) {
        if !self.world.lacks(Sabotage::OutlastingSnapshots) {
            drop(self.gate.enter(Entrant::new(Side::Commit, &shards)).await);
        }
    }

    async fn update_role(&self, _: ShardId) {
        self.world.travel().await;
    }

    async fn withdraw_if_failing(&self, _: ShardId) -> bool {
        false
    }

    async fn unless_ended<T>(link: &Link, work: impl Future<Output = Result<T>> + Send) -> Result<T> {
        tokio::select! {
            biased;
            error = link.ended() => Err(error),
            done = work => done,
        }
    }

    async fn carrier(&self, batch: &Batch, from: &Link, to: &Link) -> Result<Copier> {
        let Cargo::Partitions(partitions) = batch.cargo.clone() else { unreachable!("only partitions move here") };
        let connection = to.call(|server| Some(server.carriers)).await?;
        Ok(Copier { from: from.clone(), to: to.clone(), partitions, connection, unsent: Contents::default(), read: 0 })
    }

    async fn waiting_commits(&self, link: &Link) -> Result<Vec<String>> {
        link.call(|server| Some(server.waiting.iter().map(usize::to_string).collect())).await
    }

    async fn delete_rows(&self, link: &Link, topology: &Topology, member: &Member) -> Result<()> {
        let end_connections = |server: &mut Server| {
            server.carriers += 1;
            Some(server.carriers)
        };
        write_once(link, link.when(end_connections).await?, Record::Keep(topology.owned_by(member.id))).await
    }
}

/// On a move's connection. A late request takes effect only while that is open, and no connection repeats one.
async fn write_once(link: &Link, connection: u32, record: Record) -> Result<()> {
    let record = Arc::new(Mutex::new(Some(record)));
    let write = move |server: &mut Server| {
        let record = record.lock().take().filter(|_| server.carriers == connection);
        Some(record.map(|record| server.commit_locally(record)).ok_or_else(lost))
    };
    link.call(write).await?
}

pub struct Copier {
    from: Link,
    to: Link,
    partitions: PartitionSet,
    connection: u32,
    unsent: Contents,
    /// How much of the source's log it has.
    read: usize,
}

impl Copier {
    async fn send(&mut self) -> Result<u64> {
        let rows: Vec<Row> = self.unsent.rows.drain(..).filter(|row| self.partitions.contains(row.0)).collect();
        let count = rows.len() as u64;
        write_once(&self.to, self.connection, Record::Commit(rows, None)).await.map(|()| count)
    }
}

#[async_trait]
impl Carrier for Copier {
    async fn take_snapshot(&mut self) -> Result<()> {
        self.unsent.rows = self.from.call(|server| Some(server.contents.rows.clone())).await?;
        Ok(())
    }

    async fn copy_snapshot(&mut self, position: Position) -> Result<u64> {
        self.read = position.counter as usize;
        self.from.world.pause(300).await;
        self.send().await
    }

    async fn advance(&mut self, position: Position) -> Result<()> {
        let range = std::mem::replace(&mut self.read, position.counter as usize)..self.read;
        let records = self.from.when(|server| Some(server.wal[range.clone()].to_vec())).await?;
        records.into_iter().for_each(|record| self.unsent.apply(record));
        self.send().await.map(drop)
    }

    async fn copy_rest(&mut self) -> Result<u64> {
        Ok(0)
    }
}
