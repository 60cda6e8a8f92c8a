//! Plain PostgreSQL, and other proxies in front of it. They reach it by a Unix socket, as a node does a local shard.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use kintsugi_tests::{External, Running, eventually, free_port, output_of};
use nix::unistd::Uid;
use tokio::net::TcpStream;

use crate::pgbench::{SCALE, Target, pgbench};

/// A server with pgbench's tables.
pub struct Plain {
    proxies: Vec<Running>,
    pub server: External,
    _standby: Option<External>,
}

impl Plain {
    pub async fn start(has_standby: bool) -> Self {
        let server = External::start("-c jit=off");
        let rules = "local all all trust\nhost all,replication all 127.0.0.1/32 trust\n";
        fs::write(server.data_directory().join("pg_hba.conf"), rules).expect("rules for logins");
        let db = server.connect().await;
        db.batch_execute("select pg_reload_conf()").await.expect("new rules");
        output_of(pgbench().args(["-i", "-s", &SCALE.to_string(), &server.url()]));
        db.batch_execute("checkpoint").await.expect("a checkpoint");
        let standby = has_standby.then(|| server.physical_standby());
        if has_standby {
            for sql in ["alter system set synchronous_standby_names = '*'", "select pg_reload_conf()"] {
                db.batch_execute(sql).await.expect("a synchronous standby");
            }
            let synchronous = "select from pg_stat_replication where sync_state = 'sync'";
            eventually("the standby", async || db.query_one(synchronous, &[]).await).await;
        }
        Self { proxies: Vec::new(), server, _standby: standby }
    }

    pub fn direct(&self) -> Target {
        Target { name: "PostgreSQL", url: self.server.url(), proxy: None }
    }

    pub async fn relay(&mut self, name: &'static str) -> Target {
        let (port, socket) = (free_port(), format!("{}/.s.PGSQL.{}", self.sockets(), self.server.port()));
        let configuration = format!(
            "listen relay\n mode tcp\n timeout connect 5s\n timeout client 1h\n timeout server 1h\n \
             bind 127.0.0.1:{port}\n server postgres unix@{socket}\n"
        );
        let file = self.write("haproxy.cfg", &configuration);
        self.front(name, port, program("haproxy").arg("-f").arg(file)).await
    }

    pub async fn pgbouncer(&mut self) -> Target {
        let (port, sockets, server) = (free_port(), self.sockets(), self.server.port());
        let configuration = format!(
            "[databases]\npostgres = host={sockets} port={server} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = session\n"
        );
        let mut command = program("pgbouncer");
        command.args(Uid::effective().is_root().then_some("--user=postgres"));
        command.arg(self.write("pgbouncer.ini", &configuration));
        self.front("PgBouncer", port, &mut command).await
    }

    fn sockets(&self) -> String {
        self.server.data_directory().display().to_string()
    }

    fn write(&self, name: &str, text: &str) -> PathBuf {
        let file = self.server.data_directory().with_file_name(name);
        fs::write(&file, text).expect("a configuration file");
        file
    }

    async fn front(&mut self, name: &'static str, port: u16, command: &mut Command) -> Target {
        let proxy = Running::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
        eventually(name, async || TcpStream::connect(("127.0.0.1", port)).await).await;
        let target =
            Target { name, url: format!("postgres://postgres@127.0.0.1:{port}/postgres"), proxy: Some(proxy.pid()) };
        self.proxies.push(proxy);
        target
    }
}

/// Debian puts both where only root's PATH leads.
fn program(name: &str) -> Command {
    let debians = Path::new("/usr/sbin").join(name);
    if debians.exists() { Command::new(debians) } else { Command::new(name) }
}
