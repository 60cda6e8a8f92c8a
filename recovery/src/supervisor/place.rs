//! Where a shard's servers are: its main place, and a spare one if it has a standby.
//!
//! Which of the two has the primary is not said here but by the shard's last segment, so that a standby takes over
//! in the one write that also fences the old primary.

use std::path::PathBuf;

use kintsugi_conf::Result;
use kintsugi_shards::local::LocalServer;
use kintsugi_shards::{Endpoint, ShardId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::history::Slot;
use crate::{Cluster, node, registers};

const KIND: &str = "place";
/// Under a node's directory, with the same layout as that.
const SPARE_DIRECTORY: &str = "standbys";

/// It has no `Debug`, as a URL may hold a password.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// Under the directory of a node, which need not be the one that leads.
    Local {
        directory: Uuid,
        path: PathBuf,
    },
    External {
        url: String,
    },
}

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Places {
    pub main: Option<Place>,
    pub spare: Option<Place>,
}

#[derive(Clone)]
pub enum Server {
    Local(LocalServer),
    External(Endpoint),
}

impl Place {
    /// At the URL, or else in this node's directory.
    pub fn new(cluster: &Cluster, url: Option<String>) -> Self {
        let local = || Self::Local { directory: cluster.node.directory, path: cluster.node.path.clone() };
        url.map_or_else(local, |url| Self::External { url })
    }

    pub fn server(&self, name: &str, slot: Slot) -> Result<Server> {
        match (self, slot) {
            (Self::External { url }, _) => Endpoint::external(url).map(Server::External),
            (Self::Local { path, .. }, Slot::Main) => LocalServer::new(path, name).map(Server::Local),
            (Self::Local { path, .. }, Slot::Spare) => {
                LocalServer::new(&path.join(SPARE_DIRECTORY), name).map(Server::Local)
            }
        }
    }

    /// False for a directory that this node cannot see: one on another host, or one that is gone.
    pub fn is_within_reach(&self) -> bool {
        match self {
            Self::Local { directory, path } => node::directory_at(path) == Some(*directory),
            Self::External { .. } => true,
        }
    }
}

impl Places {
    pub fn get(&mut self, slot: Slot) -> &mut Option<Place> {
        match slot {
            Slot::Main => &mut self.main,
            Slot::Spare => &mut self.spare,
        }
    }

    /// Reads a shard's places, and writes them back if `change` has changed them.
    pub async fn update<T>(cluster: &Cluster, shard: ShardId, mut change: impl FnMut(&mut Self) -> T) -> Result<T> {
        let key = shard.to_string();
        loop {
            let stored = registers::get::<Self>(&*cluster.log, KIND, &key).await?;
            let (version, before) = stored.map(|stored| (stored.version, stored.value)).unzip();
            let mut places = before.clone().unwrap_or_default();
            let result = change(&mut places);
            if Some(&places) == before.as_ref()
                || registers::swap(&*cluster.log, KIND, &key, version, &places).await?.is_some()
            {
                return Ok(result);
            }
        }
    }
}

impl Server {
    pub fn endpoint(&self) -> Endpoint {
        match self {
            Self::Local(server) => server.endpoint(),
            Self::External(endpoint) => endpoint.clone(),
        }
    }

    pub fn local(&self) -> Option<&LocalServer> {
        if let Self::Local(server) = self { Some(server) } else { None }
    }
}
