//! A PostgreSQL server that the node does not run, on loopback and with a password.

use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use kintsugi_shards::local::{Programs, server_user};
use nix::unistd::User;
use tempfile::TempDir;
use tokio_postgres::{Client, NoTls};

use crate::{Relay, free_port};

/// What a shard's server needs, as options of `postgres`.
pub const SHARD_SETTINGS: &str =
    "-c wal_level=logical -c max_prepared_transactions=100 -c synchronous_standby_names=kintsugi";

pub struct External {
    root: TempDir,
    port: u16,
    user: Option<User>,
}

impl External {
    pub const PASSWORD: &str = "a-secret-of-the-shard";

    pub fn start(settings: &str) -> Self {
        let server = Self::without_data();
        server.start_empty(settings);
        server
    }

    /// Another server, which follows this one's WAL.
    pub fn physical_standby(&self) -> Self {
        let standby = Self::without_data();
        assert!(standby.run("pg_basebackup", &["-R", "-c", "fast", "-d", &self.url()]), "no base backup");
        standby.restart("");
        standby
    }

    fn without_data() -> Self {
        let root = TempDir::with_prefix("kintsugi-external-").expect("a temporary directory");
        let user = server_user().expect("a user for the server");
        chown(root.path(), user.as_ref().map(|user| user.uid.as_raw()), None).expect("a directory for the server");
        fs::write(root.path().join("password"), Self::PASSWORD).expect("a password file");
        Self { root, port: free_port(), user }
    }

    /// Replaces the server by a new one at the same address.
    pub fn start_empty(&self, settings: &str) {
        self.kill();
        let _ = fs::remove_dir_all(self.data_directory());
        let options = ["-U", "postgres", "-E", "UTF8", "--locale=C.UTF-8", "--no-sync", "--pwfile=password"];
        assert!(self.run("initdb", &[&options[..], &["--auth-host=scram-sha-256", "--auth-local=reject"]].concat()));
        self.restart(settings);
    }

    pub fn restart(&self, settings: &str) {
        self.kill();
        let options = format!("-h 127.0.0.1 -p {} -k . -c timezone=UTC {settings}", self.port);
        assert!(self.run("pg_ctl", &["start", "-w", "-l", "output", "-o", &options]), "the server does not start");
    }

    pub fn kill(&self) {
        self.run("pg_ctl", &["stop", "-m", "immediate"]);
    }

    pub fn url(&self) -> String {
        url_at(self.port)
    }

    /// A way to the server that can be cut, and its URL.
    pub async fn relay(&self) -> (Relay, String) {
        let relay = Relay::to((Ipv4Addr::LOCALHOST, self.port).into(), 0).await;
        let url = url_at(relay.port());
        (relay, url)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn data_directory(&self) -> PathBuf {
        self.root.path().join("data")
    }

    /// A session whose commits wait for no log.
    pub async fn connect(&self) -> Client {
        let url = format!("{}?options=-c%20synchronous_commit%3Dlocal", self.url());
        let (client, connection) = tokio_postgres::connect(&url, NoTls).await.expect("a connection to the server");
        tokio::spawn(connection);
        client
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        let mut command = Command::new(Programs::find(None).expect("PostgreSQL").path(program));
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command.current_dir(self.root.path()).args(["-D", "data"]).args(arguments);
        command.stdout(Stdio::null()).stderr(Stdio::null()).status().is_ok_and(|status| status.success())
    }
}

fn url_at(port: u16) -> String {
    format!("postgres://postgres:{}@127.0.0.1:{port}/postgres", External::PASSWORD)
}

impl Drop for External {
    fn drop(&mut self) {
        self.kill();
    }
}
