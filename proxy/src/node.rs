//! What all sessions of a node share.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use dashmap::DashMap;
use kintsugi_cluster::{Busy, Cluster, News, SessionCount, Sessions};
use kintsugi_conf::{Error, Limits, Result, sqlstate};
use kintsugi_planner::Touched;
use kintsugi_shards::login::Keyring;
use kintsugi_shards::{Commits, Endpoint, Service, Shard};
use metrics::gauge;
use parking_lot::RwLock;
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::activity::{Activity, Interrupt};
use crate::catalogs::{Origin, OwnSchema, Reader, Schema};
use crate::listener::Listener;
use crate::sequences::Ceilings;
use crate::telemetry::Meters;

const HOME_POLL: Duration = Duration::from_millis(100);
const HOME_PATIENCE: Duration = Duration::from_secs(2);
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
    /// Counts the times that roles may have changed.
    pub role_changes: AtomicU64,
    pub listener: Listener,
    pub meters: Meters,
    schema: RwLock<Arc<Schema>>,
    reloading: tokio::sync::Mutex<()>,
    forwarded_cancels: Semaphore,
    next_session: AtomicI32,
}

impl Node {
    pub async fn new(cluster: Arc<Cluster>) -> Result<Arc<Self>> {
        let schema = read_committed(&cluster, None, &Touched::Everything).await?;
        let node = Arc::new(Self {
            id: Uuid::new_v4(),
            cluster,
            ceilings: Ceilings::default(),
            keyring: Arc::default(),
            sessions: DashMap::new(),
            rewrites: AtomicU64::new(0),
            role_changes: AtomicU64::new(0),
            listener: Listener::default(),
            meters: Meters::new(),
            schema: RwLock::new(schema),
            reloading: tokio::sync::Mutex::new(()),
            forwarded_cancels: Semaphore::new(FORWARDED_CANCELS),
            next_session: AtomicI32::new(1),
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

    /// A shard's user and database are those of the cluster. One that has never served has none yet.
    pub fn endpoint(&self) -> Result<Endpoint> {
        let home = self.home()?;
        Ok(if home.run() == 0 { self.cluster.adviser_now().unwrap_or(home) } else { home }.endpoint())
    }

    pub fn schema(&self) -> Arc<Schema> {
        self.schema.read().clone()
    }

    /// Reads the whole committed catalog, however long any shard takes to serve.
    pub async fn reload_schema(&self) {
        self.update_schema(&Touched::Everything, None).await;
    }

    /// Goes by a change that has committed. Changes may come in any order, as each reads what is committed by then.
    ///
    /// `own` saves that reading if the node's catalog is still the one that it was made from. Whatever else has committed
    /// meanwhile is then still to come.
    async fn update_schema(&self, touched: &Touched, own: Option<&OwnSchema>) {
        let _one_at_a_time = self.reloading.lock().await;
        let before = self.schema();
        if let Some(own) = own.filter(|own| own.is_exact && own.base == before.generation) {
            return self.set_schema(before.with_catalog_of(&own.schema, touched));
        }
        let mut reload = std::pin::pin!(self.read_patiently(&before, touched));
        if tokio::time::timeout(RELOAD_PATIENCE, &mut reload).await.is_err() {
            self.cluster.traffic().set_lenient(true);
            reload.await;
            self.cluster.traffic().set_lenient(false);
        }
    }

    async fn read_patiently(&self, before: &Schema, touched: &Touched) {
        loop {
            match read_committed(&self.cluster, Some(before), touched).await {
                Ok(schema) => return self.set_schema(schema),
                Err(error) => tracing::debug!(%error, "cannot read the catalog yet"),
            }
            tokio::time::sleep(HOME_POLL).await;
        }
    }

    fn set_schema(&self, schema: Arc<Schema>) {
        *self.schema.write() = schema;
        self.ceilings.forget();
    }

    /// Returns when every node has heard what a transaction has committed.
    pub async fn spread(&self, news: News) {
        // If the link to the leader has failed, all nodes start afresh anyway.
        let _ = tokio::join!(self.hear(news.clone()), self.cluster.tell_others(news));
    }

    /// The same for a schema change. `own` is the catalog that its transaction had.
    pub async fn spread_schema(&self, touched: &Touched, own: Option<&OwnSchema>) {
        let news = match touched.clone() {
            Touched::Everything => News::SchemaChanged,
            Touched::Objects { relations, functions, others } => News::ObjectsChanged { relations, functions, others },
        };
        let _ = tokio::join!(self.update_schema(touched, own), self.cluster.tell_others(news));
    }

    /// Whether the catalog has OIDs that should give way to those of this shard, which serves.
    pub fn needs_catalog_of(&self, adviser: &Shard) -> bool {
        let (schema, topology) = (self.schema(), self.cluster.traffic().topology());
        if adviser.id == topology.home {
            return schema.origin.home != adviser.id || schema.origin.is_stand_in;
        }
        // The catalog of a shard that is out will do, unless a map of types would have to be read from it.
        let serves = |id| self.cluster.shard(id).is_ok_and(|shard| shard.is_serving());
        let lacks_map = |id| serves(id) && schema.type_maps.complete(id).is_none();
        !serves(schema.origin.home) && topology.active().into_iter().any(lacks_map)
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
            News::ObjectsChanged { relations, functions, others } => {
                self.update_schema(&Touched::Objects { relations, functions, others }, None).await;
            }
            News::Rewriting => drop(self.rewrites.fetch_add(1, Ordering::SeqCst)),
            News::Cancel { session, secret } => drop(self.cancel_here(session, secret).await),
            News::RolesChanged => {
                self.role_changes.fetch_add(1, Ordering::SeqCst);
                let shards = self.cluster.traffic().topology().active();
                shards
                    .into_iter()
                    .filter_map(|id| self.cluster.shard(id).ok())
                    .for_each(|shard| shard.renew_backends());
            }
        }
    }

    fn busy(&self) -> Vec<Busy> {
        let mut all = Vec::from_iter(self.sessions.iter().flat_map(|activity| activity.busy_backends(self.id)));
        let awaited = BTreeSet::from_iter(all.iter().filter_map(|one| one.awaits_pool));
        for shard in awaited.into_iter().filter_map(|id| self.cluster.shard(id).ok()) {
            // Some other session has a backend there, and may give it back.
            if shard.borrowed() > all.iter().filter(|one| one.shard == shard.id).count() {
                all.iter_mut().for_each(|one| _ = one.awaits_pool.take_if(|id| *id == shard.id));
            }
        }
        all
    }

    fn count(&self, role: &str) -> SessionCount {
        let of_role = self.sessions.iter().filter(|activity| activity.role == role).count();
        SessionCount { of_role, all: self.sessions.len() }
    }

    fn transactions(&self) -> Vec<serde_json::Value> {
        let topology = self.cluster.traffic().topology();
        self.sessions.iter().filter_map(|activity| activity.transaction_row(&topology)).collect()
    }
}

async fn read_committed(cluster: &Cluster, before: Option<&Schema>, touched: &Touched) -> Result<Arc<Schema>> {
    // After a change of leader the shards come back one by one, and another shard's OIDs would only have to be replaced.
    let mut service = cluster.shard(cluster.traffic().topology().home)?.watch_service();
    let _ = tokio::time::timeout(HOME_PATIENCE, service.wait_for(|service| *service != Service::Down)).await;
    let home = cluster.adviser_now().ok_or_else(|| Error::new(sqlstate::CONNECTION_FAILURE, "no shard serves"))?;
    let origin = Origin { home: home.id, run: home.run(), is_stand_in: home.id != cluster.traffic().topology().home };
    let read =
        async { Schema::read(Reader::Control(&*home.control(Commits::Local).await?), origin, before, touched).await };
    let (schema, _) = home.unless_down(read).await?;
    if before.is_some() && home.run() != origin.run {
        return Err(Error::internal("the home shard restarted while its catalog was read"));
    }
    Ok(schema)
}
