//! A keyspace of a test's own, on the server that `tests/cassandra/up` starts.

use scylla::client::session_builder::SessionBuilder;
use uuid::Uuid;

use crate::{Relay, clean_up};

const SERVER: &str = "127.0.0.1:9042";

/// The log creates the keyspace, and dropping this deletes it.
pub struct Keyspace {
    name: String,
    is_shared: bool,
    /// The way in. Cutting it is an outage for this test alone.
    pub relay: Relay,
}

impl Keyspace {
    pub async fn new() -> Self {
        let is_up = tokio::net::TcpStream::connect(SERVER).await.is_ok();
        assert!(is_up, "Cassandra does not answer on {SERVER}: run tests/cassandra/up");
        Self { name: format!("test_{}", Uuid::new_v4().simple()), is_shared: false, relay: Relay::to(SERVER).await }
    }

    /// Another way in, which leaves the keyspace when it is dropped.
    pub async fn share(&self) -> Self {
        Self { name: self.name.clone(), is_shared: true, relay: Relay::to(SERVER).await }
    }

    /// The log's URL through the relay. The driver reaches every server on the port of the first.
    pub fn url(&self) -> String {
        format!("cassandra://127.0.0.1:{}/{}", self.relay.port(), self.name)
    }

    pub fn direct_url(&self) -> String {
        format!("cassandra://{SERVER}/{}", self.name)
    }

    /// Runs CQL in which `@` stands for the keyspace.
    pub async fn execute(&self, cql: &str) -> Result<(), String> {
        self.query(cql).await.map(drop)
    }

    /// The rows of one of its tables.
    pub async fn count(&self, table: &str) -> i64 {
        let answer = self.query(&format!("SELECT count(*) FROM @.{table}")).await.expect("a count");
        answer.into_rows_result().expect("rows").single_row::<(i64,)>().expect("one number").0
    }

    /// What its tables take on the first server's disk.
    pub async fn disk_bytes(&self) -> u64 {
        let cql = "SELECT sum(mebibytes) FROM system_views.disk_usage WHERE keyspace_name = '@'";
        let answer = self.query(cql).await.expect("the disk usage").into_rows_result().expect("rows");
        (answer.single_row::<(i64,)>().expect("one number").0 as u64) << 20
    }

    async fn query(&self, cql: &str) -> Result<scylla::response::query_result::QueryResult, String> {
        let builder = SessionBuilder::new().known_node(SERVER).fetch_schema_metadata(false);
        let session = builder.build().await.map_err(|error| error.to_string())?;
        session.query_unpaged(cql.replace('@', &self.name), ()).await.map_err(|error| error.to_string())
    }
}

impl Drop for Keyspace {
    fn drop(&mut self) {
        if !self.is_shared {
            clean_up(async { drop(self.execute("DROP KEYSPACE IF EXISTS @").await) });
        }
    }
}
