//! What all sessions of a node share.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use dashmap::DashMap;
use kintsugi_cluster::{Busy, Cluster, News, Sessions};
use kintsugi_conf::{Limits, Result};
use kintsugi_planner::Planner;
use kintsugi_planner::catalog::{self, Catalog};
use kintsugi_shards::login::Keyring;
use kintsugi_shards::{Commits, Service, Shard, ShardId, control};
use metrics::gauge;
use parking_lot::RwLock;
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::activity::{Activity, Interrupt};
use crate::sequences::Ceilings;
use crate::telemetry::Meters;
use crate::types::TypeMap;

const HOME_POLL: Duration = Duration::from_millis(100);
/// After this, a reload is taken to be waiting for a lock.
const RELOAD_PATIENCE: Duration = Duration::from_secs(1);
/// Cancel requests that are on their way to other nodes. Anyone can send one, and more are dropped.
const FORWARDED_CANCELS: usize = 64;

pub struct Node {
    /// Tells its sessions from those of other nodes.
    pub id: Uuid,
    pub cluster: Arc<Cluster>,
    pub ceilings: Ceilings,
    pub keyring: Arc<Keyring>,
    pub sessions: DashMap<i32, Arc<Activity>>,
    /// Counts commits that may have emptied or rewritten a table, which an older snapshot would see as empty.
    pub rewrites: AtomicU64,
    pub meters: Meters,
    schema: RwLock<Arc<Schema>>,
    reloading: tokio::sync::Mutex<()>,
    forwarded_cancels: Semaphore,
    next_session: AtomicI32,
    next_generation: AtomicU64,
}

/// One state of the catalog, with everything that is cached under it.
pub struct Schema {
    pub generation: u64,
    /// The shard whose OIDs it has.
    pub home: ShardId,
    pub planner: Planner,
    pub type_maps: RwLock<HashMap<ShardId, Arc<TypeMap>>>,
}

impl Schema {
    fn new(generation: u64, home: ShardId, json: &str) -> Result<Arc<Self>> {
        let planner = Planner::new(Catalog::from_json(json)?);
        Ok(Arc::new(Self { generation, home, planner, type_maps: RwLock::default() }))
    }
}

impl Node {
    pub async fn new(cluster: Arc<Cluster>) -> Result<Arc<Self>> {
        let (home, json) = read_catalog(&cluster).await?;
        let node = Arc::new(Self {
            id: Uuid::new_v4(),
            cluster,
            ceilings: Ceilings::default(),
            keyring: Arc::default(),
            sessions: DashMap::new(),
            rewrites: AtomicU64::new(0),
            meters: Meters::new(),
            schema: RwLock::new(Schema::new(0, home, &json)?),
            reloading: tokio::sync::Mutex::new(()),
            forwarded_cancels: Semaphore::new(FORWARDED_CANCELS),
            next_session: AtomicI32::new(1),
            next_generation: AtomicU64::new(1),
        });
        node.cluster.serve(Arc::<Self>::downgrade(&node));
        // Another node may have changed it just before this one began to listen.
        node.reload_schema().await;
        Ok(node)
    }

    pub fn limits(&self) -> &Limits {
        &self.cluster.settings().limits
    }

    pub fn home(&self) -> Result<Arc<Shard>> {
        self.cluster.shard(self.cluster.traffic().topology().home)
    }

    pub fn schema(&self) -> Arc<Schema> {
        self.schema.read().clone()
    }

    /// For a catalog that a transaction has changed and no other can see yet.
    pub fn schema_from(&self, home: ShardId, json: &str) -> Result<Arc<Schema>> {
        Schema::new(self.next_generation.fetch_add(1, Ordering::Relaxed), home, json)
    }

    /// Reads the committed catalog, however long the home shard takes to serve.
    pub async fn reload_schema(&self) {
        let _one_at_a_time = self.reloading.lock().await;
        let mut reload = std::pin::pin!(self.reload_patiently());
        if tokio::time::timeout(RELOAD_PATIENCE, &mut reload).await.is_err() {
            self.cluster.traffic().set_lenient(true);
            reload.await;
            self.cluster.traffic().set_lenient(false);
        }
    }

    async fn reload_patiently(&self) {
        loop {
            match read_catalog(&self.cluster).await.and_then(|(home, json)| self.schema_from(home, &json)) {
                Ok(schema) => {
                    *self.schema.write() = schema;
                    self.ceilings.forget();
                    return;
                }
                Err(error) => tracing::debug!(%error, "cannot read the catalog yet"),
            }
            tokio::time::sleep(HOME_POLL).await;
        }
    }

    /// Returns when every node goes by what a transaction has committed.
    pub async fn spread(&self, news: News) {
        // If the link to the leader has failed, all nodes start afresh anyway.
        let _ = tokio::join!(self.hear(news), self.cluster.tell_others(news));
    }

    /// Reloads the catalog whenever a shard has come back or the home role has moved: OIDs may then differ.
    pub async fn follow_shards(self: Arc<Self>) {
        let mut services = HashMap::new();
        loop {
            let topology = self.cluster.traffic().topology();
            let mut outdated = topology.home != self.schema().home;
            for shard in topology.active().into_iter().filter_map(|id| self.cluster.shard(id).ok()) {
                let service = services.entry(shard.id).or_insert_with(|| shard.watch_service());
                let changed = service.has_changed().unwrap_or(false);
                outdated |= *service.borrow_and_update() == Service::Serving && changed;
            }
            if outdated {
                self.reload_schema().await;
            }
            tokio::time::sleep(HOME_POLL).await;
        }
    }

    /// Cancels the statement of the session with this key. A load balancer may have sent the request to any node.
    pub async fn cancel(&self, session: i32, secret: i32) {
        if !self.cancel_here(session, secret).await
            && let Ok(_turn) = self.forwarded_cancels.try_acquire()
        {
            let _ = self.cluster.tell_others(News::Cancel { session, secret }).await;
        }
    }

    /// False if this node has no such session.
    async fn cancel_here(&self, session: i32, secret: i32) -> bool {
        let found = self.sessions.get(&session).map(|activity| activity.clone());
        let Some(activity) = found.filter(|activity| activity.secret == secret) else { return false };
        activity.interrupt(Interrupt::Cancel).await;
        true
    }

    /// Sets the gauges of what the node can simply look at, which so cost statements nothing.
    pub fn set_gauges(&self) {
        let topology = self.cluster.traffic().topology();
        gauge!("kintsugi_sessions").set(self.sessions.len() as f64);
        gauge!("kintsugi_topology_version").set(topology.version as f64);
        // A name that is used again belongs to the later member.
        for member in &topology.members {
            let name = || member.name.clone();
            let pools = self.cluster.shard(member.id).map(|shard| shard.pool_use()).unwrap_or_default();
            gauge!("kintsugi_pool_backends", "shard" => name(), "state" => "busy").set(pools.busy as f64);
            gauge!("kintsugi_pool_backends", "shard" => name(), "state" => "idle").set(pools.idle as f64);
            gauge!("kintsugi_pool_waiting", "shard" => name()).set(pools.waiting as f64);
            gauge!("kintsugi_partitions", "shard" => name()).set(topology.owned_by(member.id).len() as f64);
        }
    }

    pub fn register(&self, role: &str, socket: OwnedFd) -> Arc<Activity> {
        let id = self.next_session.fetch_add(1, Ordering::Relaxed) & i32::MAX;
        let activity = Arc::new(Activity::new(id, role, socket));
        self.sessions.insert(id, activity.clone());
        activity
    }
}

#[async_trait]
impl Sessions for Node {
    async fn hear(&self, news: News) {
        match news {
            News::SchemaChanged => self.reload_schema().await,
            News::Rewriting => drop(self.rewrites.fetch_add(1, Ordering::SeqCst)),
            News::Cancel { session, secret } => drop(self.cancel_here(session, secret).await),
            News::RolesChanged => {
                let shards = self.cluster.traffic().topology().active();
                shards
                    .into_iter()
                    .filter_map(|id| self.cluster.shard(id).ok())
                    .for_each(|shard| shard.renew_backends());
            }
        }
    }

    fn busy(&self) -> Vec<Busy> {
        self.sessions.iter().flat_map(|activity| activity.busy_backends(self.id)).collect()
    }

    fn transactions(&self) -> Vec<serde_json::Value> {
        let topology = self.cluster.traffic().topology();
        self.sessions.iter().filter_map(|activity| activity.transaction_row(&topology)).collect()
    }
}

async fn read_catalog(cluster: &Cluster) -> Result<(ShardId, String)> {
    let home = cluster.shard(cluster.traffic().topology().home)?;
    let read =
        async { home.control(Commits::Local).await?.query_one(catalog::QUERY, &[]).await.map_err(control::error) };
    let row = home.unless_down(read).await?;
    Ok((home.id, row.try_get(0).map_err(control::error)?))
}
