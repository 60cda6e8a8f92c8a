//! A Cassandra server of this test's own, which wants TLS and a password, and which is killed.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use kintsugi_conf::{Secret, Settings, sqlstate};
use kintsugi_log::store::{self, SegmentId};
use kintsugi_shards::tls::{self, Trust};
use kintsugi_tests::{Ring, eventually};
use scylla::client::session_builder::SessionBuilder;
use tempfile::TempDir;

use crate::fixtures::settings;

struct Server {
    directory: TempDir,
    ring: Ring,
}

impl Server {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let pem = directory.path().join("server.pem");
        let yaml = format!(
            "authenticator: PasswordAuthenticator\nauthorizer: CassandraAuthorizer\n\
             client_encryption_options: {{enabled: true, optional: false, \
             keystore: {pem:?}, truststore: {pem:?}, \
             ssl_context_factory: {{class_name: org.apache.cassandra.security.PEMBasedSslContextFactory}}}}"
        );
        Self { directory, ring: Ring::new(1, &yaml) }
    }

    /// Writes `NAME.crt`, and `NAME.pem` with the key too. The driver knows a server by its IP address.
    fn certify(&self, name: &str) {
        let request = format!(
            "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.crt \
             -addext subjectAltName=IP:{} -addext basicConstraints=critical,CA:FALSE",
            self.ring.address(0).ip()
        );
        let made = Command::new("openssl").args(request.split_whitespace()).current_dir(&self.directory).output();
        assert!(made.unwrap().status.success());
        let path = |extension: &str| self.directory.path().join(name).with_extension(extension);
        fs::write(path("pem"), ["key", "crt"].map(|part| fs::read(path(part)).unwrap()).concat()).unwrap();
    }

    fn settings(&self, ca: Option<&str>, password: Option<&str>) -> Settings {
        let mut settings = settings(self.directory.path(), &format!("cassandra://{}/guarded", self.ring.address(0)));
        settings.cassandra.ca = ca.map(|ca| self.directory.path().join(ca));
        settings.cassandra.login = password.map(|password| ("cassandra".into(), Secret(password.into())));
        settings
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_log_logs_in_over_tls_and_outlives_the_server() {
    let server = Server::new();
    server.certify("server");
    server.certify("stranger");
    server.ring.up().await;

    let mut right = server.settings(Some("server.crt"), Some("cassandra"));
    for (center, copies) in [("datacenter1", 3), ("nowhere", 1)] {
        right.cassandra.replication = BTreeMap::from([(center.into(), copies)]);
        // A new server takes a moment to make its first role.
        let refusal = eventually("a login", async || match store::open(&right).await.err().unwrap() {
            error if error.code() == sqlstate::CONNECTION_FAILURE => Err(error),
            error => Ok(error),
        });
        assert_eq!(refusal.await.message(), format!("Cassandra cannot keep {copies} copies in datacenter {center}"));
    }
    right.cassandra.replication = BTreeMap::from([("datacenter1".into(), 1)]);
    let (store, segment) = (store::open(&right).await.unwrap(), SegmentId::random());
    let wrong = [
        (None, Some("cassandra")),
        (Some("stranger.crt"), Some("cassandra")),
        (Some("server.crt"), None),
        (Some("server.crt"), Some("mistaken")),
    ];
    for (ca, password) in wrong {
        let error = store::open(&server.settings(ca, password)).await.err().unwrap();
        assert!(error.code() == sqlstate::CONNECTION_FAILURE && !error.to_string().contains("mistaken"), "{error}");
    }

    let tls = tls::client(Trust::File(right.cassandra.ca.as_deref().unwrap())).unwrap();
    let admin = SessionBuilder::new().known_node_addr(server.ring.address(0)).user("cassandra", "cassandra");
    let admin = admin.tls_context(Some(tls)).fetch_schema_metadata(false).build().await.unwrap();
    admin.query_unpaged("CREATE ROLE humble WITH LOGIN = true AND PASSWORD = 'humble'", ()).await.unwrap();
    right.cassandra.login = Some(("humble".into(), Secret("humble".into())));
    let refusal = store::open(&right).await.err().unwrap();
    assert!(refusal.message().contains("may not read system_views.settings"), "{refusal}");

    store.append(segment, 0, "before".into()).await.unwrap();
    assert!(store.compare_and_set("kind", "key", None, "before".into()).await.unwrap());
    server.ring.kill(0).await;
    store.append(segment, 1, "after".into()).await.unwrap_err();
    server.ring.up().await;
    eventually("an append", async || store.append(segment, 1, "after".into()).await).await;
    assert_eq!(store.read(segment, 0, 9).await.unwrap(), [(0, "before".into()), (1, "after".into())]);
    assert!(store.compare_and_set("kind", "key", Some(1), "after".into()).await.unwrap());
}
