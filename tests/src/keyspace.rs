//! A keyspace of a test's own, on the server that `tests/cassandra/up` starts or on a [`Ring`](crate::Ring).

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use scylla::client::session::Session;
use scylla::client::session_builder::SessionBuilder;
use uuid::Uuid;

use crate::free_port;
use crate::{Relay, clean_up};

pub(crate) const PORT: u16 = 9042;
const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), PORT);

/// The log creates the keyspace, and dropping this deletes it.
pub struct Keyspace {
    name: String,
    servers: Vec<SocketAddr>,
    is_shared: bool,
    /// The way in. Cutting it is an outage for this test alone.
    pub relay: Arc<Relay>,
    /// The way to each server, that one first.
    pub relays: Vec<Arc<Relay>>,
}

impl Keyspace {
    pub async fn new() -> Self {
        let is_up = tokio::net::TcpStream::connect(SERVER).await.is_ok();
        assert!(is_up, "Cassandra does not answer on {SERVER}: run tests/cassandra/up");
        Self::on(vec![SERVER], format!("test_{}", Uuid::new_v4().simple()), false).await
    }

    pub(crate) async fn on(servers: Vec<SocketAddr>, name: String, is_shared: bool) -> Self {
        // The driver reaches every server on the port of the first.
        let (port, mut relays) = (if servers.len() == 1 { 0 } else { free_port() }, Vec::new());
        for server in &servers {
            relays.push(Arc::new(Relay::to(*server, port).await));
        }
        Self { name, servers, is_shared, relay: relays[0].clone(), relays }
    }

    /// Another way in, which leaves the keyspace when it is dropped.
    pub async fn share(&self) -> Self {
        Self::on(self.servers.clone(), self.name.clone(), true).await
    }

    /// The log's URL through the relays.
    pub fn url(&self) -> String {
        let hosts = Vec::from_iter(self.servers.iter().map(|server| format!("{}:{}", server.ip(), self.relay.port())));
        format!("cassandra://{}/{}", hosts.join(","), self.name)
    }

    pub fn direct_url(&self) -> String {
        format!("cassandra://{}/{}", self.servers[0], self.name)
    }

    /// Runs CQL in which `@` stands for the keyspace.
    pub async fn execute(&self, cql: &str) -> Result<(), String> {
        self.query(cql).await.map(drop)
    }

    /// The same for each line.
    pub async fn script(&self, lines: &str) {
        let session = self.session().await.expect("a session");
        for line in lines.lines() {
            session.query_unpaged(line.replace('@', &self.name), ()).await.expect("a line of CQL");
        }
    }

    /// The rows of one of its tables.
    pub async fn count(&self, table: &str) -> i64 {
        let answer = self.query(&format!("SELECT count(*) FROM @.{table}")).await.expect("a count");
        answer.into_rows_result().expect("rows").single_row::<(i64,)>().expect("one number").0
    }

    /// In the order of the tables' names.
    pub async fn table_ids(&self) -> Vec<Uuid> {
        let answer =
            self.query("SELECT id FROM system_schema.tables WHERE keyspace_name = '@'").await.expect("the ids");
        let rows = answer.into_rows_result().expect("rows");
        rows.rows::<(Uuid,)>().expect("uuids").map(|row| row.expect("a uuid").0).collect()
    }

    /// What its tables take on the first server's disk.
    pub async fn disk_bytes(&self) -> u64 {
        let cql = "SELECT sum(mebibytes) FROM system_views.disk_usage WHERE keyspace_name = '@'";
        let answer = self.query(cql).await.expect("the disk usage").into_rows_result().expect("rows");
        (answer.single_row::<(i64,)>().expect("one number").0 as u64) << 20
    }

    async fn query(&self, cql: &str) -> Result<scylla::response::query_result::QueryResult, String> {
        self.session().await?.query_unpaged(cql.replace('@', &self.name), ()).await.map_err(|error| error.to_string())
    }

    async fn session(&self) -> Result<Session, String> {
        let builder = SessionBuilder::new().known_nodes_addr(&self.servers).fetch_schema_metadata(false);
        builder.build().await.map_err(|error| error.to_string())
    }
}

impl Drop for Keyspace {
    fn drop(&mut self) {
        if !self.is_shared {
            clean_up(async { drop(self.execute("DROP KEYSPACE IF EXISTS @").await) });
        }
    }
}
