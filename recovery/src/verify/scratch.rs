//! A server to try recovery on. A place has one at a time, and it is deleted when it is dropped.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use kintsugi_conf::{Error, Result};
use kintsugi_log::history::{Chain, Position};
use kintsugi_log::identity::Identity;
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::{Commits, Endpoint, Shard, control, schema};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::replay::{Applier, Bookmark, Load, Replay};

pub struct ScratchPlace {
    directory: PathBuf,
    name: &'static str,
    identity: Identity,
    turn: Arc<Mutex<()>>,
}

pub struct Scratch {
    server: LocalServer,
    /// Held until it is gone.
    turn: Option<OwnedMutexGuard<()>>,
}

impl ScratchPlace {
    pub fn new(directory: &Path, name: &'static str, identity: Identity) -> Self {
        Self { directory: directory.to_owned(), name, identity, turn: Arc::default() }
    }

    fn server(&self) -> Result<LocalServer> {
        LocalServer::new(&self.directory, self.name)
    }

    pub async fn clear(&self) {
        let _turn = self.turn.lock().await;
        if let Some(server) = self.server().ok().filter(|server| server.data_directory().exists()) {
            wipe(server).await;
        }
    }

    /// An empty server, once the last one is gone.
    pub async fn start(&self) -> Result<Scratch> {
        let turn = Some(self.turn.clone().lock_owned().await);
        let scratch = Scratch { server: self.server()?, turn };
        let (partitions, token) = (self.identity.partitions, self.identity.token.clone());
        // Spawned, so that no half-made server is left if the caller is dropped.
        let start = async move {
            scratch.server.wipe().await?;
            scratch.server.create().await?;
            scratch.server.start().await?;
            let client = control::connect(&scratch.endpoint(), Commits::Local).await?;
            schema::install(&client, partitions, &token).await.map(|()| scratch)
        };
        tokio::spawn(start).await.map_err(|error| Error::internal(format!("scratch server: {error}")))?
    }
}

impl Scratch {
    pub fn endpoint(&self) -> Endpoint {
        self.server.endpoint()
    }

    /// Makes it a replica of the shard, at an image or else at the beginning of the chain.
    pub async fn fill(&self, shard: &Shard, load: Option<Load<'_>>) -> Result<()> {
        let client = control::connect(&self.endpoint(), Commits::Local).await?;
        Bookmark::create(&client, shard.id).await?;
        let Some(load) = load else { return Ok(()) };
        load.onto(&self.endpoint(), &client).await.map(drop)
    }

    /// Gives it an image's schema alone.
    pub async fn define(&self, load: Load<'_>) -> Result<()> {
        let client = control::connect(&self.endpoint(), Commits::Local).await?;
        Bookmark::create(&client, load.image.shard).await?;
        load.schema_onto(&self.endpoint(), &client).await
    }

    pub async fn advance(&self, shard: &Shard, chain: Chain, goal: Position) -> Result<Bookmark> {
        let client = control::connect(&self.endpoint(), Commits::Local).await?;
        let read = async || Bookmark::read(&client, shard.id).await?.ok_or_else(|| Error::internal("no bookmark"));
        Replay::whole(chain, read().await?, Applier::connect(&self.endpoint()).await?).advance(goal).await?;
        read().await
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let (server, turn) = (self.server.clone(), self.turn.take());
        tokio::spawn(async move {
            wipe(server).await;
            drop(turn);
        });
    }
}

async fn wipe(server: LocalServer) {
    if let Err(error) = server.wipe().await {
        tracing::warn!(%error, "could not delete the scratch server");
    }
}
