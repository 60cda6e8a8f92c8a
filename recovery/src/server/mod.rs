//! The PostgreSQL server in one of a shard's places, whether a node runs it or not.

pub mod inspect;
pub mod watermark;

use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::Slot;
use kintsugi_log::places::Place;
use kintsugi_shards::Endpoint;
use kintsugi_shards::local::LocalServer;

/// Under a node's directory, with the same layout as that.
const SPARE_DIRECTORY: &str = "standbys";

#[derive(Clone)]
pub enum Server {
    Local(LocalServer),
    External(Endpoint),
}

impl Server {
    /// `name` is the shard's.
    pub fn at(place: &Place, name: &str, slot: Slot) -> Result<Self> {
        match (place, slot) {
            (Place::External { url }, _) => Endpoint::external(url).map(Self::External),
            (Place::Local { path, .. }, Slot::Main) => LocalServer::new(path, name).map(Self::Local),
            (Place::Local { path, .. }, Slot::Spare) => {
                LocalServer::new(&path.join(SPARE_DIRECTORY), name).map(Self::Local)
            }
        }
    }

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

/// For a call that a server has not answered in time.
pub fn silent() -> Error {
    Error::new(sqlstate::CONNECTION_FAILURE, "the server does not answer")
}
